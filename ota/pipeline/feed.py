"""The transmitting end of a link: which slot goes out next, and what HARQ feedback makes of it."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ota.arrays import Complex
from ota.plan.frame import Plan
from ota.plan.harq import HarqState, Transmission, scheduled
from ota.plan.payload import Payload
from ota.plan.schedule import PLANS_KEPT, GrantChange, Schedule, lead_in_slots
from ota.plan.sounded import as_received

if TYPE_CHECKING:
    from ota.rx.result import SlotResult

BATCH_BYTES = 1 << 20
MAX_KEPT_FRAME_BYTES = 64 << 20


@dataclass(frozen=True)
class Acknowledgement:
    """The outcome of one transmitted slot."""

    count: int
    """Slots sent before it."""
    blocks: tuple[tuple[int, int, bool], ...]
    """UE, codeword and CRC of each transport block."""


def uses_feedback(plan: Plan, simulated: bool) -> bool:
    """Only the loopback can wait for each CRC. A radio repeats a frame, until a closed loop changes it."""
    receiver = plan.experiment.receiver
    return plan.experiment.is_adaptive or (simulated and receiver.decode and receiver.harq_transmissions > 1)


def acknowledge(plan: Plan, result: "SlotResult", slots_sent: int) -> Acknowledgement:
    """Credit a result to the latest transmitted slot with its number."""
    count = slots_sent - 1 - (slots_sent - 1 - result.slot) % plan.ofdm.slots_per_frame
    return Acknowledgement(
        count, tuple((block.ue, block.codeword, bool(block.crc_ok)) for block in result.blocks)
    )


def slots_to_send(plan: Plan, wanted: int) -> int:
    """Return the length in slots, empty ones included, of a stream that gives the receiver `wanted`."""
    plan = as_received(plan)
    carrying = [slot for slot in range(plan.ofdm.slots_per_frame) if plan.received_grants(slot)]
    frames, rest = divmod(lead_in_slots(plan), plan.ofdm.slots_per_frame)
    wanted += frames * len(carrying) + sum(slot < rest for slot in carrying)
    frames, last = divmod(wanted - 1, len(carrying))
    return frames * plan.ofdm.slots_per_frame + carrying[last] + 1


def slots_per_batch(plan: Plan, simulated: bool) -> int:
    """Batches spread the fixed cost of a call or a message. They divide the frame, so they can be kept."""
    if not simulated or uses_feedback(plan, simulated):
        return 1
    fitting = (size for size in (8, 5, 4, 2) if size * slot_bytes(plan) <= BATCH_BYTES)
    return next((size for size in fitting if plan.ofdm.slots_per_frame % size == 0), 1)


def slot_bytes(plan: Plan) -> int:
    """Return the size of the longest transmitted slot."""
    return plan.antennas * int(plan.ofdm.slot_lengths.max()) * np.dtype(np.complex64).itemsize


def frame_is_worth_keeping(plan: Plan) -> bool:
    return slot_bytes(plan) * plan.ofdm.slots_per_frame <= MAX_KEPT_FRAME_BYTES


class SlotFeed:
    """The transmitter's slots in order, from slot 0 of a frame."""

    def __init__(self, plan: Plan, slots: int | None, batch: int = 1, feedback: bool = False) -> None:
        from ota.tx.transmitter import Transmitter

        self.sent = 0
        self._plan = plan
        self._slots = slots
        self._batch = batch
        self._transmitter = Transmitter(plan)
        self._schedule = Schedule(plan) if plan.experiment.is_adaptive else None
        self._harq = HarqState(plan) if feedback and not self._schedule else None
        self._transmitter_of = lru_cache(PLANS_KEPT)(Transmitter)
        self._payload_of = lru_cache(PLANS_KEPT)(Payload)
        self._changes = deque([self._schedule.latest] if self._schedule else [])
        self._acknowledgements: dict[int, Acknowledgement] = {}
        self._batches: dict[range, Complex] = {}

    @property
    def finished(self) -> bool:
        return self._slots is not None and self.sent >= self._slots

    @property
    def awaits_feedback(self) -> bool:
        """Whether the next slot's grant may yet change, or its HARQ process has yet to be told its CRC."""
        if self._schedule:
            return True
        frame = self._plan.ofdm.slots_per_frame
        if self._harq is None or self.sent < frame or not self._plan.received_grants(self.sent % frame):
            return False
        return self.sent - frame not in self._acknowledgements

    def hear(self, acknowledgements: Iterable[Acknowledgement]) -> None:
        for acknowledgement in acknowledgements:
            if 0 < self.sent - acknowledgement.count <= self._plan.ofdm.slots_per_frame:
                self._acknowledgements.setdefault(acknowledgement.count, acknowledgement)

    def grant(self, changes: Iterable[GrantChange]) -> None:
        """Take all the changes that are still to come, in order. Hearing them again does no harm."""
        coming = [change for change in changes if (change.slot or 0) >= self.sent]
        first = coming[0].slot or 0 if coming else None
        self._changes = deque(
            [*(c for c in self._changes if first is None or (c.slot or 0) < first), *coming]
        )

    def take(self) -> Complex:
        """Return the next batch, [antenna, sample]."""
        while self._schedule and self._changes and (self._changes[0].slot or 0) <= self.sent:
            change = self._changes.popleft()
            payload = self._payload_of(self._schedule.plan_of(change.grants, change.steering))
            self._transmitter = self._transmitter_of(self._schedule.as_sent(change), payload)
            self._batches.clear()
        first = self.sent % self._plan.ofdm.slots_per_frame
        count = self._batch if self._slots is None else min(self._batch, self._slots - self.sent)
        if self._harq is None:
            samples = self._fixed(range(first, first + count))
        else:
            count, samples = 1, self._transmitter.samples(first, self._transmissions(self._harq, first))
        self.sent += count
        return samples

    def _fixed(self, slots: range) -> Complex:
        if len(slots) == 1:
            return self._transmitter.samples(slots[0])
        if slots in self._batches:
            return self._batches[slots]
        frame = self._plan.ofdm.slots_per_frame
        samples = np.concatenate([self._transmitter.samples(slot % frame) for slot in slots], axis=1)
        samples.flags.writeable = False
        if frame_is_worth_keeping(self._plan):
            self._batches[slots] = samples
        return samples

    def _transmissions(self, harq: HarqState, slot: int) -> dict[int, tuple[Transmission, ...]]:
        previous = self._acknowledgements.pop(self.sent - self._plan.ofdm.slots_per_frame, None)
        heard = self._plan.received_grants(slot)
        codewords = {
            (grant.ue.index, codeword.index) for grant in heard for codeword in grant.layout.codewords
        }
        for ue, codeword, crc_ok in previous.blocks if previous else ():
            if (ue, codeword) in codewords:
                harq.acknowledge(slot, ue, codeword, crc_ok)
        return {
            grant.ue.index: harq.next(grant) if grant in heard else scheduled(self._plan, grant)
            for grant in self._plan.slots[slot]
        }
