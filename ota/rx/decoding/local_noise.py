"""The noise on each PRB of each symbol, found from the data themselves.

The equalizer predicts noise from the DMRS, which miss a burst on other symbols and spread one on their own
over the whole slot. Here each cell of one PRB and one symbol is scored under noise levels an octave apart.
The score is the likelihood of its points over the whole constellation, since distance to the nearest point
stops growing once decisions go wrong. Twelve points say little, so cells keep the level of the slot unless
they, or a run of them in frequency or in time, give strong evidence for another.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ota.dsp.kernel import kernel
from ota.dsp.simd_int16 import float_adder

Floats = NDArray[np.float32]

# Amplitudes are on the scale where a constellation has the levels ±1, ±3, ... on each axis.
LEAST_VARIANCE = 2.0**-5
"""Less noise than this makes no bit surer, once ratios are clipped."""

_LEVELS = 24
_PREDICTED = 8
"""Level k is 2^(k - _PREDICTED) times the predicted noise."""

_OCTAVES = 16
_STEPS_PER_OCTAVE = 8
_BINS_PER_UNIT = 8
_BINS = 1024
_FLOAT_STEP_SHIFT = 20
_FIRST_STEP = int(np.float32(LEAST_VARIANCE).view(np.int32)) >> _FLOAT_STEP_SHIFT

_add_levels = float_adder(_LEVELS)

# Evidence, in nats.
_OUTLIER_COST = 20.0
_CHANGE_COST = 4.0
_OTHER_LEVEL_COST = 0.1
_OCTAVE_COST = 1.0


def local_noise_factors(
    amplitudes: Floats, variances: Floats, cells: NDArray[np.int64], shape: tuple[int, int], axis_bits: int
) -> Floats:
    """Return the noise found over the noise predicted, [symbol, PRB].

    `amplitudes` is [axis, point], `variances` the predicted noise of each point on one axis, and `cells`
    its flat index into `shape`.
    """
    scores = np.zeros((*shape, _LEVELS), np.float32)
    _score(amplitudes, variances.view(np.int32), cells, _likelihoods(axis_bits), scores)
    return _choose(scores)


@cache
def _likelihoods(axis_bits: int) -> Floats:
    """Return the log density of an amplitude, [step within the octave, amplitude bin, octave of variance]."""
    octaves = np.arange(_OCTAVES + _LEVELS) - _PREDICTED
    steps = 1 + (np.arange(_STEPS_PER_OCTAVE) + 0.5) / _STEPS_PER_OCTAVE
    variance = (LEAST_VARIANCE * np.maximum(steps[:, None, None] * 2.0**octaves, 1)).astype(np.float32)
    amplitude = ((np.arange(_BINS)[:, None] + 0.5) / _BINS_PER_UNIT).astype(np.float32)
    density = np.zeros((_STEPS_PER_OCTAVE, _BINS, len(octaves)), np.float32)
    for level in range(1 - 2**axis_bits, 2**axis_bits, 2):
        density += np.exp(np.maximum((amplitude - level) ** 2 / (-2 * variance), -60))
    scores = np.log(density / np.sqrt(variance))
    return np.maximum(scores - scores.max(axis=2, keepdims=True), -_OUTLIER_COST)


@kernel
def _score(
    amplitudes: Floats,
    variance_bits: NDArray[np.int32],
    cells: NDArray[np.int64],
    likelihoods: Floats,
    scores: Floats,
) -> None:
    """Add each point's log-likelihoods to those of its cell."""
    quarter = np.uint64((len(cells) + 3) // 4)
    for turn in range(np.uint64(4) * quarter):
        # Neighbours share a cell, so taking them in a row would make each sum wait for the one before.
        n = np.uint64(turn) % np.uint64(4) * quarter + np.uint64(turn) // np.uint64(4)
        if n >= len(cells):
            continue
        # A float's exponent and leading mantissa bits are its octave and the step within it.
        steps = np.uint64((variance_bits[n] >> _FLOAT_STEP_SHIFT) - _FIRST_STEP)
        octave, step = steps // np.uint64(_STEPS_PER_OCTAVE), steps % np.uint64(_STEPS_PER_OCTAVE)
        if octave > _OCTAVES:
            continue
        for axis in range(len(amplitudes)):
            row = np.uint64(min(abs(amplitudes[axis, n]) * np.float32(_BINS_PER_UNIT), np.float32(_BINS - 1)))
            entry = (step * np.uint64(_BINS) + row) * np.uint64(_OCTAVES + _LEVELS) + octave
            _add_levels(scores, cells[n] * _LEVELS, likelihoods, entry)


@kernel(fastmath=True, error_model="numpy")
def _choose(scores: Floats) -> Floats:
    """Return the factor of each cell from its scores [symbol, PRB, level], which are overwritten."""
    symbols, prbs, _ = scores.shape
    # No cell has more than a bounded say in the level of the slot, so a burst cannot raise it.
    votes = np.zeros(_LEVELS, np.float32)
    for cell in scores.reshape(-1, _LEVELS):
        best = _largest(cell)
        for level in range(_LEVELS):
            votes[level] += max(cell[level] - best, np.float32(-_CHANGE_COST))
    usual = int(np.int64(0))  # No literal, for which `_follow` would be compiled once more.
    for level in range(_LEVELS):
        votes[level] -= _OCTAVE_COST * abs(level - _PREDICTED)
        if votes[level] > votes[usual]:
            usual = level
    for cell in scores.reshape(-1, _LEVELS):
        cell[usual] += _OTHER_LEVEL_COST

    flat = scores.reshape(-1, _LEVELS)
    across = _follow(flat, symbols, prbs, prbs, np.int64(1), usual)
    along = _follow(flat, prbs, symbols, np.int64(1), prbs, usual)
    factors = np.empty(symbols * prbs, np.float32)
    # Near its peak the slot's score is c - slope u - curvature 2^-u at u octaves above the usual level.
    # The starting values are those of a few points that lie right at that level.
    curvature, slope = 10.0, 10 * np.log(2)
    for n in range(len(flat)):
        # The slot's noise may lie between two levels, so its neighbours are no sign of a burst.
        level = across[n] if abs(across[n] - usual) > 1 else usual
        if abs(along[n] - usual) > 1 and (level == usual or flat[n, along[n]] > flat[n, level]):
            level = along[n]
        factors[n] = (1 << level) / (1 << _PREDICTED)
        if level == usual and 0 < usual < _LEVELS - 1:
            below, above = flat[n, usual - 1], flat[n, usual + 1]
            here = flat[n, usual] - _OTHER_LEVEL_COST
            curvature += 4 * here - 2 * below - 2 * above
            slope += 3 * here - below - 2 * above
    between = min(max(curvature * np.log(2) / slope, 0.6), 1.5) if slope > 0 and curvature > 0 else 1.0
    for n in range(len(flat)):
        factors[n] *= between
    return factors.reshape(symbols, prbs)


@kernel(inline="always")
def _largest(values: Floats) -> np.float32:
    largest = values[0]
    for level in range(_LEVELS):
        largest = max(largest, values[level])
    return largest


@kernel(fastmath=True, inner=True)
def _follow(
    scores: Floats, chains: int, length: int, chain_stride: int, stride: int, usual: int
) -> NDArray[np.int64]:
    """Return each cell's level on the best path along its chain, where every change has a cost (Viterbi)."""
    levels = np.empty(len(scores), np.int64)
    paths = np.empty((length + 1, _LEVELS), np.float32)
    for chain in range(chains):
        for level in range(_LEVELS):
            paths[0, level] = 0 if level == usual else -_CHANGE_COST
        for k in range(length):
            changed = _largest(paths[k]) - np.float32(_CHANGE_COST)
            cell = scores[chain * chain_stride + k * stride]
            for level in range(_LEVELS):
                paths[k + 1, level] = max(paths[k, level], changed) + cell[level]
        current = usual
        for k in range(length, 0, -1):
            best = _largest(paths[k])
            if paths[k, current] < best - np.float32(_CHANGE_COST):
                for level in range(_LEVELS):
                    if paths[k, level] == best:
                        current = level
            levels[chain * chain_stride + (k - 1) * stride] = current
    return levels
