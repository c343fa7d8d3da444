"""An FFT that kernels can call, on sizes that are a multiple of 64.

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
    places: Index
    """Where each row lies before each pass, and after the last, [pass, row]."""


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
    return FftTables(roots, to_scratch(leading.ravel()), np.array(radices), _places(size // LANES, radices))


def _places(count: int, radices: list[int]) -> Index:
    """A butterfly overwrites its inputs, so that the passes stay in the first cache.

    A pass of an odd radix writes its rows in order to the other half instead.
    """
    places, rows = [np.arange(count)], np.arange(count)
    strides = [1, 1, *np.cumprod([1, *radices[:-1]])]
    for radix, stride in zip([4, 4, *radices], strides, strict=True):
        if radix % 2:
            places.append(rows + count * (places[-1][0] == 0))
        else:
            places.append(places[-1].reshape(radix, -1, stride).swapaxes(0, 1).ravel())
    return np.array(places)


@kernel
def to_scratch(values: Complex) -> Complex:
    scratch = np.empty((len(values) // LANES + 1, LANES), np.complex64)
    for row in range(len(values) // LANES):
        put(scratch, row, load(values, row * LANES, LANES))
    return scratch


@kernel(inline="always")
def _row(places: Index, step: int, row: int) -> int:
    return places[np.uint64(step), np.uint64(row)]


@kernel(inline="always")
def _butterfly(rows: Complex, places: Index, step: int, row: int, quarter: int) -> tuple[Any, Any, Any, Any]:
    a, b = get(rows, _row(places, step, row)), get(rows, _row(places, step, row + quarter))
    c, d = get(rows, _row(places, step, row + 2 * quarter)), get(rows, _row(places, step, row + 3 * quarter))
    even, odd = a - c, mul_neg_j(b - d)
    return (a + c) + (b + d), even + odd, (a + c) - (b + d), even - odd


@kernel(inline="always")
def spectrum_row(tables: FftTables, row: int) -> int:
    """Return where `transform` leaves the 16 bins from 16 `row` on."""
    return _row(tables.places, len(tables.places) - 1, row)


@kernel(allocates=False)
def transform(rows: Complex, tables: FftTables, coming: Complex, coming_offset: int) -> None:
    """Transform the first half of `rows`, with the second as scratch. See `spectrum_row` for the result.

    The next input, at `coming_offset` in `coming`, is fetched from memory meanwhile, a quarter in each pass.
    """
    roots, leading, radices, places = tables
    count = len(roots) // LANES
    quarter = count // 4
    for step in range(2):
        for row in range(quarter):
            prefetch(coming, coming_offset + (step * quarter + row) * LANES)
            a, b, c, d = _butterfly(rows, places, step, row, quarter)
            at = 3 * (step * quarter + row)
            b, c, d = b * get(leading, at), c * get(leading, at + 1), d * get(leading, at + 2)
            woven = weave_fours(a, b, c, d) if step else weave_ones(a, b, c, d)
            for k in range(4):
                put(rows, _row(places, step + 1, 4 * row + k), woven[k])

    step, stride, fetched = 2, 1, 2 * quarter
    for radix in radices:
        part = count // radix
        for block in range(0, part, stride):
            out, twiddle = (radix - 1) * block, splat(roots[LANES * block])
            if radix == 4:
                second, third = splat(roots[2 * LANES * block]), splat(roots[3 * LANES * block])
                for row in range(block, block + stride):
                    prefetch(coming, coming_offset + (fetched + row) * LANES)
                    a, b, c, d = _butterfly(rows, places, step, row, part)
                    put(rows, _row(places, step + 1, out + row), a)
                    put(rows, _row(places, step + 1, out + row + stride), b * twiddle)
                    put(rows, _row(places, step + 1, out + row + 2 * stride), c * second)
                    put(rows, _row(places, step + 1, out + row + 3 * stride), d * third)
            elif radix == 2:
                for row in range(block, block + stride):
                    a, b = get(rows, _row(places, step, row)), get(rows, _row(places, step, row + part))
                    put(rows, _row(places, step + 1, out + row), a + b)
                    put(rows, _row(places, step + 1, out + row + stride), (a - b) * twiddle)
            else:
                for k in range(radix):
                    root, twiddle = splat(roots[LANES * part * k]), splat(roots[LANES * block * k])
                    for row in range(block, block + stride):
                        value = get(rows, _row(places, step, row + (radix - 1) * part))
                        for j in range(radix - 2, -1, -1):
                            value = value * root + get(rows, _row(places, step, row + j * part))
                        put(rows, _row(places, step + 1, out + row + k * stride), value * twiddle)
        step, stride, fetched = step + 1, stride * radix, 3 * quarter
