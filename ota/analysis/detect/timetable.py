"""The settings that put DMRS on given symbols, and the TDD pattern that gives a grant its slots."""

import itertools
from dataclasses import dataclass

import numpy as np

from ota.analysis.detect.allocation import Outline
from ota.analysis.detect.grid import Grid
from ota.nr.dmrs import Link
from ota.nr.dmrs_positions import additional_positions

_PERIOD_COST = 0.04
"""Of each slot in a pattern, where a scheduled slot without the grant costs 1."""


@dataclass(frozen=True)
class Positions:
    link: Link
    mapping: str
    type_a_position: int
    additional_position: int


def dmrs_length(dmrs_symbols: tuple[int, ...]) -> int:
    firsts, seconds = dmrs_symbols[::2], dmrs_symbols[1::2]
    return 2 if tuple(first + 1 for first in firsts) == seconds else 1


def table_rows(dmrs_symbols: tuple[int, ...], symbols: range) -> list[Positions]:
    """Return the settings that put the DMRS on these symbols (TS 38.211 6.4.1.1.3, 7.4.1.1.2)."""
    length, rows = dmrs_length(dmrs_symbols), []
    links: tuple[Link, ...] = ("uplink", "downlink")
    for link, (mapping, l0), additional in itertools.product(links, (("A", 2), ("A", 3), ("B", 0)), range(4)):
        start = symbols.start if mapping == "B" else 0
        later = additional_positions(link, mapping, length, symbols.stop - start, additional)
        if later is None or (mapping == "A" and link == "uplink" and symbols.start):
            continue
        if tuple(start + symbol for symbol in (l0, *later)) == dmrs_symbols[::length]:
            rows.append(Positions(link, mapping, l0 or 2, additional))
    return rows


@dataclass(frozen=True)
class Pattern:
    used: tuple[bool, ...]
    """For each slot of the period."""
    is_repeated: bool
    """It was seen twice over, with no exception."""
    exceptions: int
    """Recorded slots that it schedules, and that lack the grant."""


def slot_pattern(grid: Grid, outline: Outline) -> Pattern:
    """Silence before the first slot and after the last counts only if it is much of a lone frame."""
    recorded = np.flatnonzero(grid.is_recorded.reshape(len(grid.slot_numbers), -1).all(axis=1))
    empty = np.setdiff1d(recorded, outline.slots)
    between = empty[(empty > outline.slots[0]) & (empty < outline.slots[-1])]
    frame, options = grid.ofdm.slots_per_frame, []
    if frame - 1 <= len(recorded) < 2 * frame - 2 and 4 * len(empty) > len(recorded):
        between = empty
    for period in (period for period in range(1, frame + 1) if frame % period == 0):
        places, used = grid.slot_numbers % period, np.ones(period, bool)
        used[places[empty]] = False
        used[places[list(outline.slots)]] = True
        exceptions = int(used[places[empty]].sum())
        is_repeated = len(recorded) >= 2 * period - 2 and len(outline.slots) > 1 and not exceptions
        cost = used[places[between]].sum() + _PERIOD_COST * period
        options.append((cost, Pattern(tuple(used.tolist()), is_repeated, exceptions)))
    return min(options, key=lambda option: option[0])[1]
