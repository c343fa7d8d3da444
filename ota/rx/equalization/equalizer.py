"""Which layers share which resource elements, and the inverse DFT of DFT-s-OFDM."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import scipy.fft

from ota.arrays import Complex, Index, Real
from ota.plan.frame import Plan
from ota.plan.grant import Grant
from ota.rx.equalization.mmse import RegionSetting
from ota.rx.estimation.cdm_sets import Row
from ota.rx.estimation.joint import BatchEstimate

_COHERENCE_LOSS = 0.015
"""Symbols share an equalizer while the channel's change over them stays below this share of the noise."""


@dataclass(frozen=True)
class _Region:
    """Subcarriers and symbols on which the same UEs are on the air."""

    low: int
    high: int
    symbols: Index
    rows: Index
    layers: int
    _groupings: dict[int, tuple[Index, Real]] = field(default_factory=dict)

    def groups(self, longest: int, slot_symbols: int) -> tuple[Index, Real]:
        """Return the edges of runs of symbols that span at most `longest`, and what averages over each."""
        if longest not in self._groupings:
            span = int(np.ptp(self.symbols)) + 1
            group = (self.symbols - self.symbols[0]) * -(-span // longest) // span
            edges = np.append(np.unique(group, return_index=True)[1], len(group))
            means = np.zeros((len(edges) - 1, slot_symbols), np.float32)
            for index, (start, stop) in enumerate(pairwise(edges)):
                means[index, self.symbols[start:stop]] = 1 / (stop - start)
            self._groupings[longest] = edges, means
        return self._groupings[longest]


class FusedEqualizer:
    """MMSE over all layers on the air, for slots that share a layout."""

    def __init__(self, plan: Plan, rows: tuple[Row, ...], slot: int) -> None:
        self._ofdm = plan.ofdm
        grants = plan.received_grants(slot)
        self._layers = len(plan.received_layers)
        self._regions = _find_regions(plan, rows, grants)
        self.most_layers = max((region.layers for region in self._regions), default=0)
        """On any one element."""
        self.elements = np.zeros(self._layers)
        """How many each layer is equalized on."""
        for region in self._regions:
            self.elements[region.rows[: region.layers]] += len(region.symbols) * (region.high - region.low)
        self._spread = [
            (plan.received_layers.index(grant.ue.layers[0]), symbols, band)
            for grant in grants
            if grant.ue.transform_precoding
            for symbols, band in _dft_blocks(plan, grant)
        ]
        self.has_transform_precoding = bool(self._spread)
        self.symbols: Index = np.array(sorted({int(n) for region in self._regions for n in region.symbols}))
        """Those that it reads."""

    def settings(self, estimate: BatchEstimate) -> list[RegionSetting]:
        slot_symbols = self._ofdm.symbols_per_slot
        disturbance = estimate.noise + estimate.errors.sum()
        whitening = (disturbance**-0.5).astype(np.float32)
        # H drifts by `change` n² / 24 of the noise, in the mean, over n symbols about their middle.
        change = (estimate.powers @ estimate.dopplers**2 / disturbance.mean(axis=1)).max()
        longest = int(min(np.sqrt(1 + 24 * _COHERENCE_LOSS / max(change, 1e-12)), slot_symbols))
        regions = []
        for region in self._regions:
            edges, means = region.groups(longest, slot_symbols)
            weights = np.ascontiguousarray(np.tensordot(means, estimate.weights, 1))
            rows = region.rows[estimate.active[region.rows]]
            where = region.symbols, edges, weights, region.low, region.high
            regions.append(RegionSetting(whitening, rows, region.layers, *where))
        return regions

    def undo_transform_precoding(self, layers: Complex, noise: Real, noise_sums: Real) -> None:
        """Finish the layers of DFT-s-OFDM UEs in place, and their noise_sums[layer]."""
        noise_sums[[row for row, _, _ in self._spread]] = 0
        for row, chosen, band in self._spread:
            _undo_transform_precoding(layers[row], noise[row], chosen, band)
            noise_sums[row] += noise[row, chosen, band].sum()

    def sinrs(self, noise_sums: Real) -> Real:
        """Return each layer's, from its mean noise, [slot, layer]."""
        return self.elements / np.where(self.elements > 0, noise_sums, np.nan)


def _undo_transform_precoding(symbols: Complex, noise: Real, chosen: Index, band: slice) -> None:
    """Take the inverse DFT of a layer's [symbol, subcarrier] in place (TS 38.211 6.3.1.4).

    The MMSE bias is put back for it, or the subcarriers in a fade would spread their noise over all.
    """
    biases = 1 / (1 + noise[chosen, band])
    bias = biases.mean(axis=1, keepdims=True)
    symbols[chosen, band] = scipy.fft.ifft(symbols[chosen, band] * biases, norm="ortho") / bias
    noise[chosen, band] = (noise[chosen, band] * biases).mean(axis=1, keepdims=True) / bias


def _data_symbols(plan: Plan, grant: Grant) -> set[int]:
    used = [each.elements for each in grant.layout.codewords] + [each.elements for each in grant.layout.ptrs]
    return {int(symbol) for elements in used for symbol in np.unique(elements // plan.ofdm.subcarriers)}


def _dft_blocks(plan: Plan, grant: Grant) -> list[tuple[Index, slice]]:
    blocks: list[tuple[Index, slice]] = []
    for hop in dict.fromkeys(part.symbols for part in grant.layout.parts):
        bands = [part.subcarriers for part in grant.layout.parts if part.symbols == hop]
        chosen = np.array(sorted(_data_symbols(plan, grant).intersection(hop)), np.int64)
        blocks.append((chosen, slice(min(band.start for band in bands), max(band.stop for band in bands))))
    return blocks


def _find_regions(plan: Plan, rows: tuple[Row, ...], grants: tuple[Grant, ...]) -> list[_Region]:
    wanted = set().union(*(_data_symbols(plan, grant) for grant in grants))
    found: dict[tuple[int, int, tuple[tuple[int, range], ...]], list[int]] = {}
    for symbol in sorted(wanted):
        users: list[tuple[tuple[int, range], ...]] = [()] * plan.ofdm.prbs
        for grant in grants:
            for part in (part for part in grant.layout.parts if symbol in part.symbols):
                for prb in range(part.subcarriers.start // 12, part.subcarriers.stop // 12):
                    users[prb] += ((grant.ue.index, part.symbols),)
        changes = [prb for prb in range(1, len(users)) if users[prb] != users[prb - 1]]
        for low, high in pairwise([0, *changes, len(users)]):
            if users[low]:
                found.setdefault((12 * low, 12 * high, users[low]), []).append(symbol)
    regions = []
    for (low, high, on_air), symbols in found.items():
        chosen = [index for index, row in enumerate(rows) if row.ue in dict(on_air)]
        layers = sum(rows[index].known for index in chosen)
        regions.append(_Region(low, high, np.array(symbols), np.array(chosen), layers))
    return regions
