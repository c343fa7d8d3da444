"""From the weights of a CDM set's modes to its ports' channels on every subcarrier."""

from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, get, load, put, splat, store


class Expansion(NamedTuple):
    """One CDM set's channels in some slots, as sums of modes."""

    weights: Complex
    """[slot, rx, position, segment, mode]."""
    basis: Complex
    """[mode, subcarrier of a segment]."""
    edges: Index
    """Where each port's modes begin, and where the last one's end."""
    rows: Index
    """Of each port."""
    places: Index
    """Of the set's positions among all."""
    starts: Index
    """Each segment's first subcarrier."""


@kernel
def expand(h: Complex, slot: int, expansion: Expansion) -> None:
    """Write one slot to h[row, rx, DMRS position, subcarrier]."""
    weights, basis, edges, rows, places, starts = expansion
    _, antennas, positions, subcarriers = h.shape
    width = basis.shape[1]
    modes = np.empty((2 * len(basis) + 1, LANES), np.complex64)
    for port, row in enumerate(rows):
        # Two vectors at a time, so that no sum waits for its last term.
        for k in range(0, width, 2 * LANES):
            for mode in range(edges[port], edges[port + 1]):
                put(modes, 2 * mode, load(basis, mode * width + k, width - k))
                put(modes, 2 * mode + 1, load(basis, mode * width + k + LANES, width - k - LANES))
            for antenna in range(antennas):
                for position, place in enumerate(places):
                    for segment, start in enumerate(starts):
                        low = high = splat(0.0)
                        for mode in range(np.uint64(edges[port]), np.uint64(edges[port + 1])):
                            weight = splat(weights[slot, antenna, position, segment, mode])
                            low += weight * get(modes, 2 * np.int64(mode))
                            high += weight * get(modes, 2 * np.int64(mode) + 1)
                        target = ((row * antennas + antenna) * positions + place) * subcarriers + start + k
                        store(h, target, width - k, low)
                        store(h, target + LANES, width - k - LANES, high)
