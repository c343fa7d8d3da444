"""A slot's data symbols, from samples to error energies, one slot at a time so that it stays in the cache."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.kernel_list import kernel_list
from ota.dsp.simd import aligned_zeros
from ota.plan.frame import Plan
from ota.rx.decoding.harq import Decoder, Reception
from ota.rx.equalization.cpe import CpeTracker, no_port
from ota.rx.equalization.equalizer import FusedEqualizer
from ota.rx.estimation.cdm_sets import Row
from ota.rx.estimation.joint import BatchEstimate
from ota.rx.estimation.synthesis import expand
from ota.rx.frontend import Windows, demodulate_symbols
from ota.rx.interface import ChannelEstimate, ReceivedSlot
from ota.rx.slot.block_path import BlockPath
from ota.rx.slot.detail import spread_elements
from ota.rx.slot.evm import CodewordMap
from ota.rx.slot.fused import EQUALIZE, MEASURE, REMOVE_CPE, SlotSums, Workspace, run_slots
from ota.rx.workers import Workers

_SHARE_ELEMENTS = 60_000
"""Resource elements that a thread takes at a time: fewer cost more to hand over, and more leave the cache."""


@dataclass(slots=True)
class DataSlot:
    """What is asked of one slot, and what came of it."""

    window: int
    """Its place in the windows."""
    slot: int
    sent: list[Complex]
    """Our payload for each of the path's codewords, [layer, element]."""
    keep: bool
    """Whether `equalized` is wanted."""
    equalized: Workspace | None = None
    """With the whole grid, and the CPE removed from the symbols. The next batch overwrites it."""
    reception: Reception | None = None


@dataclass(frozen=True)
class DataErrors:
    """Of a batch, [slot, layer]. With fewer antennas than layers the error energies are NaN."""

    sinrs: Real
    from_sent: Real
    from_nearest: Real
    """Left at 0 where `is_sent` holds throughout, unless always asked for."""
    is_sent: list[list[bool]]
    """For each codeword, whether the symbols match our payload."""


