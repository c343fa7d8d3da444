"""A user's antenna-port tables, from CSV."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np

from ota.experiment.problems import fold, nearest, raise_problems, shown
from ota.experiment.quantities import parse_integers, parse_number
from ota.experiment.text import parse_csv
from ota.nr.dmrs import DmrsPattern, DmrsType, Link, standard_pattern
from ota.nr.port_tables import MAX_LAYERS, Row, Table, codewords_of

_REQUIRED = ("dmrs_type", "ports")
_OPTIONAL = (
    *("value", "index", "link", "max_length", "rank", "codewords", "front_load_symbols", "n_scid"),
    *("cdm_groups_without_data", "co_scheduled_per_cdm_group", "other_ports_in_own_groups", "assumption"),
    *("data_to_dmrs_epre_db", "note"),
)
LINKS: dict[str, Link] = {
    **dict.fromkeys(("uplink", "ul", "pusch"), "uplink"),
    **dict.fromkeys(("downlink", "dl", "pdsch"), "downlink"),
}
MAX_VALUE = 1023
_MISSPELT = 0.75
"""How like a known column's name another must be to be refused as a slip."""
Use = tuple[Link, DmrsType, int, int | None, int]


def parse_tables(text: str, where: str) -> tuple[Table, ...]:
    """Return the tables in a CSV file. A row with no link or maxLength goes into every table that it fits."""
    rows: dict[Use, list[Row]] = defaultdict(list)
    problems = []
    for line in parse_csv(text, where, _REQUIRED, [*_OPTIONAL, *_foreign_columns(text, where)]):
        try:
            for use, row in _parse_line(line.cells):
                rows[use].append(row)
        except ValueError as error:
            problems.append(f"line {line.line}: {error}")
    raise_problems(where, problems)

    enhanced = {
        pattern.name: pattern.enhanced_type
        for use, listed in rows.items()
        for pattern in [standard_pattern(*use[:2])]
        if any(port >= len(pattern.codes) for row in listed for port in row.ports)
    }
    tables: dict[Use, list[Row]] = defaultdict(list)
    for (link, dmrs_type, *rest), listed in rows.items():
        tables[cast(Use, (link, enhanced.get(dmrs_type, dmrs_type), *rest))] += listed

    def bits(use: Use) -> int:
        return max(
            row.value for other in tables if other[:3] == use[:3] for row in tables[other]
        ).bit_length()

    return tuple(
        Table(where, *use, bits(use), "plain", tuple(sorted(tables[use], key=lambda row: row.value)))
        for use in sorted(tables)
    )


def column_notes(text: str, where: str) -> list[str]:
    return [
        f"{where}: column {shown(name)} is not one of a port table's, and is passed over."
        for name in _foreign_columns(text, where)
    ]


def _foreign_columns(text: str, where: str) -> list[str]:
    """A misspelt column is not among them, since to pass over it would change the rows."""
    header = parse_csv(text, where, _REQUIRED)[0].cells
    absent = [name for name in _OPTIONAL if name not in header and name != "note"]
    return [
        name for name in header if name not in _REQUIRED + _OPTIONAL and not nearest(name, absent, _MISSPELT)
    ]


