"""A grant's data: which symbols it has, its power under the DMRS, and its modulation."""

from dataclasses import dataclass

import numpy as np

from ota.analysis.detect import gold
from ota.analysis.detect.burst import Burst
from ota.analysis.detect.grid import differential, phases
from ota.analysis.detect.ports import Ports
from ota.arrays import Complex, Mask, Real

NEAR_SYMBOLS = 2
"""From a DMRS, within which the channel is taken to hold."""
ORDERS = (2, 4, 6, 8)
MIN_LATTICE_SCORE = 5.0
_MIN_LATTICE_SHARE = {2: 0.35, 4: 0.15, 6: 0.15, 8: 0.15}
"""Of what the noise would leave. Denser QAM shows about 0.16 on the lattice of QPSK."""
_PDCCH_SCORE = 14.0
_HOLE, _MORE_HOLES, _POWER_STEP = 0.1, 0.2, 3.0


@dataclass(frozen=True)
class Equalized:
    x: Complex
    """[layer, slot, symbol, subcarrier], at unit power; after the inverse DFT with transform precoding."""
    variance: Real
    """Of the noise in `x`."""


@dataclass(frozen=True)
class Modulation:
    order: int
    is_seen: bool
    """Else it is the lowest that cannot be ruled out."""


def _near(burst: Burst) -> list[int]:
    return [symbol for symbol in burst.data_symbols if burst.distance(symbol) <= NEAR_SYMBOLS]


def _nearest_positions(burst: Burst) -> list[int]:
    middles = np.array(burst.positions) + (burst.length - 1) / 2
    return np.abs(np.arange(burst.t.shape[1])[:, None] - middles).argmin(axis=1).tolist()


def _expected_power(burst: Burst, ports: Ports) -> Real:
    """Return the power of data as strong as the DMRS, [slot, symbol, subcarrier]."""
    power = (np.abs(ports.h) ** 2).sum(axis=-1).mean(axis=0) - len(ports.ports) * ports.estimate_noise
    return power[:, _nearest_positions(burst)]


def dmrs_power_db(burst: Burst, ports: Ports, is_spread: bool) -> tuple[float, float] | None:
    """Return DMRS over data, and its standard error."""
    if not (near := _near(burst)):
        return None
    data = (np.abs(burst.y[:, :, near]) ** 2).mean(axis=0) - ports.noise
    expected = _expected_power(burst, ports)[:, near]
    if (ratio := data.sum() / expected.sum()) <= 0:
        return None
    errors = data - ratio * expected
    variance = max((errors**2).sum(), (errors.sum(axis=(1, 2)) ** 2).sum())
    if is_spread and (equalized := equalize(burst, ports, 0, True, interpolate=False)):
        # PTRS before the DFT is stronger than data, and keeps to a few samples of each symbol.
        samples = (np.abs(equalized.x[0][:, burst.data_symbols]) ** 2).mean(axis=(0, 1))
        ratio *= np.median(samples) / samples.mean()
    return float(-10 * np.log10(ratio)), float(10 / np.log(10) * np.sqrt(variance) / data.sum())


def own_symbols(burst: Burst, ports: Ports, low: int | None) -> tuple[range, bool]:
    """Return the symbols less any at the ends that another signal has, and whether that is a PDCCH.

    A PDCCH or an SRS leaves holes in the grant's band, or has another power, or shows its own DMRS.
    """
    span, dmrs = burst.outline.symbols, burst.outline.dmrs_symbols
    power, expected = (np.abs(burst.y) ** 2).mean(axis=0), _expected_power(burst, ports)
    later = [symbol for symbol in _near(burst) if symbol > dmrs[0]]
    if not later:
        return span, False
    levels = power.sum(axis=(0, 2)) / expected.sum(axis=(0, 2))
    expected = expected * (level := np.median(levels[later]))
    is_strong = expected > 2 * ports.noise / _HOLE
    holes = ((power < _HOLE * expected) & is_strong).sum(axis=(0, 2)) / (is_strong.sum(axis=(0, 2)) + 20)
    is_foreign = (holes > np.median(holes[later]) + _MORE_HOLES) | (
        np.abs(np.log(levels / level + 1e-9)) > np.log(_POWER_STEP)
    )
    control = [s for s in range(span.start, min(dmrs[0], 3)) if low is not None and _has_pdcch(burst, s, low)]
    first = max([span.start, *(s + 1 for s in range(span.start, dmrs[0]) if is_foreign[s] or s in control)])
    stop = min([span.stop, *(s for s in range(dmrs[-1] + 1, span.stop) if is_foreign[s])])
    return range(first, stop), bool(control)


