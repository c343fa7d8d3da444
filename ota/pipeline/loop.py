"""The closed loop: when the receiver's measurements and a presenter's wishes become new grants."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

from ota.errors import InputError
from ota.experiment.adaptation import Steering
from ota.pipeline.source import Source
from ota.plan.frame import Plan
from ota.plan.resolve.adaptive import UeGrant
from ota.plan.schedule import GrantChange, Schedule, delay_slots, lead_in_slots
from ota.radio.base import Block
from ota.radio.profile import Profile
from ota.rx.result import SlotResult
from ota.rx.scheduling.beamformer import Beamformer
from ota.rx.scheduling.scheduler import Scheduler

SILENT_FRAMES = 2
"""After so long with no slot found, the grants fall back to the safest."""
ONE_DEVICE = (
    '"auto" needs the loopback, or one Pluto or USRP that both transmits and receives, and so do "svd" and '
    '"zf" beams: with others it is not known which samples follow a new grant.\n'
    "Give rank, tpmi, mcs and beams fixed values."
)


def check_loop(plan: Plan, profile: Profile) -> None:
    is_one_device = profile.is_simulated or (profile.is_hardware and not profile.two_devices)
    if plan.experiment.is_adaptive and not is_one_device:
        raise InputError(f"{profile.name}: {ONE_DEVICE}")


class ClosedLoop:
    """Its decisions rest on counts of slots and samples alone, so they do not depend on the processes."""

    def __init__(self, plan: Plan, schedules: Sequence[Schedule], source: Source) -> None:
        """`schedules` are those of the receivers of `Plan.by_receiver`."""
        self._ofdm, self._schedules, self._source = plan.ofdm, schedules, source
        self._schedule = schedules[0]
        self._schedulers = list(map(Scheduler, plan.by_receiver(), schedules))
        self._beamformer = Beamformer(plan) if plan.experiment.learns_beams else None
        self._delay, self._lead_in = delay_slots(plan), lead_in_slots(plan) * source.simulated
        self._latest = self._schedule.latest
        self._awaited: GrantChange | None = None
        """On a radio, a change that has yet to reach the air."""
        self._heard_at = self._end = self._attempts = 0
        self._wanted = self._latest.steering
        self.on_change: Callable[[GrantChange], None] = lambda change: None
        """Is told each change once its place in the stream is known."""

    @property
    def warnings(self) -> list[str]:
        return self._beamformer.warnings if self._beamformer else []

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

    def follow(self, block: Block, heard: Sequence[Sequence[SlotResult]]) -> None:
        """Take the results that a block completed at each receiver."""
        ofdm, sent = self._ofdm, self._source.slots_sent
        self._end = block.start + block.samples.shape[1]
        results = [(result, receiver) for receiver, own in enumerate(heard) for result in own]
        results.sort(key=lambda each: each[0].start_sample)
        is_due = False
        for slot, together in groupby(results, lambda each: each[0].slot):
            decides = [self._observe(*each) for each in together]
            if any(decides) and self._source.simulated:
                self._decide(sent - 1 - (sent - 1 - slot) % ofdm.slots_per_frame + self._delay)
            is_due |= any(decides) and self._heard_at >= self._latest.sample
        if self._end - self._heard_at > SILENT_FRAMES * ofdm.frame_samples and not results:
            for scheduler in self._schedulers:
                scheduler.forget()
            if self._beamformer:
                self._beamformer.forget()
            self._heard_at, self._attempts = self._end, self._attempts + 1
            self._grant(sent, self._schedule.safest(self._wanted, self._attempts))
        elif self._wanted != self._latest.steering or (is_due and not self._source.simulated):
            self._decide(sent)
        for schedule in self._schedules if results else ():
            schedule.forget_before(results[-1][0].start_sample - SILENT_FRAMES * ofdm.frame_samples)

    def _observe(self, result: SlotResult, receiver: int) -> bool:
        """Say whether grants are to be chosen after this slot."""
        self._schedulers[receiver].observe(result)
        if self._beamformer and result.soundings:
            self._beamformer.observe(receiver, result.soundings[-1])
        self._heard_at = max(self._heard_at, result.start_sample)
        return self._schedules[receiver].decides_after(result.slot)

    def _decide(self, slot: int) -> None:
        if self._beamformer and not self._beamformer.decide():
            return
        grants = self._latest.grants
        if self._wanted.on_air != self._latest.steering.on_air:
            grants = self._schedule.safest(self._wanted, self._attempts)
        for scheduler in self._schedulers:
            grants = scheduler.decide(grants, self._wanted)
        self._grant(slot, grants)

    def _grant(self, slot: int, grants: tuple[UeGrant, ...]) -> None:
        beams = self._beamformer.decide() if self._beamformer else ()
        if (grants, self._wanted, beams) == (self._latest.grants, self._latest.steering, self._latest.beams):
            return
        ofdm, sent = self._ofdm, self._source.slots_sent
        slot = max(slot, sent, self._latest.slot or self._lead_in)
        # The loopback's output has all but caught up with the slots that were sent.
        sample = max(self._end + ofdm.slot_start(slot) - ofdm.slot_start(sent), self._latest.sample)
        self._latest = GrantChange(int(sample), slot, grants, self._wanted, beams)
        self._source.grant(self._latest)
        if self._source.simulated:
            self._note(self._latest)
        else:
            self._awaited = self._latest

    def _note(self, change: GrantChange) -> None:
        self._latest = change
        for schedule in self._schedules:
            schedule.add(change)
        self.on_change(change)
