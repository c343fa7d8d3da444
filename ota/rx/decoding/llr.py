"""LLRs from equalized symbols, weighted by each one's SINR and by the noise found around it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Complex, Index
from ota.dsp.kernel import kernel
from ota.nr.sequences import gold
from ota.rx.decoding.ldpc_decoder import LLR_SCALE, Soft
from ota.rx.decoding.local_noise import LEAST_VARIANCE, local_noise_factors
from ota.rx.decoding.noise_screen import expected_distances, screen

Floats = NDArray[np.float32]

LLR_CLIP = 20
"""No single reception may be so sure of a bit that its checks cannot overrule it."""
_CHUNK = 1024


class _Geometry(NamedTuple):
    """A codeword's points, in the order of its bits."""

    sources: NDArray[np.uint32]
    """Flat indices into a slot's [layer, symbol, subcarrier]."""
    runs: Index
    """Where each run of adjacent sources begins, and where the last one ends; empty for several layers."""
    signs: NDArray[np.int8]
    """Of the scrambling sequence, [bit of the symbol, point]."""
    edges: Index
    """Where the points of each cell, one PRB of one symbol, begin, and where the last one's end."""
    prbs: Index
    """Of each cell."""
    expected: Floats


class Demapper:
    """For one codeword of slots whose symbols are [layer, symbol, subcarrier] of the given `shape`."""

    def __init__(
        self, shape: tuple[int, int, int], layers: range, elements: Index, order: int, seed: int | None
    ) -> None:
        """`seed` is the scrambling's c_init; None leaves the LLRs scrambled."""
        self._shape, self._order = shape, order
        sources = np.add.outer(elements, np.multiply(layers, shape[1] * shape[2])).ravel()
        self._cell_of_point = np.repeat(elements.astype(np.int64) // 12, len(layers))
        firsts = np.flatnonzero(np.diff(self._cell_of_point, prepend=-1))
        bits = np.zeros(len(sources) * order) if seed is None else gold(seed, len(sources) * order)
        self._geometry = _Geometry(
            sources.astype(np.uint32),
            np.flatnonzero(np.diff(sources, prepend=-2, append=-2) != 1) if len(layers) == 1 else firsts[:0],
            np.ascontiguousarray(1 - 2 * bits.astype(np.int8).reshape(-1, order).T),
            np.append(firsts, len(sources)),
            self._cell_of_point[firsts] % (shape[2] // 12),
            expected_distances(max(order // 2, 1)),
        )

    def llrs(self, symbols: Complex, noise: Floats) -> Soft:
        """Return LLR_SCALE ln(P(0)/P(1)), descrambled, [slot, bit of the symbol, modulation symbol].

        `symbols` are unbiased and `noise` is their predicted 1/SINR, both [slot, layer, symbol, subcarrier].
        A symbol that is zero or not finite, or whose noise is not finite, is erased.
        """
        if not symbols.shape[1:] == noise.shape[1:] == self._shape or len(symbols) != len(noise):
            raise ValueError(f"symbols {symbols.shape} and noise {noise.shape} do not cover the codeword")
        parts = np.ascontiguousarray(symbols, np.complex64).view(np.float32).reshape(len(symbols), -1)
        noise = np.ascontiguousarray(noise, np.float32).reshape(len(noise), -1)
        llrs = np.empty((len(symbols), *self._geometry.signs.shape), np.int16)
        points = np.empty((4, len(self._cell_of_point)), np.float32)
        sums = np.empty((len(self._geometry.prbs) + self._shape[2] // 12, 2), np.float32)
        arguments = parts, noise, self._geometry, points, sums, np.empty((2, _CHUNK), np.float32), llrs
        slot = _demap(*arguments, 0, False)
        while slot < len(symbols):
            grid, axes = (self._shape[1], self._shape[2] // 12), min(self._order, 2)
            factors = local_noise_factors(
                points[:axes], points[2], self._cell_of_point, grid, self._order // axes
            )
            points[2] *= factors.take(self._cell_of_point)
            slot = _demap(*arguments, slot, True)
        return llrs


@kernel(error_model="numpy", fastmath={"contract", "nsz", "arcp"}, allocates=False)
def _demap(
    parts: Floats,
    noise: Floats,
    geometry: _Geometry,
    points: Floats,
    sums: Floats,
    scratch: Floats,
    llrs: Soft,
    first: int,
    resume: bool,
) -> int:
    """Demap the slots from `first` on, up to one whose noise needs a closer look; return where it stopped.

    That slot's `points` are left in place: I, Q, variance, and scratch. `resume` takes them as they are.
    """
    order = llrs.shape[1]
    for slot in range(first, len(llrs)):
        factor = np.float32(1)
        if not resume or slot > first:
            _gather(parts[slot], noise[slot], geometry.sources, geometry.runs, order, points)
            factor = screen(points, order, geometry.edges, geometry.prbs, geometry.expected, sums)
            if factor == 0:
                return slot
        _max_log(points, factor, geometry.signs, scratch, llrs[slot])
    return len(llrs)


@kernel(inline="always")
def _gather(
    parts: Floats, noise: Floats, sources: NDArray[np.uint32], runs: Index, order: int, points: Floats
) -> None:
    """Undo the layer mapping, and scale so that the constellation has the levels ±1, ±3, ... on each axis.

    The variance is that on one axis, and infinite for an erased point. The fourth row gets it unclipped.
    """
    real, imag, variances, unclipped = points[0], points[1], points[2], points[3]
    for run in range(len(runs) - 1):
        source, first = np.uint64(sources[runs[run]]), np.uint64(runs[run])
        for step in range(np.uint64(runs[run + 1]) - first):
            place, pair = first + step, np.uint64(2) * (source + step)
            real[place], imag[place] = parts[pair], parts[pair + np.uint64(1)]
            unclipped[place] = noise[source + step]
    for n in range(0 if len(runs) else len(sources)):
        source = np.uint64(sources[n])
        real[n], imag[n] = parts[source + source], parts[source + source + np.uint64(1)]
        unclipped[n] = noise[source]
    power = np.float32(1 if order == 1 else 2 * ((1 << order) - 1) / 3)
    scale, zero = np.sqrt(power), np.float32(0)
    for n in range(len(sources)):
        size, variance = abs(real[n]) + abs(imag[n]), unclipped[n] * power * np.float32(0.5)
        usable = (size > zero) & (size < np.float32(1e15)) & (variance < np.float32(np.inf))
        real[n], imag[n] = real[n] * scale if usable else zero, imag[n] * scale if usable else zero
        unclipped[n] = variance if usable else zero
        variances[n] = max(variance, np.float32(LEAST_VARIANCE)) if usable else np.float32(np.inf)
    # pi/2-BPSK lies on the diagonal (1 + j) for even symbols and (-1 + j) for odd ones.
    for n in range(len(sources) if order == 1 else 0):
        real[n] = (imag[n] + np.float32(1 - 2 * (n & 1)) * real[n]) * np.float32(np.sqrt(0.5))


@kernel(inline="always")
def _max_log(
    points: Floats, factor: np.float32, signs: NDArray[np.int8], scratch: Floats, llrs: Soft
) -> None:
    """The max-log ratios for the Gray mapping of TS 38.211 5.1, at `factor` times the points' variance.

    The first bit of an axis is its sign. Folding the axis about the middle of one half leaves the same
    problem with half the levels, and its sign is the next bit.
    """
    axes, one, limit = min(len(llrs), 2), np.float32(1), np.float32(LLR_CLIP * LLR_SCALE)
    axis_bits, gain = len(llrs) // axes, np.float32(2 * LLR_SCALE) / factor
    weights, folded = scratch[0], scratch[1]
    for start in range(0, llrs.shape[1], _CHUNK):
        count, variances = min(_CHUNK, llrs.shape[1] - start), points[2, start:]
        for n in range(count):
            weights[n] = gain / variances[n]
        for axis in range(axes):
            amplitudes = points[axis, start:]
            for n in range(count):
                folded[n] = amplitudes[n]
            for bit in range(axis_bits):
                middle = np.float32(1 << (axis_bits - bit - 1))
                sign, out = signs[bit * axes + axis, start:], llrs[bit * axes + axis, start:]
                for n in range(count):
                    size = abs(folded[n])
                    nearest = min(np.floor(size * np.float32(0.5)), middle - one)
                    ratio = min((nearest + one) * (size - nearest) * weights[n], limit)
                    out[n] = np.int32(np.rint(np.copysign(ratio, folded[n]))) * np.int32(sign[n])
                    folded[n] = middle - size
