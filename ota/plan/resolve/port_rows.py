"""The antenna-port table that a UE is configured with, and the row that its field selects."""

from dataclasses import replace
from functools import lru_cache

from ota.errors import InputError
from ota.experiment.dmrs import CustomDmrsSection
from ota.experiment.precoding import parse_weight
from ota.experiment.problems import nearest, shown
from ota.experiment.schema import Experiment
from ota.nr.dmrs import DmrsPattern, custom_pattern, standard_pattern
from ota.nr.port_tables import (
    MAX_LAYERS,
    TABLE_SETS,
    Kind,
    Row,
    Table,
    codewords_of,
    find_table,
    format_ports,
    table_set,
)
from ota.plan.resolve.port_csv import parse_tables

_parse_once = lru_cache(maxsize=4)(parse_tables)


def key_of(experiment: Experiment, ue: int, dmrs_key: str) -> str:
    """Return where a UE's DMRS key is set: in its own [ue.dmrs], or in [dmrs]."""
    shared = getattr(experiment.ue[ue].dmrs, dmrs_key) is None
    return f"dmrs.{dmrs_key}" if shared else f"ue.{ue}.dmrs.{dmrs_key}"


def pattern_of(experiment: Experiment, ue: int) -> DmrsPattern:
    """Return a UE's DMRS design. [ue.dmrs] comes before [dmrs], and within each `custom` before `type`."""
    own, shared = vars(experiment.ue[ue].dmrs), experiment.dmrs
    custom = own["custom"] or (None if own["type"] else shared.custom)
    return _custom(custom) if custom else standard_pattern(experiment.link, own["type"] or shared.type)


@lru_cache(maxsize=16)
def _custom(section: CustomDmrsSection) -> DmrsPattern:
    frequency, time = (
        [[w / abs(w) for w in map(parse_weight, row)] for row in rows or [(1,)] * len(section.offsets)]
        for rows in (section.frequency_codes, section.time_codes)
    )
    return custom_pattern(section.period, section.offsets, frequency, time)


def named_tables(name: str, where: str) -> tuple[Table, ...]:
    """Return a shipped table set, whatever the case of its name."""
    known = name.strip().lower().replace("_", "-")
    if known not in TABLE_SETS:
        near = nearest(name, TABLE_SETS)
        hint = (
            f"Did you mean {near}?" if near else f"Use {', '.join(TABLE_SETS)}, or a file that ends in .csv."
        )
        raise InputError(f"{where}: no table set is called {shown(name)}.\n{hint}")
    return table_set(known)


def tables_of(experiment: Experiment, ue: int) -> tuple[Table, ...]:
    dmrs = experiment.dmrs_of(ue)
    if dmrs.port_tables not in experiment.files:
        return named_tables(dmrs.port_tables, key_of(experiment, ue, "port_tables"))
    tables = _parse_once(experiment.files[dmrs.port_tables], dmrs.port_tables)
    if any(table.dmrs_type == dmrs.type for table in tables):
        return tables
    # A file may say only "1" or "2", and an enhanced type has all the ports of its legacy one.
    return tuple(
        replace(table, dmrs_type=dmrs.type) for table in tables if table.pattern.enhanced_type == dmrs.type
    )


def table_of(experiment: Experiment, ue: int, rank: int, max_length: int) -> Table | None:
    """Return the table for a rank, cut down to the UE's subset and renumbered if it has one."""
    dmrs = experiment.dmrs_of(ue)
    table = find_table(
        tables_of(experiment, ue),
        experiment.link,
        pattern_of(experiment, ue).name,
        max_length,
        rank,
        _kind(experiment, ue),
    )
    if table is None or dmrs.port_subset is None:
        return table
    by_value = {row.value: row for row in table.rows}
    rows = [replace(by_value[v], value=i) for i, v in enumerate(dmrs.port_subset) if v in by_value]
    bits = (len(dmrs.port_subset) - 1).bit_length()
    return replace(table, name=f"{table.name} subset", bits=bits, rows=tuple(rows))


