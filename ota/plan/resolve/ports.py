"""Each UE's DMRS ports and codewords: from a list, from a DCI value, or assigned."""

from collections.abc import Sequence
from dataclasses import dataclass

from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.nr.dmrs import standard_pattern
from ota.nr.port_tables import (
    MAX_LAYERS,
    Row,
    Table,
    codewords_of,
    format_ports,
    row_fault,
)
from ota.plan.resolve.port_rows import (
    check_tables,
    enabled_blocks,
    key_of,
    pattern_of,
    per_block,
    signalled_row,
    table_of,
)
from ota.plan.resolve.scheduling import Request, assign_ports
from ota.plan.resolve.uplink_precoding import antenna_groups

_WIDEST = "etype2"


@dataclass(frozen=True)
class Ports:
    """What the antenna-ports field and the transport block fields tell a UE."""

    ports: tuple[int, ...]
    """DMRS ports in layer order, counted from 0."""
    cdm_groups_without_data: int
    length: int
    n_scid: int
    shared_cdm_groups: tuple[int, ...] | None
    """Groups in which signalling says another UE may be; None when it does not say."""
    blocks: tuple[int, ...]
    """For each codeword, its transport block: 0 for TB1 and 1 for TB2."""
    mcs: tuple[int, ...]
    rv: tuple[int, ...]
    table: Table | None
    row: Row | None
    """The row of `table` that signals these ports; None if there is none."""

    @property
    def layer_codewords(self) -> tuple[int, ...]:
        """TS 38.211 Table 7.3.1.3-1."""
        rank = len(self.ports)
        return tuple(int(len(self.blocks) == 2 and layer >= rank // 2) for layer in range(rank))


@dataclass(frozen=True)
class _Given:
    """What a UE's own keys fix."""

    rank: int
    ports: tuple[int, ...] | None
    length: int | None
    cdm_groups: int | None
    signalled: tuple[Table, Row] | None = None


def resolve_ports(experiment: Experiment) -> list[Ports]:
    """Return each UE's ports. What it leaves open is chosen to suit the UEs that share its resources."""
    ues = range(len(experiment.ue))
    given = [_given(experiment, ue) for ue in ues]
    neighbours = _neighbours(experiment)
    lists, lengths = _assign(experiment, given, neighbours)
    patterns = [pattern_of(experiment, ue) for ue in ues]
    used, resolved = [patterns[ue].groups_of(lists[ue]) for ue in ues], []
    for ue in ues:
        others, most = set().union(*(used[other] for other in neighbours[ue])), patterns[ue].cdm_groups
        groups = given[ue].cdm_groups or min(max(2, 1 + max(others | used[ue])), most)
        if given[ue].cdm_groups is None and _fills_double_dmrs(experiment, lengths[ue], neighbours[ue]):
            groups = most
        resolved.append(_ports(experiment, ue, given[ue], lists[ue], lengths[ue], groups, others))
    return resolved


def _fills_double_dmrs(experiment: Experiment, length: int, neighbours: frozenset[int]) -> bool:
    return "no-data-in-double-dmrs" in experiment.scheduling.rules and length == 2 and not neighbours


def _neighbours(experiment: Experiment) -> list[frozenset[int]]:
    """Return for each UE those that may share its resources; one that hops may be on any PRB."""
    ues = range(len(experiment.ue))
    symbols = [set(experiment.symbols_of(ue)) for ue in ues]
    everywhere = range(experiment.carrier.prbs)
    prbs = [
        set(experiment.prbs_of(ue) if experiment.ue[ue].frequency_hopping == "none" else everywhere)
        for ue in ues
    ]
    return [
        frozenset(b for b in ues if a != b and symbols[a] & symbols[b] and prbs[a] & prbs[b]) for a in ues
    ]


def _given(experiment: Experiment, ue: int) -> _Given:
    section, dmrs, pattern = experiment.ue[ue], experiment.dmrs_of(ue), pattern_of(experiment, ue)
    ports = section.ports and tuple(port % 1000 for port in section.ports)
    if ports and section.rank not in (None, len(ports)):
        raise InputError(
            f"ue.{ue}.rank: {len(ports)} ports are listed, not {section.rank}.\nGive one of the two."
        )
    assert section.rank != "auto"
    rank = len(ports) if ports else section.rank or _rank_of_precoder(experiment, ue)
    if section.dci_value is not None:
        table, row = signalled_row(experiment, ue, rank)
        _check_agreement(experiment, ue, table, row, ports)
        _check_ports(experiment, ue, row.ports, row.front_load_symbols)
        return _Given(
            len(row.ports), row.ports, row.front_load_symbols, row.cdm_groups_without_data, (table, row)
        )

    length = dmrs.length or (1 if dmrs.max_length == 1 else None)
    groups: int | None = dmrs.cdm_groups_without_data
    if groups and groups > pattern.cdm_groups:
        count = {2: "two", 3: "three"}.get(pattern.cdm_groups, pattern.cdm_groups)
        raise InputError(
            f"{key_of(experiment, ue, 'cdm_groups_without_data')}: {pattern.name} has {count} CDM groups, "
            f"not {groups}{' (TS 38.211 6.4.1.1.3)' * (not pattern.is_custom)}.\n"
            f"Use at most {pattern.cdm_groups}, or a DMRS with more groups."
        )
    if dmrs.before_rrc:
        ports = ports or ((0,) if rank in (None, 1) else None)
        groups = groups or fallback_cdm_groups(experiment, ue)
    if ports:
        _check_ports(experiment, ue, ports, length or 2)
    return _Given(rank or 1, ports, length, groups)


def fallback_cdm_groups(experiment: Experiment, ue: int) -> int:
    """Return the CDM groups without data before RRC configuration (TS 38.214 5.1.6.2, 6.2.2)."""
    return 1 if len(experiment.symbols_of(ue)) <= 2 and not experiment.ue[ue].transform_precoding else 2


def _rank_of_precoder(experiment: Experiment, ue: int) -> int | None:
    section = experiment.ue[ue].precoding
    if section is None:
        return None
    matrix = section.matrix or (section.matrices and section.matrices[0])
    rank = len(matrix[0]) if matrix else len(section.srs_resources or ()) or sum(section.trp_layers or ())
    return rank if 1 <= rank <= MAX_LAYERS else None


def _check_agreement(
    experiment: Experiment, ue: int, table: Table, row: Row, ports: tuple[int, ...] | None
) -> None:
    dmrs = experiment.dmrs_of(ue)
    for key, written, signalled in (
        (f"ue.{ue}.ports", ports and format_ports(ports), format_ports(row.ports)),
        (f"ue.{ue}.rank", experiment.ue[ue].rank, len(row.ports)),
        (key_of(experiment, ue, "length"), dmrs.length, row.front_load_symbols),
        (
            key_of(experiment, ue, "cdm_groups_without_data"),
            dmrs.cdm_groups_without_data,
            row.cdm_groups_without_data,
        ),
        (key_of(experiment, ue, "n_scid"), dmrs.n_scid, row.n_scid),
    ):
        if None not in (written, signalled) and written != signalled:
            raise InputError(
                f"{key}: is {written}, but value {row.value} of Table {table.name} makes it {signalled}.\n"
                "Remove the key and let dci_value set it; dmrs.max_length picks the table."
            )
    if row.cdm_groups_without_data > table.pattern.cdm_groups:
        raise InputError(f"ue.{ue}.dci_value: {row_fault(table, row)}.\nMend that row of {table.name}.")


def _check_ports(experiment: Experiment, ue: int, ports: tuple[int, ...], length: int) -> None:
    where = f"ue.{ue}.{'ports' if experiment.ue[ue].dci_value is None else 'dci_value'}"
    pattern, uplink = pattern_of(experiment, ue), experiment.link == "uplink"
    clause = "TS 38.211 Table " + ("6.4.1.1.3-5" if uplink else "7.4.1.1.2-5")
    clause = key_of(experiment, ue, "custom") if pattern.is_custom else clause
    if len(ports) > MAX_LAYERS:
        raise InputError(
            f"{where}: a UE has at most {MAX_LAYERS} layers, not {len(ports)} (TS 38.211 Table 7.3.1.3-1).\n"
            "Spread the ports over several [[ue]] sections."
        )
    for port in ports:
        if ports.count(port) > 1:
            raise InputError(
                f"{where}: port {port} is listed twice, but each layer has its own (TS 38.211 "
                f"{'6.4.1.1.3' if uplink else '7.3.1.4'}).\nList each port once."
            )
        if port not in pattern.ports():
            wider = next(
                (
                    n
                    for n in (pattern.enhanced_type, _WIDEST)
                    if n and not pattern.is_custom and port in standard_pattern("uplink", n).ports()
                ),
                None,
            )
            raise InputError(
                f"{where}: DMRS {pattern.name} has no port {port} ({clause}).\n"
                f"Use ports {format_ports(pattern.ports(length))}"
                + (f', or dmrs.type = "{wider}".' if wider else ".")
            )
        if port not in pattern.ports(length):
            raise InputError(
                f"{where}: port {port} of {pattern.name} uses the time cover code, so it needs two "
                f"front-loaded symbols ({clause}).\n"
                f"Use dmrs.length = 2, or ports {format_ports(pattern.ports(1))}."
            )


def _assign(
    experiment: Experiment, given: Sequence[_Given], neighbours: Sequence[frozenset[int]]
) -> tuple[list[tuple[int, ...]], list[int]]:
    """Return each UE's ports and front-loaded symbols, with as few symbols as will do."""
    ues, scheduling = range(len(given)), experiment.scheduling
    needed = [
        own.length or 1 + any(pattern_of(experiment, ue).uses_time_cover(port) for port in own.ports or ())
        for ue, own in enumerate(given)
    ]
    shortest = [given[ue].length or max(needed[other] for other in {ue, *neighbours[ue]}) for ue in ues]
    if all(own.ports for own in given):
        return [own.ports or () for own in given], shortest
    for lengths in (shortest, [own.length or 2 for own in given]):
        requests = [_request(experiment, ue, given[ue], lengths[ue], neighbours[ue]) for ue in ues]
        if lists := assign_ports(
            requests, scheduling.assign, experiment.link == "downlink", scheduling.rules
        ):
            return lists, lengths
    ue = next(ue for ue in ues if not given[ue].ports)
    layers = sum(given[other].rank for other in {ue, *neighbours[ue]})
    raise InputError(
        f"ue.{ue}.rank: no ports of {pattern_of(experiment, ue).name} suit {layers} layers on the same "
        "resources with these keys (TS 38.211 6.4.1.1.3, TS 38.214 5.1.6.2).\n"
        "Use fewer layers, an enhanced DMRS type, more front-loaded symbols or CDM groups, or no PTRS; "
        "or list the ports."
    )


def _request(
    experiment: Experiment, ue: int, given: _Given, length: int, neighbours: frozenset[int]
) -> Request:
    section, dmrs = experiment.ue[ue], experiment.dmrs_of(ue)
    pattern = pattern_of(experiment, ue)
    groups = given.cdm_groups or pattern.cdm_groups
    table = None if given.ports else table_of(experiment, ue, given.rank, dmrs.max_length or length)
    rows = [
        row
        for row in (table.rows if table else ())
        if (len(row.ports), row.front_load_symbols) == (given.rank, length)
        and given.cdm_groups in (None, row.cdm_groups_without_data)
        and table is not None
        and row_fault(table, row) is None
    ]
    two_trps = experiment.link == "downlink" and section.multi_trp != "none"
    return Request(
        pattern,
        length,
        groups,
        given.rank,
        tuple(rows),
        neighbours,
        fixed=given.ports,
        has_ptrs=section.ptrs is not None,
        two_groups=section.multi_trp == "sdm" if two_trps else None,
        antenna_groups=antenna_groups(experiment, ue, given.rank),
    )


def _ports(
    experiment: Experiment,
    ue: int,
    given: _Given,
    ports: tuple[int, ...],
    length: int,
    groups: int,
    others: set[int],
) -> Ports:
    section, dmrs = experiment.ue[ue], experiment.dmrs_of(ue)
    table, row = given.signalled or _find_row(experiment, ue, Row(0, groups, ports, length), given, others)
    n_scid = row.n_scid if row and row.n_scid is not None else dmrs.n_scid or 0
    shared = row.open_groups if row else None
    if experiment.link == "downlink" and (
        dmrs.before_rrc or (shared is None and codewords_of(len(ports)) == 2)
    ):
        shared = ()
    blocks, mcs, rv = _blocks(experiment, ue, len(ports)), per_block(section.mcs), per_block(section.rv)
    return Ports(
        ports,
        row.cdm_groups_without_data if row else groups,
        length,
        n_scid,
        shared,
        blocks,
        tuple(mcs[block % len(mcs)] for block in blocks),
        tuple(rv[block % len(rv)] for block in blocks),
        table,
        row,
    )


def _find_row(
    experiment: Experiment, ue: int, wanted: Row, given: _Given, others: set[int]
) -> tuple[Table | None, Row | None]:
    """Return the row that signals a list of ports: of several, the one that best describes the other UEs."""
    dmrs = experiment.dmrs_of(ue)
    max_length = dmrs.max_length or wanted.front_load_symbols
    check_tables(experiment, ue, given.rank, max_length)
    table = None if dmrs.before_rrc else table_of(experiment, ue, given.rank, max_length)
    rows = [
        row
        for row in (table.rows if table else ())
        if (row.ports, row.front_load_symbols) == (wanted.ports, wanted.front_load_symbols)
        and row.n_scid in (None, dmrs.n_scid or 0)
        and wanted.cdm_groups_without_data
        <= row.cdm_groups_without_data
        <= (given.cdm_groups or pattern_of(experiment, ue).cdm_groups)
    ]

    def misfit(row: Row) -> tuple[bool, int, int]:
        open_groups = range(3) if row.open_groups is None else row.open_groups
        return not others.issubset(open_groups), row.cdm_groups_without_data, len(open_groups)

    return table, min(rows, key=misfit, default=None)


def _blocks(experiment: Experiment, ue: int, rank: int) -> tuple[int, ...]:
    """Map transport blocks to codewords (TS 38.214 5.1.3.2, 6.1.4.2)."""
    section, codewords = experiment.ue[ue], codewords_of(rank)
    clause = "TS 38.214 " + ("6.1.4.2" if experiment.link == "uplink" else "5.1.3.2")
    if section.codewords not in (None, codewords):
        raise InputError(
            f"ue.{ue}.codewords: rank {rank} has {codewords}, not {section.codewords} (TS 38.211 Table "
            "7.3.1.3-1).\nRemove the key, or change the rank."
        )
    mcs, rv = per_block(section.mcs), per_block(section.rv)
    if len(mcs) == len(rv) == 1 and (codewords == 1 or (mcs, rv) != ((26,), (1,))):
        return tuple(range(codewords))
    blocks = enabled_blocks(experiment, ue)
    if len(blocks) > codewords:
        raise InputError(
            f"ue.{ue}.{'mcs' if len(mcs) == 2 else 'rv'}: two values are given, but rank {rank} has one "
            "codeword (TS 38.211 Table 7.3.1.3-1).\nGive one value, or five layers or more."
        )
    if len(blocks) < codewords:
        raise InputError(
            f"ue.{ue}.mcs: MCS 26 with RV 1 switches a transport block off, but rank {rank} needs "
            f"{codewords} ({clause}).\nUse another rv{', or at most four layers' * len(blocks)}."
        )
    return blocks
