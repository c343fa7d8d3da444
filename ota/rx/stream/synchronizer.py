"""Deciding which slots a stream holds: searching, following, and searching again when slots go missing.

Every decision rests on sample indices alone, never on how many samples happen to have arrived.
"""

import logging
from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from ota.arrays import Index, Mask
from ota.plan.frame import Plan
from ota.plan.payload import Payload
from ota.plan.schedule import GrantChange, Schedule
from ota.rx.result import SlotResult, Sounding, StreamReport
from ota.rx.slot.block_path import Blocks
from ota.rx.slot.sounder import Sounder
from ota.rx.stream.batch import Batch, BatchProcessor, Presence, Track
from ota.rx.stream.buffer import SampleBuffer
from ota.rx.stream.compensation import CompensationCheck
from ota.rx.stream.granted import label, under_one_plan
from ota.rx.stream.monitor import Monitor
from ota.rx.stream.searcher import Searcher
from ota.rx.stream.slips import SlipDetector
from ota.rx.sync.acquisition import Acquirer, Lock
from ota.rx.sync.prefixes import PrefixCorrelator
from ota.rx.sync.tracking import ClockTracker, FrequencyTracker

log = logging.getLogger(__name__)

_BATCH_SLOTS = 8, 16, 16, 32, 64
"""The batches after a lock: short while the clock and the channel are being learnt."""
_MOST_WITH_FEEDBACK = 8
_BATCH_SAMPLES = 2**23
"""Over all antennas; this shortens the batches of wide carriers."""
_LOOK_BACK = 4
"""Slots before a new lock that are tried again, since one is easier to confirm than to find."""
_SAME_RADIOS_CFO, _SAME_LOCK_CFO = 0.05, 0.15
"""In subcarriers: within these a new lock keeps the trackers' memory, and is the lock being followed."""
_SAME_LOCK_CP = 0.35
_SOUNDINGS_HELD = 256
_JAMMED_POWER = 2.0
"""A slot that is not found, at this multiple of the signal's power, is under interference."""
_AS_GOOD = 0.8
"""The next slot's lock replaces a tentative one if it has this share of its score."""
_PAYLOAD_CHECKS = 2
"""Batches after a lock in which our own payload is looked for."""