def _has_pdcch(burst: Burst, symbol: int, low: int) -> bool:
    """Look for its DMRS with the same identity and reference point (TS 38.211 7.4.1.3)."""
    places = np.flatnonzero(burst.k % 4 == 1)
    seeds = gold.seeds_of(burst.grid.symbols_in_frame[burst.t[:, symbol]], low & ~1)
    estimates = burst.y[:, :, symbol][..., places] * gold.pilots(seeds[:, None], burst.k[places] // 4).conj()
    steps = phases(differential(estimates, 1))
    return bool(abs(steps.sum()) ** 2 / steps.size > _PDCCH_SCORE)


def equalize(
    burst: Burst, ports: Ports, power_db: float, is_spread: bool, interpolate: bool
) -> Equalized | None:
    """Zero forcing, from the nearest DMRS or between two. None with fewer antennas than layers."""
    h = np.moveaxis(ports.h, 0, -2) * np.float32(10 ** (-power_db / 20))
    layers = h.shape[-1]
    if len(burst.y) < layers:
        return None
    adjoint = h.conj().swapaxes(-1, -2)
    inverse = np.linalg.inv(
        adjoint @ h + np.float32(ports.noise * (1 if is_spread else 1e-3)) * np.eye(layers, dtype="f4")
    )
    noise = ports.noise + layers * ports.estimate_noise
    filters, variance = inverse @ adjoint, noise * np.diagonal(inverse, axis1=-1, axis2=-2).real
    shares = np.eye(len(burst.positions))[_nearest_positions(burst)]
    if interpolate:
        middles = np.array(burst.positions) + (burst.length - 1) / 2
        shares = np.array([np.interp(np.arange(len(shares)), middles, row) for row in np.eye(len(middles))]).T
    y = burst.y.transpose(1, 3, 0, 2)
    x = sum(
        (filters[:, position] @ y) * shares[:, position].astype("f4") for position in range(shares.shape[1])
    )
    x, variance = np.transpose(x, (2, 0, 3, 1)), np.einsum("tp,spkl->lstk", shares, variance)
    if is_spread:
        error = variance.mean(axis=-1, keepdims=True)
        bias = np.maximum(1 - error * ports.noise / noise, 0.05)
        x, variance = np.fft.ifft(x, norm="ortho") / bias, np.broadcast_to(error / bias, x.shape)
    return Equalized(x, variance)


def pi2bpsk_squares(x: Complex) -> Complex:
    """Return values that are all 1 for pi/2-BPSK (TS 38.211 5.1.1)."""
    return -1j * x**2 * (-1) ** np.arange(x.shape[-1])


def is_pi2bpsk(burst: Burst, equalized: Equalized) -> bool:
    near = _near(burst)
    return bool(near) and np.abs(pi2bpsk_squares(equalized.x[:, :, near]).mean(axis=-1)).mean() > 0.6


def find_modulation(burst: Burst, equalized: Equalized, layers: list[int], is_data: Mask) -> Modulation:
    """With levels at odd multiples of d, -cos(pi x / d) averages exp(-(pi sigma / d)^2 / 2), not 0."""
    used = is_data & np.isin(np.arange(len(is_data)), _near(burst))[:, None]
    x, variance = equalized.x[layers][:, :, used].ravel(), equalized.variance[layers][:, :, used].ravel()
    for order in ORDERS:
        turn = np.pi / np.sqrt(3 / (2 * (2**order - 1)))
        expected = np.exp(-(turn**2) * variance / 4)
        # In standard deviations: what is seen, and what this order would show.
        possible = np.sqrt(4 * (expected**2).sum()) + 1e-30
        seen = -2 * (expected * (np.cos(turn * x.real) + np.cos(turn * x.imag))).sum() / possible
        if seen > max(MIN_LATTICE_SCORE, _MIN_LATTICE_SHARE[order] * possible):
            return Modulation(order, True)
        if seen > possible / 2 - 1 or possible < 3:
            return Modulation(order, False)
    return Modulation(ORDERS[-1], False)
