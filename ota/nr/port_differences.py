"""How two sets of antenna-port tables differ."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from ota.nr.port_tables import Row, Table

Change = Literal["same", "moved", "reordered", "only_first", "only_second"]


@dataclass(frozen=True)
class Difference:
    """One row, as each set has it."""

    change: Change
    table: Table
    """The first set's, unless the row is only in the second."""
    first: Row | None
    second: Row | None


def differences(first: Iterable[Table], second: Iterable[Table]) -> Iterator[Difference]:
    """Match the rows of the links and DMRS types that both sets cover, by their ports, groups and symbols."""
    ours, theirs = _by_use(first), _by_use(second)
    covered = {use[:3] for use in ours} & {use[:3] for use in theirs}
    for use in ours | theirs:
        if use[:3] not in covered:
            continue
        own = ours[use].rows if use in ours else ()
        others = theirs[use].rows if use in theirs else ()
        for row in own:
            alike = [other for other in others if _meaning(other) == _meaning(row)]
            twin = min(
                alike, key=lambda other: (other.ports != row.ports, other.value != row.value), default=None
            )
            change: Change = "only_first"
            if twin is not None:
                change = (
                    "reordered" if twin.ports != row.ports else "same" if twin.value == row.value else "moved"
                )
            yield Difference(change, ours[use], row, twin)
        meanings = set(map(_meaning, own))
        for other in others:
            if _meaning(other) not in meanings:
                yield Difference("only_second", theirs[use], None, other)


def _by_use(tables: Iterable[Table]) -> dict[tuple[object, ...], Table]:
    """A table for two TRPs or panels contains its base, and takes its place."""
    by_use: dict[tuple[object, ...], Table] = {}
    for table in sorted(tables, key=lambda table: table.kind.startswith("two")):
        kind = "plain" if table.kind.startswith("two") else table.kind
        by_use[table.link, table.dmrs_type, kind, table.max_length, table.rank, table.codewords] = table
    return by_use


def _meaning(row: Row) -> tuple[object, ...]:
    return frozenset(row.ports), row.cdm_groups_without_data, row.front_load_symbols, row.n_scid
