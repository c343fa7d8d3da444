"""The DCI antenna-port tables (TS 38.212 7.3.1.1.2, 7.3.1.2.2), and the sets proposed in their place.

In data/ports-*.txt a table starts with its name, link, DMRS type, maxLength, rank (uplink) or codewords
(downlink), field bits and kind. Its rows follow in the order of their values, each written
`[value=]groups:ports[*][@n_scid][/open]`: the CDM groups without data, the ports, a star for two front-loaded
symbols, and the CDM groups that are open to other UEs. `...` stands for the table without the final A.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any, Literal

from ota.nr.dmrs import DmrsPattern, DmrsType, Link, standard_pattern

Kind = Literal["plain", "dft-s", "pi2bpsk", "two-panels", "two-trps"]
TABLE_SETS = ("standard", "mirrored", "mu-flags", "su-mu-epre", "codeword-aligned")
MAX_CODEWORD_LAYERS = 4
MAX_LAYERS = 8
_ROW = re.compile(r"(?:(\d+)=)?(\d):([\d,]+)(\*)?(?:@(\d))?(?:/(\d*))?")


@dataclass(frozen=True)
class Row:
    value: int
    cdm_groups_without_data: int
    ports: tuple[int, ...]
    """DMRS ports in layer order, counted from 0."""
    front_load_symbols: int
    n_scid: int | None = None
    open_groups: tuple[int, ...] | None = None
    """The CDM groups in which another UE may be; None when the row does not say."""


@dataclass(frozen=True)
class Table:
    """An uplink table, which serves one rank, or the half of a downlink table for one or two codewords."""

    name: str
    link: Link
    dmrs_type: DmrsType
    max_length: int
    rank: int | None
    codewords: int
    bits: int
    kind: Kind
    rows: tuple[Row, ...]

    @property
    def use(self) -> tuple[Link, DmrsType, int, int | None, int, Kind]:
        """What selects this table within its set."""
        return self.link, self.dmrs_type, self.max_length, self.rank, self.codewords, self.kind

    @property
    def pattern(self) -> DmrsPattern:
        return standard_pattern(self.link, self.dmrs_type)

    @property
    def title(self) -> str:
        size = f"rank {self.rank}" if self.rank else f"{self.codewords} codeword{'s' * (self.codewords - 1)}"
        kind = "" if self.kind == "plain" else f", {self.kind}"
        return f"{self.name} ({self.link}, {self.dmrs_type}, maxLength {self.max_length}, {size}{kind})"


@dataclass(frozen=True)
class Defect:
    """What is wrong with a row. A duplicate can still be sent; an invalid row cannot."""

    table: Table
    row: Row
    kind: Literal["invalid", "duplicate"]
    reason: str


def codewords_of(rank: int) -> int:
    return 1 if rank <= MAX_CODEWORD_LAYERS else 2


def format_ports(ports: Iterable[int]) -> str:
    """Write ports as the standard does, in the order given: 0-3,8,10."""
    runs: list[list[int]] = []
    for port in ports:
        if runs and port == runs[-1][-1] + 1:
            runs[-1].append(port)
        else:
            runs.append([port])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ",".join(map(str, run)) for run in runs)


@cache
def table_set(name: str = "standard") -> tuple[Table, ...]:
    """Return the tables of one of `TABLE_SETS`."""
    if name == "codeword-aligned":
        return tuple(_align_codewords(table) for table in table_set("standard"))
    text = files("ota.nr").joinpath("data", f"ports-{name}.txt").read_text(encoding="ascii")
    tables: dict[tuple[str, int] | int, Table] = {}
    for block in re.split(r"\n(?=\S)", text)[1:]:
        words: list[Any] = block.split()
        label, link, dmrs_type, max_length, size, bits, kind, *tokens = words
        rank = int(size) if link == "uplink" else None
        codewords = codewords_of(rank) if rank else int(size)
        rows = list(tables[label[:-1], codewords].rows) if tokens[0] == "..." else []
        for token in tokens[tokens[0] == "..." :]:
            rows.append(_parse_row(token, rows[-1].value + 1 if rows else 0))
        table = Table(label, link, dmrs_type, int(max_length), rank, codewords, int(bits), kind, tuple(rows))
        tables[(label, codewords) if name == "standard" else len(tables)] = table
    return tuple(tables.values())


def _parse_row(token: str, next_value: int) -> Row:
    match = _ROW.fullmatch(token)
    assert match, token
    value, groups, ports, double, n_scid, open_groups = match.groups()
    return Row(
        value=int(value) if value else next_value,
        cdm_groups_without_data=int(groups),
        ports=tuple(map(int, ports.split(","))),
        front_load_symbols=2 if double else 1,
        n_scid=int(n_scid) if n_scid else None,
        open_groups=None if open_groups is None else tuple(map(int, open_groups)),
    )


def _align_codewords(table: Table) -> Table:
    """Give codeword 0 the ports of CDM group 1, in the double-symbol rows of types 1 and 2."""

    def align(row: Row) -> Row:
        if table.codewords == 1 or table.pattern.is_enhanced or row.front_load_symbols == 1:
            return row
        return replace(row, ports=tuple(sorted(row.ports, key=lambda p: -table.pattern.cdm_group(p))))

    rows = tuple(map(align, table.rows))
    return table if rows == table.rows else replace(table, name="codeword-aligned", rows=rows)


def find_table(
    tables: Iterable[Table], link: Link, dmrs_type: str, max_length: int, rank: int, kind: Kind = "plain"
) -> Table | None:
    """Return the table of a grant's field. One for two TRPs or panels falls back to its base."""
    by_use: dict[object, Table] = {table.use: table for table in tables}
    use = (link, dmrs_type, max_length, rank if link == "uplink" else None, codewords_of(rank))
    return by_use.get((*use, kind)) or (by_use.get((*use, "plain")) if kind.startswith("two") else None)


