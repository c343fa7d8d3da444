"""The rules on UEs that share resources. Each takes a UE and one of its partners, and is run both ways."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ota.nr.dmrs import sequence_seed
from ota.plan.frame import Plan
from ota.plan.grant import Layout, UePlan
from ota.plan.grid.sequence_sets import set_length
from ota.plan.resolve.allocation import prb_runs
from ota.plan.rules.base import ORTHOGONAL, Violation, dmrs_clause, ports_key

_DOWNLINK = "TS 38.214 5.1.6.2"


@dataclass(frozen=True, eq=False)
class Pair:
    ue: UePlan
    other: UePlan
    layout: Layout
    other_layout: Layout
    """Of a slot in which the two overlap."""

    @property
    def same_family(self) -> bool:
        return np.array_equal(self.ue.combs, self.other.combs)

    @property
    def ports_in_own_groups(self) -> list[int]:
        """The other UE's ports in this one's CDM groups."""
        ports = self.other.ports.ports if self.same_family else ()
        return [port for port in ports if self.other.pattern.cdm_group(port) in self.ue.cdm_groups]

    @property
    def unknown_ports(self) -> list[int]:
        """The other UE's ports whose pilots this one cannot work out from its own grant."""
        known = self.ue.pattern.ports(self.ue.ports.length) if self.same_family else ()
        return [port for port in self.other.ports.ports if not (port in known and self.shares_sequence(port))]

    @cached_property
    def meeting_ports(self) -> list[tuple[int, int, float]]:
        """Each own port, each of the other's on its subcarriers and sequence, and their correlation."""
        return [
            (ours, theirs, code.correlation(self.other.pattern.codes[theirs]))
            for theirs in filter(self.shares_sequence, self.ports_in_own_groups)
            for ours in self.ue.ports.ports
            if (code := self.ue.pattern.codes[ours]).cdm_group == self.other.pattern.cdm_group(theirs)
        ]

    def shares_sequence(self, port: int) -> bool:
        group = self.other.pattern.cdm_group(port)
        return _sequence(self.ue, group) == _sequence(self.other, group)


def overlapping(plan: Plan) -> Iterator[Pair]:
    """Yield each ordered pair of UEs that meet on a resource element."""
    layouts = [{grant.slot: grant.layout for grant in plan.grants_of(ue.index)} for ue in plan.ues]
    cells = {layout: _cells(layout) for own in layouts for layout in set(own.values())}
    for first, second in combinations(plan.ues, 2):
        ours, theirs = layouts[first.index], layouts[second.index]
        met = dict.fromkeys((own, theirs[slot]) for slot, own in ours.items() if slot in theirs)
        for a, b in met:
            if cells[a] & cells[b]:
                yield Pair(first, second, a, b)
                yield Pair(second, first, b, a)
                break


