"""Where a link's samples come from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol, cast

from ota.pipeline.feed import SlotFeed, acknowledge, slots_per_batch, slots_to_send, uses_feedback
from ota.plan.frame import Plan
from ota.plan.schedule import GrantChange
from ota.radio.base import Block, Radio, RadioStatus
from ota.radio.hardware.advice import advise, clock_settings
from ota.radio.open import end_run
from ota.radio.profile import Profile
from ota.rx.result import SlotResult

if TYPE_CHECKING:
    from ota.radio.loopback import Loopback


class Source(Protocol):
    """A transmitter and a radio, in this process or in others."""

    simulated: bool
    """The loopback: it sends just the slots asked for, waits for HARQ feedback, and has a true channel."""
    rx_antennas: int
    ended: bool
    slots_sent: int
    """When the last block was received. On a radio, the slots of all the frames that it has been given."""

    def receive(self) -> Block | None:
        """Return the next samples, or None if there are none yet."""

    def report(self, results: Sequence[SlotResult]) -> None:
        """Take what came of the last block."""

    def grant(self, change: GrantChange) -> None:
        """Pass new grants to the transmitter, before `report`."""

    def status(self) -> RadioStatus: ...

    def conclude(self, cfo_hz: float | None, error: str | None) -> RadioStatus:
        """Mute the transmitter and return the final status."""


class LocalSource:
    """A transmitter and a radio in this process."""

    def __init__(self, plan: Plan, radio: Radio, slots: int, profile: Profile | None = None) -> None:
        from ota.radio.loopback import Loopback

        self.simulated = isinstance(radio, Loopback)
        self.rx_antennas = radio.rx_antennas
        self.ended = False
        self.slots_sent = 0
        self._plan = plan
        self._radio = radio
        self._profile = profile
        self._finished = False
        self._feedback = uses_feedback(plan, self.simulated)
        self._changes: list[GrantChange] = []
        if radio.cyclic:
            self._feed = SlotFeed(plan, None, batch=plan.ofdm.slots_per_frame)
        else:
            total = slots_to_send(plan, slots) if self.simulated else None
            self._feed = SlotFeed(plan, total, slots_per_batch(plan, self.simulated), self._feedback)

    def receive(self) -> Block | None:
        if self._radio.cyclic:
            if self._feed.sent and not self._changes:
                return self._radio.receive()
        elif self._feed.sent and (block := self._radio.receive()) is not None:
            return block
        if not self._feed.finished:
            self._feed.grant(self._changes)
            self._changes = steer_loopback(self._radio, self._changes, self._feed.sent)
            self._radio.send(self._feed.take())
            self.slots_sent = self._feed.sent
        elif self._finished:
            self.ended = True
        else:
            self._radio.finish()
            self._finished = True
        return None

    def report(self, results: Sequence[SlotResult]) -> None:
        if self._feedback:
            self._feed.hear(acknowledge(self._plan, result, self._feed.sent) for result in results)

    def grant(self, change: GrantChange) -> None:
        self._changes.append(change)

    def status(self) -> RadioStatus:
        return self._radio.status()

    def conclude(self, cfo_hz: float | None, error: str | None) -> RadioStatus:
        end_run(self._radio)
        return with_advice(self._radio.status(), self._profile, self._plan, cfo_hz)


def steer_loopback(radio: Radio, changes: Sequence[GrantChange], slot: int) -> list[GrantChange]:
    """Give a loopback the channel that a presenter wants in a slot, and return the changes still to come."""
    due = [change for change in changes if (change.slot or 0) <= slot]
    if due and not radio.cyclic:
        cast("Loopback", radio).steer(due[-1].steering)
    return list(changes[len(due) :])


def with_advice(
    status: RadioStatus, profile: Profile | None, plan: Plan, cfo_hz: float | None
) -> RadioStatus:
    """Add what the measured frequency offset says about a radio's clock."""
    if profile is None:
        return status
    return replace(
        status,
        settings={**status.settings, **clock_settings(profile, plan, cfo_hz, status.settings)},
        warnings=[*status.warnings, *advise(profile, plan, cfo_hz, status.settings)],
    )
