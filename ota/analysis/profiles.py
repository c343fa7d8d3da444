"""What the report and the live view draw of a channel estimate `h`, [rx, port, DMRS position, subcarrier]."""

import numpy as np
from numpy.typing import ArrayLike

from ota.arrays import Complex, Real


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


def relative_leakage(leakage: Real) -> Real:
    """Return the power of sent layer j in equalized layer i over that of layer i itself, [i, j]."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return leakage / np.diag(leakage)[:, None]
