"""The one checker. It refuses what the standard forbids, or with strict = false marks it non-standard."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ota.errors import InputError
from ota.experiment.problems import MAX_PROBLEMS_SHOWN
from ota.nr.codebooks import full_power_tpmi
from ota.nr.port_tables import find_defects, format_ports, table_set
from ota.plan.frame import Plan
from ota.plan.grant import UePlan
from ota.plan.resolve.port_csv import column_notes
from ota.plan.resolve.port_rows import tables_of
from ota.plan.resolve.ptrs import resolve_density
from ota.plan.rules import custom, remarks, sounding
from ota.plan.rules import pairs as rules_pairs
from ota.plan.rules import single as rules_single
from ota.plan.rules.base import ORTHOGONAL, Violation
from ota.plan.rules.pairs import Pair
from ota.plan.rules.proposed import named_rules


def check(plan: Plan) -> Plan:
    """Return the plan with its notes and departures from the standard, or raise with every rule it breaks."""
    ues, pairs = [ue for ue in plan.ues if ue.layers], list(rules_pairs.overlapping(plan))
    notes = [*remarks.unread_keys(ues), *(note for ue in ues for note in remarks.notes(plan, ue))]
    broken = list(dict.fromkeys([*_violations(plan, ues, pairs), *sounding.violations(plan)]))
    if broken and plan.experiment.strict:
        lines = [f"{violation}\n{violation.remedy}." for violation in broken[:MAX_PROBLEMS_SHOWN]]
        raise InputError("\n".join([*lines, "To study what breaks, set strict = false."]))
    notes += [
        note for ue in ues if ue.pattern.is_custom for note in custom.notes(ue, plan.grants_of(ue.index))
    ]
    notes += [*(note for ue in ues for note in _notes(ue)), *_pair_notes(pairs), *sounding.notes(plan)]
    designs = [design for ue in ues for design in (*remarks.designs(ue), *_designs(ue))]
    non_standard = tuple(dict.fromkeys([*map(str, broken), *designs, *sounding.designs(plan)]))
    return replace(plan, notes=tuple(dict.fromkeys(notes)), non_standard=non_standard)


def _violations(plan: Plan, ues: Sequence[UePlan], pairs: Sequence[Pair]) -> Iterator[Violation]:
    for ue in ues:
        for rule in rules_single.RULES:
            yield from rule(ue)
        yield from rules_single.repeated_block_is_short(ue, plan.grants_of(ue.index)[0].layout)
        yield from named_rules(ue, [pair.other for pair in pairs if pair.ue is ue])
    for pair in pairs:
        for pair_rule in rules_pairs.RULES:
            yield from pair_rule(pair)


def _designs(ue: UePlan) -> Iterator[str]:
    experiment, ptrs = ue.experiment, ue.section.ptrs
    if tables_of(experiment, ue.index) is not table_set("standard"):
        key = ue.dmrs_key("port_tables")
        yield f"{key}: the antenna-port tables of {ue.dmrs.port_tables} replace the standard's."
    if ue.dmrs.port_subset:
        yield f"{ue.dmrs_key('port_subset')}: a subset of the table is a proposed design."
    if ptrs and ptrs.offset_table != "standard":
        yield f"{ue.name}.ptrs.offset_table: {ptrs.offset_table} is a proposed table of PTRS offsets."
    if ptrs and ptrs.association_scheme in ("any-port", "borrowed-bits"):
        yield f"{ue.name}.ptrs.association_scheme: {ptrs.association_scheme} is a proposed design."


def _notes(ue: UePlan) -> Iterator[str]:
    if (tables := ue.dmrs.port_tables) in ue.experiment.files:
        yield from column_notes(ue.experiment.files[tables], tables)
    ports, ptrs = ue.ports, ue.section.ptrs
    if ports.row is None and not ue.dmrs.before_rrc and not ue.pattern.is_custom:
        source = f"Table {ports.table.name}" if ports.table else "any antenna-port table"
        yield (
            f"{ue.name}: no row of {source} offers ports {format_ports(ports.ports)} with "
            f"cdm_groups_without_data = {ports.cdm_groups_without_data} and length = {ports.length}, so no "
            "DCI could signal them."
        )
    if ports.table and ue.dmrs.port_tables != "standard":
        for defect in find_defects([ports.table]):
            yield (
                f"Value {defect.row.value} of Table {defect.table.title} is "
                f"{'a duplicate' if defect.kind == 'duplicate' else 'invalid'}: {defect.reason}."
            )
    if ports.blocks == (1,):
        yield f"{ue.name}: MCS 26 with RV 1 switches TB1 off, so TB2 is codeword 0."
    if ptrs and isinstance(reason := resolve_density(ue.experiment, ue.index, ports, ue.precoding), str):
        yield f"{ue.name}: no PTRS is sent, since {reason}."
    if ptrs and ue.ptrs and ptrs.max_ports > len(ue.ptrs.ports):
        yield f"{ue.name}: all layers share PTRS port {ue.ptrs.ports[0].port}, so only that one is sent."
    if ptrs and ue.ptrs and ptrs.offset_table != "standard":
        carriers = [ports.ports[sent.layer] for sent in ue.ptrs.ports]
        if ue.pattern.name != "etype1" or not any(ue.pattern.codes[port].rel18 for port in carriers):
            yield (
                f"{ue.name}: {ptrs.offset_table} differs from the standard only for PTRS on eType1 ports "
                "8-11."
            )
    if ue.dmrs.unrestricted_scheduling and ue.uplink:
        yield "dmrs.unrestricted_scheduling has no effect in the uplink, which has no orphan rule."
    for entry in ue.precoding.entries:
        if not ue.uplink:
            yield f"{ue.name}: the standard leaves downlink precoding open; the TPMI picks an uplink matrix."
        elif entry.tpmi == full_power_tpmi(entry.codebook, entry.matrix.shape[1]):
            yield (
                f"{ue.name}: TPMI {entry.tpmi} joins antenna groups, and is only signalled in fullpowerMode1."
            )


def _pair_notes(pairs: Sequence[Pair]) -> Iterator[str]:
    for pair in pairs:
        if pair.ue.index < pair.other.index and not all(map(pair.shares_sequence, pair.ports_in_own_groups)):
            yield (
                f"{pair.ue.name} and {pair.other.name} have different DMRS sequences in one CDM group, so "
                "their ports are not orthogonal."
            )
        if pair.ue.index < pair.other.index and pair.ue.pattern != pair.other.pattern:
            for ours, theirs, _ in [met for met in pair.meeting_ports if met[2] > ORTHOGONAL][:1]:
                yield (
                    f"Port {ours} of {pair.ue.name} and port {theirs} of {pair.other.name} are not "
                    "orthogonal."
                )
        if pair.ue.experiment.receiver.ue == pair.ue.index and (unknown := pair.unknown_ports):
            yield (
                f"{pair.ue.name} cannot detect port{'s' * (len(unknown) > 1)} {format_ports(unknown)} of "
                f"{pair.other.name}: it knows only its own DMRS type and sequence. They stay as interference."
            )
