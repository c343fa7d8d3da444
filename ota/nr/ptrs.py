"""Where PTRS lies, and its samples before the DFT (TS 38.211 6.4.1.2, 7.4.1.2)."""

from collections.abc import Collection, Sequence

import numpy as np

from ota.arrays import Complex, Index
from ota.nr.dmrs import DmrsPattern
from ota.nr.modulation import constellation
from ota.nr.sequences import gold, symbol_seed

_WALSH = ((1, 1, 1, 1), (1, -1, 1, -1), (1, 1, -1, -1), (1, -1, -1, 1))


def re_offset(pattern: DmrsPattern, port: int, offset: int) -> int:
    """Return k_RE, the subcarrier within a PRB (Tables 6.4.1.2.2.1-1, 7.4.1.2.2-1).

    The tables follow one rule: the ports of a CDM group take its subcarriers in turn, and each offset moves
    them on by a quarter. Ports with the time cover code, which the tables lack, take the same turns.
    """
    code = pattern.codes[port]
    comb = pattern.combs[code.cdm_group]
    own = sorted({k % 12 for k in range(max(pattern.period, 12)) if k % pattern.period in comb})
    turn = sum((other.cdm_group, other.time) == (code.cdm_group, code.time) for other in pattern.codes[:port])
    return own[(turn + offset * len(own) // 4) % len(own)]


def symbols(allocation: range, dmrs_symbols: Collection[int], time_density: int) -> tuple[int, ...]:
    """Return the symbols with PTRS: every `time_density`th, counted anew from each DMRS."""
    found, due = [], allocation.start
    for symbol in allocation:
        if symbol in dmrs_symbols:
            due = symbol + time_density
        elif symbol == due:
            found.append(symbol)
            due += time_density
    return tuple(found)


def prbs(scheduled: Sequence[int], frequency_density: int, rnti: int) -> Sequence[int]:
    """Return those of the scheduled PRBs that carry PTRS."""
    return scheduled[rnti % (len(scheduled) % frequency_density or frequency_density) :: frequency_density]


def pre_dft_positions(size: int, groups: int, samples: int) -> Index:
    """Return the positions m among the `size` inputs of the DFT (Table 6.4.1.2.2.2-1)."""
    if samples == 2:
        starts = [s * size // (2 * groups) - 1 for s in range(1, 2 * groups, 2)]
    else:
        inner = [s * size // groups + size // (2 * groups) - 2 for s in range(1, groups - 1)]
        starts = [0, *inner, size - 4]
    return np.add.outer(starts, np.arange(samples)).ravel()


def pre_dft_values(positions: Index, samples: int, symbol_in_frame: int, identity: int, rnti: int) -> Complex:
    """Return r_m(m') at unit power (6.4.1.2.1.2); `symbol_in_frame` is the slot's first with PTRS."""
    signs = 1.0 - 2.0 * gold(symbol_seed(symbol_in_frame, identity), len(positions))
    cover = np.resize(_WALSH[rnti % samples][:samples], len(positions))
    return (signs * cover * 1j ** (positions % 2) * (1 + 1j) / np.sqrt(2)).astype(np.complex64)


def pre_dft_amplitude(modulation_order: int) -> float:
    """Return beta', which puts PTRS on the outermost points of the data (TS 38.214 Table 6.2.3.2-2)."""
    return float(np.abs(constellation(max(modulation_order, 2))).max())
