"""The Gold sequence as a linear map over GF(2), from its seed to its bits and back (TS 38.211 5.2.1)."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ota.arrays import Bits, Complex, Index
from ota.nr.sequences import gold, m_sequence

Seeds = NDArray[np.uint32]

MAX_CRBS = 2199 + 275
"""The highest offset from point A, and the widest carrier."""
WINDOW = 16
"""Pilots, whose 32 bits settle the seed's 31."""

_DEGREE, _DISCARDED = 31, 1600
_PILOTS = 6 * MAX_CRBS
_ID_BITS, _SYMBOL_BITS = 17, 14
_QUADRANT_BITS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], bool)


@cache
def _forwards() -> tuple[Bits, Seeds]:
    """Return x1, and the masks with which x2(n) is the parity of seed & mask[n]."""
    length = 2 * (_PILOTS + WINDOW)
    x1 = gold(0, length)
    return x1, np.bitwise_or.reduce(
        [(gold(1 << j, length) ^ x1).astype(np.uint32) << j for j in range(_DEGREE)]
    )


@cache
def _backwards() -> tuple[Seeds, Seeds]:
    """Return what bit j of the pilots from m on adds to the seed, [j, m], and the seed if all are 0, [m]."""
    ends = _DISCARDED + 2 * np.arange(_PILOTS) + _DEGREE - 1
    added = np.zeros((_DEGREE, _PILOTS), np.uint32)
    for j in range(_DEGREE):
        # x2 run in reverse, from a state with only bit j set.
        x2 = m_sequence(1 << (_DEGREE - 1 - j), _DEGREE, (0, 28, 29, 30), int(ends[-1]) + 1).astype(np.uint32)
        for i in range(_DEGREE):
            added[j] |= x2[ends - i] << i
    x1 = _forwards()[0][2 * np.arange(_PILOTS) + np.arange(_DEGREE)[:, None]]
    return added, np.bitwise_xor.reduce(added * x1)


@cache
def _inverses() -> Seeds:
    """Return 1 / (n | 1) modulo 2^14."""
    return np.array([pow(n | 1, -1, 1 << _SYMBOL_BITS) for n in range(1 << _SYMBOL_BITS)], np.uint32)


def bits(seeds: ArrayLike, n: ArrayLike) -> Bits:
    """Return c(n) for arrays of seeds and of n that broadcast."""
    x1, masks = _forwards()
    index = np.asarray(n)
    return x1.take(index, mode="wrap") ^ (
        np.bitwise_count(np.asarray(seeds, np.uint32) & masks.take(index, mode="wrap")) & 1
    )


def pilots(seeds: ArrayLike, m: Index) -> Complex:
    """Return r(m) for arrays of seeds and of m that broadcast."""
    points = (np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)).astype(np.complex64)
    return points[2 * bits(seeds, 2 * m) + bits(seeds, 2 * m + 1)]


def seeds_of(symbols_in_frame: ArrayLike, low: ArrayLike, group_term: int = 0) -> Seeds:
    """Return c_init, where `low` is 2 N_ID + n_SCID (6.4.1.1.1.1)."""
    low = np.asarray(low, np.int64)
    high = (np.asarray(symbols_in_frame) + 1) * (low | 1) + group_term
    return (((high << _ID_BITS) + low) % 2**_DEGREE).astype(np.uint32)


def solve(
    steps: Index, lag: int, offsets: slice, symbols_per_frame: int, group_term: int
) -> tuple[Index, Index, Index]:
    """Return each 2 N_ID + n_SCID, symbol in the frame and m that gives a window of pilots.

    `steps[i]` is the quarter turns from pilot i to pilot i + lag. That leaves the first `lag` pilots
    open, and the m of the first. Each choice gives one seed, and few seeds have the form of a c_init.
    """
    added, seeds = (table[..., offsets] for table in _backwards())
    for chain in range(lag):
        quadrants = np.arange(4)[:, None] + np.r_[0, np.cumsum(steps[chain::lag])]
        is_set = np.zeros((4, WINDOW, 2), bool)
        is_set[:, chain::lag] = _QUADRANT_BITS[quadrants % 4]
        choices = [np.bitwise_xor.reduce(added[row.ravel()[:_DEGREE]], initial=0) for row in is_set]
        seeds = seeds[..., None, :] ^ np.array(choices)
    mask = (1 << _SYMBOL_BITS) - 1
    symbols = (((seeds >> _ID_BITS) - group_term) * _inverses().take(seeds & mask) - 1) & mask
    kept = np.flatnonzero(symbols < symbols_per_frame)
    low = seeds.ravel()[kept] & ((1 << _ID_BITS) - 1)
    return (
        low.astype(int),
        symbols.ravel()[kept].astype(int),
        np.arange(_PILOTS)[offsets][kept % seeds.shape[-1]],
    )
