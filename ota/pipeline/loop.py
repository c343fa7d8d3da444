"""The closed loop: when the receiver's measurements and a presenter's wishes become new grants."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ota.errors import InputError
from ota.experiment.adaptation import Steering
from ota.pipeline.source import Source
from ota.plan.frame import Plan
from ota.plan.resolve.adaptive import SHORTEST_DELAY_SLOTS, UeGrant
from ota.plan.schedule import GrantChange, Schedule
from ota.radio.base import Block
from ota.radio.profile import Profile
from ota.rx.result import SlotResult
from ota.rx.scheduling.scheduler import Scheduler

SILENT_FRAMES = 2
"""After so long with no slot found, the grants fall back to the safest."""
ONE_DEVICE = (
    '"auto" needs the loopback, or one Pluto or USRP that both transmits and receives: with others it is not '
    "known which samples follow a new grant.\nGive rank, tpmi and mcs fixed values."
)


def check_loop(plan: Plan, profile: Profile) -> None:
    is_one_device = profile.is_simulated or (profile.is_hardware and not profile.two_devices)
    if plan.experiment.is_adaptive and not is_one_device:
        raise InputError(f"{profile.name}: {ONE_DEVICE}")


class ClosedLoop:
    """Its decisions rest on counts of slots and samples alone, so they do not depend on the processes."""

    def __init__(self, plan: Plan, schedule: Schedule, source: Source) -> None:
        self._ofdm, self._schedule, self._source = plan.ofdm, schedule, source
        self._scheduler = Scheduler(plan, schedule)
        self._delay = max(plan.experiment.adaptation.delay_slots, SHORTEST_DELAY_SLOTS)
        self._latest = schedule.latest
        self._awaited: GrantChange | None = None
        """On a radio, a change that has yet to reach the air."""
        self._heard_at = self._end = self._attempts = 0
        self._wanted = self._latest.steering
        self.on_change: Callable[[GrantChange], None] = lambda change: None
        """Is told each change once its place in the stream is known."""

    def steer(self, steering: Steering) -> None:
        """Have the next grants follow a presenter. Raises `InputError` for what the standard forbids."""
        if steering.channel and not self._source.simulated:
            raise InputError("Only the loopback's SNR, speed and cables can be steered.")
        self._schedule.plan_of(self._schedule.safest(steering), steering)
        self._wanted = steering

    def admit(self, block: Block) -> Block | None:
        """Drop what a radio received before its frame changed, and begin a capture with what came after."""
        if self._awaited is None:
            return block
        if self._source.slots_sent <= (self._awaited.slot or 0):
            return None
        self._note(replace(self._awaited, sample=block.start, slot=None))
        self._awaited, self._heard_at = None, block.start
        return replace(block, new_capture=True)

    def follow(self, block: Block, results: Sequence[SlotResult]) -> None:
        """Take the results that a block completed."""
        ofdm, sent = self._ofdm, self._source.slots_sent
        self._end = block.start + block.samples.shape[1]
        is_due = False
        for result in results:
            self._scheduler.observe(result)
            self._heard_at = max(self._heard_at, result.start_sample)
            if self._schedule.decides_after(result.slot) and self._source.simulated:
                count = sent - 1 - (sent - 1 - result.slot) % ofdm.slots_per_frame
                self._decide(count + self._delay)
            is_due |= self._schedule.decides_after(result.slot) and result.start_sample >= self._latest.sample
        if self._end - self._heard_at > SILENT_FRAMES * ofdm.frame_samples and not results:
            self._scheduler.forget()
            self._heard_at, self._attempts = self._end, self._attempts + 1
            self._grant(sent, self._schedule.safest(self._wanted, self._attempts))
        elif self._wanted != self._latest.steering or (is_due and not self._source.simulated):
            self._decide(sent)
        if results:
            self._schedule.forget_before(results[-1].start_sample - SILENT_FRAMES * ofdm.frame_samples)

    def _decide(self, slot: int) -> None:
        grants = self._latest.grants
        if self._wanted.on_air != self._latest.steering.on_air:
            grants = self._schedule.safest(self._wanted, self._attempts)
        self._grant(slot, self._scheduler.decide(grants, self._wanted))

    def _grant(self, slot: int, grants: tuple[UeGrant, ...]) -> None:
        if (grants, self._wanted) == (self._latest.grants, self._latest.steering):
            return
        ofdm, sent = self._ofdm, self._source.slots_sent
        slot = max(slot, sent, self._latest.slot or 0)
        # The loopback's output has all but caught up with the slots that were sent.
        sample = max(self._end + ofdm.slot_start(slot) - ofdm.slot_start(sent), self._latest.sample)
        self._latest = GrantChange(int(sample), slot, grants, self._wanted)
        self._source.grant(self._latest)
        if self._source.simulated:
            self._note(self._latest)
        else:
            self._awaited = self._latest

    def _note(self, change: GrantChange) -> None:
        self._latest = change
        self._schedule.add(change)
        self.on_change(change)
