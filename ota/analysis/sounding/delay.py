"""The power delay profile, its RMS spread and the coherence bandwidth (ITU-R P.1407)."""

from dataclasses import dataclass

import numpy as np

from ota.analysis.sounding.record import STRIDE, Record
from ota.arrays import Real
from ota.dsp.spectrum import line_spectrum, periodogram

RANGE_DB = 45
"""Paths further below the strongest do not count."""
TRUSTED_RANGE_DB = 25
TRUSTED_CELLS = 0.1
"""The least spread, times the bandwidth, that the fit measures well."""
COHERENCE = 0.5
_ERROR_SHARE = 0.25
"""The estimate's error over the noise on a resource element is at most about this."""


@dataclass(frozen=True, eq=False)
class DelayFigures:
    spread_ns: float | None
    coherence_bandwidth_hz: float | None
    delays_ns: Real
    profile: Real
    """The windowed power at each delay, with a sum of 1."""
    limits: list[str]


def looks_of(record: Record, port: int, bands: list[range]) -> np.ndarray:
    """Return a port's channel over each of its widest bands in each slot, [look, rx, subcarrier]."""
    widest = [band for band in bands if len(band) == max(map(len, bands))]
    h = np.concatenate(
        [record.h[:, :, port, 0, band.start // STRIDE : band.stop // STRIDE] for band in widest]
    )
    return h[np.isfinite(h).all(axis=(1, 2))]


def delay_figures(looks: np.ndarray, noise: float, scs_hz: float) -> DelayFigures:
    x, step_hz = looks.reshape(-1, looks.shape[-1]).conj(), STRIDE * scs_hz
    bandwidth_hz = x.shape[1] * step_hz
    lines = line_spectrum(x, _ERROR_SHARE * noise, RANGE_DB) if len(x) else None
    if lines is None:
        return DelayFigures(None, None, np.zeros(0), np.zeros(0), ["No path stands above the noise."])
    power = np.fft.fftshift(periodogram(x, RANGE_DB)[0])
    delays_ns = 1e9 * np.fft.fftshift(np.fft.fftfreq(len(power), step_hz))
    spread_s, limits = lines.spread / step_hz, []
    if lines.range_db < TRUSTED_RANGE_DB:
        limits.append(
            f"Noise hides paths more than {lines.range_db:.0f} dB below the strongest, so the delay spread "
            "is rough. Raise the SNR."
        )
    if spread_s * bandwidth_hz < TRUSTED_CELLS:
        limits.append(
            f"A delay spread under {1e9 * TRUSTED_CELLS / bandwidth_hz:.3g} ns is not resolved in "
            f"{bandwidth_hz / 1e6:.3g} MHz."
        )
    lags = (
        np.linspace(0, x.shape[1], 512)
        if spread_s * bandwidth_hz < 2
        else np.linspace(0, 2 / lines.spread, 512)
    )
    correlation = np.abs(np.exp(2j * np.pi * np.outer(lags, lines.places)) @ lines.powers)
    below = np.flatnonzero(correlation < COHERENCE)
    coherence_hz = float(lags[below[0]] * step_hz) if len(below) else None
    return DelayFigures(1e9 * spread_s, coherence_hz, delays_ns, power / power.sum(), limits)
