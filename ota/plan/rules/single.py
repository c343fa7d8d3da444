"""The rules on one UE's grant."""

from collections.abc import Iterator

from ota.nr import codebooks
from ota.nr.coding.segmentation import segment
from ota.nr.dmrs import standard_pattern
from ota.nr.port_tables import format_ports
from ota.plan.grant import Layout, UePlan
from ota.plan.resolve.allocation import prb_runs, trp_prbs
from ota.plan.resolve.ports import fallback_cdm_groups
from ota.plan.resolve.ptrs import max_rank, two_ports_obstacle
from ota.plan.rules.base import Violation, dmrs_clause, ports_key

# (antenna ports, rank, TPMI) that fullpowerMode1 adds: TS 38.212 Tables 7.3.1.1.2-2A to -5A.
_FULL_POWER_ENTRIES = {
    "none": {(2, 1, 2), (4, 1, 13), (4, 2, 6), (4, 3, 1)},
    "partial": {(4, 1, tpmi) for tpmi in range(12, 16)},
}


def time_allocation(ue: UePlan) -> Iterator[Violation]:
    symbols, mapping = ue.experiment.symbols_of(ue.index), ue.section.mapping
    start, length, first_dmrs = symbols.start, len(symbols), ue.dmrs.type_a_position
    clause = "TS 38.214 Table " + ("6.1.2.1-1" if ue.uplink else "5.1.2.1-1")
    latest = 0 if ue.uplink else first_dmrs
    if (
        mapping == "A"
        and start > latest
        and ue.dmrs.positions in ("standard", "wide")
        and ue.dmrs.symbols is None
    ):
        yield Violation(
            f"{ue.name}.first_symbol",
            f"mapping A cannot start after symbol {latest}",
            clause,
            'Start earlier, or use mapping = "B"',
        )
    lengths: tuple[int, ...] = tuple(range(4 if ue.uplink else 3, 15))
    if mapping == "B":
        extended = ue.experiment.carrier.cyclic_prefix == "extended"
        lengths = tuple(range(1, 15)) if ue.uplink else (2, 4, 6) if extended else tuple(range(2, 14))
    if length not in lengths:
        yield Violation(
            f"{ue.name}.symbols",
            f"mapping {mapping} lasts {format_ports(lengths)} symbols, not {length}",
            clause,
            "Change symbols or mapping",
        )


def extended_prefix(ue: UePlan) -> Iterator[Violation]:
    carrier = ue.experiment.carrier
    if carrier.cyclic_prefix == "extended" and carrier.scs_khz != 60:
        problem = "only 60 kHz has the extended cyclic prefix"
        yield Violation(
            "carrier.cyclic_prefix", problem, "TS 38.211 4.2", "Use scs_khz = 60, or the normal prefix"
        )


def dmrs_positions(ue: UePlan) -> Iterator[Violation]:
    dmrs, clause = ue.dmrs, "TS 38.211 " + ("6.4.1.1.3" if ue.uplink else "7.4.1.1.2")
    additional_key = ue.dmrs_key("additional_position")
    if dmrs.max_length == 1 and ue.ports.length == 2:
        key = ue.dmrs_key("length")
        yield Violation(
            key, "maxLength 1 has no double-symbol DMRS", dmrs_clause(ue), "Use dmrs.max_length = 2"
        )
    if dmrs.symbols is not None or dmrs.positions != "standard":
        return
    if ue.dmrs_length == 2 and len(ue.hops[0]) == 2:
        yield Violation(
            f"{ue.name}.frequency_hopping",
            "hopping inside the slot needs single-symbol DMRS",
            clause,
            'Use dmrs.length = 1, "inter-slot", or the proposed dmrs.positions = "wide"',
        )
    if dmrs.max_length == 2 and (dmrs.additional_position or 0) > 1:
        yield Violation(
            additional_key, "maxLength 2 allows positions 0 and 1", dmrs_clause(ue), "Use one of them"
        )
    if ue.section.mapping == "A" and dmrs.type_a_position == 3:
        if dmrs.additional_position == 3:
            yield Violation(
                additional_key, "position 3 needs type_a_position = 2", clause, "Change one of the two"
            )
        if ue.experiment.symbols_of(ue.index).stop == 2 + ue.ports.length:
            yield Violation(
                f"{ue.name}.symbols", "so few need type_a_position = 2", clause, "Use more symbols"
            )


def ports_lie_in_free_groups(ue: UePlan) -> Iterator[Violation]:
    groups = ue.ports.cdm_groups_without_data
    if clashing := [port for port in ue.ports.ports if ue.pattern.cdm_group(port) >= groups]:
        remedy = f"Use dmrs.cdm_groups_without_data = {max(ue.cdm_groups) + 1}, or other ports"
        yield Violation(
            ports_key(ue),
            f"port {clashing[0]} lies in CDM group {ue.pattern.cdm_group(clashing[0])}, which carries "
            f"data when cdm_groups_without_data is {groups}",
            dmrs_clause(ue),
            remedy
            if ue.section.dci_value is None
            else "Use another row; `ota ports --check` lists the invalid ones",
        )


