"""A slot's data symbols, from samples to error energies, one slot at a time so that it stays in the cache."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Real
from ota.plan.frame import Plan
from ota.rx.bundles import Row
from ota.rx.common_phase import PhaseTracker
from ota.rx.equalizer import Equalized, Equalizer
from ota.rx.estimation import ChannelEstimate
from ota.rx.evm import CodewordMeter
from ota.rx.frontend import Windows, demodulate_symbols
from ota.rx.simd import aligned_zeros
from ota.rx.workers import Workers


@dataclass(slots=True)
class DataSlot:
    """What is asked of one slot, and what came of it."""

    window: int
    """Its place in the windows."""
    slot: int
    sent: list[Complex]
    """Our payload for each of the path's meters, [layer, element]."""
    keep: bool
    """Whether `equalized` is wanted."""
    equalized: Equalized | None = None
    """With the whole grid, and symbols turned into place. The next batch overwrites it."""
    is_sent: tuple[bool, ...] = ()
    """For each meter, whether the symbols plainly are `sent`."""


@dataclass(frozen=True)
class DataErrors:
    """Of a batch, [slot, layer]. With fewer antennas than layers the error energies are NaN."""

    sinrs: Real
    from_sent: Real
    from_nearest: Real
    """Left at 0 where `is_sent` holds throughout, unless always asked for."""


class DataPath:
    """For slots that share a layout."""

    def __init__(
        self, plan: Plan, rows: tuple[Row, ...], slots: list[int], antennas: int, workers: Workers
    ) -> None:
        self._workers, self._settings = workers, plan.experiment.receiver
        self._shape = plan.ofdm.symbols_per_slot, plan.ofdm.subcarriers
        self._antennas, self._layers = antennas, len(plan.received_layers)
        self._equalizer = Equalizer(plan, rows, slots[0])
        self._phase_tracker = PhaseTracker(plan, slots)
        self._all_symbols = np.arange(plan.ofdm.symbols_per_slot)
        self._spare: list[Equalized] = []
        self._lent: list[Equalized] = []
        self.separates_layers = self._equalizer.most_layers <= antennas
        self.meters = [
            CodewordMeter(grant.ue, codeword, plan)
            for grant in plan.received_grants(slots[0])
            for codeword in grant.layout.codewords
        ]
        self.counts = np.zeros(self._layers)
        """Data symbols on each layer; NaN for one that is not sent."""
        for meter in self.meters:
            self.counts[meter.layers] += meter.count
        self.counts[self.counts == 0] = np.nan

    def run(self, windows: Windows, estimate: ChannelEstimate, slots: list[DataSlot]) -> DataErrors:
        self._spare += self._lent
        self._lent.clear()
        if not self.separates_layers:
            return self._sound(windows, estimate, slots)
        setting = self._equalizer.setting(estimate)
        phases = estimate.symbol_phases[:, : self._layers].copy()
        from_sent, from_nearest = np.zeros((2, len(slots), self._layers))
        evidence: list[list[tuple[float, float]]] = [[]] * len(slots)

        def work(first: int, last: int) -> None:
            scratch = self._borrow(estimate)
            for index in range(first, last):
                slot = slots[index]
                out = self._load(windows, estimate, index, slot, scratch)
                self._equalizer.equalize(setting, index, out)
                if self._settings.use_ptrs:
                    evidence[index] = self._phase_tracker.correct(phases[index], out, slot.slot)
                self._compare(out.symbols, phases[index], slot, from_sent[index], from_nearest[index])
                if slot.keep:
                    out.symbols[:] *= np.exp(-1j * phases[index, :, :, None]).astype(np.complex64)

        self._workers.share(work, len(slots), len(slots) * self._antennas * self._shape[0] * self._shape[1])
        if self._settings.use_ptrs:
            self._phase_tracker.learn(evidence)
        return DataErrors(self._equalizer.sinrs(setting), from_sent, from_nearest)

    def _load(
        self, windows: Windows, estimate: ChannelEstimate, index: int, slot: DataSlot, scratch: Equalized
    ) -> Equalized:
        """Return memory with a slot's grid and channel: `scratch`, unless the slot is to be kept."""
        out, symbols = scratch, self._equalizer.symbols
        if slot.keep:
            out, symbols = self._borrow(estimate), self._all_symbols
            slot.equalized = out
        demodulate_symbols(windows, slot.window, symbols, out.grid)
        estimate.expand(index, out.h)
        return out

    def _compare(
        self, symbols: Complex, phases: Real, slot: DataSlot, from_sent: Real, from_nearest: Real
    ) -> None:
        pairs = zip(self.meters, slot.sent, strict=True)
        slot.is_sent = tuple(meter.against_sent(symbols, phases, sent, from_sent) for meter, sent in pairs)
        if self._settings.evm_reference == "nearest" or not all(slot.is_sent):
            for meter in self.meters:
                meter.against_nearest(symbols, phases, from_nearest)

    def _sound(self, windows: Windows, estimate: ChannelEstimate, slots: list[DataSlot]) -> DataErrors:
        scratch = self._borrow(estimate)
        for index, slot in enumerate(slots):
            if slot.keep:
                self._load(windows, estimate, index, slot, scratch)
        sinrs = estimate.powers[:, : self._layers] / estimate.noise.mean(axis=1, keepdims=True)
        unknown = np.full(sinrs.shape, np.nan)
        return DataErrors(np.where(np.isnan(self.counts), np.nan, sinrs), unknown, unknown)

    def _borrow(self, estimate: ChannelEstimate) -> Equalized:
        """Return memory that is ours until the next batch. Any thread may ask."""
        try:
            room = self._spare.pop()
        except IndexError:
            grid = aligned_zeros((self._antennas, *self._shape), np.complex64)
            symbols = aligned_zeros((self._layers, *self._shape), np.complex64)
            _, rows, positions = estimate.weights.shape
            h = aligned_zeros((rows, self._antennas, positions, self._shape[1]), np.complex64)
            room = Equalized(grid, h, symbols, aligned_zeros(symbols.shape, np.float32))
            room.noise[:] = 1
        self._lent.append(room)
        return room
