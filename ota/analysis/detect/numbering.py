"""Which symbol of a slot a DMRS is on, where its sequence does not say."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ota.analysis.detect.allocation import active_span
from ota.analysis.detect.grid import Grid
from ota.analysis.detect.timetable import table_rows
from ota.arrays import Mask
from ota.nr.dmrs_positions import hop_positions

_LTE_SRS_SYMBOLS = (6, 13)
"""The end of either half of a subframe."""


@dataclass(frozen=True)
class Numbering:
    number: int
    """Of the first DMRS symbol."""
    dmrs_symbols: tuple[int, ...]
    symbols: range
    is_standard: bool
    """In most slots, the DMRS is then where a PUSCH can have it."""
    prefix_fit: float
    spacings: tuple[int, ...]
    """Samples from the first DMRS to each symbol of the grant, which is all that the prefixes tell."""


def numberings(grid: Grid, is_dmrs: Mask, is_active: Mask) -> list[Numbering]:
    """Return the standard numbering that the long prefixes fit best, and then those that fit equally."""
    count = grid.ofdm.symbols_per_slot * max(grid.ofdm.slots_per_subframe // 2, 1)
    options = [_numbering(grid, is_dmrs, is_active, number) for number in range(count)]
    options.sort(key=lambda option: -option.prefix_fit)
    standard = [option for option in options if option.is_standard]
    # LTE's SRS has the same sequences and comb.
    is_lte = grid.ofdm.scs_khz == 15 and any(
        len(option.dmrs_symbols) == 1 and option.number in _LTE_SRS_SYMBOLS and len(option.symbols) > 12
        for option in options[:2]
    )
    return [] if is_lte else [option for option in standard if option.spacings == standard[0].spacings]


def _numbering(grid: Grid, is_dmrs: Mask, is_active: Mask, number: int) -> Numbering:
    count, t = grid.ofdm.symbols_per_slot, np.flatnonzero(is_dmrs)
    shift = (number - t[0]) % count
    marks, active = (np.pad(mask, (shift, count - shift)).reshape(-1, count) for mask in (is_dmrs, is_active))
    found = [
        (tuple(np.flatnonzero(row).tolist()), on) for row, on in zip(marks, active, strict=True) if row.any()
    ]
    (symbols, span), slots = Counter((own, active_span(on, own)) for own, on in found).most_common(1)[0]
    has_row = any(row.link == "uplink" for row in table_rows(symbols, span))
    has_row |= (
        span.start == 0 and symbols == hop_positions("A", 2, len(span), 1, 0) and len(span) <= count // 2
    )
    numbered = grid.renumbered(int(t[0]), number)
    first = int(np.abs(numbered.bodies - grid.bodies[t[0]]).argmin())
    starts = np.unique((first + t - t[0]) // count) * count
    spacings = numbered.bodies.take(starts[:, None] + span, mode="clip") - numbered.bodies[first]
    return Numbering(
        number,
        symbols,
        span,
        is_standard=has_row and len(span) > len(symbols) and 2 * slots >= len(found),
        prefix_fit=float(grid.prefixes.correlation.take(numbered.frame_start, mode="wrap")),
        spacings=tuple(spacings.ravel().tolist()),
    )
