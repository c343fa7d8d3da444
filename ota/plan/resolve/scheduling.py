"""Give DMRS ports to UEs that share resources."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Literal

from ota.nr.dmrs import DmrsPattern
from ota.nr.port_tables import Row

Order = Literal["across-groups", "within-group"]
_MAX_STEPS = 1000


@dataclass(frozen=True)
class Request:
    """What one UE needs."""

    pattern: DmrsPattern
    length: int
    cdm_groups: int
    """It may use the groups below this."""
    rank: int
    rows: tuple[Row, ...]
    """The rows that could signal its ports."""
    neighbours: frozenset[int]
    """The UEs whose resources it shares."""
    fixed: tuple[int, ...] | None = None
    has_ptrs: bool = False
    two_groups: bool | None = None
    """Two TRPs need their ports in two CDM groups, or with an FDM scheme in one."""
    antenna_groups: tuple[int, ...] = ()
    """Of each layer, with a partially coherent codebook."""


def assign_ports(
    requests: Sequence[Request], order: Order, downlink: bool, rules: Collection[str] = ()
) -> list[tuple[int, ...]] | None:
    """Return each UE's ports, or None if they do not fit. Rows of the tables are preferred to free lists."""
    waiting = sorted(
        (ue for ue, request in enumerate(requests) if request.fixed is None),
        key=lambda ue: (requests[ue].pattern.is_enhanced, not requests[ue].has_ptrs, -requests[ue].rank),
    )
    for free_lists in (False, True):
        search = _Search(requests, order, downlink, rules, free_lists)
        if search.place(waiting):
            return [search.given[ue].ports for ue in range(len(requests))]
    return None


def uses_both_time_codes(pattern: DmrsPattern, ports: Sequence[int]) -> bool:
    return len({pattern.uses_time_cover(port) for port in ports}) == 2


def antenna_group_spans(
    pattern: DmrsPattern, ports: Sequence[int], antenna_groups: Sequence[int]
) -> list[int]:
    """Return over how many CDM groups each antenna group with several layers is spread."""
    return [
        len(pattern.groups_of((p for p, own in zip(ports, antenna_groups, strict=True) if own == group)))
        for group in set(antenna_groups)
        if antenna_groups.count(group) > 1
    ]


class _Search:
    """Depth first, trying each UE's best choice first."""

    def __init__(
        self,
        requests: Sequence[Request],
        order: Order,
        downlink: bool,
        rules: Collection[str],
        free_lists: bool,
    ) -> None:
        self._requests, self._order, self._downlink = requests, order, downlink
        self._rules, self._free_lists = rules, free_lists
        self._steps = 0
        self.given = {
            ue: Row(0, request.cdm_groups, request.fixed, request.length)
            for ue, request in enumerate(requests)
            if request.fixed is not None
        }

    def place(self, waiting: Sequence[int]) -> bool:
        if not waiting:
            return True
        ue, request = waiting[0], self._requests[waiting[0]]
        others = [other for other in request.neighbours if other in self.given]
        taken = {p: self._requests[o].pattern.cdm_group(p) for o in others for p in self.given[o].ports}
        busy = list(taken.values())
        rows = [*request.rows, *(_free_lists(request, taken) if self._free_lists else ())]
        rows = [row for row in rows if taken.keys().isdisjoint(row.ports) and self._suits(request, row)]
        for row in sorted(rows, key=lambda row: self._cost(request, row, busy)):
            self._steps += 1
            if self._steps > _MAX_STEPS:
                break
            self.given[ue] = row
            if all(self._allows(ue, o) and self._allows(o, ue) for o in others) and self.place(waiting[1:]):
                return True
            del self.given[ue]
        return False

    def _cost(self, request: Request, row: Row, busy: Sequence[int]) -> tuple[object, ...]:
        groups = request.pattern.groups_of(row.ports)
        load = sum(group in groups for group in busy)
        first = load if self._order == "across-groups" else max(groups)
        return len(groups), first, row not in request.rows, sorted(row.ports)

    def _suits(self, request: Request, row: Row) -> bool:
        pattern, ports, groups = request.pattern, row.ports, request.pattern.groups_of(row.ports)
        spans = antenna_group_spans(pattern, ports, request.antenna_groups) if request.antenna_groups else []
        wants_time_codes = "rank4-time-codes" in self._rules and request.rank == 4 and not request.has_ptrs
        return not (
            (request.has_ptrs and any(pattern.uses_time_cover(port) for port in ports))
            or (request.two_groups is not None and len(groups) != 1 + request.two_groups)
            or (wants_time_codes and not uses_both_time_codes(pattern, ports))
            or ("antenna-group-in-one-cdm-group" in self._rules and any(span > 1 for span in spans))
            or ("antenna-group-across-cdm-groups" in self._rules and 1 in spans)
        )

    def _allows(self, ue: int, other: int) -> bool:
        """Tell whether a UE's ports leave room for another's (TS 38.214 5.1.6.2)."""
        request, row = self._requests[ue], self.given[ue]
        own, theirs = request.pattern.groups_of(row.ports), self._requests[other].pattern
        for port in self.given[other].ports:
            group = theirs.cdm_group(port)
            if row.open_groups is not None and group not in row.open_groups:
                return False
            if self._downlink and group in own:
                if not request.pattern.is_enhanced and theirs.codes[port].rel18:
                    return False
                if request.has_ptrs and theirs.uses_time_cover(port):
                    return False
        return True


def _free_lists(request: Request, taken: Collection[int]) -> Iterator[Row]:
    """Yield lists that fill CDM groups in turn, or that follow or cross the antenna groups."""
    pattern, rank = request.pattern, request.rank
    free = [
        port
        for port in pattern.ports(request.length)
        if port not in taken and not (request.has_ptrs and pattern.uses_time_cover(port))
    ]
    count = min(request.cdm_groups, pattern.cdm_groups)
    for first in range(count):
        groups = [(first + step) % count for step in range(count)]
        in_turn = [
            pattern.cdm_group(port) for group in groups for port in free if pattern.cdm_group(port) == group
        ]
        wishes = [in_turn[:rank], list(islice(cycle(groups[:2]), rank))]
        if request.antenna_groups:
            wishes.append([groups[antenna_group % count] for antenna_group in request.antenna_groups])
        for wish in wishes:
            left = {group: iter([p for p in free if pattern.cdm_group(p) == group]) for group in groups}
            ports = tuple(port for group in wish if (port := next(left[group], None)) is not None)
            if len(ports) == rank:
                yield Row(0, count, ports, request.length)
