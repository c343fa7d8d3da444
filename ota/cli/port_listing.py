"""What `ota ports` prints."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, Self

from ota.cli.common import print_json, print_notes
from ota.cli.tables import print_table, say
from ota.errors import InputError
from ota.experiment.problems import fold, shown
from ota.experiment.quantities import parse_integers
from ota.experiment.text import read_text
from ota.nr.port_differences import differences
from ota.nr.port_tables import Row, Table, find_defects, format_ports, table_set
from ota.plan.resolve.port_csv import LINKS, column_notes, parse_tables
from ota.plan.resolve.port_rows import named_tables

_TYPES = {name: name for name in ("type1", "type2", "etype1", "etype2")} | {"1": "type1", "2": "type2"}
_CHANGES = {"moved": "moved", "reordered": "reordered", "only_first": "added", "only_second": "dropped"}


@dataclass(frozen=True)
class Filters:
    link: str | None = None
    dmrs_type: str | None = None
    max_length: int | None = None
    rank: int | None = None
    codewords: int | None = None
    table: str | None = None
    value: int | None = None
    ports: frozenset[int] | None = None
    cdm_groups: int | None = None
    length: int | None = None

    @classmethod
    def parse(cls, link: str | None, dmrs_type: str | None, *rest: Any) -> Self:
        """Take the options in the order of the fields, with the ports as text."""
        given = cls(_choice("--link", link, LINKS), _choice("--type", dmrs_type, _TYPES), *rest)
        for option, number, highest in (
            ("--max-length", given.max_length, 2),
            ("--rank", given.rank, 8),
            ("--codewords", given.codewords, 2),
            ("--cdm-groups", given.cdm_groups, 3),
            ("--length", given.length, 2),
        ):
            if number is not None and not 1 <= number <= highest:
                raise InputError(f"{option}: {shown(number)} is not from 1 to {highest}.")
        if given.ports is None:
            return given
        ports = [port - 1000 if port >= 1000 else port for port in _numbers("--ports", str(given.ports))]
        if not all(0 <= port < 24 for port in ports):
            raise InputError("--ports: DMRS ports are 0 to 23, or 1000 to 1023.")
        return replace(given, ports=frozenset(ports))

    def names(self, table: Table) -> bool:
        wanted = (self.table or table.name).strip().lower().removeprefix("table").strip()
        return table.name.lower() == wanted or table.name.lower().endswith(f"-{wanted}") or not self.table

    def passes(self, table: Table, row: Row) -> bool:
        return self.names(table) and all(
            wanted is None or wanted == found
            for wanted, found in (
                (self.link, table.link),
                (self.dmrs_type, table.dmrs_type),
                (self.max_length, table.max_length),
                (self.rank, len(row.ports)),
                (self.codewords, table.codewords),
                (self.value, row.value),
                (self.ports, frozenset(row.ports)),
                (self.cdm_groups, row.cdm_groups_without_data),
                (self.length, row.front_load_symbols),
            )
        )


def _choice(option: str, text: str | None, choices: Mapping[str, str]) -> str | None:
    if text is not None and fold(text).replace("_", "") not in choices:
        raise InputError(
            f"{option}: {shown(text)} is not one of {', '.join(dict.fromkeys(choices.values()))}."
        )
    return text and choices[fold(text).replace("_", "")]


def _numbers(option: str, text: str) -> list[int]:
    try:
        if numbers := parse_integers(text):
            return numbers
    except ValueError:
        pass
    raise InputError(f"{option}: {shown(text)} is not a list of whole numbers, like 0,1,4 or 0-3.")


def _is_file(name: str) -> bool:
    return name.lower().endswith(".csv")


def _load(name: str, option: str = "--tables") -> tuple[Table, ...]:
    if not _is_file(name):
        return named_tables(name, option)
    text, where = read_text(name), Path(name).name
    print_notes(column_notes(text, where))
    return parse_tables(text, where)


def _record(table: Table, row: Row, details: bool = True) -> dict[str, Any]:
    record = {
        "table": table.name,
        "codewords": table.codewords,
        "value": row.value,
        "cdm_groups_without_data": row.cdm_groups_without_data,
        "ports": row.ports,
        "front_load_symbols": row.front_load_symbols,
    }
    use = {
        "link": table.link,
        "dmrs_type": table.dmrs_type,
        "max_length": table.max_length,
        "kind": table.kind,
    }
    flags = {"bits": table.bits, "n_scid": row.n_scid, "groups_open_to_others": row.open_groups}
    return record | use | flags if details else record


def show_rows(name: str, filters: Filters, as_json: bool, details: bool) -> None:
    tables = _load(name)
    if not any(map(filters.names, tables)):
        raise InputError(
            f"--table: {name} has no table {shown(filters.table)}.\n`ota ports` lists the tables."
        )
    found = [(table, row) for table in tables for row in table.rows if filters.passes(table, row)]
    standard = tables is table_set("standard")
    if as_json:
        print_json([_record(table, row, details or not standard) for table, row in found])
    elif filters == Filters():
        print_table(
            ("Table", "Link", "DMRS", "maxLength", "Rank", "Codewords", "For", "Bits", "Rows"),
            (
                (
                    t.name,
                    t.link,
                    t.dmrs_type,
                    t.max_length,
                    t.rank,
                    t.codewords,
                    None if t.kind == "plain" else t.kind,
                    t.bits,
                    len(t.rows),
                )
                for t in tables
            ),
            left=("Table", "Link", "DMRS", "For"),
        )
        say(f"{len(found):,} rows. Any filter lists them, such as --table, --rank or --ports 0-3,8-11.")
    elif not found:
        say(
            "No row matches."
            + " An experiment may still list these ports, and gets a note." * bool(filters.ports)
        )
    else:
        for table, members in groupby(found, lambda pair: pair[0]):
            say(f"Table {table.title}, {table.bits} bits", "bold")
            print_table(
                ("Value", "CDM groups without data", "DMRS ports", "Symbols", "n_SCID", "Other UEs"),
                (
                    (
                        r.value,
                        r.cdm_groups_without_data,
                        format_ports(r.ports),
                        r.front_load_symbols,
                        r.n_scid,
                        _sharing(r),
                    )
                    for _, r in members
                ),
                left=("DMRS ports", "Other UEs"),
            )
    if not standard and (defects := [d for d in find_defects(tables) if filters.passes(d.table, d.row)]):
        print_notes([f"{len(defects)} of these rows are invalid or duplicates; --check lists them."])


def _sharing(row: Row) -> str | None:
    if row.open_groups is None:
        return None
    return f"in CDM group {format_ports(row.open_groups)}" if row.open_groups else "none"


def show_defects(name: str, filters: Filters, as_json: bool) -> None:
    defects = [defect for defect in find_defects(_load(name)) if filters.passes(defect.table, defect.row)]
    if as_json:
        print_json([_record(d.table, d.row) | {"defect": d.kind, "reason": d.reason} for d in defects])
        return
    for d in defects:
        say(f"{d.table.title}, value {d.row.value}, ports {format_ports(d.row.ports)}: {d.kind}: {d.reason}.")
    counts = Counter(defect.kind for defect in defects)
    say(f"Invalid rows: {counts['invalid']}. Duplicates: {counts['duplicate']}.", "bold")


def show_differences(name: str, other: str, filters: Filters, as_json: bool) -> None:
    """Show the changes from the second set to the first; against the standard, always from the standard."""
    new, old = _load(name), _load(other, "--diff")
    if new is table_set("standard"):
        name, other, new, old = other, name, old, new
    compared = list(differences(new, old))
    if not compared:
        raise InputError(
            f"--diff: {name} and {other} have no link and DMRS type in common.\n"
            "Compare each with the standard."
        )
    found = [(d, row) for d in compared if (row := d.first or d.second) and filters.passes(d.table, row)]
    counts = Counter(_CHANGES.get(d.change, d.change) for d, _ in found)
    totals = {change: counts[change] for change in ("same", *_CHANGES.values())}
    changed = [(d, row) for d, row in found if d.change != "same"]
    if as_json:
        rows = [
            _record(d.table, row)
            | {
                "change": _CHANGES[d.change],
                "value": d.first and d.first.value,
                "old_value": d.second and d.second.value,
            }
            for d, row in changed
        ]
        print_json({"tables": name, "against": other, "counts": totals, "rows": rows})
        return
    for title, members in groupby(
        changed, lambda pair: pair[0].table.title.partition(" (")[2].split(", two")[0].rstrip(")")
    ):
        say(title, "bold")
        print_table(
            (
                "Change",
                f"Value in {Path(other).name}",
                f"Value in {Path(name).name}",
                "CDM groups",
                "DMRS ports",
                "Symbols",
            ),
            (
                (
                    _CHANGES[d.change],
                    d.second and d.second.value,
                    d.first and d.first.value,
                    row.cdm_groups_without_data,
                    format_ports(row.ports),
                    row.front_load_symbols,
                )
                for d, row in members
            ),
            left=("Change", "DMRS ports"),
        )
    say(
        f"{name} against {other}: {', '.join(f'{count} {change}' for change, count in totals.items())}.",
        "bold",
    )


def show_assignment(name: str, filters: Filters, ranks: str, order: str, as_json: bool) -> None:
    from ota.experiment.loader import load_experiment
    from ota.plan.compile import compile_plan

    if (
        replace(filters, link=None, dmrs_type=None, max_length=None, cdm_groups=None, length=None)
        != Filters()
    ):
        raise InputError(
            "--assign: of the filters it takes --link, --type, --max-length, --length and --cdm-groups."
        )
    layers = _numbers("--assign", ranks)
    if len(layers) > 24 or not all(1 <= rank <= 8 for rank in layers):
        raise InputError("--assign: give up to 24 ranks, each from 1 to 8.")
    dmrs = {
        "type": filters.dmrs_type or "type1",
        "max_length": filters.max_length,
        "length": filters.length,
        "cdm_groups_without_data": filters.cdm_groups,
        "port_tables": name,
    }
    experiment = load_experiment(
        {
            "link": filters.link or "uplink",
            "scheduling": {
                "assign": _choice(
                    "--order", order, {"acrossgroups": "across-groups", "withingroup": "within-group"}
                )
            },
            "dmrs": {key: value for key, value in dmrs.items() if value is not None},
            "ue": [{"rank": rank} for rank in layers],
        }
    )
    records: list[dict[str, Any]] = [
        {
            "ue": ue.index,
            "ports": own.ports,
            "cdm_groups": sorted(ue.cdm_groups),
            "cdm_groups_without_data": own.cdm_groups_without_data,
            "front_load_symbols": own.length,
            "table": own.table and own.table.name,
            "value": own.row and own.row.value,
        }
        for ue in compile_plan(experiment).ues
        for own in [ue.ports]
    ]
    if as_json:
        print_json(records)
        return
    print_table(
        ("UE", "DMRS ports", "CDM groups", "Without data", "Symbols", "Table", "Value"),
        (
            [
                format_ports(value) if key in ("ports", "cdm_groups") else "none" if value is None else value
                for key, value in record.items()
            ]
            for record in records
        ),
        left=("DMRS ports", "Table"),
    )
