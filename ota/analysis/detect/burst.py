"""One grant's resource elements, cut out of the grid, with the DMRS that each CDM group would have."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ota.analysis.detect.allocation import Outline
from ota.analysis.detect.grid import Grid
from ota.analysis.detect.timetable import dmrs_length
from ota.arrays import Complex, Index
from ota.nr.dmrs import DmrsPattern, standard_pattern

MAX_ELEMENTS = 120_000
"""On one antenna. More slots than that add time and no certainty."""

Reference = Callable[[Index, int, Index], Complex]
"""Takes t [slot, symbol], a CDM group and m [pilot], and returns r [slot, symbol, pilot]."""


@dataclass(frozen=True)
class Burst:
    grid: Grid
    outline: Outline
    dmrs_type: str
    reference: Reference
    t: Index
    """[slot, symbol]."""
    y: Complex
    """[antenna, slot, symbol, subcarrier of the grant], less the slope that the delay gives."""

    @property
    def pattern(self) -> DmrsPattern:
        return standard_pattern("uplink", self.dmrs_type)

    @property
    def length(self) -> int:
        return dmrs_length(self.outline.dmrs_symbols)

    @property
    def positions(self) -> list[int]:
        """The first symbol of each DMRS."""
        return list(self.outline.dmrs_symbols[:: self.length])

    @property
    def data_symbols(self) -> list[int]:
        return [symbol for symbol in self.outline.symbols if symbol not in self.outline.dmrs_symbols]

    def distance(self, symbol: int) -> int:
        return min(abs(symbol - other) for other in self.outline.dmrs_symbols)

    @cached_property
    def k(self) -> Index:
        return self.outline.subcarriers

    def comb(self, group: int) -> tuple[Index, Index]:
        """Return a CDM group's places on the last axis of `y`, and its m there."""
        places = np.flatnonzero(self.pattern.occupied(self.k)[group])
        return places, self.pattern.sequence_indices(self.k[places])[group]

    def least_squares(self, group: int) -> Complex:
        """Return Y r* with the cover codes left in, [antenna, slot, DMRS position, symbol of it, pilot]."""
        (places, m), symbols = self.comb(group), list(self.outline.dmrs_symbols)
        estimates = self.y[:, :, symbols][..., places] * self.reference(self.t[:, symbols], group, m).conj()
        return estimates.reshape(*estimates.shape[:2], -1, self.length, len(m))

    def compensated(self, frequency_hz: float) -> "Burst":
        """Undo the symbols' phases (TS 38.211 5.4), given the frequency of the grid's middle bin."""
        cycles = frequency_hz / self.grid.ofdm.sample_rate_hz * self.grid.bodies[self.t]
        return replace(self, y=self.y * np.exp(2j * np.pi * cycles).astype(np.complex64)[..., None])


def cut(grid: Grid, outline: Outline, dmrs_type: str, reference: Reference) -> Burst:
    count, k = grid.ofdm.symbols_per_slot, outline.subcarriers
    slots = np.array(outline.slots[: max(MAX_ELEMENTS // (count * len(k)), 3)])
    t = count * slots[:, None] + np.arange(count)
    burst = Burst(
        grid,
        outline,
        dmrs_type,
        reference,
        t,
        grid.values[:, t].take(outline.origin + k, axis=-1, mode="clip"),
    )
    # Every cover code repeats after four pilots, so the turn over four is the delay's alone.
    estimates, own = burst.least_squares(outline.cdm_group), k[burst.comb(outline.cdm_group)[0]]
    span = int((own[4:] - own[:-4]).min())
    turns = (estimates[..., 4:] * estimates[..., :-4].conj() * (own[4:] - own[:-4] == span)).sum(
        axis=(0, 2, 3, 4)
    )
    slopes = (np.angle(turns.sum()) + np.angle(turns * turns.sum().conj())) / span
    return replace(
        burst, y=burst.y * np.exp(-1j * slopes[:, None, None] * (k - k.mean())).astype(np.complex64)
    )
