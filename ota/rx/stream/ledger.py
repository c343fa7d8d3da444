"""The account of a stream: which scheduled slots did not come between those that did, and why."""

import logging
from bisect import bisect_left
from collections import deque
from itertools import accumulate

from ota.plan.frame import Plan
from ota.rx.result import Event, EventKind, SlotResult, StreamReport
from ota.rx.sync.tracking import MAX_DRIFT

log = logging.getLogger(__name__)

MAX_EVENTS = 100
OVERHANG_CP = 0.75
"""Share of a CP by which a slot may run past the last sample, since the FFT window can open that early."""
_SAME_EVENT_SLOTS = 2.5
_SILENT_SLOTS = 3
"""A hole this long at a timing jump is more than the two slots that the jump can tear."""


class Ledger:
    """Takes the slots that were found, in order. A hole is the stretch between two of them."""

    def __init__(self, plan: Plan, on_air_from_start: bool) -> None:
        self._ofdm = ofdm = plan.ofdm
        self._starts, self._lengths = ofdm.slot_starts.tolist(), ofdm.slot_lengths.tolist()
        scheduled = (bool(plan.received_grants(slot)) for slot in range(ofdm.slots_per_frame))
        self._scheduled_before = [0, *accumulate(scheduled)]
        self.own_payload = False
        """Our transmitter sends every scheduled slot. Another may simply be idle."""
        self.slots_are_numbered = True
        """False when nothing in a slot shows its number, so that timing is known only modulo a slot."""
        self.jammed: deque[int] = deque(maxlen=MAX_EVENTS)
        """Starts of slots that vanished under a rise in power."""
        self._on_air = on_air_from_start
        self._anchor: SlotResult | None = None
        """The last slot found, for as long as its timing holds."""
        self._counted_to = self._searched_to = 0
        self._hole_start = self._hole_slots = self._torn = 0
        self._missing = self._lost = self._omitted = 0
        self._events: list[Event] = []
        self._last_event: Event | None = None

    @property
    def slots_lost(self) -> int:
        return self._lost + (self._missing + self._open_hole()[1]) * self.own_payload

    def report(self) -> StreamReport:
        start, slots = self._open_hole()
        ongoing = self._hole_event(start, slots)
        events = sorted([*self._events, *filter(None, [ongoing])], key=lambda event: event.start_sample)
        omitted = self._omitted + len(events[MAX_EVENTS:])
        return StreamReport(self._missing + slots, tuple(events[:MAX_EVENTS]), omitted)

    def note(self, kind: EventKind, start_sample: int, message: str) -> None:
        """Record an event, unless it is the aftermath of the last."""
        last = self._last_event
        if (
            last
            and abs(start_sample - last.start_sample) < _SAME_EVENT_SLOTS * self._lengths[0]
            and kind in (last.kind, "interference")
            and kind != "silence"
        ):
            return
        self._last_event = Event(kind, start_sample, message)
        log.info("%s at sample %d: %s", kind, start_sample, message)
        if len(self._events) < MAX_EVENTS:
            self._events.append(self._last_event)
        else:
            self._omitted += 1

    def searched(self, end: int) -> None:
        """Note that no further slot will be found that ends before sample `end`."""
        self._searched_to = end

    def resume(self, start: int, keep_timing: bool, slots_in_gap: int) -> None:
        """Go on from sample `start` after a marked gap."""
        self._hole_start, self._hole_slots = self._open_hole()
        self._lost += slots_in_gap
        self._counted_to = self._searched_to = start
        self._torn, self._anchor = 0, self._anchor if keep_timing else None

    def tear(self) -> None:
        """Count a slot of which only a part came."""
        self._torn, self._lost = self._torn + 1, self._lost + 1

    def add(self, result: SlotResult) -> None:
        """Take the next whole slot, and account for the hole before it."""
        anchor, start = self._anchor, result.start_sample
        jump = self.jump(anchor, result) if anchor else 0
        if jump or self._hole_slots or self._torn or start - self._counted_to > self._ofdm.fft_size:
            self._close_hole(result, jump)
        self._anchor, self._on_air, self._torn = result, True, 0
        self._counted_to = self._searched_to = start + self._lengths[result.slot]

    def slip(self, slots: tuple[int, int], elapsed: float) -> float:
        """Return the samples by which the second of two slots, `elapsed` after the first, is late."""
        period = self._ofdm.frame_samples / (1 if self.slots_are_numbered else len(self._starts))
        return (elapsed - self._starts[slots[1]] + self._starts[slots[0]] + period / 2) % period - period / 2

    def jump(self, earlier: SlotResult, later: SlotResult) -> int:
        """Return the slip between two slots, or 0 if a moving path or a drifting clock could explain it."""
        elapsed = later.start_sample - earlier.start_sample
        slip = self.slip((earlier.slot, later.slot), elapsed)
        return round(slip) if abs(slip) > self._ofdm.short_cp + MAX_DRIFT * elapsed else 0

    def is_missing_after(self, result: SlotResult, end: int) -> bool:
        """Say whether a whole scheduled slot lies between this one and sample `end`."""
        first = result.start_sample + self._lengths[0] // 2
        return self._slots_within(result, first, end + self._ofdm.short_cp)[1] > 0

    def note_jump(self, start_sample: int, slip: float) -> None:
        what = "repeated or inserted" if slip > 0 else "dropped"
        self.note(
            "timing-jump",
            start_sample,
            f"The timing jumped as if {abs(slip):,.0f} samples had been {what}. Look for an overflow at the "
            "receiver, or an underflow or restart at the transmitter.",
        )

    def _close_hole(self, result: SlotResult, jump: int) -> None:
        anchor, half = self._anchor, self._lengths[0] // 2
        if anchor and jump:
            start, slots = self._slots_within(anchor, self._counted_to - half, result.start_sample + half)
            self.note_jump(self._counted_to, jump)
            if slots < _SILENT_SLOTS:
                # Dropped samples took slots with them, which only the numbering shows.
                end = result.start_sample + half - min(jump, 0)
                gone = self._slots_within(anchor, self._counted_to - half, end)[1]
                self._lost, slots = self._lost + max(gone - self._torn, 0), 0
        elif anchor and self._counted_to == anchor.start_sample + self._lengths[anchor.slot]:
            start, slots = self._slots_within(anchor, self._counted_to - half, result.start_sample + half)
        else:
            first = self._counted_to - self._ofdm.short_cp // 2
            start, slots = self._slots_within(result, first, result.start_sample + half)
        start = self._hole_start if self._hole_slots else start
        slots = self._hole_slots + max(slots - self._torn, 0) * self._on_air
        if event := self._hole_event(start, slots):
            self.note(event.kind, event.start_sample, event.message)
        self._missing, self._hole_slots = self._missing + slots, 0
        while self.jammed and self.jammed[0] < result.start_sample:
            self.jammed.popleft()

    def _open_hole(self) -> tuple[int, int]:
        """Return the first sample and the number of the slots that are missing since the last one found."""
        start, slots, end = self._counted_to, 0, self._searched_to
        if self._anchor and end > start:
            margin = OVERHANG_CP * self._ofdm.short_cp
            start, slots = self._slots_within(self._anchor, start - margin, end + margin)
        elif self._on_air and (room := (end - start) * len(self._starts) // self._ofdm.frame_samples) > 1:
            share = self._scheduled_before[-1] / len(self._starts)
            slots = int((room - (share < 1)) * share)
        start = self._hole_start if self._hole_slots else start
        return start, self._hole_slots + max(slots - self._torn, 0)

    def _hole_event(self, start: int, slots: int) -> Event | None:
        count = f"{slots:,} scheduled slot{'s' * (slots != 1)}"
        if slots and any(abs(each - start) < 1.5 * self._lengths[0] for each in tuple(self.jammed)):
            return Event("interference", start, f"The power rose, and {count} could not be found under it.")
        if slots and (self.own_payload or self._torn):
            message = f"No signal was found in {count}: the transmitter paused, or the signal faded."
            return Event("silence", start, message)
        return None

    def _slots_within(self, anchor: SlotResult, first: float, end: float) -> tuple[int, int]:
        """Return where the whole scheduled slots between two samples begin, and how many they are."""
        origin = anchor.start_sample - self._starts[anchor.slot]
        low, high = self._first_from(first - origin), self._first_from(end - origin + 1) - 1
        count = max(self._scheduled_up_to(high) - self._scheduled_up_to(low), 0)
        while count and self._scheduled_up_to(low + 1) == self._scheduled_up_to(low):
            low += 1
        return max(origin + self._ofdm.slot_start(low), 0), count

    def _first_from(self, time: float) -> int:
        frame, within = divmod(time, self._ofdm.frame_samples)
        return int(frame) * len(self._starts) + bisect_left(self._starts, within)

    def _scheduled_up_to(self, count: int) -> int:
        frames, slot = divmod(count, len(self._starts))
        return frames * self._scheduled_before[-1] + self._scheduled_before[slot]
