"""What the report and the live view draw of a channel estimate `h`, [rx, port, DMRS position, subcarrier]."""

import numpy as np
from numpy.typing import ArrayLike

from ota.arrays import Complex, Real

OVERSAMPLING = 4
DELAY_WINDOW_SYMBOLS = (-0.02, 0.09)
"""A normal cyclic prefix is 0.07 of a symbol."""


def known_mean(values: ArrayLike, axis: int | tuple[int, ...]) -> Real:
    """Return the mean of the finite values, and NaN where there is none."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis) / known.sum(axis)


def frequency_response(h: Complex) -> Real:
    """Return |h|^2, mean over antennas and DMRS positions, [port, subcarrier]."""
    return known_mean(np.abs(h) ** 2, axis=(0, 2))


def antenna_gains(h: Complex) -> Real:
    """Return the mean |h|^2, [rx, port]."""
    return known_mean(np.abs(h) ** 2, axis=(2, 3))


def frequencies_hz(subcarriers: int, scs_khz: int) -> Real:
    """Return each subcarrier's distance from the carrier's centre."""
    return (np.arange(subcarriers) - subcarriers // 2) * 1e3 * scs_khz


def impulse_response(h: Complex, scs_khz: int) -> tuple[Real, Real]:
    """Return delays in seconds and the power at each, [port, delay]. A lone path peaks at its own power.

    Gaps and sidelobes would show as paths, so only a port's widest run of adjacent subcarriers is used,
    under a Blackman window.
    """
    size = 1 << int(np.ceil(np.log2(max(OVERSAMPLING * h.shape[-1], 1024))))
    taps = np.arange(*(round(edge * size) for edge in DELAY_WINDOW_SYMBOLS))
    power = np.full((*h.shape[1:3], len(taps)), np.nan)
    for port, position in np.ndindex(power.shape[:2]):
        known = np.isfinite(h[:, port, position]).all(axis=0)
        starts, stops = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2).T
        if len(starts):
            widest = np.argmax(stops - starts)
            run = h[:, port, position, starts[widest] : stops[widest]]
            window = np.blackman(run.shape[1] + 2)[1:-1].astype(np.float32)
            response = np.fft.ifft(run * window, size)[:, taps] * (size / window.sum())
            power[port, position] = np.mean(np.abs(response) ** 2, axis=0)
    return taps / (size * 1e3 * scs_khz), known_mean(power, axis=1)


def relative_leakage(leakage: Real) -> Real:
    """Return the power of sent layer j in equalized layer i over that of layer i itself, [i, j]."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return leakage / np.diag(leakage)[:, None]
