"""A batch of slots on a known timing: which of them are there, and their results."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ota.arrays import Complex, Index, Mask, Real
from ota.plan.frame import Plan
from ota.plan.grant import Layout
from ota.plan.payload import Payload
from ota.plan.schedule import PLANS_KEPT, deciding_slots
from ota.rx.estimation.cdm_sets import estimated_rows
from ota.rx.estimation.joint import JointEstimator
from ota.rx.estimation.lmmse import WienerFilter
from ota.rx.frontend import Alignment, Demodulator, Grids, Windows, best_backoff
from ota.rx.result import SlotResult
from ota.rx.slot.block_path import Blocks
from ota.rx.slot.data_path import DataPath
from ota.rx.slot.processor import Chain, Estimated, SlotProcessor, Tracked
from ota.rx.stream.buffer import SampleBuffer
from ota.rx.stream.disturbance import disturbed_slots
from ota.rx.stream.monitor import Monitor
from ota.rx.sync.acquisition import Acquirer
from ota.rx.sync.spurs import SpurCanceller
from ota.rx.sync.tracking import ClockTracker, FadingTracker, FrequencyTracker, LevelTracker
from ota.rx.workers import Workers

_PRESENT_COHERENCE = 20.0
"""Of the DMRS's differential correlation, which an unrelated signal exceeds with probability exp(-20)."""
_DISPLACED_CP = 0.4
"""A mean delay this share of the CP from the usual one suggests a timing jump."""
_DELAY_MEMORY_SLOTS = 8
_NEGLIGIBLE_ISI = 1e-4
_DC_PASSES = 4
_FEWEST_FOR_LEAKAGE = 4
"""Slots in a batch, below which its leakage is left out of the report if there is another."""
_LEAKAGE_LEFT = 0.02
"""Share of the noise that leakage may add before a batch is demodulated again."""


class Presence(Enum):
    ABSENT = 0
    PRESENT = 1
    DISPLACED = 2
    """The DMRS is there, but not at its usual delay."""


@dataclass
class Track:
    """A signal being followed. Slots are counted from the start of a frame."""

    clock: ClockTracker
    frequency: FrequencyTracker
    backoff: int
    usual_delay: float | None = None
    settled: bool = False
    fading: FadingTracker = field(default_factory=FadingTracker)


@dataclass(frozen=True)
class Batch:
    counts: Index
    alignment: Alignment
    grids: Grids
    pilots: list[tuple[Chain, Index, list[Complex]]]
    """For each chain, its slots' places in the batch and their pilots."""
    interference_burst: Mask
    """Slots from which nothing may be learnt, [slot]."""
    leakage: Real
    """Power that was taken off the centre subcarrier, or NaN, [slot]."""


@dataclass(frozen=True)
class _Stages:
    """All that depends on the grants."""

    acquirer: Acquirer
    demodulator: Demodulator
    chains: list[Chain]
    chain_of: Index
    """For each slot of the frame; -1 if it is not scheduled."""
    slot_processor: SlotProcessor
    widths: Real


