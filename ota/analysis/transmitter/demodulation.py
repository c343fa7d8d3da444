"""The modified signal under test: timing, frequency and leakage found for each slot (F.4, B.3 to B.5)."""

from dataclasses import dataclass, replace

import numpy as np

from ota.analysis.transmitter import wiring as wirings
from ota.analysis.transmitter.burst import Baseband, Burst, Sampling, Window
from ota.analysis.transmitter.pilots import mix, phase_slope, ratio
from ota.analysis.transmitter.reference import Reference, References
from ota.analysis.transmitter.wiring import Wiring
from ota.arrays import Complex, Index, Mask, Real
from ota.errors import RunError
from ota.nr.channel_bandwidth import ChannelBandwidth
from ota.plan.frame import Plan

MAX_ROUNDS = 8
SETTLED_DELAY_S = 5e-9
SETTLED_SPACINGS = 1e-3
"""A last step in frequency this small, in subcarriers, leaves no interference that could sway the fit."""
FAR_SPACINGS = 0.015
"""Chains this far apart, in subcarriers, cannot all start from the receiver's one estimate."""
LEAKAGE_NEIGHBOURS = 4


@dataclass(frozen=True)
class Demodulated:
    """A slot less its timing, frequency and leakage. Grids are [chain, symbol, subcarrier]."""

    reference: Reference
    time_s: float
    capture: int
    times_s: Real
    """Of each symbol, from the slot's middle."""
    ideal: Complex
    """[layer, symbol, subcarrier]."""
    ours: bool
    """Whether `ideal` is our payload, and not decisions."""
    centre: Window
    ends: Complex
    """The grids at the low and the high end of the EVM window."""
    pilots: Complex
    """From `PilotEstimator.despread`."""
    paths: Mask
    """Which layers each chain holds, by design or by crosstalk, [chain, layer]."""
    leakage: Complex
    """The amplitude on the centre bin, [chain]."""
    frequency_hz: Real
    delay_s: Real
    recorded: Mask
    """Which bins of `centre` lie in the recorded band."""


