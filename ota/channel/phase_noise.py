"""Phase noise of a given spectrum, which can be asked for in any order.

The parameters of TR 38.803 are second-hand: they were read in others' public code, not in the report.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import scipy.fft

from ota.arrays import Real
from ota.errors import InputError
from ota.experiment.channel import PoleZeroSection
from ota.plan.frame import Plan

Spectrum = Callable[[Real], Real]
"""From offsets in Hz to one sideband's noise over the carrier, per Hz: the phase's two-sided PSD."""

LOWEST_HZ = 0.25
_SEGMENT = 8192
_DECIMATION = 32
_LOWEST_BIN = 16
_WINDOW = np.sin(np.pi * (np.arange(_SEGMENT) + 0.5) / _SEGMENT)
_MAX_DENSITY = 1e8

# Clause 6.1.10: the carrier in Hz, psd0 in dB, zeros and poles.
_POLE_ZERO = {
    "38.803-29.55GHz": (29.55e9, 32.0, (3e3, 550e3, 280e6), (1, 1.6e6, 30e6)),
    "38.803-45GHz": (45e9, 35.65, (3e3, 451e3, 458e6), (1, 1.54e6, 30e6)),
    "38.803-70GHz": (70e9, 39.49, (3e3, 396e3, 754e6), (1, 1.55e6, 30e6)),
}
_ORDERS = {"zero_orders": (2.37, 2.7, 2.53), "pole_orders": (3.3, 3.3, 1)}

# Clause 6.1.11: the loop bandwidth, then for the reference, the PLL and the VCO's two parts: the figure
# of merit in dB, the zero in Hz, the power in mW and the order.
_PLL = {
    "38.803-UE": (
        187e3,
        ((-215, np.inf, 10, 2), (-240, 1e4, 20, 1), (-175, 50.3e6, 20, 2), (-130, np.inf, 20, 3)),
    ),
    "38.803-BS": (
        112e3,
        ((-240, np.inf, 10, 2), (-245, 1e4, 20, 1), (-187, 8e6, 50, 2), (-130, np.inf, 50, 3)),
    ),
}


def spectrum_of(plan: Plan, key: str) -> Spectrum | None:
    """Return the spectrum that a key of [channel] names. The report's are scaled to the plan's carrier."""
    model, carrier_hz = getattr(plan.experiment.channel, key), plan.experiment.carrier.frequency_hz
    if model is None:
        return None
    if isinstance(model, PoleZeroSection):
        if (
            _pole_zero(model, 1.0, np.geomspace(LOWEST_HZ, plan.ofdm.sample_rate_hz / 2, 64)).max()
            > _MAX_DENSITY
        ):
            raise InputError(
                f"channel.{key}: rises above {10 * np.log10(_MAX_DENSITY):.0f} dBc/Hz.\n"
                "Check that zeros_hz and poles_hz are not swapped."
            )
        return partial(_pole_zero, model, 1.0)
    if model in _PLL:
        return partial(_pll, model, carrier_hz)
    base_hz, psd0_db, zeros, poles = _POLE_ZERO[model]
    table = PoleZeroSection(psd0_db=psd0_db, zeros_hz=zeros, poles_hz=poles, **_ORDERS)
    return partial(_pole_zero, table, (carrier_hz / base_hz) ** 2)


def _pole_zero(table: PoleZeroSection, scale: float, offsets_hz: Real) -> Real:
    def log_product(corners: tuple[float, ...], orders: tuple[float, ...]) -> Real:
        return np.log1p((offsets_hz[:, None] / np.array(corners)) ** np.array(orders or 2)).sum(axis=1)

    shape = log_product(table.zeros_hz, table.zero_orders) - log_product(table.poles_hz, table.pole_orders)
    return np.asarray(scale * 10 ** (table.psd0_db / 10) * np.exp(shape.clip(max=100)))


def _pll(model: str, carrier_hz: float, offsets_hz: Real) -> Real:
    loop_hz, rows = _PLL[model]
    reference, pll, white, flicker = (
        10 ** (merit_db / 10)
        * carrier_hz**2
        / power_mw
        * (1 + (offsets_hz / zero_hz) ** k)
        / (1 + offsets_hz**k)
        for merit_db, zero_hz, power_mw, k in rows
    )
    return np.where(offsets_hz <= loop_hz, reference + pll, white + flicker)


class ShapedNoise:
    """Gaussian noise from half the sample rate down to `LOWEST_HZ`, as a sum of bands of five octaves.

    Each band is made at a rate of its own, from independent segments that cross-fade at constant power.
    """

    def __init__(self, spectrum: Spectrum, rate_hz: float, draws: Callable[..., np.random.Generator]) -> None:
        self._draws = draws
        self._amplitudes: list[Real] = []
        bins = np.arange(_SEGMENT // 2 + 1)
        highest = bins[-1]
        while highest * (step_hz := rate_hz / _SEGMENT / _DECIMATION ** len(self._amplitudes)) > LOWEST_HZ:
            # Two bands share the bin at their border.
            share = (
                (bins >= _LOWEST_BIN)
                * (bins <= highest)
                * np.where(np.isin(bins, (_LOWEST_BIN, highest)), 0.5, 1)
            )
            self._amplitudes.append(np.sqrt(spectrum(bins * step_hz) * step_hz * share / 2))
            highest = _LOWEST_BIN * _DECIMATION
        self._segment = lru_cache(maxsize=8 * len(self._amplitudes))(self._draw)

    def phase(self, start: int, count: int) -> Real:
        """Return the phase of `count` samples from `start`, in radians and but for whole turns."""
        return self._bands_from(0, start, start + count).astype(np.float32)

    def _bands_from(self, band: int, first: int, stop: int) -> Real:
        """Return the sum of this band and all slower ones, over a range of this band's samples."""
        hop = _SEGMENT // 2
        total = np.zeros(stop - first)
        for index in range(first // hop - 1, (stop - 1) // hop + 1):
            low, high = max(first, index * hop), min(stop, index * hop + _SEGMENT)
            total[low - first : high - first] += self._segment(band, index)[
                low - index * hop : high - index * hop
            ]
        if band + 1 < len(self._amplitudes):
            coarse_first, skipped = divmod(first, _DECIMATION)
            corners = self._bands_from(band + 1, coarse_first, (stop - 1) // _DECIMATION + 2)
            starts = corners[:-1] if band else corners[:-1] % (2 * np.pi)
            lines = starts[:, None] + np.diff(corners)[:, None] * (np.arange(_DECIMATION) / _DECIMATION)
            total += lines.ravel()[skipped : skipped + len(total)]
        return total

    def _draw(self, band: int, index: int) -> Real:
        white = self._draws(band, index).standard_normal(_SEGMENT + 2, np.float32).view(np.complex64)
        return np.asarray(scipy.fft.irfft(white * self._amplitudes[band], norm="forward") * _WINDOW)
