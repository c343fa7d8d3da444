"""The checks that every stored run makes on itself, in bounded time and memory."""

from typing import Any, Generic, TypeVar

from ota.analysis.channel_fit import ChannelFit, paths_beyond_prefix, unmodelled_channel
from ota.analysis.port_check import PortCheck, arrivals
from ota.analysis.port_watch import PortWatch
from ota.analysis.self_check import find_doubts
from ota.plan.frame import Plan
from ota.radio.base import RadioStatus
from ota.results.tally import Tally
from ota.rx.result import SlotResult

T = TypeVar("T")

SLOTS_HELD = 8
FITS_HELD = 128
FIRST_REVIEW_SLOTS = 100
"""While the run goes it is reviewed at this many slots, and then each time that they have doubled."""


class _Spread(Generic[T]):
    """At most so many items, evenly spread over all that were added, the first among them."""

    def __init__(self, most: int) -> None:
        self.items: list[T] = []
        self._most, self._added, self._stride = most, 0, 1

    def add(self, item: T) -> None:
        if self._added % self._stride == 0:
            self.items.append(item)
            if len(self.items) > self._most:
                self.items, self._stride = self.items[::2], 2 * self._stride
        self._added += 1


class Inspection:
    """The `Inspector` of a `RunWriter`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._check = PortCheck(plan)
        self._watch = PortWatch(self._check)
        self._kept = _Spread[SlotResult](SLOTS_HELD)
        self._fits = _Spread[ChannelFit](FITS_HELD)
        self._next_review = FIRST_REVIEW_SLOTS
        self._review: dict[str, Any] = {}

    def add(self, result: SlotResult) -> None:
        self._fits.add((result.residual_db, result.port_isi_db))
        if result.detail is not None:
            self._watch.add(result.detail, result.start_sample)
            self._kept.add(result)

    def findings(self, tally: Tally, status: RadioStatus, final: bool) -> dict[str, Any]:
        kept, fits = self._kept.items, self._fits.items
        if final or tally.slots_received >= self._next_review:
            self._next_review = 2 * tally.slots_received
            summary = tally.summary(tally.header.radio, 0, status)
            self._review = {
                "doubts": [*find_doubts(self._plan, summary, kept), *unmodelled_channel(fits)],
                "warnings": list(paths_beyond_prefix(self._plan, summary, fits)),
            }
        if not kept:
            return self._review
        overall = self._check([slot.detail for slot in kept if slot.detail])[0] if final else []
        faults = self._watch.faults(overall, kept[0].start_sample)
        return self._review | {
            "port_faults": [incident for _, incident in faults],
            "arrived": arrivals(self._plan, [*overall, *(each for each, _ in faults)]) if final else [],
        }
