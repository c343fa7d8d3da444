"""From a slot's SRS or CSI-RS to the channel of each antenna."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Index
from ota.plan.frame import Plan
from ota.rx.estimation.adaptation import AdaptiveFilter
from ota.rx.estimation.cdm_sets import CdmSet
from ota.rx.estimation.csi_rs_sets import find_csi_rs_sets
from ota.rx.estimation.delay_profile import NOISE_FLOOR
from ota.rx.estimation.pilots import PilotReader
from ota.rx.estimation.srs_sets import find_srs_sets
from ota.rx.estimation.synthesis import Expansion, expand
from ota.rx.frontend import Alignment, Windows, demodulate_symbols
from ota.rx.result import Sounding
from ota.rx.slot.detail import reported_channel

_ONLY_SLOT = np.zeros(1, np.int64)


@dataclass(frozen=True)
class _Occasion:
    """The SRS or CSI-RS of one slot of the frame."""

    sets: list[CdmSet]
    reader: PilotReader
    filters: list[AdaptiveFilter]
    symbols: Index


class Sounder:
    """Estimates the ports that share a comb jointly. All hops and slots teach a port one delay profile."""

    def __init__(self, plan: Plan, antennas: int) -> None:
        self._plan, ofdm = plan, plan.ofdm
        self.slots = plan.sounded_slots
        self._find_sets = find_csi_rs_sets if plan.csi_rs else find_srs_sets
        self._ports = len(plan.srs_ports) or plan.antennas
        self._grid = np.zeros((1, antennas, ofdm.symbols_per_slot, ofdm.fft_size), np.complex64)
        self._occasions: dict[int, _Occasion] = {}
        self._filters: dict[tuple[bytes, ...], AdaptiveFilter] = {}

    def forget(self) -> None:
        """Start learning afresh, after a jump in timing."""
        for adaptive in self._filters.values():
            adaptive.forget()

    def sound(self, windows: Windows, alignment: Alignment) -> Sounding:
        """Estimate the one slot of the windows."""
        slot, ofdm = int(alignment.slots[0]), self._plan.ofdm
        occasion = self._occasion(slot)
        demodulate_symbols(windows, 0, occasion.symbols, self._grid[0])
        np.nan_to_num(self._grid, copy=False, posinf=0, neginf=0)
        pilots = occasion.reader.read(self._grid, _ONLY_SLOT)
        pilots = occasion.reader.separate(self._grid, _ONLY_SLOT, pilots, occasion.filters, _ONLY_SLOT[:0])

        antennas, ports = self._grid.shape[1], self._ports
        h: Complex = np.full((antennas, ports, ofdm.subcarriers), np.nan, np.complex64)
        errors, noise, degrees = np.full(ports, np.nan), np.zeros(antennas), 0.0
        for cdm_set, adaptive, own in zip(occasion.sets, occasion.filters, pilots, strict=True):
            wiener, weights, residuals = adaptive.fit(own.reshape(1, -1, own.shape[-1]))
            count = len(cdm_set.rows)
            part = np.full((count, antennas, 1, ofdm.subcarriers), np.nan, np.complex64)
            weights = weights.reshape(*own.shape[:4], len(wiener.basis))
            expand(
                part,
                0,
                Expansion(weights, wiener.basis, wiener.edges, np.arange(count), _ONLY_SLOT, cdm_set.starts),
            )
            times = np.full((count, 1), cdm_set.times[0])
            part = reported_channel(ofdm, part, 0 * times, times, alignment, 0, alignment.cfo_hz)[:, :, 0]
            h[:, cdm_set.rows] = np.where(np.isnan(part), h[:, cdm_set.rows], part)
            errors[cdm_set.rows] = (
                (1 - wiener.wiener_gains) * wiener.mode_powers
            ) @ wiener.to_ports + wiener.left_out
            # One more degree of freedom, at the learnt noise, serves an SRS too narrow to leave a residual.
            noise += (residuals.reshape(antennas, -1).sum(axis=1) + wiener.profile.noise) / cdm_set.noise_gain
            degrees += wiener.residual_degrees * len(cdm_set.starts) + 1
        floor = 10 * NOISE_FLOOR * np.nanmean(np.abs(h) ** 2) + 1e-30
        start = round(alignment.starts[0])
        return Sounding(slot, start, alignment.cfo_hz, h, np.maximum(noise / degrees, floor), errors)

    def _occasion(self, slot: int) -> _Occasion:
        if slot not in self._occasions:
            sets = self._find_sets(self._plan, slot)
            symbols = np.unique(
                np.concatenate([each.elements.ravel() for each in sets]) // self._plan.ofdm.fft_size
            )
            self._occasions[slot] = _Occasion(sets, PilotReader(sets), list(map(self._filter, sets)), symbols)
        return self._occasions[slot]

    def _filter(self, cdm_set: CdmSet) -> AdaptiveFilter:
        key = cdm_set.rows.tobytes(), cdm_set.subcarriers.tobytes(), cdm_set.starts.size.to_bytes(2)
        if key not in self._filters:
            self._filters[key] = AdaptiveFilter(cdm_set)
        return self._filters[key]
