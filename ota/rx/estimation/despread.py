"""The baseline estimator: undo the cover code by averaging, and interpolate in straight lines."""

import numpy as np

from ota.arrays import Complex, Real
from ota.rx.estimation.cdm_sets import CdmSet


def linear_weights(known: Real | tuple[float, ...], wanted: int) -> Real:
    """Return weights [0..wanted-1, known] that interpolate linearly, and hold beyond the ends."""
    return np.stack([np.interp(np.arange(wanted), known, unit) for unit in np.eye(len(known))], axis=1)


def despreading_matrices(bundle: CdmSet, first_crb: int) -> list[Complex]:
    """Return for each port the map [pilot, subcarrier] from a segment's pilots to its channel.

    Codes count from point A. Half a code at an edge borrows the pilots next to it.
    """
    count, length = len(bundle.subcarriers), bundle.code_length
    before = (12 * first_crb + int(bundle.starts[0])) * count // bundle.width
    firsts = np.unique(np.arange(-(before % length), count, length).clip(0, count - length))
    blocks = firsts[:, None] + np.arange(length)
    averages = np.zeros((count, len(blocks)))
    averages[blocks, np.arange(len(blocks))[:, None]] = 1 / length
    spread = averages @ linear_weights(bundle.subcarriers[blocks].mean(axis=1), bundle.width).T
    return [(spread / cover[:, None]).astype(np.complex64) for cover in bundle.covers]
