"""A quick test of whether a slot's noise is as predicted, which spares most slots `local_noise`.

With d the squared distance to the nearest level and e(v) its mean under the noise variance v, each point's
excess is Σ (d - e(v)) / v over its axes. That has zero mean, and a variance of at most 2 for each axis.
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

_RUN = 1024
"""Points that stay in the first cache between the look-up and the loop that LLVM vectorizes."""

_CELL_SIGMAS, _CELL_TAIL = 6.0, 8.0
_LINE_SIGMAS, _LINE_EXCESS = 4.0, 0.4
"""A symbol or PRB may have this share more noise, since `local_noise` passes over less than an octave."""
_MOST_MISMATCH = 0.3
"""The slot's noise is corrected here, by one Newton step, while it is within this share of the prediction."""
_PRIOR_POINTS = 20.0


@cache
def expected_distances(axis_bits: int) -> Floats:
    """Return e(v) / v and the slope de/dv, [2, step of v], for the levels ±1, ±3, ... of an axis."""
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
    table = np.array([(ratios[1:] + ratios[:-1]) / 2, np.diff(mean) / np.diff(variances)], np.float32)
    table[:, -1] = 0  # Erased points land here.
    return table


@kernel(fastmath={"contract", "nsz", "arcp", "reassoc"}, error_model="numpy", inner=True, allocates=False)
def screen(
    points: Floats, order: int, edges: Index, cells: Index, expected: Floats, lines: Floats
) -> np.float32:
    """Return the slot's noise over its prediction, or 0 if it is far from that or uneven.

    `points` holds I, Q, the variance and the variance before it was clipped, which is overwritten.
    """
    real, imag, variances, excess = points[0], points[1], points[2], points[3]
    steps, ratios, slopes = variances.view(np.int32), expected[0], expected[1]
    axes, one, half = min(order, 2), np.float32(1), np.float32(0.5)
    top, second_axis = np.float32((1 << order // axes - 1) - 1), np.float32(axes - 1)
    share, whole, slope = one / np.float32(axes), np.float32(0), np.float32(0)
    for start in range(0, len(real), _RUN):
        i, q, variance, own = real[start:], imag[start:], variances[start:], excess[start:]
        count = min(_RUN, len(real) - start)
        for n in range(count):
            step = np.uint32(min((steps[np.uint64(start + n)] >> _STEP_SHIFT) - _FIRST_STEP, _STEPS - 1))
            own[n] *= ratios[step]
            slope += slopes[step]
        for n in range(count):
            x, y = abs(i[n]) * half, abs(q[n]) * half
            x, y = x - min(np.floor(x), top) - half, y - min(np.floor(y), top) - half
            own[n] = (np.float32(4) * share * (x * x + second_axis * y * y) - own[n]) / variance[n]
            whole += own[n]
    for line in range(lines.size):
        lines.flat[line] = 0
    uneven = False
    for cell in range(len(cells)):
        total, size = np.float32(0), np.float32(edges[cell + 1] - edges[cell])
        for n in range(np.uint64(edges[cell]), np.uint64(edges[cell + 1])):
            total += excess[n]
        uneven |= total > np.float32(_CELL_SIGMAS) * np.sqrt(size) + np.float32(_CELL_TAIL)
        for axis in range(2):
            lines[axis, 0, np.uint64(cells[cell, axis])] += total
            lines[axis, 1, np.uint64(cells[cell, axis])] += size
    for axis in range(2):
        for line in range(lines.shape[2]):
            size = lines[axis, 1, line]
            uneven |= abs(lines[axis, 0, line]) > _LINE_EXCESS * size + _LINE_SIGMAS * np.sqrt(size)
    mismatch = whole / (slope + np.float32(_PRIOR_POINTS))
    return np.float32(0) if uneven or not abs(mismatch) < _MOST_MISMATCH else one + mismatch