def _cells(layout: Layout) -> int:
    """Return a bit for each PRB and symbol."""
    cells = 0
    for part in layout.parts:
        prbs = (2 ** (len(part.subcarriers) // 12) - 1) << part.subcarriers.start // 12
        cells |= sum(prbs << 275 * symbol for symbol in part.symbols)
    return cells


def _sequence(ue: UePlan, group: int) -> tuple[object, ...]:
    dmrs = ue.dmrs
    seed = sequence_seed(0, ue.scrambling_ids, ue.ports.n_scid, group, dmrs.low_papr_r16)
    if not ue.transform_precoding and ue.pattern.is_custom and dmrs.sequence != "standard":
        return ue.pusch_identity, dmrs.hopping, dmrs.sequence, dmrs.reference_crb, set_length(ue)
    if not ue.transform_precoding:
        return seed, dmrs.reference_crb
    identity = seed if dmrs.low_papr_r16 and ue.section.pi2bpsk else ue.pusch_identity
    return identity, dmrs.hopping, dmrs.sequence, ue.experiment.prbs_of(ue.index)


def same_dmrs_configuration(pair: Pair) -> Iterator[Violation]:
    ue, other = pair.ue, pair.other
    if ue.index < other.index:
        return
    # The uplink has no such clause, but there too one UE's data would fall on the other's DMRS.
    clause = "as TS 38.214 5.1.6.2 has it for the downlink" if ue.uplink else _DOWNLINK
    if not pair.same_family:
        problem = f"{ue.pattern.name} of {ue.name} cannot be paired with {other.pattern.name} of {other.name}"
        yield Violation(
            ue.dmrs_key("type"),
            problem,
            clause,
            "Pair type 1 with eType1, 2 with eType2, and a custom design with one of the same CDM groups",
        )
    own, theirs = pair.layout.dmrs_symbols, pair.other_layout.dmrs_symbols
    if own != theirs or ue.ports.length != other.ports.length:
        yield Violation(
            f"{ue.name}.dmrs",
            f"paired UEs need the same DMRS symbols and length, but it has {list(own)} and {other.name} "
            f"{list(theirs)}",
            clause,
            "Give both the same length, additional_position and symbols, or separate PRBs",
        )


def ports_differ(pair: Pair) -> Iterator[Violation]:
    one_design = pair.ue.pattern == pair.other.pattern
    clashes = [
        theirs
        for ours, theirs, correlation in pair.meeting_ports
        if (ours == theirs if one_design else correlation > 1 - ORTHOGONAL)
    ]
    if clashes and pair.ue.index > pair.other.index:
        yield Violation(
            ports_key(pair.ue),
            f"{pair.other.name} also has port {clashes[0]} with the same sequence, so nothing tells them "
            "apart",
            "TS 38.211 4.4.1",
            "Give each UE its own ports or PRBs, or give only ranks and let the ports be assigned",
        )


def no_data_on_the_partners_dmrs(pair: Pair) -> Iterator[Violation]:
    ue, needed = pair.ue, max(pair.other.cdm_groups) + 1
    if pair.same_family and needed > ue.ports.cdm_groups_without_data:
        yield Violation(
            ue.dmrs_key("cdm_groups_without_data") if ue.section.dci_value is None else ports_key(ue),
            f"{ue.name} has data in CDM group {needed - 1}, where {pair.other.name} has DMRS",
            dmrs_clause(ue),
            f"Leave {needed} CDM groups without data",
        )


def row_allows_the_partner(pair: Pair) -> Iterator[Violation]:
    ue, other, row, table = pair.ue, pair.other, pair.ue.ports.row, pair.ue.ports.table
    shared = ue.ports.shared_cdm_groups
    if ue.uplink and shared is None:
        return
    if not ue.uplink and len(ue.ports.blocks) == 2 and not shared:
        problem, remedy = "a UE with two codewords is not paired", "Use at most four layers"
    elif ue.dmrs.before_rrc:
        problem, remedy = "a UE is not paired before RRC configuration", "Remove dmrs.before_rrc"
    elif shared is not None and row and table and (closed := other.cdm_groups - set(shared)):
        scope = f"in CDM group {min(closed)}" if shared else "at all"
        problem = f"value {row.value} of Table {table.name} allows no other UE {scope}"
        remedy = "Use a row that `ota ports` shows as open"
    else:
        return
    yield Violation(
        ports_key(ue),
        f"{problem}, but {other.name} shares its resources",
        _DOWNLINK,
        f"{remedy}, or separate PRBs",
    )


def codes_in_one_group(pair: Pair) -> Iterator[Violation]:
    ue, other = pair.ue, pair.other
    for port in () if ue.uplink else pair.ports_in_own_groups:
        if other.pattern.codes[port].rel18 and not (ue.pattern.is_enhanced or ue.pattern.is_custom):
            problem = f"port {port} is a Rel-18 port in a CDM group of {ue.name}, which has legacy DMRS"
            remedy = "Use legacy ports in that group, or give both UEs enhanced DMRS"
        elif ue.ptrs and other.pattern.uses_time_cover(port):
            problem = f"port {port} uses the time cover code in a CDM group of {ue.name}, which has PTRS"
            remedy = "Use another port, or remove that [ue.ptrs]"
        elif ue.dmrs.fd_occ_disabled and ue.rank == 1 and port % 2 != ue.ports.ports[0] % 2:
            problem = f"port {port} uses the other frequency code of {ue.name}, which has fd_occ_disabled"
            remedy = "Use another CDM group, or the same frequency code"
        else:
            continue
        yield Violation(ports_key(other), problem, _DOWNLINK, remedy)
        return


def precoding_groups_align(pair: Pair) -> Iterator[Violation]:
    ue, other, size = pair.ue, pair.other, pair.ue.precoding.prg_size
    if size is None or not pair.ports_in_own_groups:
        return
    theirs, matrix = set(ue.experiment.prbs_of(other.index)), other.precoding.matrix
    for group in prb_runs(ue.experiment.prbs_of(ue.index), size, ue.experiment.carrier.first_crb):
        span = f"PRBs {group.start} to {group[-1]}, a precoding group of {ue.name} in the same CDM group"
        if theirs.isdisjoint(group):
            continue
        if not theirs.issuperset(group):
            yield Violation(
                f"{other.name}.prbs", f"covers only part of {span}", _DOWNLINK, f"Align it on {size} PRBs"
            )
            return
        if not np.allclose(matrix[group], matrix[group.start]):
            key = f"{other.name}.precoding.prg_size"
            yield Violation(key, f"the precoder changes inside {span}", _DOWNLINK, f"Use {size}")
            return


RULES = (
    same_dmrs_configuration,
    ports_differ,
    no_data_on_the_partners_dmrs,
    row_allows_the_partner,
    codes_in_one_group,
    precoding_groups_align,
)