class DataPath:
    """For slots that share a layout."""

    def __init__(
        self, plan: Plan, rows: tuple[Row, ...], slots: list[int], antennas: int, workers: Workers
    ) -> None:
        self._workers, self._settings = workers, plan.experiment.receiver
        self._shape = plan.ofdm.symbols_per_slot, plan.ofdm.subcarriers
        self._antennas, self._layers = antennas, len(plan.received_layers)
        self._equalizer = FusedEqualizer(plan, rows, slots[0])
        self._cpe_tracker = CpeTracker(plan, slots)
        self._all_symbols = np.arange(plan.ofdm.symbols_per_slot)
        self._share_slots = -(-_SHARE_ELEMENTS // (antennas * self._shape[0] * self._shape[1]))
        self._free: dict[int, list[Workspace]] = {1: [], self._share_slots: []}
        self._kept: list[Workspace] = []
        self.separates_layers = self._equalizer.most_layers <= antennas
        self.codewords = [
            CodewordMap(grant.ue, codeword, plan)
            for grant in plan.received_grants(slots[0])
            for codeword in grant.layout.codewords
        ]
        self.ues = [codeword.ue for codeword in self.codewords]
        self.counts = np.zeros(self._layers)
        """Data symbols on each layer; NaN for one that is not sent."""
        for codeword in self.codewords:
            self.counts[codeword.layers] += codeword.count
        self.counts[self.counts == 0] = np.nan
        self._ports = kernel_list(self._cpe_tracker.ports, like=no_port())
        self._codewords = kernel_list([codeword.elements for codeword in self.codewords])

    @cached_property
    def constellation_elements(self) -> list[tuple[slice, Index]]:
        return spread_elements(self.codewords)

    def run(
        self, windows: Windows, estimate: BatchEstimate, slots: list[DataSlot], decoder: Decoder | None
    ) -> DataErrors:
        """Take a batch through the fused kernel, and through `decoder` as far as it needs no other slot."""
        self._release()
        if not self.separates_layers:
            for index, slot in enumerate(slots):
                if slot.keep:
                    self._demodulate(windows, estimate, index, slot.window, self._keep(slot, estimate))
            return self._sounded(estimate)
        kernel, sums = self._bind(windows, estimate, slots)

        def stretch(first: int, last: int, symbols: Index, workspace: Workspace, wanted: bool) -> None:
            measure = MEASURE | REMOVE_CPE * wanted
            if not self._equalizer.has_transform_precoding:
                kernel(first, last, symbols, workspace, EQUALIZE | measure)
                return
            for index in range(first, last):
                own = _from_row(workspace, index - first)
                kernel(index, index + 1, symbols, own, EQUALIZE)
                self._equalizer.undo_transform_precoding(own.symbols[0], own.noise[0], sums.noise_sums[index])
                kernel(index, index + 1, symbols, own, measure)

        def work(first: int, last: int) -> None:
            scratch = self._workspace(estimate, self._share_slots if decoder else 1)
            for keep, group in groupby(range(first, last), lambda index: slots[index].keep):
                indices = list(group)
                if not keep:
                    rows = _from_row(scratch, indices[0] - first)
                    stretch(indices[0], indices[-1] + 1, self._equalizer.symbols, rows, bool(decoder))
                for index in indices if keep else ():
                    own = self._keep(slots[index], estimate)
                    stretch(index, index + 1, self._all_symbols, own, True)
                    if decoder:
                        scratch.symbols[index - first], scratch.noise[index - first] = (
                            own.symbols[0],
                            own.noise[0],
                        )
            if decoder:
                count = last - first
                receptions = decoder.prepare(
                    slots[first].slot, scratch.symbols[:count], scratch.noise[:count]
                )
                for slot, reception in zip(slots[first:last], receptions, strict=True):
                    slot.reception = reception
            self._free[len(scratch.symbols)].append(scratch)

        is_split = decoder or self._workers.threads > 1
        self._workers.share(work, len(slots), self._share_slots if is_split else len(slots))
        return self._conclude(sums)

    def run_blocks(
        self,
        windows: Windows,
        joint: BatchEstimate,
        slots: list[DataSlot],
        path: BlockPath,
        receive: Callable[[int, Complex], ReceivedSlot],
        decoder: Decoder | None,
    ) -> tuple[DataErrors, BatchEstimate]:
        """Take a batch through replaceable blocks. `receive` makes a slot of its index and its grid.

        Also returns the batch's estimate with the estimator's own noise and powers.
        """
        self._release()
        estimate = joint if path.blocks.estimator is None else _blank_copy(joint)
        kernel, sums = self._bind(windows, joint, slots) if self.separates_layers else (None, None)
        scratch = self._workspace(joint, 1)
        for index, slot in enumerate(slots):
            workspace = self._keep(slot, joint) if slot.keep else scratch
            self._demodulate(windows, joint, index, slot.window, workspace)
            received = receive(index, workspace.grid)
            own = path.estimate(received, partial(self._joint_estimate, joint, index, workspace.h))
            if estimate is not joint:
                estimate.noise[index] = own.noise_variance
                estimate.powers[index, : self._layers] = path.at_dmrs(own.h, workspace.h)
            if kernel is None or sums is None:
                continue
            workspace.symbols[:], workspace.noise[:] = path.equalize(received, own)
            noise = (workspace.noise[0] * received.data).sum(axis=(1, 2), dtype=float)
            data = np.maximum(received.data.sum(axis=(1, 2)), 1)
            sums.phases[index], sums.noise_sums[index] = 0, noise / data * self._equalizer.elements
            self._equalizer.undo_transform_precoding(
                workspace.symbols[0], workspace.noise[0], sums.noise_sums[index]
            )
            kernel(index, index + 1, self._all_symbols, workspace, MEASURE | REMOVE_CPE)
            if decoder:
                [slot.reception] = decoder.prepare(slot.slot, workspace.symbols, workspace.noise)
        self._free[1].append(scratch)
        return self._sounded(estimate) if sums is None else self._conclude(sums), estimate

    def _bind(
        self, windows: Windows, estimate: BatchEstimate, slots: list[DataSlot]
    ) -> tuple[Callable[..., None], SlotSums]:
        """Return the kernel with a batch's arguments, and what it will add to."""
        sums = SlotSums(
            phases=estimate.symbol_phases[:, : self._layers].copy(),
            noise_sums=np.zeros((len(slots), self._layers)),
            from_sent=np.zeros((len(slots), self._layers)),
            from_nearest=np.zeros((len(slots), self._layers)),
            is_sent=np.zeros((len(slots), len(self.codewords)), bool),
            phase_evidence=np.zeros((len(slots), len(self._cpe_tracker.ports), 2)),
        )
        kernel = partial(
            run_slots,
            windows,
            np.array([slot.window for slot in slots]),
            np.array([slot.slot for slot in slots]),
            kernel_list(estimate.expansions),
            kernel_list(self._equalizer.settings(estimate)),
            self._ports,
            self._codewords,
            kernel_list([sent for slot in slots for sent in slot.sent]),
            self._settings.evm_reference == "nearest",
            sums,
        )
        return kernel, sums

    def _conclude(self, sums: SlotSums) -> DataErrors:
        self._cpe_tracker.learn(sums.phase_evidence)
        sinrs = self._equalizer.sinrs(sums.noise_sums)
        return DataErrors(sinrs, sums.from_sent, sums.from_nearest, sums.is_sent.tolist())

    def _sounded(self, estimate: BatchEstimate) -> DataErrors:
        sinrs = estimate.powers[:, : self._layers] / estimate.noise.mean(axis=1, keepdims=True)
        unknown, never = np.full(sinrs.shape, np.nan), [[False] * len(self.codewords)] * len(sinrs)
        return DataErrors(np.where(np.isnan(self.counts), np.nan, sinrs), unknown, unknown, never)

    def _demodulate(
        self, windows: Windows, estimate: BatchEstimate, index: int, window: int, workspace: Workspace
    ) -> None:
        demodulate_symbols(windows, window, self._all_symbols, workspace.grid)
        for expansion in estimate.expansions:
            expand(workspace.h, index, expansion)

    def _joint_estimate(self, joint: BatchEstimate, index: int, at_dmrs: Complex) -> ChannelEstimate:
        """Interpolate a slot to every symbol. The ports of other UEs become part of its noise."""
        own = slice(self._layers)
        rotations = np.exp(1j * joint.symbol_phases[index, own, :, None])
        weights = (joint.weights[:, own].swapaxes(0, 1) * rotations).astype(np.complex64)
        others = joint.powers[index, own.stop :] @ joint.active[own.stop :]
        h = weights @ at_dmrs[own].swapaxes(0, 1)
        return ChannelEstimate(h, joint.noise[index] + others, joint.errors[own, None, None])

    def _release(self) -> None:
        self._free[1][:0] = self._kept
        self._kept.clear()

    def _keep(self, slot: DataSlot, estimate: BatchEstimate) -> Workspace:
        slot.equalized = self._workspace(estimate, 1)
        self._kept.append(slot.equalized)
        return slot.equalized

    def _workspace(self, estimate: BatchEstimate, slots: int) -> Workspace:
        """Return memory for the symbols of this many slots. Any thread may ask."""
        try:
            return self._free[slots].pop()
        except IndexError:
            grid = aligned_zeros((self._antennas, *self._shape), np.complex64)
            symbols = aligned_zeros((slots, self._layers, *self._shape), np.complex64)
            _, rows, positions = estimate.weights.shape
            h = aligned_zeros((rows, self._antennas, positions, self._shape[1]), np.complex64)
            noise = aligned_zeros(symbols.shape, np.float32)
            noise[:] = 1
            return Workspace(grid, h, symbols, noise)


def _from_row(workspace: Workspace, row: int) -> Workspace:
    row = min(row, len(workspace.symbols) - 1)
    return Workspace(workspace.grid, workspace.h, workspace.symbols[row:], workspace.noise[row:])


def _blank_copy(joint: BatchEstimate) -> BatchEstimate:
    """Another estimator's h holds its own phases, and it knows no other UE's ports."""
    return replace(
        joint,
        position_phases=np.zeros_like(joint.position_phases),
        noise=joint.noise.copy(),
        powers=joint.powers.copy(),
        active=np.zeros_like(joint.active),
    )
