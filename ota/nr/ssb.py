"""The SS/PBCH block (TS 38.211 7.4.1.4, 7.4.2, 7.4.3) and its candidate symbols (TS 38.213 4.1)."""

import numpy as np

from ota.arrays import Complex, Mask, Real
from ota.nr.sequences import gold_qpsk, m_sequence

SYMBOLS = 4
SUBCARRIERS = 240
SYNC_SUBCARRIERS = slice(56, 183)
CASE_SCS_KHZ = {"A": 15, "B": 30, "C": 30, "D": 120}


def _signs(state: int, tap: int, shift: int) -> Real:
    return np.roll(1 - 2 * m_sequence(state, 7, (0, tap), 127).astype(np.float32), -shift)


def pss(n_id2: int) -> Real:
    """Return the 127 values of the primary synchronization signal."""
    return _signs(0b1110110, 4, 43 * n_id2)


def sss(cell_id: int) -> Real:
    """Return the 127 values of the secondary synchronization signal."""
    n_id1, n_id2 = divmod(cell_id, 3)
    return _signs(1, 4, 15 * (n_id1 // 112) + 5 * n_id2) * _signs(1, 1, n_id1 % 112)


def pbch_dmrs(cell_id: int, index: int) -> Complex:
    """Return the 144 pilots of the PBCH; `index` is the standard's i-bar, 0 to 7."""
    return gold_qpsk(2**11 * (index + 1) * (cell_id // 4 + 1) + 2**6 * (index + 1) + cell_id % 4, 144)


def pbch_masks(cell_id: int) -> tuple[Mask, Mask]:
    """Return where the PBCH has its pilots and its data, each [symbol, subcarrier] (Table 7.4.3.1-1)."""
    pbch = np.ones((SYMBOLS, SUBCARRIERS), bool)
    pbch[0] = pbch[2, 48:192] = False
    pilots = pbch & (np.arange(SUBCARRIERS) % 4 == cell_id % 4)
    return pilots, pbch & ~pilots


def block(cell_id: int, index: int) -> Complex:
    """Return a block, [symbol, subcarrier]. Its PBCH data is pseudo-random QPSK, not a coded MIB."""
    grid = np.zeros((SYMBOLS, SUBCARRIERS), np.complex64)
    pilots, data = pbch_masks(cell_id)
    grid[0, SYNC_SUBCARRIERS] = pss(cell_id % 3)
    grid[2, SYNC_SUBCARRIERS] = sss(cell_id)
    grid[pilots] = pbch_dmrs(cell_id, index)
    grid[data] = gold_qpsk(2**10 * index + cell_id, int(data.sum()))
    return grid


def dmrs_index(candidate: int, half_frame: int, max_blocks: int) -> int:
    """Return the i-bar of a candidate block (7.4.1.4.1)."""
    return candidate % 4 + 4 * half_frame if max_blocks == 4 else candidate % 8


def first_symbol(case: str, candidate: int) -> int:
    """Return where a candidate block starts, in symbols from the start of its half frame."""
    if case in "AC":
        return (2, 8)[candidate % 2] + 14 * (candidate // 2)
    n = candidate // 4
    return (4, 8, 16, 20)[candidate % 4] + 28 * (n + n // 4 if case == "D" else n)


def max_blocks(case: str, frequency_hz: float, unpaired: bool) -> int:
    """Return L_max, the number of candidates in a half frame."""
    if case == "D":
        return 64
    high_band = frequency_hz >= 1.88e9 if case == "C" and unpaired else frequency_hz > 3e9
    return 8 if high_band else 4
