"""The carrier's centre and frequency, from the phase by which each symbol is turned (TS 38.211 5.4).

A symbol whose body begins at t has the factor exp(-2j pi f t), where f is the frequency of the grid's middle
bin, or without phase compensation that bin's offset from the transmitter's centre. The phases give f only
modulo a few megahertz, so the likely values are tried first.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ota.analysis.detect.burst import Burst
from ota.analysis.detect.data import Equalized, is_pi2bpsk, pi2bpsk_squares
from ota.analysis.detect.grid import phases
from ota.arrays import Complex, Index, Real
from ota.experiment.carrier import MAX_PRBS

MAX_CFO_HZ = 200e3
STAND_IN_HZ = (2.44e9, 28e9)
"""Near which an unknown frequency is put, in FR1 and in FR2."""
RASTER_HZ = 5e3
"""The finest step of the global frequency raster (TS 38.104 5.4.2.1)."""

_LARGEST_POINT = 1.63
"""Of 256QAM."""
_MAX_VARIANCE = 0.4
"""Of a phase that is used."""
_EQUAL_FIT = 10.0
"""In chi-square."""
_MAX_TERM = 25.0
"""The most that one phase counts, since another signal may share its symbol."""
_PHASE_FLOOR, _DOPPLER_FLOOR_HZ, _CFO_FLOOR = 0.004, 8.0, 1e-3
"""Least errors: in radians, in hertz, and in subcarriers."""


@dataclass(frozen=True)
class Tuned:
    """What is stated of the frequency and the carrier."""

    recording_hz: float | None = None
    carrier_hz: float | None = None
    prbs: int | None = None


@dataclass(frozen=True)
class Centre:
    offset: int
    """Of the carrier's centre from the grid's middle, in bins."""
    frequency_hz: float
    is_compensated: bool
    is_stated: bool
    """The frequency follows from a stated one."""

    def middle_hz(self, scs_hz: int) -> float:
        return self.frequency_hz * self.is_compensated - self.offset * scs_hz


@dataclass(frozen=True)
class Turn:
    """A measured phase, which should be -2 pi f `seconds`."""

    seconds: float
    phase: float
    variance: float


def _turns(burst: Burst, products: dict[int, list[Complex]], power: int) -> list[Turn]:
    """`products` holds, by the samples between two symbols, what each slot gave to the `power`."""
    turns = []
    for samples, rows in products.items():
        total, seconds = sum(row.sum() for row in rows), power * samples / burst.grid.ofdm.sample_rate_hz
        errors = [(row * np.conj(total)).imag.astype(float) / (abs(total) ** 2 + 1e-30) for row in rows]
        variance = max(sum((error**2).sum() for error in errors), sum(error.sum() ** 2 for error in errors))
        if total and variance < _MAX_VARIANCE:
            floor = (power * _PHASE_FLOOR) ** 2 + (2 * np.pi * _DOPPLER_FLOOR_HZ * seconds) ** 2
            turns.append(Turn(seconds, float(np.angle(total)), variance + floor))
    return turns


def dmrs_turns(burst: Burst) -> list[Turn]:
    estimates = burst.least_squares(burst.outline.cdm_group).astype(complex)
    firsts = estimates[..., 0, :].reshape(len(estimates), -1, estimates.shape[-1])
    t = burst.t[:, burst.positions].ravel()
    products = defaultdict(list)
    for index in np.flatnonzero(np.diff(t) <= burst.t.shape[1]):
        samples = int(np.diff(burst.grid.bodies[t[index : index + 2]])[0])
        products[samples].append((firsts[:, index + 1] * firsts[:, index].conj()).sum(axis=0))
    turns = _turns(burst, products, 1)
    # The two symbols of a double DMRS tell their turn but for a sign, if all ports have one time code.
    pairs = (estimates[..., -1, :] * estimates[..., 0, :].conj()).sum(axis=0)
    if burst.length == 2 and abs(pairs.sum()) > 0.8 * np.abs(pairs).sum():
        products = defaultdict(list)
        for first, row in zip(t, (pairs * phases(pairs)).reshape(len(t), -1), strict=True):
            products[int(burst.grid.bodies[first + 1] - burst.grid.bodies[first])].append(row)
        turns += _turns(burst, products, 2)
    return turns


def data_turns(burst: Burst, equalized: Equalized) -> list[Turn]:
    """The fourth power of square QAM is negative on average. `equalized` is from the nearest DMRS."""
    x, power = np.divide(equalized.x, np.maximum(np.abs(equalized.x) / _LARGEST_POINT, 1)), 4
    values = -np.square(np.square(x))
    if is_pi2bpsk(burst, equalized):
        values, power = pi2bpsk_squares(x), 2
    values, products = np.divide(values, 1 + (8 * equalized.variance) ** 2), defaultdict(list)
    for symbol in burst.data_symbols:
        nearest = min(burst.positions, key=lambda position: abs(position - symbol))
        if symbol > burst.positions[0] or len(burst.data_symbols) < 4:
            for slot, bodies in enumerate(burst.grid.bodies[burst.t]):
                products[int(bodies[symbol] - bodies[nearest])].append(values[:, slot, symbol])
    # Noise alone gives each phase an apparent precision of 2, with a standard deviation of 2.
    turns = _turns(burst, products, power)
    excess = sum(1 / turn.variance for turn in turns) - 2 * len(products)
    return turns if excess > 8 * np.sqrt(len(products)) else []


def _chi_square(turns: list[Turn], middle_hz: Real, cfo_error_hz: float) -> Real:
    """The prefix gave the CFO with some error, which turns the symbols too."""
    errors = np.linspace(-4, 4, 81) if cfo_error_hz else np.zeros(1)
    total = np.zeros((len(middle_hz), 1)) + errors**2
    for turn in turns:
        misses = turn.phase + 2 * np.pi * turn.seconds * (middle_hz[:, None] + errors * cfo_error_hz)
        total += np.minimum(2 * (1 - np.cos(misses)) / turn.variance, _MAX_TERM)
    return total.min(axis=1)


def period_hz(burst: Burst) -> float:
    """Return the step in f that changes no symbol's phase."""
    ofdm = burst.grid.ofdm
    return float(ofdm.sample_rate_hz / np.gcd.reduce(ofdm.cp_lengths.ravel() + ofdm.fft_size))