def row_fault(table: Table, row: Row) -> str | None:
    """Say why a row cannot be sent, if it cannot (TS 38.211 6.4.1.1.3, 7.4.1.1.2)."""
    rank, length, groups = len(row.ports), row.front_load_symbols, row.cdm_groups_without_data
    if not 1 <= length <= table.max_length:
        return f"{length} front-loaded symbols do not fit maxLength {table.max_length}"
    if not 1 <= groups <= table.pattern.cdm_groups:
        return f"{table.dmrs_type} cannot have {groups} CDM groups without data"
    if len(set(row.ports)) < rank:
        return "a port is listed twice"
    if rank > MAX_LAYERS or codewords_of(rank) != table.codewords or table.rank not in (None, rank):
        return f"{rank} ports do not belong in this table"
    for port in row.ports:
        if port not in table.pattern.ports(length):
            return (
                f"{table.dmrs_type} with {length} front-loaded symbol{'s' * (length - 1)} has no port {port}"
            )
        if (group := table.pattern.cdm_group(port)) >= groups:
            return f"port {port} lies in CDM group {group}, which carries data"
    if any(group >= groups for group in row.open_groups or ()):
        return "a CDM group that carries data is open to other UEs"
    return None


def find_defects(tables: Iterable[Table]) -> Iterator[Defect]:
    """Yield the rows that cannot be sent, and those that repeat an earlier one."""
    for table in tables:
        first_value: dict[Row, int] = {}
        values = set()
        for row in table.rows:
            meaning = replace(row, value=0)
            if row.value in values:
                yield Defect(table, row, "invalid", "the value is defined twice")
            elif fault := row_fault(table, row):
                yield Defect(table, row, "invalid", fault)
            elif meaning in first_value:
                yield Defect(table, row, "duplicate", f"it repeats value {first_value[meaning]}")
            first_value.setdefault(meaning, row.value)
            values.add(row.value)
