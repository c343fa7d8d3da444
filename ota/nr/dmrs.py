"""DMRS ports, cover codes and sequences (TS 38.211 6.4.1.1, 7.4.1.1). Ports count from 0 on both links."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import lcm
from typing import Literal

import numpy as np

from ota.arrays import Index, Mask
from ota.nr.sequences import symbol_seed

Link = Literal["uplink", "downlink"]
DmrsType = Literal["type1", "type2", "etype1", "etype2"]

_TYPE1, _TYPE2 = (2, ((0,), (1,))), (6, ((0, 1), (2, 3), (4, 5)))
# The period, the combs, and the type with the Rel-18 ports.
_TYPES = {
    "type1": (*_TYPE1, "etype1"),
    "type2": (*_TYPE2, "etype2"),
    "etype1": (*_TYPE1, "etype1"),
    "etype2": (*_TYPE2, "etype2"),
}
_LEGACY_CODES = ((1, 1), (1, -1))
_ENHANCED_CODES = {
    "uplink": ((1, 1j, -1, -1j), (1, -1j, -1, 1j)),
    "downlink": ((1, 1, -1, -1), (1, -1, -1, 1)),
}
_POWER_DB = {1: 0.0, 2: 3.0, 3: 4.77}


@dataclass(frozen=True)
class CoverCode:
    cdm_group: int
    frequency: tuple[complex, ...]
    """w_f, which repeats along the group's subcarriers."""
    time: tuple[complex, complex]
    """w_t."""
    rel18: bool = False

    def correlation(self, other: "CoverCode") -> float:
        """Return how alike two codes on the same subcarriers are: 0 if orthogonal, 1 if the same."""
        length = lcm(len(self.frequency), len(other.frequency))
        ours, theirs = (np.outer(code.time, np.resize(code.frequency, length)) for code in (self, other))
        return float(abs(np.vdot(ours, theirs))) / ours.size


@dataclass(frozen=True)
class DmrsPattern:
    """A DMRS design: where each CDM group lies, and each port's cover codes."""

    name: str
    period: int
    """Subcarriers after which the combs repeat."""
    combs: tuple[tuple[int, ...], ...]
    """Each CDM group's subcarriers within the period, ascending."""
    codes: tuple[CoverCode, ...]
    """By port."""
    enhanced_type: str | None = None
    """The standard's type that has these combs and the Rel-18 ports."""

    @property
    def cdm_groups(self) -> int:
        return len(self.combs)

    @property
    def is_custom(self) -> bool:
        return self.enhanced_type is None

    @property
    def is_enhanced(self) -> bool:
        return self.name == self.enhanced_type

    def cdm_group(self, port: int) -> int:
        return self.codes[port].cdm_group

    def groups_of(self, ports: Iterable[int]) -> set[int]:
        return {self.codes[port].cdm_group for port in ports}

    def code_length(self, group: int) -> int:
        """Return the pilots after which all the frequency codes of a CDM group repeat."""
        return lcm(*(len(code.frequency) for code in self.codes if code.cdm_group == group))

    def uses_time_cover(self, port: int) -> bool:
        """Say whether a port's w_t changes, so that it needs two symbols."""
        return self.codes[port].time[0] != self.codes[port].time[1]

    def ports(self, length: int = 2) -> tuple[int, ...]:
        """Return the ports that `length` front-loaded symbols offer (Tables 6.4.1.1.3-5, 7.4.1.1.2-5)."""
        return tuple(p for p in range(len(self.codes)) if length == 2 or not self.uses_time_cover(p))

    def occupied(self, k: Index) -> Mask:
        """Return which of the subcarriers k, from the reference point, each group has: [group, k]."""
        return np.array([np.isin(k % self.period, comb) for comb in self.combs])

    def sequence_indices(self, k: Index) -> Index:
        """Return the m of r(m) and of w_f, [group, k]: the number of the group's subcarriers below k."""
        periods, offsets = np.divmod(k, self.period)
        return np.array([periods * len(comb) + np.searchsorted(comb, offsets) for comb in self.combs])


@cache
def standard_pattern(link: Link, dmrs_type: str) -> DmrsPattern:
    """Return one of the four types (TS 38.211 Tables 6.4.1.1.3-1 and -2, 7.4.1.1.2-1 and -2)."""
    period, combs, enhanced_type = _TYPES[dmrs_type]
    releases: list[tuple[tuple[complex, ...], ...]] = [_LEGACY_CODES]
    if dmrs_type == enhanced_type:
        releases = [tuple(2 * code for code in _LEGACY_CODES), _ENHANCED_CODES[link]]
    codes = tuple(
        CoverCode(group, frequency, time, rel18=release == 1)
        for release, time, group in product(range(len(releases)), _LEGACY_CODES, range(len(combs)))
        for frequency in releases[release]
    )
    return DmrsPattern(dmrs_type, period, combs, codes, enhanced_type)


def custom_pattern(
    period: int,
    offsets: Sequence[Sequence[int]],
    frequency_codes: Sequence[Sequence[complex]],
    time_codes: Sequence[Sequence[complex]],
) -> DmrsPattern:
    """Return the design in which port p has row p of each list. Ports with the same offsets are a group."""
    combs = [tuple(sorted(row)) for row in offsets]
    groups = tuple(dict.fromkeys(combs))
    codes = tuple(
        CoverCode(groups.index(comb), tuple(frequency), (time[0], time[-1]))
        for comb, frequency, time in zip(combs, frequency_codes, time_codes, strict=True)
    )
    return DmrsPattern("custom", period, groups, codes)


def sequence_seed(
    symbol_in_frame: int, scrambling_ids: tuple[int, int], n_scid: int, group: int, per_group: bool
) -> int:
    """Return c_init for CP-OFDM; `per_group` is the Rel-16 option (6.4.1.1.1.1, 7.4.1.1.1)."""
    if not per_group:
        group = 0
    if group % 2:
        n_scid = 1 - n_scid
    return symbol_seed(symbol_in_frame, scrambling_ids[n_scid], n_scid, group)


def power_db(cdm_groups_without_data: int) -> float:
    """Return DMRS over data, as printed (TS 38.214 Tables 4.1-1, 6.2.2-1), or beyond them by their rule."""
    return _POWER_DB.get(cdm_groups_without_data, 10 * float(np.log10(cdm_groups_without_data)))