def time_cover_excludes_ptrs(ue: UePlan) -> Iterator[Violation]:
    barred = [port for port in ue.ports.ports if ue.pattern.uses_time_cover(port)]
    if ue.ptrs and barred:
        enhanced = ue.pattern.enhanced_type or "etype2"
        ports = format_ports(standard_pattern(ue.experiment.link, enhanced).ports(1)).replace(",", " and ")
        remedy = f'Use dmrs.type = "{enhanced}" with ports {ports}'
        if ue.pattern.is_custom:
            remedy = "Use ports with a constant time code"
        yield Violation(
            ports_key(ue),
            f"port {barred[0]} uses the time cover code, so it cannot be sent with PTRS",
            dmrs_clause(ue),
            f"{remedy}, or remove [ue.ptrs]",
        )


def ptrs_density(ue: UePlan) -> Iterator[Violation]:
    section, spread = ue.section.ptrs, ue.transform_precoding
    if section is None:
        return
    clause = "TS 38.214 " + ("6.2.3.2" if spread else "6.2.3.1" if ue.uplink else "5.1.6.3")
    for key, allowed in (
        ("time_density", (1, 2) if spread else (1, 2, 4)),
        ("frequency_density", (2, 4)),
        ("groups", (2, 4, 8)),
        ("samples_per_group", (4,) if section.groups == 8 else (2, 4)),
    ):
        if (value := getattr(section, key)) not in (None, *allowed):
            listed = " or ".join(map(str, allowed))
            problem = f"is {value}, but {'DFT-s-OFDM' if spread else 'CP-OFDM'} has {listed} here"
            yield Violation(f"{ue.name}.ptrs.{key}", problem, clause, f"Use {listed}")


def second_ptrs_port(ue: UePlan) -> Iterator[Violation]:
    section = ue.section.ptrs
    if section is None or section.max_ports == 1:
        return
    if obstacle := two_ports_obstacle(ue.experiment, ue.index, ue.precoding):
        yield Violation(f"{ue.name}.ptrs.max_ports", *obstacle, "Use max_ports = 1")
    table = ue.ports.table
    if section.association_scheme == "borrowed-bits" and table:
        spare = table.bits - max((row.value for row in table.rows), default=0).bit_length()
        if spare < 2:
            yield Violation(
                f"{ue.name}.ptrs.association_scheme",
                f"Table {table.name} leaves {spare} of the antenna-ports field's bits spare, not 2",
                "proposal borrowed-bits",
                'Use "four-bit"',
            )


def precoder_suits_the_ue(ue: UePlan) -> Iterator[Violation]:
    where, highest = f"{ue.name}.precoding", max_rank(ue.experiment, ue.index, ue.rank)
    if ue.rank > highest:
        clause = "TS 38.214 " + ("6.1.1.1" if ue.uplink else "5.1")
        yield Violation(f"{where}.max_rank", f"{ue.rank} layers exceed it", clause, "Raise it, or remove it")
    if not ue.uplink:
        return
    for entry in ue.precoding.entries:
        (ports, rank), levels = entry.matrix.shape, codebooks.COHERENCES
        if ports == 8:
            continue
        if highest > ports * len(ue.precoding.entries):
            problem = f"a maximum rank of {highest} needs more than {ports} antenna ports"
            yield Violation(f"{where}.max_rank", problem, "TS 38.214 6.1.1.1", "Lower it, and give one MCS")
        needed = codebooks.needed_coherence(entry.matrix)
        beyond = levels.index(needed) > levels.index(entry.coherence)
        if beyond and (ports, rank, entry.tpmi) not in _FULL_POWER_ENTRIES[entry.coherence]:
            yield Violation(
                f"{where}.tpmi",
                f'TPMI {entry.tpmi} needs {needed} coherence, but the UE has "{entry.coherence}"',
                "TS 38.214 6.1.1.1",
                "Use a lower TPMI, or remove coherence",
            )


def two_trps(ue: UePlan) -> Iterator[Violation]:
    where, scheme, groups = f"{ue.name}.multi_trp", ue.section.multi_trp, len(ue.cdm_groups)
    if scheme == "sdm" and ue.uplink and max(map(ue.precoding.layer_trps.count, (0, 1))) > 2:
        yield Violation(
            where, "a panel sends at most two layers", "TS 38.214 6.1.1.1", "Use at most 2+2 layers"
        )
    if scheme == "sdm" and not ue.uplink and groups != 2:
        problem = f"two TRPs have one CDM group each, but the ports lie in {groups}"
        yield Violation(where, problem, "TS 38.214 5.1.6.2", "Use ports like 0,2 or 0,2,3")
    if scheme.startswith("fdm") and (groups > 1 or ue.rank > 2):
        problem = "an FDM scheme has at most two layers, in one CDM group"
        yield Violation(where, problem, "TS 38.214 5.1, 5.1.2.3", "Use port 0, or ports 0,1")


