"""The checks that every stored run makes on itself, in bounded time and memory."""

from typing import Any, Generic, TypeVar

from ota.analysis.channel_fit import ChannelFit, paths_beyond_prefix, unmodelled_channel
from ota.analysis.port_check import Finding, PortCheck, arrivals
from ota.analysis.port_watch import MAX_FAULTS, PortWatch
from ota.analysis.self_check import find_doubts
from ota.plan.frame import Plan
from ota.plan.schedule import precoder_varies
from ota.plan.sounded import as_received, sounded_view
from ota.radio.base import RadioStatus
from ota.results.findings import Incident
from ota.results.soundings import as_detail
from ota.results.tally import Tally
from ota.rx.result import SlotDetail, SlotResult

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


class _Ports:
    """The port check of one signal's estimates."""

    def __init__(self, plan: Plan) -> None:
        self._check = PortCheck(plan)
        self._watch = PortWatch(self._check)
        self._kept = _Spread[SlotDetail](SLOTS_HELD)
        self.first_sample: int | None = None

    def add(self, detail: SlotDetail, start_sample: int) -> None:
        self._watch.add(detail, start_sample)
        self._kept.add(detail)
        self.first_sample = start_sample if self.first_sample is None else self.first_sample

    def review(self, final: bool) -> tuple[list[Finding], list[Incident]]:
        if self.first_sample is None:
            return [], []
        overall = self._check(self._kept.items)[0] if final else []
        faults = self._watch.faults(overall, self.first_sample)
        return [*overall, *(finding for finding, _ in faults)], [incident for _, incident in faults]


class Inspection:
    """The `Inspector` of a `RunWriter`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = as_received(plan)
        self._dmrs, self._srs = _Ports(self._plan), _Ports(sounded_view(plan)) if plan.srs_ports else None
        self._has_one_precoder = not precoder_varies(plan.experiment)
        self._kept = _Spread[SlotResult](SLOTS_HELD)
        self._fits = _Spread[ChannelFit](FITS_HELD)
        self._next_review = FIRST_REVIEW_SLOTS
        self._review: dict[str, Any] = {}

    def add(self, result: SlotResult) -> None:
        self._fits.add((result.residual_db, result.port_isi_db))
        if result.detail is not None and self._has_one_precoder:
            self._dmrs.add(result.detail, result.start_sample)
        # The causes of a doubt are looked for with the plan's modulation and layers.
        if result.detail is not None and not result.grants and self._plan.estimated_from == "DMRS":
            self._kept.add(result)
        for sounding in result.soundings:
            assert self._srs is not None
            self._srs.add(as_detail(sounding), sounding.start_sample)

    def findings(self, tally: Tally, status: RadioStatus, final: bool) -> dict[str, Any]:
        kept, fits = self._kept.items, self._fits.items
        if final or tally.slots_received >= self._next_review:
            self._next_review = 2 * tally.slots_received
            summary = tally.summary(tally.header.radio, 0, status)
            self._review = {
                "doubts": [*find_doubts(self._plan, summary, kept), *unmodelled_channel(fits)],
                "warnings": list(paths_beyond_prefix(self._plan, summary, fits)),
            }
        if all(ports is None or ports.first_sample is None for ports in (self._dmrs, self._srs)):
            return self._review
        findings, faults = self._dmrs.review(final)
        told = {finding.text for finding in findings}
        if self._srs:
            faults += [
                each for each in self._srs.review(final)[1] if not each.message.startswith(tuple(told))
            ]
        return self._review | {
            "port_faults": sorted(faults, key=lambda fault: fault.start_sample)[:MAX_FAULTS],
            "arrived": arrivals(self._plan, findings)
            if final and self._dmrs.first_sample is not None
            else [],
        }
