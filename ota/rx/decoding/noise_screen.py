"""A quick test of whether a slot's noise is as predicted, which spares most slots `local_noise`.

With d the squared distance to the nearest level and e(v) its mean under the noise variance v, each point's
excess is the mean of (d - e(v)) / v over its axes. That has zero mean, and grows by the slope de/dv times the
share by which the noise is higher. The slope falls far below 1 where decisions go wrong, and points whose
slopes add up to S tell about as much as S samples of the noise itself. On that footing Page's test (CUSUM)
looks for a run of cells, or of whole PRBs, with more noise or less.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ota.arrays import Index
from ota.dsp.kernel import kernel
from ota.rx.decoding.local_noise import LEAST_VARIANCE

Floats = NDArray[np.float32]

_STEP_SHIFT = 18
"""A float's exponent and five leading mantissa bits index the table, in 32 steps an octave."""
_STEPS = 20 * 32
_FIRST_STEP = int(np.float32(LEAST_VARIANCE).view(np.int32)) >> _STEP_SHIFT

_QUIETER, _LOUDER, _BURST = (0.5, 18.0), (2.0, 7.0), (8.0, 2.0)
"""The noise over its prediction that a test looks for, and the nats of evidence that it needs on top of
ln(places where a run may begin). `local_noise` passes over less than an octave."""
_MOST_MISMATCH = 0.3
"""The slot's noise is corrected here, by one Newton step, while it is within this share of the prediction."""
_PRIOR_POINTS = 20.0


@cache
def expected_distances(axis_bits: int) -> Floats:
    """Return e(v) / v and the slope de/dv, [step of v, 2], for the levels ±1, ±3, ... of an axis."""
    steps = (np.arange(_STEPS + 1, dtype=np.int32) + _FIRST_STEP) << _STEP_SHIFT
    variances = steps.view(np.float32).astype(float)
    levels = np.arange(1 - 2**axis_bits, 2**axis_bits, 2)
    offsets = (levels[:, None] - levels)[..., None]  # Sent less decided
    sigma, edges = np.sqrt(variances), np.r_[-1e9, levels[1:] - 1, 1e9]
    bounds = (edges - levels[:, None])[..., None] / sigma
    density = np.exp(-(bounds**2) / 2) / np.sqrt(2 * np.pi)
    share, first, second = (np.diff(each, axis=1) for each in (ndtr(bounds), -density, -bounds * density))
    mean = (
        (offsets**2 * share + 2 * offsets * sigma * first + variances * (share + second)).sum(axis=1).mean(0)
    )
    ratios = mean / variances
    table = np.stack(
        [(ratios[1:] + ratios[:-1]) / 2, np.diff(mean) / np.diff(variances)], 1, dtype=np.float32
    )
    table[-1] = 1, 0  # Erased points land here.
    return table


@kernel(fastmath={"contract", "nsz", "arcp"}, error_model="numpy", inner=True, allocates=False)
def screen(
    points: Floats, order: int, edges: Index, prbs: Index, expected: Floats, sums: Floats
) -> np.float32:
    """Return the slot's noise over its prediction, or 0 if it is far from that or uneven.

    `points` holds I, Q, the variance and the variance before it was clipped, which is overwritten.
    `edges` and `prbs` place the cells, and `sums` is scratch, [cell and then PRB, 2].
    """
    real, imag, variances, distances = points[0], points[1], points[2], points[3]
    steps, zero, one, half = variances.view(np.int32), np.float32(0), np.float32(1), np.float32(0.5)
    axes = min(order, 2)
    top, second_axis = np.float32((1 << order // axes - 1) - 1), np.float32(axes - 1)
    for n in range(len(real)):
        x, y = abs(real[n]) * half, abs(imag[n]) * half
        x, y = x - min(np.floor(x), top) - half, y - min(np.floor(y), top) - half
        # What clipping added to the variance is added to the distance too.
        distance = np.float32(4 / axes) * (x * x + second_axis * y * y)
        distances[n] = (distance - distances[n]) / variances[n] + one
    by_cell, by_prb = sums[: len(prbs)], sums[len(prbs) :]
    for prb in range(len(by_prb)):
        by_prb[prb, 0] = by_prb[prb, 1] = 0
    whole_excess = whole_slope = zero
    for cell in range(len(prbs)):
        excess = slope = zero
        for n in range(np.uint64(edges[cell]), np.uint64(edges[cell + 1])):
            step = np.uint32(min((steps[n] >> _STEP_SHIFT) - _FIRST_STEP, _STEPS - 1))
            excess += distances[n] - expected[step, 0]
            slope += expected[step, 1]
        by_cell[cell, 0], by_cell[cell, 1] = excess, slope
        by_prb[np.uint64(prbs[cell]), 0] += excess
        by_prb[np.uint64(prbs[cell]), 1] += slope
        whole_excess, whole_slope = whole_excess + excess, whole_slope + slope
    mismatch = whole_excess / (whole_slope + np.float32(_PRIOR_POINTS))
    if not abs(mismatch) < _MOST_MISMATCH or _is_uneven(by_prb) or _is_uneven(by_cell):
        return zero
    return one + mismatch


@kernel(fastmath={"contract", "nsz"}, inner=True, allocates=False)
def _is_uneven(sums: Floats) -> bool:
    """Say whether some run of sums[place, (excess, slope)] has another noise than the predicted."""
    quieter = louder = burst = np.float32(0)
    places = np.log(len(sums))
    for n in range(len(sums)):
        quieter = _cumulate(quieter, _QUIETER[0], sums[n, 0], sums[n, 1])
        louder = _cumulate(louder, _LOUDER[0], sums[n, 0], sums[n, 1])
        burst = _cumulate(burst, _BURST[0], sums[n, 0], sums[n, 1])
        if quieter > places + _QUIETER[1] or louder > places + _LOUDER[1] or burst > places + _BURST[1]:
            return True
    return False


@kernel(inline="always")
def _cumulate(evidence: np.float32, ratio: float, excess: np.float32, slope: np.float32) -> np.float32:
    """Add the log-likelihood ratio of `slope` samples whose energy is `slope + excess`."""
    gain = np.float32(1 - 1 / ratio) * (slope + excess) - np.float32(np.log(ratio)) * slope
    return max(evidence + gain, np.float32(0))
