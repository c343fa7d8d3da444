"""A Stockham FFT that kernels can call, on sizes that are a multiple of 64.

With a library's FFT, each symbol would cross memory three times, and that cost more than the transform.
Values are scratch rows of `simd`, 16 consecutive points to a row.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ota.arrays import Complex, Index
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, get, load, mul_neg_j, prefetch, put, splat, weave_fours, weave_ones


class FftTables(NamedTuple):
    roots: Complex
    """exp(-2j pi n / size)."""
    leading: Complex
    """Scratch with the twiddles of the first two passes, which differ from lane to lane."""
    radices: Index
    """Of the later passes."""


@cache
def fft_tables(size: int) -> FftTables:
    if size % (4 * LANES):
        raise ValueError(f"the FFT size {size} is not a multiple of {4 * LANES}")
    roots = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    points = np.arange(size // 4).reshape(-1, 1, LANES)
    leading = roots[np.stack([points, points // 4 * 4]) * np.arange(1, 4)[:, None]]
    radices, rest = [], size // LANES
    for radix in (4, 2, *range(3, rest + 1, 2)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    return FftTables(roots, to_scratch(leading.ravel()), np.array(radices))


@kernel
def to_scratch(values: Complex) -> Complex:
    scratch = np.empty((len(values) // LANES + 1, LANES), np.complex64)
    for row in range(len(values) // LANES):
        put(scratch, row, load(values, row * LANES, LANES))
    return scratch


@kernel(inline="always")
def _butterfly(rows: Complex, row: int, quarter: int) -> tuple[Any, Any, Any, Any]:
    a, b = get(rows, row), get(rows, row + quarter)
    c, d = get(rows, row + 2 * quarter), get(rows, row + 3 * quarter)
    even, odd = a - c, mul_neg_j(b - d)
    return (a + c) + (b + d), even + odd, (a + c) - (b + d), even - odd


@kernel
def transform(rows: Complex, tables: FftTables, coming: Complex, coming_offset: int) -> int:
    """Transform the first half of `rows`, with the second as scratch; return where the result begins.

    The next input, at `coming_offset` in `coming`, is fetched from memory meanwhile, a quarter in each pass.
    """
    roots, leading, radices = tables
    count = len(roots) // LANES
    quarter = count // 4
    for step in range(2):
        source, target = step * count, (1 - step) * count
        for row in range(quarter):
            prefetch(coming, coming_offset + (step * quarter + row) * LANES)
            a, b, c, d = _butterfly(rows, source + row, quarter)
            at = 3 * (step * quarter + row)
            b, c, d = b * get(leading, at), c * get(leading, at + 1), d * get(leading, at + 2)
            woven = weave_fours(a, b, c, d) if step else weave_ones(a, b, c, d)
            for k in range(4):
                put(rows, target + 4 * row + k, woven[k])

    source, target, stride, fetched = 0, count, 1, 2 * quarter
    for radix in radices:
        part = count // radix
        for block in range(0, part, stride):
            out, twiddle = target + (radix - 1) * block, splat(roots[LANES * block])
            if radix == 4:
                second, third = splat(roots[2 * LANES * block]), splat(roots[3 * LANES * block])
                for row in range(block, block + stride):
                    prefetch(coming, coming_offset + (fetched + row) * LANES)
                    a, b, c, d = _butterfly(rows, source + row, part)
                    put(rows, out + row, a)
                    put(rows, out + row + stride, b * twiddle)
                    put(rows, out + row + 2 * stride, c * second)
                    put(rows, out + row + 3 * stride, d * third)
            elif radix == 2:
                for row in range(block, block + stride):
                    a, b = get(rows, source + row), get(rows, source + row + part)
                    put(rows, out + row, a + b)
                    put(rows, out + row + stride, (a - b) * twiddle)
            else:
                for k in range(radix):
                    root, twiddle = splat(roots[LANES * part * k]), splat(roots[LANES * block * k])
                    for row in range(block, block + stride):
                        value = get(rows, source + row + (radix - 1) * part)
                        for j in range(radix - 2, -1, -1):
                            value = value * root + get(rows, source + row + j * part)
                        put(rows, out + row + k * stride, value * twiddle)
        source, target, stride = target, source, stride * radix
        fetched = 3 * quarter
    return source
