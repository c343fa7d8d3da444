"""The rules on UEs that share resources. Each takes a UE and one of its partners, and is run both ways."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ota.nr.dmrs import cdm_group, cdm_group_count, is_enhanced, ports_of, sequence_seed, uses_time_cover
from ota.nr.port_tables import is_new_port
from ota.plan.grant import Layout
from ota.plan.resolve.allocation import prb_runs
from ota.plan.resolve.port_rows import key_of
from ota.plan.rules.base import Signalled, Violation

_DOWNLINK = "TS 38.214 5.1.6.2"


@dataclass(frozen=True, eq=False)
class Pair:
    ue: Signalled
    other: Signalled
    layout: Layout
    other_layout: Layout
    """Of a slot in which the two overlap."""

    @property
    def same_family(self) -> bool:
        return cdm_group_count(self.ue.dmrs.type) == cdm_group_count(self.other.dmrs.type)

    @property
    def ports_in_own_groups(self) -> list[int]:
        """The other UE's ports in this one's CDM groups."""
        ports = self.other.ports.ports if self.same_family else ()
        return [port for port in ports if cdm_group(self.other.dmrs.type, port) in self.ue.cdm_groups]

    @property
    def unknown_ports(self) -> list[int]:
        """The other UE's ports whose pilots this one cannot work out from its own grant."""
        known = ports_of(self.ue.dmrs.type, self.ue.ports.length) if self.same_family else ()
        return [port for port in self.other.ports.ports if not (port in known and self.shares_sequence(port))]

    def shares_sequence(self, port: int) -> bool:
        return _sequence(self.ue, port) == _sequence(self.other, port)


def overlapping(ues: Sequence[Signalled]) -> Iterator[Pair]:
    """Yield each ordered pair of UEs that meet on a resource element."""
    cells = {id(layout): _cells(layout) for ue in ues for layout in set(ue.layouts.values())}
    for first, second in combinations(ues, 2):
        met = dict.fromkeys(
            (own, second.layouts[slot]) for slot, own in first.layouts.items() if slot in second.layouts
        )
        for a, b in met:
            if cells[id(a)] & cells[id(b)]:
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


def _sequence(ue: Signalled, port: int) -> tuple[object, ...]:
    dmrs, cell_id = ue.dmrs, ue.experiment.carrier.cell_id
    ids, group = dmrs.scrambling_ids or (cell_id,), cdm_group(dmrs.type, port)
    seed = sequence_seed(0, (ids[0], ids[-1]), ue.ports.n_scid, group, dmrs.low_papr_r16)
    if not ue.section.transform_precoding:
        return seed, dmrs.reference_crb
    identity = cell_id if dmrs.pusch_identity is None else dmrs.pusch_identity
    rel16 = dmrs.low_papr_r16 and ue.section.pi2bpsk
    return (seed if rel16 else identity), dmrs.hopping, dmrs.sequence, ue.experiment.prbs_of(ue.index)


def same_dmrs_configuration(pair: Pair) -> Iterator[Violation]:
    ue, other = pair.ue, pair.other
    if ue.index < other.index:
        return
    # The uplink has no such clause, but there too one UE's data would fall on the other's DMRS.
    clause = "as TS 38.214 5.1.6.2 has it for the downlink" if ue.uplink else _DOWNLINK
    if not pair.same_family:
        problem = f"{ue.dmrs.type} of {ue.name} cannot be paired with {other.dmrs.type} of {other.name}"
        yield Violation(
            key_of(ue.experiment, ue.index, "type"), problem, clause, "Pair type 1 with eType1, 2 with eType2"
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
    clashes = [p for p in pair.ports_in_own_groups if p in pair.ue.ports.ports and pair.shares_sequence(p)]
    if clashes and pair.ue.index > pair.other.index:
        yield Violation(
            pair.ue.ports_key,
            f"{pair.other.name} also has port {clashes[0]} with the same sequence, so nothing tells them "
            "apart",
            "TS 38.211 4.4.1",
            "Give each UE its own ports or PRBs, or give only ranks and let the ports be assigned",
        )


def no_data_on_the_partners_dmrs(pair: Pair) -> Iterator[Violation]:
    ue, needed = pair.ue, max(pair.other.cdm_groups) + 1
    if pair.same_family and needed > ue.ports.cdm_groups_without_data:
        yield Violation(
            key_of(ue.experiment, ue.index, "cdm_groups_without_data")
            if ue.section.dci_value is None
            else ue.ports_key,
            f"{ue.name} has data in CDM group {needed - 1}, where {pair.other.name} has DMRS",
            ue.dmrs_clause,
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
        ue.ports_key,
        f"{problem}, but {other.name} shares its resources",
        _DOWNLINK,
        f"{remedy}, or separate PRBs",
    )


def codes_in_one_group(pair: Pair) -> Iterator[Violation]:
    ue, other = pair.ue, pair.other
    for port in () if ue.uplink else pair.ports_in_own_groups:
        if is_new_port(other.dmrs.type, port) and not is_enhanced(ue.dmrs.type):
            problem = f"port {port} is a Rel-18 port in a CDM group of {ue.name}, which has legacy DMRS"
            remedy = "Use legacy ports in that group, or give both UEs enhanced DMRS"
        elif ue.ptrs and uses_time_cover(other.dmrs.type, port):
            problem = f"port {port} uses the time cover code in a CDM group of {ue.name}, which has PTRS"
            remedy = "Use another port, or remove that [ue.ptrs]"
        elif ue.dmrs.fd_occ_disabled and ue.rank == 1 and port % 2 != ue.ports.ports[0] % 2:
            problem = f"port {port} uses the other frequency code of {ue.name}, which has fd_occ_disabled"
            remedy = "Use another CDM group, or the same frequency code"
        else:
            continue
        yield Violation(other.ports_key, problem, _DOWNLINK, remedy)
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
