"""The highest MCS that a codeword's SINRs support, by their mean mutual information (MIESM)."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from scipy.special import logsumexp

from ota.arrays import Real

_GRID_DB = np.arange(-30, 45.1, 0.5)
_QUADRATURE_POINTS = 24


@cache
def _information(order: int) -> Real:
    """Return the BICM capacity of Gray-mapped QAM over `_GRID_DB`, in bits a symbol."""
    bits = order // 2
    steps = np.arange(2**bits)
    levels = 2.0 * steps - steps[-1]
    levels = np.sqrt(10 ** (_GRID_DB / 10) / np.mean(levels**2) / 2)[:, None] * levels
    noise, weights = np.polynomial.hermite.hermgauss(_QUADRATURE_POINTS)
    # [SNR, sent level, noise, supposed level]
    metrics = -((levels[:, :, None, None] + noise[:, None] - levels[:, None, None]) ** 2)
    lost = bits * logsumexp(metrics, axis=3)
    for bit in range(bits):
        labels = (steps ^ steps >> 1) >> bit & 1
        lost -= logsumexp(metrics, axis=3, b=(labels[:, None] == labels)[:, None])
    return np.asarray(2 * (bits - (lost @ weights).mean(axis=1) / np.sqrt(np.pi) / np.log(2)))


def highest_mcs(sinrs: Real, schemes: Mapping[int, tuple[int, float]]) -> int | None:
    """Return the last of `schemes`, each an order and a code rate, that the SINRs carry; None if none."""
    decibels = 10 * np.log10(np.maximum(sinrs, 1e-6)).ravel()
    orders = {order for order, _ in schemes.values()}
    carried = {order: np.interp(decibels, _GRID_DB, _information(max(order, 2))).mean() for order in orders}
    return max(
        (mcs for mcs, (order, rate) in schemes.items() if carried[order] >= order * rate), default=None
    )