class Synchronizer:
    """Slots are counted from the start of the frame in which the last lock fell."""

    def __init__(
        self,
        plan: Plan,
        antennas: int,
        acquirer: Acquirer,
        payload: Payload,
        feedback: bool,
        threads: int,
        blocks: Blocks | None,
        on_air_from_start: bool,
        dc_hz: float,
        schedule: Schedule | None,
    ) -> None:
        self._widest = self._plan = plan
        self._schedule = schedule
        self._change: GrantChange | None = None
        self._sounder = Sounder(plan, antennas) if plan.sounded_slots else None
        self._soundings: deque[Sounding] = deque(maxlen=_SOUNDINGS_HELD)
        self._ofdm = plan.ofdm
        self._slot_samples = int(plan.ofdm.slot_lengths.max())
        fitting = max(_BATCH_SAMPLES // (antennas * self._slot_samples), 4)
        self._batch_slots = min(_MOST_WITH_FEEDBACK if feedback else _BATCH_SLOTS[-1], fitting)
        self._look_ahead = (
            acquirer.margin + plan.ofdm.fft_size + plan.ofdm.short_cp + int(np.ptp(plan.ofdm.slot_lengths))
        )
        self.buffer = SampleBuffer(antennas, (self._batch_slots + _LOOK_BACK + 5) * self._slot_samples)
        self._searcher = Searcher(plan.ofdm, self.buffer, acquirer)
        self._monitor = Monitor(plan, feedback, on_air_from_start)
        self._processor = BatchProcessor(
            plan,
            self.buffer,
            self._batch_slots,
            acquirer,
            self._monitor,
            payload,
            feedback,
            threads,
            blocks,
            dc_hz,
        )
        self._prefixes = PrefixCorrelator(plan)
        self._slips = SlipDetector(plan.ofdm, antennas, acquirer, self._prefixes.occupied, feedback)
        self._own_payload = plan.experiment.receiver.evm_reference == "sent"
        self._compensation = CompensationCheck(plan)
        self.newest_needed = 0
        """`advance` has nothing to do until the buffer reaches this sample."""
        self._track: Track | None = None
        self._following = False
        self._tentative: Lock | None = None
        """Found at a break, on a slot that may be torn or under a burst, and so perhaps on an alias."""
        self._next = self._locked_count = 0
        self._missing = self._batches = 0
        """Scheduled slots since the last that was found, and batches since the lock."""
        self._batch_start = 0

    @property
    def locked(self) -> bool:
        return (self._following or bool(self._tentative)) and self._missing < 2 * self._ofdm.slots_per_frame

    @property
    def slots_lost(self) -> int:
        return self._monitor.slots_lost

    def report(self) -> StreamReport:
        self._processor.workers.wait()
        report = self._monitor.report()
        warnings = *report.warnings, *self._searcher.acquirer.warnings, *self._compensation.warnings
        return replace(report, warnings=warnings)

    @property
    def oldest_needed(self) -> int:
        if self._track and self._following:
            return self._batch_start - self._slot_samples - self._look_ahead
        return self._searcher.searched_to - _LOOK_BACK * self._slot_samples - self._look_ahead

    def resume(self, start: int, keep_timing: bool) -> None:
        """Go on from sample `start` after a gap."""
        self.buffer.restart(start)
        self._searcher.resume(start)
        self.newest_needed = start
        self._following &= keep_timing
        if not self._track or not self._following:
            self._processor.slot_processor.decoder.restart()
            self._monitor.resume(start, keep_timing=False, slots_in_gap=0)
            return
        after = max(self._track.clock.first_count_from(self._searcher.floor), self._next)
        frames, rest = divmod(after - self._next, self._ofdm.slots_per_frame)
        scheduled = self._processor.is_scheduled(self._next + np.arange(self._ofdm.slots_per_frame))
        lost = frames * int(scheduled.sum()) + int(scheduled[:rest].sum())
        log.info("A marked gap before sample %d took %d slots.", start, lost)
        self._monitor.resume(start, keep_timing=True, slots_in_gap=lost)
        for count in range(max(self._next, after - self._ofdm.slots_per_frame), after):
            self._processor.slot_processor.skip(count % self._ofdm.slots_per_frame)
        self._move_to(self._track, after)

    def advance(self, at_end: bool) -> list[SlotResult]:
        """Work through the buffer as far as it goes. The last batch's results may come with the next call."""
        while True:
            if not self._track or not self._following:
                if not self._search_onwards(at_end):
                    break
            elif len(counts := self._next_counts(self._track, at_end)):
                self._receive(self._track, counts)
            elif not (at_end and self._missing and self._search_onwards(at_end)):
                break
        if at_end:
            self._searched(self.buffer.end, at_end=True)
        results = self._processor.workers.take(everything=at_end)
        for result in results if self._sounder or self._schedule else ():
            while (
                self._soundings and self._soundings[0].start_sample < result.start_sample + self._look_ahead
            ):
                result.soundings += (self._soundings.popleft(),)
            if self._schedule:
                label(result, self._schedule, self._widest)
        return results

    def _follow_grants(self, sample: int, count: int | None = None) -> None:
        """In a closed loop, change to the plan in force at a sample, or in the slot starting there."""
        if self._schedule is None or (change := self._schedule.at(sample, count)) is self._change:
            return
        self._change, plan = change, self._schedule.plan_of(change.grants, change.steering)
        # New beams move the level too, which is then neither a gain step nor a burst.
        if plan is not self._plan or self._widest.experiment.learns_beams:
            self._plan, self._searcher.acquirer = plan, self._processor.use(plan)
            self._slips.acquirer = self._searcher.acquirer
            self._monitor.use(plan)

    def _searched(self, end: int, at_end: bool = False) -> None:
        self._processor.workers.finish(partial(self._monitor.searched, end, at_end))

    def _move_to(self, track: Track, count: int) -> None:
        self._next = count
        self._batch_start = int(track.clock.starts(np.array([count]))[0])

    def _search_onwards(self, at_end: bool) -> bool:
        """Try the next stretch of start samples; say whether there was one to try."""
        if self._tentative:
            return self._confirm(self._tentative, at_end)
        searcher = self._searcher
        span, screened, earliest = searcher.acquirer.span, searcher.acquirer.screen_span, searcher.searched_to
        self.newest_needed = earliest + screened + span + self._slot_samples + self._look_ahead
        shortest = int(self._ofdm.slot_lengths.min()) - self._ofdm.short_cp
        if self.buffer.end < (earliest + shortest if at_end else self.newest_needed):
            return False
        screened = min(screened, self.buffer.end - shortest - earliest + 1)
        if searcher.screen(screened) and (lock := self._search(span)):
            self._lock_on(lock, _LOOK_BACK)
        else:
            self._searched(searcher.searched_to - _LOOK_BACK * self._slot_samples)
        return True

    def _confirm(self, tentative: Lock, at_end: bool) -> bool:
        """Lock on the slot after a tentative one if that is as good; say whether the samples were there."""
        earliest, span = self._searcher.searched_to, self._searcher.acquirer.span
        self.newest_needed = earliest + span + self._slot_samples + self._look_ahead
        if not at_end and self.buffer.end < self.newest_needed:
            return False
        lock, self._tentative = self._search(span), None
        if lock and lock.score > _AS_GOOD * tentative.score and lock.by_payload >= tentative.by_payload:
            self._lock_on(lock, look_back=1)
        else:
            self._searcher.searched_to = earliest
            self._lock_on(tentative, look_back=0)
        return True

    def _search(self, starts: int) -> Lock | None:
        earliest = self._searcher.searched_to
        if not self._following:
            self._follow_grants(earliest + starts)
        return self._searcher.find(earliest, earliest + starts)

    def _lock_on(self, lock: Lock, look_back: int) -> None:
        log.info(
            "Locked on slot %d at sample %d: CFO %.0f Hz, score %.0f, by its %s.",
            *(
                lock.slot,
                lock.start_sample,
                lock.cfo_hz,
                lock.score,
                "payload" if lock.by_payload else "DMRS",
            ),
        )
        earlier = self._track
        same_radios = (
            earlier is not None
            and abs(earlier.frequency.cfo_hz - lock.cfo_hz) < _SAME_RADIOS_CFO * self._ofdm.scs_hz
        )
        clock = ClockTracker(
            self._ofdm, lock.slot, lock.start_sample, earlier.clock if earlier and same_radios else None
        )
        frequency = FrequencyTracker(self._ofdm, lock.cfo_hz, self._prefixes, lock.by_payload)
        self._track = Track(clock, earlier.frequency if earlier and same_radios else frequency, lock.backoff)
        self._following, self._missing, self._locked_count = True, 0, lock.slot
        self._batches = 0
        self._slips.restart(lock)
        searcher = self._searcher
        searcher.searched_to = max(searcher.searched_to, lock.start_sample + self._slot_samples // 2)
        first = max(clock.first_count_from(searcher.floor), lock.slot - look_back)
        self._move_to(self._track, min(first, lock.slot))
        self._processor.forget()
        if self._sounder:
            self._sounder.forget()
        self._processor.spurs.restart()
        self._processor.slot_processor.decoder.restart()
        self._monitor.ledger.slots_are_numbered = (
            lock.by_payload or len(searcher.acquirer.alike(lock.slot)) == 1
        )
        self._monitor.ledger.own_payload |= self._own_payload or lock.by_payload

    def _next_counts(self, track: Track, at_end: bool) -> Index:
        size = min(_BATCH_SLOTS[min(self._batches, len(_BATCH_SLOTS) - 1)], self._batch_slots)
        counts: Index = self._next + np.arange(size)
        if self._schedule:
            counts = under_one_plan(self._schedule, counts, track.clock.starts(counts))
        ends = track.clock.starts(counts + 1)
        self.newest_needed = int(ends[-1]) + self._look_ahead
        if at_end:
            return counts[: sum(map(self._searcher.is_whole, ends))]
        return counts[: size * (self.buffer.end >= self.newest_needed)]

    def _demodulate(self, track: Track, counts: Index) -> tuple[Index, Mask, Batch | None]:
        """Return the slots to work on now, which of them are scheduled, and those demodulated.

        The batch is cut short so that a slot under a burst comes alone, and spoils no other's estimate,
        and at a step in the DC.
        """
        scheduled = self._processor.is_scheduled(counts)
        batch = self._processor.demodulate(track, counts[scheduled]) if scheduled.any() else None
        if batch and len(counts) > 1 and batch.interference_burst.any():
            first = int(batch.counts[batch.interference_burst][0] - counts[0])
            return self._demodulate(track, counts[: max(first, 1)])
        if batch and len(batch.counts) < scheduled.sum():
            stop = batch.counts[-1] - counts[0] + 1
            return counts[:stop], scheduled[:stop], batch
        return counts, scheduled, batch

    def _receive(self, track: Track, counts: Index) -> None:
        self._follow_grants(self._batch_start, self._next)
        counts, scheduled, batch = self._demodulate(track, counts)
        under_burst = bool(batch and batch.interference_burst[0])
        if under_burst and counts[0] == self._locked_count:
            log.info("The lock was dropped: its slot lies under a burst of interference.")
            self._following = False
            return
        starts = np.rint(track.clock.starts(counts)).astype(np.int64).tolist()
        states = iter(self._slips.review(batch, self._processor.presence(track, batch)) if batch else ())
        found = np.zeros(len(counts), bool)
        new_lock = None
        for index, (count, start) in enumerate(zip(counts.tolist(), starts, strict=True)):
            state = next(states) if scheduled[index] else None
            if count == self._locked_count:
                state = Presence.PRESENT
            elif state is not Presence.PRESENT and (state or self._missing):
                lock = self._searcher.find_behind(start, sure_of_signal=state is Presence.DISPLACED)
                if lock and not self._agrees(track, lock, count, start):
                    # What only the DMRS vouches for may be an alias of the very signal being followed.
                    if lock.by_payload or not (self._slips.relies_on_payload and self.locked):
                        log.info(
                            "Slot %d is not at sample %d, where it was due.",
                            count % self._ofdm.slots_per_frame,
                            start,
                        )
                        new_lock = lock
                        break
                    lock = None
                state = Presence.PRESENT if lock or state is Presence.DISPLACED else Presence.ABSENT
            if state is Presence.PRESENT:
                found[index], self._missing = True, 0
                self._searcher.note_slot(start)
            elif state and batch:
                if not self._missing:
                    self._note_absence(batch, count, start)
                self._missing += 1

        if batch:
            if found.any() and not under_burst:
                self._batches += 1
                self._searcher.signal_power = float(batch.grids.powers[found[scheduled]].mean())
                self._look_for_payload(batch, int(np.flatnonzero(found[scheduled])[0]))
            self._processor.accept(track, batch, found[scheduled])
            # Fast fading has a Doppler shift of its own, which the two see differently.
            if found.sum() > 1 and track.fading.depth < 1:
                self._compensation.add(track.frequency.disagreement_hz)
        if self._sounder:
            heard = found | (~scheduled & (not self._missing))
            for count in counts[heard & np.isin(counts % self._ofdm.slots_per_frame, self._sounder.slots)]:
                self._soundings.append(self._sounder.sound(*self._processor.windows(track, count)))
        self._move_to(track, int(counts[-1]) + 1)
        if new_lock:
            self._following, self._tentative = False, new_lock
            self._searcher.searched_to = new_lock.start_sample + self._slot_samples // 2
        elif self._missing:
            self._searched(self._batch_start - self._ofdm.short_cp)

    def _look_for_payload(self, batch: Batch, place: int) -> None:
        ledger = self._monitor.ledger
        if not ledger.own_payload and self._batches <= _PAYLOAD_CHECKS:
            ledger.own_payload = self._slips.carries_payload(batch, place)

    def _note_absence(self, batch: Batch, count: int, start: int) -> None:
        log.info("Slot %d was not found at sample %d.", count % self._ofdm.slots_per_frame, start)
        powers = batch.grids.powers.mean(axis=1)
        place = int(np.searchsorted(batch.counts, count))
        usual = float(powers[place - 1]) if place else self._searcher.signal_power
        if powers[place] > _JAMMED_POWER * max(usual, self._searcher.signal_power) > 0:
            self._monitor.ledger.jammed.append(start)

    def _agrees(self, track: Track, lock: Lock, count: int, start: int) -> bool:
        possible = [lock.slot] if lock.by_payload else self._searcher.acquirer.alike(lock.slot)
        return (
            count % self._ofdm.slots_per_frame in possible
            and abs(lock.start_sample - start) < _SAME_LOCK_CP * self._ofdm.short_cp
            and abs(lock.cfo_hz - track.frequency.cfo_hz) < _SAME_LOCK_CFO * self._ofdm.scs_hz
        )