def _parse_line(cells: Mapping[str, str]) -> Iterator[tuple[Use, Row]]:
    match = re.fullmatch(r"(e|enhanced)?(?:type)?([12])(?:\.0+)?", fold(cells["dmrs_type"]).replace("_", ""))
    if not match:
        raise ValueError(f"dmrs_type: {shown(cells['dmrs_type'])} is not type1, type2, etype1 or etype2.")
    dmrs_type = cast(DmrsType, "e" * bool(match[1]) + "type" + match[2])
    ports = tuple(port - 1000 if port >= 1000 else port for port in _integers(cells, "ports"))
    if not 1 <= len(ports) <= MAX_LAYERS:
        raise ValueError(f"ports: a row has 1 to {MAX_LAYERS} ports, not {len(ports)}.")
    value = _integer(cells, "value" if cells.get("value") else "index", 0, MAX_VALUE)
    if value is None:
        raise ValueError("value: is missing. Give each row the value of the antenna-ports field.")
    length = _integer(cells, "front_load_symbols", 1, 2) or 1
    pattern = standard_pattern("downlink", dmrs_type)
    row = _with_sharing(cells, pattern, Row(value, 0, ports, length, _integer(cells, "n_scid", 0, 1)))

    for column, expected in (("rank", len(ports)), ("codewords", codewords_of(len(ports)))):
        if _integer(cells, column, 1, MAX_LAYERS) not in (None, expected):
            raise ValueError(f"{column}: {len(ports)} ports make it {expected}, not {cells[column]}.")
    if cells.get("link") and fold(cells["link"]) not in LINKS:
        raise ValueError(f"link: {shown(cells['link'])} is not uplink or downlink.")
    links: list[Link] = ["downlink"] if row.open_groups is not None else ["uplink", "downlink"]
    max_length = _integer(cells, "max_length", 1, 2)
    for link, longest in product(
        [LINKS[fold(cells["link"])]] if cells.get("link") else links,
        [max_length] if max_length else range(length, 3),
    ):
        yield (
            (link, dmrs_type, longest, len(ports) if link == "uplink" else None, codewords_of(len(ports))),
            row,
        )


def _with_sharing(cells: Mapping[str, str], pattern: DmrsPattern, row: Row) -> Row:
    """Fill in the CDM groups that carry no data, and those open to other UEs."""
    # Ports that the type lacks are reported later, or make it the enhanced type.
    own = pattern.groups_of(port % len(pattern.codes) for port in row.ports)
    listed = _integers(cells, "cdm_groups_without_data")
    open_groups = None
    if flags := _integers(cells, "co_scheduled_per_cdm_group"):
        if len(flags) != pattern.cdm_groups or set(flags) - {0, 1}:
            raise ValueError("co_scheduled_per_cdm_group: give a 0 or a 1 for each CDM group.")
        open_groups = tuple(group for group, flag in enumerate(flags) if flag)
        listed = listed or [len(own.union(open_groups))]
    if listed and listed == list(range(len(listed))):
        listed = [len(listed)]
    if len(listed) != 1:
        raise ValueError('cdm_groups_without_data: give their number, or list them from 0, like "0 1".')
    groups = listed[0]
    if not 1 <= groups <= 3:
        raise ValueError(f"cdm_groups_without_data: {shown(groups)} is not from 1 to 3.")

    assumption, others = fold(cells.get("assumption", "")), fold(cells.get("other_ports_in_own_groups", ""))
    if assumption not in ("", "su", "mu"):
        raise ValueError(f"assumption: {shown(assumption)} is not SU or MU.")
    if others not in ("", "all", "none", "n/a"):
        raise ValueError(f"other_ports_in_own_groups: {shown(others)} is not all, none or n/a.")
    if assumption == "su":
        open_groups = ()
    elif open_groups is None and (assumption or others):
        open_groups = tuple(group for group in range(groups) if group not in own or others in ("", "all"))

    if ratio := cells.get("data_to_dmrs_epre_db"):
        expected = 0 - 10 * np.log10(groups)
        if not abs(parse_number(ratio, "data_to_dmrs_epre_db") - expected) < 0.05:
            raise ValueError(
                f"data_to_dmrs_epre_db: {groups} CDM groups without data make it {expected:.2f}, "
                f"not {shown(ratio)} (TS 38.214 Table 4.1-1)."
            )
    return replace(row, cdm_groups_without_data=groups, open_groups=open_groups)


def _integers(cells: Mapping[str, str], column: str) -> list[int]:
    try:
        numbers = parse_integers(cells[column]) if cells.get(column) else []
    except ValueError:
        numbers = [-1]
    if any(number < 0 for number in numbers):
        raise ValueError(f'{column}: {shown(cells[column])} is not whole numbers, like "0 1 4" or "0-3".')
    return numbers


def _integer(cells: Mapping[str, str], column: str, lowest: int, highest: int) -> int | None:
    if not cells.get(column):
        return None
    try:
        number = parse_number(cells[column])
    except ValueError:
        number = -1
    if not lowest <= number <= highest or number != int(number):
        raise ValueError(
            f"{column}: {shown(cells[column])} is not a whole number from {lowest} to {highest}."
        )
    return int(number)