def _possible_offsets(burst: Burst, prbs: int | None) -> Index:
    """Return the centres, in bins from the grid's middle, of the carriers that hold the grant."""
    low, high = burst.k[0], burst.k[-1] + 1
    centres = np.arange(high - 6 * (prbs or MAX_PRBS), low + 6 * (prbs or MAX_PRBS) + 1, 12 if prbs else 6)
    return centres + burst.outline.origin - burst.grid.ofdm.fft_size // 2


def _candidates(burst: Burst, tuned: Tuned) -> Iterator[list[Centre]]:
    """Yield sets of centres, the likeliest set first, and in each the one with the least CFO first."""
    scs, cfo = burst.grid.ofdm.scs_hz, burst.grid.prefixes.cfo_hz
    stated = tuned.carrier_hz or tuned.recording_hz
    expected = stated - tuned.recording_hz if stated and tuned.recording_hz else 0.0
    expected *= abs(expected) < burst.grid.ofdm.sample_rate_hz / 2
    offsets = _possible_offsets(burst, tuned.prbs)
    offsets = offsets if len(offsets) else _possible_offsets(burst, None)
    ordered = sorted(offsets.tolist(), key=lambda offset: abs(offset * scs + cfo - expected))
    near = [offset for offset in ordered if abs(offset * scs + cfo - expected) < MAX_CFO_HZ * 1.1]
    nearest, base = ordered[0], stated or STAND_IN_HZ[scs >= 120e3]
    if stated:
        yield [Centre(offset, stated, True, True) for offset in near]
    yield [Centre(offset, base, False, bool(stated)) for offset in near]
    if stated and not tuned.recording_hz:
        yield [Centre(offset, stated, True, True) for offset in ordered]
    seen_hz = base + nearest * scs + cfo - expected
    if stated:
        reach = int(MAX_CFO_HZ * 1.1 / scs) + 1
        bins = round((expected - cfo) / scs) + np.array(sorted(range(-reach, reach + 1), key=abs))
        yield [Centre(nearest, stated + (nearest - n) * scs, True, True) for n in bins.tolist()]
    steps = int(period_hz(burst) / RASTER_HZ)
    raster = [
        (round(seen_hz / RASTER_HZ) + step) * RASTER_HZ
        for step in sorted(range(-steps // 2, steps // 2), key=abs)
    ]
    raster = [hertz for hertz in raster if hertz > 0]
    if stated:
        yield [Centre(nearest, hertz, True, False) for hertz in raster[: int(2 * MAX_CFO_HZ / RASTER_HZ)]]
        yield [
            Centre(offset, base + round((offset * scs - expected) / RASTER_HZ) * RASTER_HZ, False, False)
            for offset in ordered
        ]
    yield [Centre(nearest, hertz, True, False) for hertz in raster]


def find_centres(burst: Burst, turns: list[Turn], tuned: Tuned) -> list[list[Centre]]:
    """Return the sets of centres that fit the turns, the likeliest centre first."""
    scs = burst.grid.ofdm.scs_hz
    error_hz = float(np.hypot(burst.grid.prefixes.cfo_error_hz, _CFO_FLOOR * scs))
    sets = [centres for centres in _candidates(burst, tuned) if centres]
    misfits = [
        _chi_square(turns, np.array([c.middle_hz(scs) for c in centres]), error_hz) for centres in sets
    ]
    best = min(misfit.min() for misfit in misfits)
    if best > 2 * len(turns) + 2 * _EQUAL_FIT:
        # A carrier off the raster.
        first = sets[-1][0]
        shifts = np.arange(-0.5, 0.5, 1e-5) * period_hz(burst)
        free = _chi_square(turns, first.middle_hz(scs) + shifts, 0)
        if free.min() < best / 2:
            fits = shifts[free < free.min() + 1]
            hertz = round(first.frequency_hz + fits[np.abs(fits).argmin()])
            return [[Centre(first.offset, hertz if hertz > 0 else hertz % period_hz(burst), True, False)]]
    fitting = []
    for centres, misfit in zip(sets, misfits, strict=True):
        kept = np.flatnonzero(misfit < min(1.3 * best, misfit.min()) + _EQUAL_FIT)
        # Fits that differ by little are a tie, which the smaller CFO wins.
        order = sorted(kept, key=lambda index: misfit[index] > misfit.min() + 2)
        fitting += [[centres[index] for index in order]] if len(kept) else []
    return fitting