class Demodulator:
    """Works out the wiring from the first slot. Each chain then has its own timing and frequency."""

    def __init__(self, plan: Plan, channel: ChannelBandwidth, rate_hz: float, first: Burst) -> None:
        self.sampling, self.references = Sampling(plan.ofdm, rate_hz), References(plan)
        self._ofdm = ofdm = self.sampling.ofdm
        self._reference_kind = plan.experiment.receiver.evm_reference
        scale, width = ofdm.fft_size / channel.fft_size, channel.evm_window * ofdm.fft_size / channel.fft_size
        self._ends = (ofdm.short_cp + width) / 2, (ofdm.short_cp - width) / 2 + scale
        self.gain = np.float32(1 / max(np.abs(first.samples).max(), 1e-30))
        """Brings any recording's level near 1, where single precision has room on both sides."""
        self.wiring = self._find_wiring(plan, first)
        chains, self.layers = len(self.wiring.combiner), self.wiring.carried.any(axis=0)
        """Which layers the recording holds."""
        busiest = int(np.argmax([len(grants) for grants in plan.slots]))
        sharing = (self.references.of(busiest).geometry.parts[self.layers] >= 0).sum(axis=0).max()
        self.share = min(chains / max(sharing, 1), 1)
        """Below 1, the chains are too few to separate the layers."""
        self._delays: Real = np.zeros(chains)
        self._frequencies_hz: Real = np.zeros(chains)
        self.unsettled_slots = 0

    def demodulate(self, burst: Burst) -> Demodulated | None:
        """Return None for a slot in which no DMRS stands out of the noise, or which is cut short."""
        ofdm, reference = self._ofdm, self.references.of(burst.slot)
        baseband = self._baseband(replace(burst, samples=self.wiring.apply(burst.samples)))
        estimator, apart = reference.geometry.estimator, self.wiring.antennas is not None
        symbols = np.flatnonzero(reference.geometry.allocated.any(axis=(0, 2)))
        delays, frequencies_hz = self._delays, self._frequencies_hz
        late: Real = np.array(np.inf)
        for _ in range(MAX_ROUNDS):
            if np.abs(late).max() > ofdm.short_cp / 4:
                frequencies_hz = self._coarse(baseband, symbols, delays, self._frequencies_hz)
            grid = baseband.window(delays, frequencies_hz, ofdm.short_cp / 2).grid
            leakage = self._leakage_on_pilots(grid, reference)
            self._remove(leakage, grid, burst.slot)
            pilots = estimator.despread(grid, reference.dmrs)
            heard = estimator.heard(grid, reference.dmrs, estimator.wide(pilots))
            paths = (self.wiring.carried | heard) & self.layers
            h = estimator.narrow(pilots) * paths[..., None]
            ideal, ours = self._ideal(grid, h, reference)
            expected = mix(h, ideal)
            late = self._delay_step(h * self.wiring.carried[..., None], reference, apart)
            step_hz = frequency_step(grid, expected, baseband.times_s, apart)
            delays, frequencies_hz = delays + late, frequencies_hz + step_hz
            on_time = np.abs(late).max() < SETTLED_DELAY_S * ofdm.sample_rate_hz
            if on_time and heard.any() and np.abs(step_hz).max() < SETTLED_SPACINGS * ofdm.scs_hz:
                self._delays, self._frequencies_hz = delays, frequencies_hz
                break
        else:
            self.unsettled_slots += 1
        if not ((heard & self.wiring.carried).any() and baseband.holds(symbols, delays, self._ends)):
            return None
        centre = baseband.window(delays, frequencies_hz, ofdm.short_cp / 2)
        ends = np.array([baseband.window(delays, frequencies_hz, advance).grid for advance in self._ends])
        leakage = self._leakage(centre.grid, expected, reference)
        for grid in centre.grid, *ends:
            self._remove(leakage, grid, burst.slot)
        return Demodulated(
            reference,
            burst.start / self.sampling.recorded_hz,
            burst.capture,
            baseband.times_s,
            ideal,
            ours,
            centre,
            ends,
            estimator.despread(centre.grid, reference.dmrs),
            paths,
            leakage,
            burst.cfo_hz + frequencies_hz,
            delays / ofdm.sample_rate_hz,
            self.sampling.recorded(burst, np.fft.fftfreq(ofdm.fft_size, 1 / ofdm.fft_size)),
        )

    def _baseband(self, burst: Burst) -> Baseband:
        return self.sampling.baseband(replace(burst, samples=burst.samples * self.gain))

    def _find_wiring(self, plan: Plan, burst: Burst) -> Wiring:
        reference, baseband = self.references.of(burst.slot), self._baseband(burst)
        estimator, channels = reference.geometry.estimator, len(burst.samples)

        def response(apart: bool) -> tuple[Complex, Mask]:
            delays, frequencies_hz = np.zeros((2, channels))
            for _ in range(3):
                grid = baseband.window(delays, frequencies_hz, self._ofdm.short_cp / 2).grid
                self._remove(self._leakage_on_pilots(grid, reference), grid, burst.slot)
                pilots = estimator.despread(grid, reference.dmrs)
                delays = delays + self._delay_step(estimator.narrow(pilots), reference, apart)
            h = estimator.wide(pilots)
            heard = estimator.heard(grid, reference.dmrs, h)
            return h * heard[..., None], heard

        precoder = self.references.precoder
        return (
            wirings.cabled(*response(apart=True), precoder)
            or wirings.combined(response(apart=False)[0], precoder)
            or Wiring.as_recorded(channels, len(plan.layers))
        )

    def _coarse(self, baseband: Baseband, symbols: Index, delays: Real, frequencies_hz: Real) -> Real:
        """Return the prefixes' frequencies if they put the chains far apart, and else those given."""
        products = baseband.prefix_products(symbols, delays)
        spacings = np.angle(products[products != 0]) / (2 * np.pi)
        if self.wiring.antennas is None or not spacings.size or np.ptp(spacings) < FAR_SPACINGS:
            return frequencies_hz
        return np.angle(products) / (2 * np.pi) * self._ofdm.scs_hz

    def _delay_step(self, h: Complex, reference: Reference, apart: bool) -> Real:
        moment, weight = layer_slopes(h, reference).sum(axis=2)
        slopes = ratio(moment, weight, 0) if apart else ratio(moment.sum(keepdims=True), weight.sum(), 0)
        return -slopes * self._ofdm.fft_size / (2 * np.pi)

    def _ideal(self, grid: Complex, h: Complex, reference: Reference) -> tuple[Complex, bool]:
        received = reference.geometry.spread(mix(zero_forcing(h), grid), undo=True)
        ours = np.full(len(received), self._reference_kind == "sent")
        if self._reference_kind == "auto":
            ours = reference.carries_payload(received, self.share)
        ours |= ~(self.layers & reference.geometry.data.any(axis=(1, 2)))
        if ours.all():
            return reference.ideal(reference.payload), True
        if self.share < 1:
            raise RunError(
                f"{len(grid)} recorded channels cannot separate {self.layers.sum()} layers of another "
                "transmitter's payload.\nRecord every connector, or send one layer on each antenna."
            )
        data = np.where(ours[:, None, None], reference.payload, reference.decide(received))
        return reference.ideal(data), False

    def _tone(self, slot: int) -> Complex:
        """A leakage of 1 in each symbol of a grid. It knows nothing of phase compensation."""
        return self._ofdm.symbol_phases[slot].conj()

    def _remove(self, leakage: Complex, grid: Complex, slot: int) -> None:
        grid[..., self._ofdm.subcarriers // 2] -= np.outer(leakage, self._tone(slot))

    def _leakage_on_pilots(self, grid: Complex, reference: Reference) -> Complex:
        """The centre subcarrier never has data in a DMRS symbol, so this needs no decisions."""
        estimator, centre = reference.geometry.estimator, self._ofdm.subcarriers // 2
        both = np.concatenate([grid, np.zeros_like(grid[:1])])
        both[-1, :, centre] = self._tone(reference.slot)
        h = estimator.wide(estimator.despread(both, reference.dmrs))[..., centre]
        left = both[:, estimator.symbols, centre] - h @ reference.dmrs[:, estimator.symbols, centre]
        left *= ~reference.geometry.foreign[estimator.symbols, centre]
        return ratio(left[:-1] @ left[-1].conj(), np.vdot(left[-1], left[-1]).real, 0)

    def _leakage(self, grid: Complex, expected: Complex, reference: Reference) -> Complex:
        centre, geometry = self._ofdm.subcarriers // 2, reference.geometry
        near = centre + np.setdiff1d(np.arange(-LEAKAGE_NEIGHBOURS, LEAKAGE_NEIGHBOURS + 1), 0)
        products = (grid[..., near] * expected[..., near].conj()).sum(axis=(1, 2))
        gain = ratio(products, (np.abs(expected[..., near]) ** 2).sum(axis=(1, 2)), 1)
        left = (grid[..., centre] - gain[:, None] * expected[..., centre]) * self._tone(reference.slot).conj()
        symbols = geometry.allocated.any(axis=(0, 2)) & ~geometry.foreign[:, centre]
        return ratio(left[:, symbols].sum(axis=1), symbols.sum(), 0)


def zero_forcing(h: Complex) -> Complex:
    """Return the pseudo-inverse of [chain, layer, subcarrier]. A layer that is absent gets zeros."""
    power = np.abs(h) ** 2
    if (power.any(axis=2).sum(axis=1) <= 1).all():
        return ratio(h.conj(), power.sum(axis=0), 0).transpose(1, 0, 2)
    matrices = np.ascontiguousarray(h.transpose(2, 0, 1), complex)
    gram = matrices.conj().mT @ matrices + 1e-9 * power.max() * np.eye(h.shape[1])
    return np.ascontiguousarray(np.linalg.solve(gram, matrices.conj().mT).transpose(1, 2, 0), np.complex64)


def layer_slopes(h: Complex, reference: Reference) -> Real:
    """Return `phase_slope` for each chain and layer, [2, chain, layer]."""
    slopes = np.zeros((2, *h.shape[:2]))
    for layer, parts in enumerate(reference.geometry.parts):
        chains = h[:, layer].any(axis=1)
        slopes[:, chains, layer] = phase_slope(h[chains, layer], np.ones(len(parts)), parts)
    return slopes


def frequency_step(grid: Complex, expected: Complex, times_s: Real, apart: bool = True) -> Real:
    """Return the frequency of each row that most lowers the error, when each subcarrier has its own gain.

    It is a Gauss-Newton step. Rows that are not `apart` share one.
    """
    products, energy = grid * expected.conj(), np.abs(expected) ** 2
    totals, times = energy.sum(axis=1, keepdims=True), times_s.astype(np.float32)[:, None]
    gains = ratio(products.sum(axis=1, keepdims=True), totals, 0)
    offsets = times - ratio((energy * times).sum(axis=1, keepdims=True), totals, 0)
    moment = (offsets * (products * gains.conj()).imag).sum(axis=(1, 2), dtype=float)
    weight = (offsets**2 * energy * np.abs(gains) ** 2).sum(axis=(1, 2), dtype=float)
    if not apart:
        moment, weight = moment.sum(keepdims=True), weight.sum()
    return ratio(moment, weight, 0) / (2 * np.pi)
