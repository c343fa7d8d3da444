"""The checks that every stored run makes on itself, in bounded time and memory."""

from typing import Any

from ota.analysis.port_check import PortCheck, arrivals
from ota.analysis.port_watch import PortWatch
from ota.analysis.self_check import find_doubts
from ota.plan.frame import Plan
from ota.radio.base import RadioStatus
from ota.results.tally import Tally
from ota.rx.result import SlotResult

SLOTS_HELD = 8
FIRST_REVIEW_SLOTS = 100
"""While the run goes it is reviewed at this many slots, and then each time that they have doubled."""


class Inspection:
    """The `Inspector` of a `RunWriter`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._check = PortCheck(plan)
        self._watch = PortWatch(self._check)
        self._held: list[SlotResult] = []
        self._kept, self._stride = 0, 1
        self._next_review = FIRST_REVIEW_SLOTS

    def add(self, result: SlotResult) -> None:
        assert result.detail is not None
        self._watch.add(result.detail, result.start_sample)
        if self._kept % self._stride == 0:
            self._held.append(result)
            if len(self._held) > SLOTS_HELD:
                self._held, self._stride = self._held[::2], 2 * self._stride
        self._kept += 1

    def findings(self, tally: Tally, status: RadioStatus, final: bool) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if final or tally.slots_received >= self._next_review:
            self._next_review = 2 * tally.slots_received
            summary = tally.summary(tally.header.radio, 0, status)
            found["doubts"] = find_doubts(self._plan, summary, self._held)
        if self._held:
            overall = self._check([slot.detail for slot in self._held if slot.detail])[0] if final else []
            faults = self._watch.faults(overall, self._held[0].start_sample)
            found["port_faults"] = [incident for _, incident in faults]
            if final:
                found["arrived"] = arrivals(self._plan, [*overall, *(finding for finding, _ in faults)])
        return found
