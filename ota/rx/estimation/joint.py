"""The default channel estimator: LMMSE in frequency, jointly over a CDM set's ports, then LMMSE in time."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Index, Mask, Real
from ota.plan.frame import Plan
from ota.rx.estimation.adaptation import AdaptiveFilter
from ota.rx.estimation.cdm_sets import CdmSet, Row, find_cdm_sets
from ota.rx.estimation.delay_profile import CLEAR_PATH_SNR, NOISE_FLOOR
from ota.rx.estimation.lmmse import WienerFilter
from ota.rx.estimation.pilots import PilotReader
from ota.rx.estimation.synthesis import Expansion
from ota.rx.estimation.time_filter import Modes, Motion, TimeFilter, doppler, interpolation, linear_weights
from ota.rx.frontend import Alignment

_MIN_INTERFERER_INR = 0.1
"""Another UE's port counts as present from this interference-to-noise ratio."""
_MIN_NOISE_DEGREES = 24
"""A slot whose residual has fewer degrees of freedom borrows the rest from the learnt noise variance."""


@dataclass
class BatchEstimate:
    """The channel at symbol l is exp(1j * symbol_phases[l]) * sum over positions of weights[l] * h."""

    expansions: list[Expansion]
    weights: Real
    """[symbol, row, DMRS position]."""
    symbol_phases: Real
    """[slot, row, symbol]."""
    position_phases: Real
    """The same at the DMRS, [slot, row, DMRS position]."""
    noise: Real
    """Variance on a resource element, [slot, rx]."""
    powers: Real
    """[slot, row]."""
    delays: Real
    """Mean, in units of 1 / subcarrier spacing, [slot, row]."""
    errors: Real
    """Mean square error of h, [row]."""
    dopplers: Real
    """Radians a symbol, [row]."""
    active: Mask
    """The rows that are on the air."""
    isi: Real
    """Power that leaks between symbols from paths that the CP does not cover, over the row's own, [row]."""
    residual_ratio: float = 1.0
    """The residual over the noise in it. Above 1, part of the channel is not modelled."""
    cfo_hz: float = 0.0
    cfo_weight: float = 0.0
    """Of `cfo_hz` in an average; 0 when the DMRS gives no CFO estimate."""


