"""The CSI-RS of TS 38.211 7.4.1.5, at density 1 with fd-CDM2: rows 3, 4, 6, 9, 11, 13 and 16."""

from collections.abc import Sequence

import numpy as np

from ota.arrays import Complex
from ota.nr.sequences import gold_qpsk

SYMBOLS = {2: 1, 4: 1, 8: 1, 12: 1, 16: 2, 24: 4, 32: 4}
"""By the number of ports (Table 7.4.1.5.3-1)."""
PERIODS = (4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640)
"""In slots (TS 38.331, CSI-ResourcePeriodicityAndOffset)."""
COVERS = np.array([[1, 1], [1, -1]])
"""w_f, [port of a CDM group, k'] (Table 7.4.1.5.3-3)."""


def csi_rs(offsets: Sequence[int], symbols_in_frame: Sequence[int], crbs: range, identity: int) -> Complex:
    """Return [port, symbol, subcarrier of the CRBs], with unit power on each element of a port.

    There is a CDM group of two ports at each subcarrier offset in each symbol, counted in frequency first.
    """
    symbols = len(symbols_in_frame)
    grid = np.zeros((symbols, len(offsets), 2, symbols, len(crbs), 12), np.complex64)
    for row, symbol in enumerate(symbols_in_frame):
        seed = (2**10 * (symbol + 1) * (2 * identity + 1) + identity) % 2**31
        sequence = gold_qpsk(seed, 2 * crbs.stop)[2 * crbs.start :].reshape(-1, 2)
        for group, offset in enumerate(offsets):
            grid[row, group, :, row, :, offset : offset + 2] = COVERS[:, None] * sequence
    return grid.reshape(-1, symbols, 12 * len(crbs))