def repeated_block_is_short(ue: UePlan, layout: Layout) -> Iterator[Violation]:
    if ue.section.multi_trp == "fdm-b" and len(ue.cdm_groups) == 1 and ue.rank <= 2:
        where, blocks = f"{ue.name}.multi_trp", segment(layout.codewords[0].transport).blocks
        if blocks > 3 - ue.rank:
            problem = (
                f"FDM scheme B allows {3 - ue.rank} code blocks at rank {ue.rank}, but the block needs "
                f"{blocks}"
            )
            yield Violation(where, problem, "TS 38.214 5.1.2.3", "Use a lower mcs, or fewer PRBs")


def odd_run(ue: UePlan) -> range | None:
    """Return a run of CRBs that leaves half of an eType1 cover code, in a downlink that has one."""
    if ue.uplink or ue.pattern.name != "etype1":
        return None
    first_crb, prbs = ue.experiment.carrier.first_crb, ue.experiment.prbs_of(ue.index)
    shares = (
        trp_prbs(prbs, ue.precoding.prg_size, first_crb) if ue.section.multi_trp.startswith("fdm") else [prbs]
    )
    runs = (run for share in shares for run in prb_runs([first_crb + prb for prb in share]))
    return next((run for run in runs if run.start % 2 or len(run) % 2), None)


def orphan_res(ue: UePlan) -> Iterator[Violation]:
    if not ue.dmrs.unrestricted_scheduling and (run := odd_run(ue)):
        capability = {"fdm-a": "SchemeA", "fdm-b": "SchemeB"}.get(
            ue.section.multi_trp, "WithoutSchedulingRestriction"
        )
        yield Violation(
            f"{ue.name}.prbs",
            f"CRBs {run.start} to {run[-1]} leave orphan REs: eType1 needs an even number of PRBs from an "
            "even CRB" + " for each TRP" * ue.section.multi_trp.startswith("fdm"),
            "TS 38.214 5.1.6.2",
            "Allocate so, or set dmrs.unrestricted_scheduling = true for a UE with "
            f"pdsch-Reception{capability}",
        )


def fd_occ_switch(ue: UePlan) -> Iterator[Violation]:
    if ue.dmrs.fd_occ_disabled and (ue.uplink or ue.pattern.is_enhanced or ue.pattern.is_custom):
        key = ue.dmrs_key("fd_occ_disabled")
        yield Violation(
            key, "only a downlink with type 1 or 2 DMRS has it", "TS 38.214 5.1.6.2", "Remove the key"
        )


def defaults_before_rrc(ue: UePlan) -> Iterator[Violation]:
    dmrs = ue.dmrs
    if not dmrs.before_rrc:
        return
    additional = 1 if ue.section.frequency_hopping == "intra-slot" else 2
    for key, used, default in (
        ("type", ue.pattern.name, "type1"),
        ("length", ue.ports.length, 1),
        (
            "additional_position",
            additional if dmrs.additional_position is None else dmrs.additional_position,
            additional,
        ),
        (
            "cdm_groups_without_data",
            ue.ports.cdm_groups_without_data,
            fallback_cdm_groups(ue.experiment, ue.index),
        ),
        ("n_scid", ue.ports.n_scid, 0),
        ("ports", format_ports(ue.ports.ports), "0"),
    ):
        if used != default:
            yield Violation(
                ports_key(ue) if key == "ports" else ue.dmrs_key(key),
                f"is {used}, but before RRC configuration it is {default}",
                dmrs_clause(ue),
                "Remove the key, or dmrs.before_rrc",
            )


def pi2bpsk_needs_the_dft(ue: UePlan) -> Iterator[Violation]:
    if ue.section.pi2bpsk and not ue.transform_precoding:
        problem = "pi/2-BPSK is only sent with transform precoding"
        yield Violation(f"{ue.name}.pi2bpsk", problem, "TS 38.211 6.3.1.2", "Set transform_precoding = true")


RULES = (
    time_allocation,
    extended_prefix,
    dmrs_positions,
    ports_lie_in_free_groups,
    time_cover_excludes_ptrs,
    ptrs_density,
    second_ptrs_port,
    precoder_suits_the_ue,
    two_trps,
    orphan_res,
    fd_occ_switch,
    defaults_before_rrc,
    pi2bpsk_needs_the_dft,
)