class JointEstimator:
    """Estimates every port's channel in slots that share a layout."""

    def __init__(self, plan: Plan, rows: tuple[Row, ...], slots: list[int]) -> None:
        self._ofdm = ofdm = plan.ofdm
        self._cdm_sets = find_cdm_sets(plan, rows, slots)
        self.reader = PilotReader(self._cdm_sets)
        self._filters = [AdaptiveFilter(cdm_set) for cdm_set in self._cdm_sets]
        self._speeds = np.zeros(len(self._cdm_sets), np.int64)
        self._oscillators = np.array([row.oscillator for row in rows])
        self._known = np.array([row.known for row in rows])
        self._known_oscillators = np.unique(self._oscillators[self._known])
        self.positions = tuple(
            sorted({position for cdm_set in self._cdm_sets for position in cdm_set.positions})
        )
        self.sent = np.zeros((len(rows), len(self.positions), ofdm.subcarriers), bool)
        """Where each row has a channel, [row, DMRS position, subcarrier]."""
        self._places = [np.searchsorted(self.positions, cdm_set.positions) for cdm_set in self._cdm_sets]
        self._coverage = np.zeros(len(rows))
        hops: dict[tuple[float, ...], list[int]] = {}
        for index, cdm_set in enumerate(self._cdm_sets):
            hops.setdefault(cdm_set.times, []).append(index)
            self._coverage[cdm_set.rows] += cdm_set.area
            for start in cdm_set.starts:
                self.sent[cdm_set.rows[:, None], self._places[index], start : start + cdm_set.width] = True
        self._coverage = np.maximum(self._coverage, 1)
        self._hops = [
            (TimeFilter(times, self._oscillators.max() + 1), members) for times, members in hops.items()
        ]
        self._hop_symbols = [self._symbols_of(plan, rows, slots[0], members) for _, members in self._hops]

    def _symbols_of(self, plan: Plan, rows: tuple[Row, ...], slot: int, members: list[int]) -> Mask:
        """Return which symbols of each row a hop serves, [symbol, row]."""
        served = np.zeros((self._ofdm.symbols_per_slot, len(rows)), bool)
        layouts = {grant.ue.index: grant.layout for grant in plan.received_grants(slot)}
        for cdm_set in (self._cdm_sets[index] for index in members):
            for row in cdm_set.rows:
                for part in layouts[rows[row].ue].parts:
                    served[part.symbols.start : part.symbols.stop, row] |= (
                        part.dmrs_positions == cdm_set.positions
                    )
        return served

    @property
    def filters(self) -> list[WienerFilter]:
        return [each.filter for each in self._filters if each.filter]

    def forget(self) -> None:
        """Start learning afresh, after a jump in timing or CFO."""
        for adaptive in self._filters:
            adaptive.forget()
        for time_filter, _ in self._hops:
            time_filter.forget()

    def estimate(self, grids: Complex, pilots: list[Complex], alignment: Alignment) -> BatchEstimate:
        """Estimate from grids[slot, rx, symbol, bin] and what `reader` read there."""
        ofdm = self._ofdm
        pilots = self.reader.separate(grids, alignment.slots, pilots, self._filters, self._speeds)
        estimate = self._blank(*grids.shape[:2])
        modes = self._filter_in_frequency(pilots, estimate)
        symbol_samples = ofdm.fft_size + ofdm.short_cp
        hz_per_slope = ofdm.sample_rate_hz / (2 * np.pi * symbol_samples)
        slot_times = (
            alignment.starts + ofdm.body_starts[alignment.slots, self.positions[0]]
        ) / symbol_samples
        for (time_filter, members), served in zip(self._hops, self._hop_symbols, strict=True):
            motion = time_filter.align(
                [modes[index] for index in members], alignment.cfo_hz / hz_per_slope, slot_times
            )
            self._interpolate(estimate, time_filter.times, motion, served, self._places[members[0]])
            for index in members:
                cdm_set, wiener, places = self._cdm_sets[index], modes[index].wiener, self._places[index]
                self._speeds[index] = motion.speeds[self._oscillators[cdm_set.rows]].min()
                weights, errors = time_filter.smooth(index, modes[index], motion.speeds)
                self._add_statistics(estimate, cdm_set, wiener, weights, errors)
                estimate.isi[cdm_set.rows] += self._isi(cdm_set, wiener, alignment.backoff) * cdm_set.area
                estimate.expansions.append(
                    Expansion(weights, wiener.basis, wiener.edges, cdm_set.rows, places, cdm_set.starts)
                )
            confidence = motion.confidence[self._known_oscillators]
            estimate.cfo_hz += float(confidence @ motion.offsets[self._known_oscillators]) * hz_per_slope
            estimate.cfo_weight += float(confidence.sum())
        estimate.cfo_hz /= estimate.cfo_weight or 1
        estimate.delays /= np.maximum(estimate.powers, 1e-300)
        estimate.errors /= self._coverage
        estimate.isi /= self._coverage
        estimate.residual_ratio = max(each.residual_ratio for each in self._filters)
        estimate.powers = estimate.powers / self._coverage + estimate.errors
        floor = 10 * NOISE_FLOOR * estimate.powers.sum(axis=1, keepdims=True) + 1e-30
        estimate.noise = np.maximum(estimate.noise, floor)
        estimate.active = self._known | (
            estimate.powers.mean(axis=0) > _MIN_INTERFERER_INR * estimate.noise.mean()
        )
        return estimate

    def _blank(self, slots: int, antennas: int) -> BatchEstimate:
        rows, positions, _ = self.sent.shape
        symbols = self._ofdm.symbols_per_slot
        return BatchEstimate(
            expansions=[],
            weights=np.zeros((symbols, rows, positions), np.float32),
            symbol_phases=np.zeros((slots, rows, symbols)),
            position_phases=np.zeros((slots, rows, positions)),
            noise=np.zeros((slots, antennas)),
            powers=np.zeros((slots, rows)),
            delays=np.zeros((slots, rows)),
            errors=np.zeros(rows),
            dopplers=np.zeros(rows),
            active=self._known,
            isi=np.zeros(rows),
        )

    def _filter_in_frequency(self, pilots: list[Complex], estimate: BatchEstimate) -> list[Modes]:
        modes, degrees, learnt = [], 0.0, 0.0
        for cdm_set, adaptive, own in zip(self._cdm_sets, self._filters, pilots, strict=True):
            slots, antennas, positions, segments, length = own.shape
            wiener, weights, residuals = adaptive.fit(own.reshape(slots, -1, length))
            oscillators = self._oscillators[cdm_set.rows][wiener.mode_ports]
            modes.append(Modes(wiener, weights.reshape(*own.shape[:4], len(oscillators)), oscillators))
            estimate.noise += residuals.reshape(slots, antennas, -1).sum(axis=2) / cdm_set.noise_gain
            degrees += wiener.residual_degrees * positions * segments
            learnt += wiener.profile.noise / cdm_set.noise_gain / len(pilots)
        borrowed = max(_MIN_NOISE_DEGREES - degrees, 0)
        estimate.noise = (estimate.noise + borrowed * learnt) / (degrees + borrowed)
        return modes

    def _interpolate(
        self, estimate: BatchEstimate, times: tuple[float, ...], motion: Motion, served: Mask, places: Index
    ) -> None:
        """Fill in the weights and phases of one hop's symbols."""
        symbols = self._ofdm.symbols_per_slot
        if len(times) > 1:
            weights = np.array([interpolation(int(speed), times, symbols) for speed in motion.speeds])
        else:
            weights = np.tile(linear_weights(times, symbols), (len(motion.speeds), 1, 1))
        wander = motion.phases - np.multiply.outer(times, motion.slopes)
        centre = wander.mean(axis=1)
        phases = np.einsum("osd,bdo->bos", weights, wander - centre[:, None])
        phases += centre[:, :, None] + np.multiply.outer(motion.slopes, np.arange(symbols))
        rows = np.asarray(served.any(axis=0))
        estimate.weights[:, :, places] += weights[self._oscillators].swapaxes(0, 1) * served[:, :, None]
        estimate.symbol_phases += phases[:, self._oscillators] * served.T
        estimate.position_phases[:, :, places] += (
            motion.phases.swapaxes(1, 2)[:, self._oscillators] * rows[:, None]
        )
        if len(times) > 1:
            estimate.dopplers = np.maximum(
                estimate.dopplers, doppler(motion.speeds)[self._oscillators] * rows
            )

    def _isi(self, cdm_set: CdmSet, wiener: WienerFilter, backoff: int) -> Real:
        """Return each port's ISI and ICI over its power: 2 P d / N for a path d samples outside the CP."""
        profile, size, cp = wiener.profile, self._ofdm.fft_size, self._ofdm.short_cp
        doubt = (0.5 / cdm_set.width + cdm_set.shaping) * size
        outside = (np.abs(profile.delays * size + backoff - cp / 2) - cp / 2 - doubt).clip(0)
        if not outside.any():
            return np.zeros(len(cdm_set.rows))
        pilots = len(cdm_set.subcarriers)
        clear = profile.powers * (profile.powers * pilots > CLEAR_PATH_SNR * profile.noise)
        leaks, powers = (
            np.bincount(profile.ports, each, len(cdm_set.rows)) for each in (clear * outside, profile.powers)
        )
        return np.asarray(2 * leaks / size / np.maximum(powers, 1e-300))

    def _add_statistics(
        self, estimate: BatchEstimate, cdm_set: CdmSet, wiener: WienerFilter, weights: Complex, errors: Real
    ) -> None:
        """Add a CDM set's share of each row's power, delay and error."""
        flat = weights.reshape(len(weights), np.prod(weights.shape[1:4]), -1)
        scale = cdm_set.area / flat.shape[1]
        powers = np.vecdot(flat.mT, flat.mT).real * wiener.mode_powers
        moments = np.vecdot(flat.mT, (flat @ wiener.delay_moment).mT).real
        estimate.powers[:, cdm_set.rows] += powers @ wiener.to_ports * scale
        estimate.delays[:, cdm_set.rows] += moments @ wiener.to_ports * scale
        estimate.errors[cdm_set.rows] += (errors @ wiener.to_ports + wiener.left_out) * cdm_set.area