def check_tables(experiment: Experiment, ue: int, rank: int, max_length: int) -> None:
    """Refuse a table set or subset that has nothing to do with the UE's configuration."""
    dmrs, link, kind = experiment.dmrs_of(ue), experiment.link, _kind(experiment, ue)
    if pattern_of(experiment, ue).is_custom:
        for key, given in (
            (f"ue.{ue}.dci_value", experiment.ue[ue].dci_value is not None),
            (key_of(experiment, ue, "port_tables"), dmrs.port_tables != "standard"),
            (key_of(experiment, ue, "port_subset"), dmrs.port_subset),
        ):
            if given:
                raise InputError(
                    f"{key}: a custom DMRS has no antenna-port table.\nRemove the key; give ports or a rank."
                )
    tables = tables_of(experiment, ue)
    ranks = range(1, MAX_LAYERS + 1) if link == "downlink" else [rank]
    if tables is not table_set("standard") and not any(
        find_table(tables, link, dmrs.type, max_length, layers, kind) for layers in range(1, MAX_LAYERS + 1)
    ):
        offered = sorted({f"{table.link} {table.dmrs_type}" for table in tables})
        raise InputError(
            f"{key_of(experiment, ue, 'port_tables')}: {shown(dmrs.port_tables)} has no {link} table for "
            f"{dmrs.type} with maxLength "
            f"{max_length}{' and transform precoding' * (kind in ('dft-s', 'pi2bpsk'))}."
            f"\nUse the standard's tables, or what this set has: {', '.join(offered) or 'another DMRS type'}."
        )
    if dmrs.port_subset is not None:
        found = [find_table(tables, link, dmrs.type, max_length, layers, kind) for layers in ranks]
        values = {row.value for table in found if table for row in table.rows}
        if set(dmrs.port_subset) - values or len(set(dmrs.port_subset)) < len(dmrs.port_subset):
            raise InputError(
                f"{key_of(experiment, ue, 'port_subset')}: a value is repeated, or is not in the table.\n"
                f"Choose among {format_ports(sorted(values)) or 'the values of another rank'}, each once."
            )


def signalled_row(experiment: Experiment, ue: int, rank: int | None) -> tuple[Table, Row]:
    """Read `dci_value`. In the uplink the rank picks the table; in the downlink the row sets the rank."""
    section, dmrs = experiment.ue[ue], experiment.dmrs_of(ue)
    where, max_length = f"ue.{ue}.dci_value", dmrs.max_length or dmrs.length or 1
    if dmrs.before_rrc:
        raise InputError(
            f"{where}: fallback DCI has no antenna-ports field (TS 38.212 7.3.1.1.1, 7.3.1.2.1).\n"
            "Remove dci_value, or dmrs.before_rrc."
        )
    if rank or experiment.link == "uplink":
        ranks = [rank or 1]
    elif section.codewords or len(enabled_blocks(experiment, ue)) == 2:
        ranks = [1 if section.codewords == 1 else MAX_LAYERS]
    else:
        ranks = [1, MAX_LAYERS]
    check_tables(experiment, ue, ranks[0], max_length)
    tables = [table for layers in ranks if (table := table_of(experiment, ue, layers, max_length))]
    for table in tables:
        for row in table.rows:
            if row.value == section.dci_value:
                return table, row
    if not tables:
        size = f"rank {ranks[0]}" if experiment.link == "uplink" else f"{codewords_of(ranks[0])} codewords"
        raise InputError(
            f"{where}: no {experiment.link} table has {size} for {dmrs.type} with maxLength {max_length} "
            "(TS 38.212 7.3.1).\nUse a lower rank, dmrs.max_length = 2, or an enhanced DMRS type."
        )
    values = format_ports(row.value for row in tables[0].rows) or "none"
    raise InputError(
        f"{where}: {section.dci_value} is reserved in Table {tables[0].title} of TS 38.212.\n"
        f"Its values are {values}; `ota ports` lists them. rank, multi_trp and dmrs.max_length pick the "
        "table."
    )


def enabled_blocks(experiment: Experiment, ue: int) -> tuple[int, ...]:
    """Return which of two listed transport blocks MCS 26 with RV 1 leaves on; none if just one is listed."""
    mcs, rv = per_block(experiment.ue[ue].mcs), per_block(experiment.ue[ue].rv)
    if len(mcs) == len(rv) == 1:
        return ()
    return tuple(block for block in (0, 1) if (mcs[block % len(mcs)], rv[block % len(rv)]) != (26, 1))


def per_block(value: int | tuple[int, ...] | str) -> tuple[int, ...]:
    assert not isinstance(value, str)
    return (value,) if isinstance(value, int) else value


def _kind(experiment: Experiment, ue: int) -> Kind:
    section = experiment.ue[ue]
    if experiment.link == "downlink":
        return "plain" if section.multi_trp == "none" else "two-trps"
    if section.transform_precoding:
        highest_pi2bpsk_mcs = {"qam64": 1, "qam64lowse": 5}.get(section.mcs_table, -1)
        is_pi2bpsk = section.pi2bpsk and per_block(section.mcs)[0] <= highest_pi2bpsk_mcs
        return "pi2bpsk" if is_pi2bpsk and experiment.dmrs_of(ue).low_papr_r16 else "dft-s"
    return "two-panels" if section.multi_trp == "sdm" else "plain"
