"""Deciding which slots a stream holds: searching, following, and searching again when slots go missing.

Every decision rests on sample indices alone, never on how many samples happen to have arrived.
"""

import numpy as np

from ota.arrays import Index, Mask
from ota.plan.frame import Plan
from ota.plan.payload import Payload
from ota.rx.result import SlotResult
from ota.rx.slot.block_path import Blocks
from ota.rx.stream.batch import Batch, BatchProcessor, Presence, Track
from ota.rx.stream.buffer import SampleBuffer
from ota.rx.stream.slips import SlipDetector
from ota.rx.sync.acquisition import Acquirer, Lock
from ota.rx.sync.tracking import ClockTracker, FrequencyTracker

_BATCH_SLOTS = 8, 16, 16, 32, 64
"""The batches after a lock: short while the clock and the channel are being learnt."""
_MOST_WITH_FEEDBACK, _MOST_WHEN_DECODING = 8, 16
_BATCH_SAMPLES = 2**21
"""Over all antennas; this shortens the batches of wide carriers."""
_LOOK_BACK = 4
"""Slots before a new lock that are tried again, since one is easier to confirm than to find."""
_SAME_RADIOS_CFO, _SAME_LOCK_CFO = 0.05, 0.15
"""In subcarriers: within these a new lock keeps the trackers' memory, and is the lock being followed."""
_SAME_LOCK_CP = 0.35
_OVERHANG_CP = 0.75
"""Share of a CP by which a slot may run past the last sample, since the FFT window can open that early."""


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
    ) -> None:
        self._ofdm, self._acquirer = plan.ofdm, acquirer
        self._slot_samples = int(plan.ofdm.slot_lengths.max())
        fitting = max(_BATCH_SAMPLES // (antennas * self._slot_samples), 4)
        most = _MOST_WHEN_DECODING if plan.experiment.receiver.decode else _BATCH_SLOTS[-1]
        self._batch_slots = min(_MOST_WITH_FEEDBACK if feedback else most, fitting)
        self._look_ahead = (
            acquirer.margin + plan.ofdm.fft_size + plan.ofdm.short_cp + int(np.ptp(plan.ofdm.slot_lengths))
        )
        self.buffer = SampleBuffer(antennas, (self._batch_slots + _LOOK_BACK + 5) * self._slot_samples)
        self._processor = BatchProcessor(
            plan, self.buffer, self._batch_slots, acquirer, payload, feedback, threads, blocks
        )
        parts = [
            part
            for slot in range(len(plan.slots))
            for grant in plan.received_grants(slot)
            for part in grant.layout.parts
        ]
        prbs = {prb for part in parts for prb in part.subcarriers[::12]}
        self._occupied = 12 * len(prbs) / plan.ofdm.fft_size
        self._slips = SlipDetector(plan.ofdm, self.buffer, acquirer, self._occupied, feedback)
        self.slots_lost = 0
        self.newest_needed = 0
        """`advance` has nothing to do until the buffer reaches this sample."""
        self._track: Track | None = None
        self._following = False
        self._next = self._locked_count = 0
        self._missing = self._batches = 0
        """Scheduled slots since the last that was found, and batches since the lock."""
        self._batch_start = self._searched_to = 0
        self._floor = 0
        """No slot that starts before this sample may still be reported."""
        self._signal_power = 0.0
        self._silent_power = 0.0
        self._was_silent = False

    @property
    def locked(self) -> bool:
        return self._following and self._missing < 2 * self._ofdm.slots_per_frame

    @property
    def oldest_needed(self) -> int:
        if self._track and self._following:
            return self._batch_start - self._slot_samples - self._look_ahead
        return self._searched_to - _LOOK_BACK * self._slot_samples - self._look_ahead

    def resume(self, start: int, keep_timing: bool) -> None:
        """Go on from sample `start` after a gap."""
        self.buffer.restart(start)
        self._floor, self._searched_to, self.newest_needed = start - self._ofdm.short_cp // 2, start, start
        self._following &= keep_timing
        if not self._track or not self._following:
            self._processor.slot_processor.decoder.restart()
            return
        after = max(self._track.clock.first_count_from(self._floor), self._next)
        frames, rest = divmod(after - self._next, self._ofdm.slots_per_frame)
        scheduled = self._processor.is_scheduled(self._next + np.arange(self._ofdm.slots_per_frame))
        self.slots_lost += frames * int(scheduled.sum()) + int(scheduled[:rest].sum())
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
        return self._processor.workers.take(everything=at_end)

    def _move_to(self, track: Track, count: int) -> None:
        self._next = count
        self._batch_start = int(track.clock.starts(np.array([count]))[0])

    def _search_onwards(self, at_end: bool) -> bool:
        """Try the next stretch of start samples; say whether there was one to try."""
        span = self._acquirer.span
        self.newest_needed = self._searched_to + span + self._slot_samples + self._look_ahead
        shortest = int(self._ofdm.slot_lengths.min()) - self._ofdm.short_cp
        if self.buffer.end < (self._searched_to + shortest if at_end else self.newest_needed):
            return False
        if lock := self._search(self._searched_to, self._searched_to + span):
            self._lock_on(lock, _LOOK_BACK)
        return True

    def _search(self, earliest: int, latest: int) -> Lock | None:
        self._searched_to = latest
        first = earliest - self._acquirer.margin
        samples = self.buffer.copy(first, first + self._acquirer.samples_needed(latest - earliest))
        lock = self._acquirer.find(samples, earliest, latest - earliest)
        if lock is None or lock.start_sample < self._floor:
            return None
        return lock if self._is_whole(lock.start_sample + self._ofdm.slot_lengths[lock.slot]) else None

    def _is_whole(self, end: float) -> bool:
        return bool(end - _OVERHANG_CP * self._ofdm.short_cp <= self.buffer.end)

    def _lock_on(self, lock: Lock, look_back: int) -> None:
        earlier = self._track
        same_radios = (
            earlier is not None
            and abs(earlier.frequency.cfo_hz - lock.cfo_hz) < _SAME_RADIOS_CFO * self._ofdm.scs_hz
        )
        clock = ClockTracker(
            self._ofdm, lock.slot, lock.start_sample, earlier.clock if earlier and same_radios else None
        )
        frequency = FrequencyTracker(self._ofdm, lock.cfo_hz, self._occupied, lock.by_payload)
        self._track = Track(clock, earlier.frequency if earlier and same_radios else frequency, lock.backoff)
        self._following, self._missing, self._locked_count = True, 0, lock.slot
        self._batches = 0
        self._slips.restart(lock)
        self._searched_to = max(self._searched_to, lock.start_sample + self._slot_samples // 2)
        self._move_to(
            self._track, min(max(clock.first_count_from(self._floor), lock.slot - look_back), lock.slot)
        )
        self._processor.forget()
        self._processor.slot_processor.decoder.restart()

    def _next_counts(self, track: Track, at_end: bool) -> Index:
        size = min(_BATCH_SLOTS[min(self._batches, len(_BATCH_SLOTS) - 1)], self._batch_slots)
        counts = self._next + np.arange(size)
        ends = track.clock.starts(counts + 1)
        self.newest_needed = int(ends[-1]) + self._look_ahead
        if at_end:
            return counts[: sum(map(self._is_whole, ends))]
        return counts[: size * (self.buffer.end >= self.newest_needed)]

    def _demodulate(self, track: Track, counts: Index) -> tuple[Index, Mask, Batch | None]:
        """Return the slots to work on now, which of them are scheduled, and those demodulated.

        The batch is cut short so that a slot under a burst comes alone, and spoils no other's estimate.
        """
        scheduled = self._processor.is_scheduled(counts)
        batch = self._processor.demodulate(track, counts[scheduled]) if scheduled.any() else None
        if batch and len(counts) > 1 and batch.interference_burst.any():
            first = int(batch.counts[batch.interference_burst][0] - counts[0])
            return self._demodulate(track, counts[: max(first, 1)])
        return counts, scheduled, batch

    def _receive(self, track: Track, counts: Index) -> None:
        counts, scheduled, batch = self._demodulate(track, counts)
        under_burst = bool(batch and batch.interference_burst[0])
        if under_burst and counts[0] == self._locked_count:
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
                lock = self._search_behind(start, sure_of_signal=state is Presence.DISPLACED)
                if lock and not self._agrees(track, lock, count, start):
                    # What only the DMRS vouches for may be an alias of the very signal being followed.
                    if lock.by_payload or not (self._slips.relies_on_payload and self.locked):
                        new_lock = lock
                        break
                    lock = None
                state = Presence.PRESENT if lock or state is Presence.DISPLACED else Presence.ABSENT
            if state is Presence.PRESENT:
                found[index], self._missing, self._was_silent = True, 0, False
                self._floor = start + self._slot_samples // 2
                self._searched_to = max(self._searched_to, self._floor)
            elif state:
                self._missing += 1

        if batch and found.any():
            if not under_burst:
                self._batches += 1
                self._signal_power = float(batch.grids.powers[found[scheduled]].mean())
            self._processor.accept(track, batch, found[scheduled])
        elif batch:
            for slot in batch.alignment.slots.tolist():
                self._processor.slot_processor.skip(slot)
        self._move_to(track, int(counts[-1]) + 1)
        if new_lock:
            self._lock_on(new_lock, look_back=0)

    def _search_behind(self, start: int, sure_of_signal: bool) -> Lock | None:
        """Look for a slot on another timing that starts in the slot's time before `start`, or just after."""
        # A DMRS that is up to a symbol late still passes for present.
        latest = start + self._ofdm.fft_size
        earliest = max(self._searched_to, latest - self._slot_samples)
        if earliest >= latest:
            return None
        # Between bursts a search is skipped while the level stays at that of an earlier, fruitless one.
        with np.errstate(over="ignore", invalid="ignore"):
            power = float(np.var(self.buffer.copy(start, start + self._slot_samples), axis=1).mean())
        silent = power <= min(1.1 * self._silent_power, 0.5 * self._signal_power) and not sure_of_signal
        skip, self._was_silent = silent and self._was_silent, silent
        if skip:
            self._searched_to = latest
            return None
        lock = self._search(earliest, latest)
        if lock is None and power < 0.5 * self._signal_power:
            self._silent_power = min(self._silent_power or np.inf, power)
        return lock

    def _agrees(self, track: Track, lock: Lock, count: int, start: int) -> bool:
        possible = [lock.slot] if lock.by_payload else self._acquirer.alike(lock.slot)
        return (
            count % self._ofdm.slots_per_frame in possible
            and abs(lock.start_sample - start) < _SAME_LOCK_CP * self._ofdm.short_cp
            and abs(lock.cfo_hz - track.frequency.cfo_hz) < _SAME_LOCK_CFO * self._ofdm.scs_hz
        )