class BatchProcessor:
    """Demodulates, estimates and tracks. It holds all that is learnt about the channel."""

    def __init__(
        self,
        plan: Plan,
        buffer: SampleBuffer,
        most_slots: int,
        acquirer: Acquirer,
        monitor: Monitor,
        payload: Payload,
        feedback: bool,
        threads: int,
        blocks: Blocks | None,
        dc_hz: float,
    ) -> None:
        self._ofdm, self._buffer, self._monitor = plan.ofdm, buffer, monitor
        # With feedback, the transmitter waits for each batch's results before it sends more.
        self.workers = Workers(threads, overlap=not feedback)
        if self.workers.overlaps:
            buffer.protect_views()
        self._most_slots, self._feedback, self._blocks = most_slots, feedback, blocks
        self.spurs, self._level = SpurCanceller(plan, buffer.antennas, dc_hz), LevelTracker()
        self._feedback_slots = deciding_slots(plan, from_dmrs=True)
        self._estimators: dict[Hashable, JointEstimator] = {}
        self._demodulators: dict[frozenset[int], Demodulator] = {}
        self._granted = lru_cache(PLANS_KEPT)(self._stages_of)
        self._take_up(self._stages_of(plan, payload, acquirer))
        self._profiled: list[WienerFilter] = []
        self._delay_jitter, self._backoff = 0.0, 0

    def use(self, plan: Plan) -> Acquirer:
        """Go on under new grants. What was learnt stays with the ports that it came from."""
        stages = self._granted(plan)
        stages.slot_processor.reported = self.slot_processor.reported
        self._take_up(stages)
        self.spurs.use(plan)
        self._level = LevelTracker()
        return stages.acquirer

    def _take_up(self, stages: _Stages) -> None:
        self._acquirer, self._layers, self._widths = stages.acquirer, stages.widths.shape[1], stages.widths
        self._demodulator, self._slot_processor = stages.demodulator, stages.slot_processor
        self._chains, self._chain_of = stages.chains, stages.chain_of

    def _stages_of(
        self, plan: Plan, payload: Payload | None = None, acquirer: Acquirer | None = None
    ) -> _Stages:
        payload, rows, antennas = payload or Payload(plan), estimated_rows(plan), self._buffer.antennas
        symbols = frozenset(
            symbol for grants in plan.slots for grant in grants for symbol in grant.layout.dmrs_symbols
        )
        if symbols not in self._demodulators:
            self._demodulators[symbols] = Demodulator(plan.ofdm, antennas, self._most_slots, symbols)
        alike: dict[tuple[Layout, ...], list[int]] = {}
        for slot in range(len(plan.slots)):
            if grants := plan.received_grants(slot):
                alike.setdefault(tuple(grant.layout for grant in grants), []).append(slot)
        chains, chain_of = [], np.full(len(plan.slots), -1)
        designs = tuple((ue.pattern, ue.dmrs_length, ue.dmrs_amplitude) for ue in plan.received_ues)
        for index, (layouts, slots) in enumerate(alike.items()):
            key = rows, designs, tuple(slots), tuple(layout.parts for layout in layouts)
            if key not in self._estimators:
                self._estimators[key] = JointEstimator(plan, rows, slots)
            chains.append(Chain(self._estimators[key], DataPath(plan, rows, slots, antennas, self.workers)))
            chain_of[slots] = index
        processor = SlotProcessor(plan, rows, payload, self._feedback, self._blocks)
        processor.feedback_slots = self._feedback_slots
        widths = np.array([_widths(plan, slot) for slot in range(len(plan.slots))])
        acquirer = acquirer or Acquirer(plan, payload)
        return _Stages(acquirer, self._demodulators[symbols], chains, chain_of, processor, widths)

    @property
    def slot_processor(self) -> SlotProcessor:
        """The slot processor, once the last batch has done with it."""
        self.workers.wait()
        return self._slot_processor

    def is_scheduled(self, counts: Index) -> Mask:
        return np.asarray(self._chain_of[counts % len(self._chain_of)] >= 0)

    def forget(self) -> None:
        for estimator in self._estimators.values():
            estimator.forget()

    def windows(self, track: Track, count: int) -> tuple[Windows, Alignment]:
        """Return what it takes to demodulate any one slot, scheduled or not; overwrites the last batch."""
        alignment, grids, _ = self._demodulate(track, np.array([count]))
        return grids.windows, alignment

    def demodulate(self, track: Track, counts: Index, found: Mask | None = None) -> Batch:
        """Demodulate scheduled slots, less DC and carrier leakage; overwrites the last batch.

        Until it is known which are `found`, the batch ends at any step in the DC.
        """
        for passes in range(1, _DC_PASSES + 1):
            alignment, grids, origin = self._demodulate(track, counts)
            bursts, leakage = self._level.interference_bursts(grids), np.full(len(counts), np.nan)
            if bursts.any():
                break
            if passes == _DC_PASSES and found is None:
                found = np.ones(len(counts), bool)
            steady, again, leakage = self.spurs.cancel(grids, alignment, origin, found)
            counts = counts[:steady]
            if not again:
                break
        pilots: list[tuple[Chain, Index, list[Complex]]] = []
        slots, owners = alignment.slots, self._chain_of[alignment.slots]
        for owner in sorted(set(owners.tolist())):
            chain, places = self._chains[owner], np.flatnonzero(owners == owner)
            pilots.append(
                (chain, places, chain.estimator.reader.read(_select(grids.values, places), slots[places]))
            )
        return Batch(counts, alignment, grids, pilots, bursts, leakage)

    def _demodulate(self, track: Track, counts: Index) -> tuple[Alignment, Grids, int]:
        """Also return the index of the first of the samples that the grids' windows point into."""
        slots, starts = counts % len(self._chain_of), track.clock.starts(counts)
        # A recording may end within the last slot's delay.
        missing = int(np.ceil(starts[-1] + self._ofdm.slot_lengths[slots[-1]])) - self._buffer.end
        backoff = min(max(track.backoff, missing), self._ofdm.short_cp)
        alignment = Alignment(slots, starts, track.frequency.cfo_hz, track.clock.drift, backoff)
        reach = self._demodulator.reach(alignment)
        samples, origin, dc = self.spurs.prepare(*self._buffer.view(*reach), reach)
        grids = self._demodulator.demodulate(samples, origin, alignment, dc)
        if not np.isfinite(grids.powers).all():
            grids.values[~np.isfinite(grids.powers).all(axis=1)] = 0
        return alignment, grids, origin

    def presence(self, track: Track, batch: Batch) -> list[Presence]:
        coherences, delays = np.zeros((2, len(batch.counts)))
        for chain, places, pilots in batch.pilots:
            coherences[places], delays[places] = chain.estimator.reader.coherence(pilots)
        states = []
        limit = _DISPLACED_CP * self._ofdm.short_cp / self._ofdm.fft_size
        for index, (coherence, delay) in enumerate(zip(coherences.tolist(), delays.tolist(), strict=True)):
            if coherence > _PRESENT_COHERENCE:
                usual = delay if track.usual_delay is None else track.usual_delay
                states.append(Presence.PRESENT if abs(delay - usual) < limit else Presence.DISPLACED)
                track.usual_delay = usual + (delay - usual) / _DELAY_MEMORY_SLOTS
            elif self._acquirer.is_present(batch.grids.values[index], int(batch.alignment.slots[index])):
                states.append(Presence.PRESENT)
            else:
                states.append(Presence.ABSENT)
        return states

    def accept(self, track: Track, batch: Batch, found: Mask) -> None:
        """Learn from the slots that were found, and leave it to the workers to measure them."""
        if self.spurs.is_active and found.any() and not found.all():
            batch = self.demodulate(track, batch.counts, found)
        estimated = self._estimate(batch, found)
        disturbed = np.zeros(len(found), bool)
        for each in estimated:
            places, pilots = next(own[1:] for own in batch.pilots if own[0] is each.chain)
            own_pilots = _select(pilots[0], np.flatnonzero(found[places]))
            disturbed[each.places] = disturbed_slots(own_pilots, each.estimate)
        if not disturbed.any():
            self._accept(track, batch, found, estimated, batch.interference_burst[found].any())
            return
        # A burst or a tear on the DMRS has spoiled the filters for the whole batch.
        self.forget()
        for first, stop in pairwise([0, *(np.flatnonzero(np.diff(disturbed)) + 1).tolist(), len(found)]):
            kept = found[first:stop]
            part = self.demodulate(track, batch.counts[first:stop], kept)
            self._accept(track, part, kept, self._estimate(part, kept), disturbed[first])

    def _accept(
        self, track: Track, batch: Batch, found: Mask, estimated: list[Estimated], disturbed: bool | np.bool_
    ) -> None:
        if not estimated:
            for slot in batch.alignment.slots.tolist():
                self.slot_processor.skip(slot)
            return
        if track.settled and found.sum() < _FEWEST_FOR_LEAKAGE:
            batch = replace(batch, leakage=batch.leakage * np.nan)
        if disturbed:
            self.forget()
        elif self._update(track, batch, found, estimated):
            self.forget()
            track.usual_delay = None
            batch = self.demodulate(track, batch.counts, found)
            estimated = self._estimate(batch, found)
            track.frequency.refine(*_dmrs_cfo(estimated))
            self._read_profiles()
            track.clock.revise(
                batch.counts[found], self._delays_in_order(estimated), self._delay_jitter, track.fading.depth
            )
        offsets = batch.alignment.starts - track.clock.nominal_starts(batch.counts)
        tracked = Tracked(batch.alignment.slots, offsets, track.frequency.cfo_hz, track.clock.ppm)
        self.workers.finish(partial(self._results, batch, found, tracked, estimated))

    def _results(
        self, batch: Batch, found: Mask, tracked: Tracked, estimated: list[Estimated]
    ) -> list[SlotResult]:
        results = self._slot_processor.results(batch.grids.windows, tracked, estimated)
        if not np.isnan(batch.leakage).all():
            signal = np.zeros(len(found))
            for each in estimated:
                widths = self._widths[each.alignment.slots]
                signal[each.places] = np.vecdot(each.estimate.powers[:, : self._layers], widths)
            # The batch's mean, since the leakage at one subcarrier fades more than the whole band.
            dbc = 10 * float(np.log10(batch.leakage[found].mean() / (signal[found].mean() + 1e-300)))
            for result in results:
                result.carrier_leakage_dbc = dbc
        return self._monitor.review(results)

    def _estimate(self, batch: Batch, found: Mask) -> list[Estimated]:
        estimated = []
        for chain, places, pilots in batch.pilots:
            kept = np.flatnonzero(found[places])
            if not len(kept):
                continue
            places = places[kept]
            alignment = replace(
                batch.alignment, slots=batch.alignment.slots[places], starts=batch.alignment.starts[places]
            )
            grids = _select(batch.grids.values, places)
            estimate = chain.estimator.estimate(grids, [_select(each, kept) for each in pilots], alignment)
            estimated.append(Estimated(chain, places, alignment, batch.alignment.starts[0], estimate))
        return estimated

    def _update(self, track: Track, batch: Batch, found: Mask, estimated: list[Estimated]) -> bool:
        """Update the track; say whether it moved so far that the batch should be done again."""
        self._read_profiles()
        for chain, places, pilots in batch.pilots:
            if len(kept := np.flatnonzero(found[places])):
                track.fading.update(id(chain.estimator), pilots[0][kept[[0, -1]]])
        moved = track.frequency.update(batch.grids, batch.alignment, found, *_dmrs_cfo(estimated))
        moved |= track.clock.update(
            batch.counts[found], self._delays_in_order(estimated), self._delay_jitter, track.fading.depth
        )
        if self.spurs.is_active and (leakage := np.nan_to_num(batch.leakage).max()):
            # It was taken off as a tone at the old CFO, which leaves what it turned within the slot.
            turn = 2 * np.pi * (track.frequency.cfo_hz - batch.alignment.cfo_hz) / 100 / len(self._chain_of)
            moved |= bool(
                leakage * turn**2 / 12
                > _LEAKAGE_LEFT * self._ofdm.subcarriers * estimated[0].estimate.noise.mean()
            )
        moved |= not track.settled and track.backoff - self._backoff > self._ofdm.short_cp / 8
        if not track.settled and track.backoff != self._backoff:
            moved |= bool(max(each.estimate.isi.max() for each in estimated) > _NEGLIGIBLE_ISI)
        track.backoff, track.settled = self._backoff, True
        return moved

    def _delays_in_order(self, estimated: list[Estimated]) -> Real:
        order = np.argsort(np.concatenate([each.places for each in estimated]))
        return np.asarray(np.concatenate([self._mean_delays(each) for each in estimated])[order])

    def _mean_delays(self, slots: Estimated) -> Real:
        """Return each slot's mean delay in samples."""
        powers, delays = slots.estimate.powers[:, : self._layers], slots.estimate.delays[:, : self._layers]
        return np.asarray(
            np.vecdot(powers, delays) / np.maximum(powers.sum(axis=1), 1e-300) * self._ofdm.fft_size
        )

    def _read_profiles(self) -> None:
        """Derive from the learnt PDP the FFT window, and how far fading may move the mean delay."""
        filters = [each for chain in self._chains for each in chain.estimator.filters]
        if filters == self._profiled:
            return
        self._profiled = filters
        delays = np.concatenate([[0.0], *(each.profile.delays for each in filters)]) * self._ofdm.fft_size
        powers = np.concatenate([[1e-300], *(each.profile.powers for each in filters)])
        powers /= powers.sum()
        self._backoff = best_backoff(self._ofdm, delays, powers)
        spread = float(np.sqrt(powers @ (delays - powers @ delays) ** 2))
        # The more paths between antennas and ports are averaged, the less their mean delay moves.
        self._delay_jitter = spread * float(np.clip(4 / np.sqrt(self._buffer.antennas * self._layers), 1, 3))


def _widths(plan: Plan, slot: int) -> list[float]:
    """Return the mean number of subcarriers that each layer fills while it is sent."""
    widths = {}
    for grant in plan.received_grants(slot):
        parts = grant.layout.parts
        elements = sum(len(part.symbols) * len(part.subcarriers) for part in parts)
        widths[grant.ue.index] = elements / len({symbol for part in parts for symbol in part.symbols})
    return [widths.get(layer.ue, 0.0) for layer in plan.received_layers]


def _dmrs_cfo(estimated: list[Estimated]) -> tuple[float, float]:
    """Return the CFO that the DMRS shows, and its weight (an inverse variance)."""
    weight = sum(each.estimate.cfo_weight for each in estimated)
    return sum(each.estimate.cfo_hz * each.estimate.cfo_weight for each in estimated) / (weight or 1), weight


def _select(values: Complex, places: Index) -> Complex:
    """Return values[places] for ascending places, without a copy when they are a run."""
    first, last = places[0], places[-1]
    return values[first : last + 1] if last - first + 1 == len(places) else values[places]
