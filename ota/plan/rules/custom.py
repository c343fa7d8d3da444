"""What a user should know of their own DMRS design."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np

from ota.nr.dmrs import DmrsPattern
from ota.plan.grant import Grant, UePlan
from ota.plan.grid.sequence_sets import pilots_reached, set_length
from ota.plan.rules.base import ORTHOGONAL


def notes(ue: UePlan, grants: Sequence[Grant]) -> Iterator[str]:
    for fault in _design_faults(ue.pattern):
        yield f"{ue.dmrs_key('custom')}: {fault}"
    yield from _orphans(ue, grants)
    span, ofdm = max(ue.port_patterns[port].span for port in ue.ports.ports), ue.ofdm
    if span * ofdm.short_cp > ofdm.fft_size:
        yield (
            f"{ue.dmrs_key('custom')}: its comb and codes repeat every {span} subcarriers, so paths and "
            f"ports over {1e9 / (span * ofdm.scs_hz):.0f} ns apart, inside the prefix, can be confused."
        )
    if (length := set_length(ue)) and length < pilots_reached(ue):
        yield (
            f"{ue.dmrs_key('sequence')}: its {length} elements repeat along the {pilots_reached(ue)} "
            f"pilots up to the edge of {ue.name}. That raises the PAPR, and can let a "
            " receiver lock on a wrong frequency."
        )


@lru_cache(maxsize=16)
def _design_faults(pattern: DmrsPattern) -> list[str]:
    faults = []
    alike = [
        (round(correlation, 2), -a, -b)
        for (a, one), (b, other) in combinations(enumerate(pattern.codes), 2)
        if one.cdm_group == other.cdm_group and (correlation := one.correlation(other)) > ORTHOGONAL
    ]
    if alike:
        worst, a, b = max(alike)
        others = f", as are {len(alike) - 1} more pairs" * (len(alike) > 1)
        faults.append(
            f"the codes of ports {-a} and {-b} are not orthogonal (correlation {worst:.2f}){others}. "
            "Sent together, such ports leak into each other's estimates."
        )
    for (a, one), (b, other) in combinations(enumerate(pattern.combs), 2):
        if shared := set(one) & set(other):
            faults.append(
                f"CDM groups {a} and {b} share offset {min(shared)}, so their ports are not orthogonal."
            )
            break
    return faults


def _orphans(ue: UePlan, grants: Sequence[Grant]) -> Iterator[str]:
    """Codes count from the reference point, so an edge of an allocation or a precoding group can cut one."""
    for part in dict.fromkeys(part for grant in grants for part in grant.layout.parts):
        edges = np.array([part.subcarriers.start, part.subcarriers.stop])
        indices = ue.pattern.sequence_indices(ue.dmrs_subcarriers[0] + edges)
        for group in sorted(ue.cdm_groups):
            length = ue.pattern.code_length(group)
            if (indices[group] % length).any():
                yield (
                    f"{ue.name}: PRBs {edges[0] // 12} to {edges[1] // 12 - 1} leave orphan elements: their "
                    f"edges cut a frequency code of length {length} in CDM group {group}."
                )
                return
