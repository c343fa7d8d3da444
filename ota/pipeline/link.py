"""A link from transmitter to results, with no folder. The rx node and the sweeps both run this."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError, NoSignal, RunError
from ota.experiment.adaptation import Steering
from ota.pipeline.blocks import ideal_estimator
from ota.pipeline.feed import uses_feedback
from ota.pipeline.loop import ClosedLoop
from ota.pipeline.precompile import compile_ahead, compile_decoder
from ota.pipeline.source import LocalSource, Source
from ota.plan.frame import Plan
from ota.plan.schedule import with_steered_channel
from ota.radio.base import Block, Radio, RadioStatus
from ota.results.tally import Nmse
from ota.rx.receiver import Receiver
from ota.rx.result import SlotResult, StreamReport
from ota.rx.stream.granted import after_lead_in, widened
from ota.rx.sync.srs_search import NO_SRS

if TYPE_CHECKING:
    from ota.channel.scene import Scene
    from ota.channel.truth import Truth

Scored = tuple[SlotResult, Nmse | None]

PATIENCE_FRAMES = 20
"""A link is silent once this much signal has gone by without a slot."""
PATIENCE_S = 3.0
"""With a radio, this much time must have passed as well."""
DIAGNOSIS_FRAMES = 2


class Link:
    """Receives until `slots` slots have been found or lost. Iterating gives each result and its NMSE."""

    def __init__(self, plan: Plan, source: Source, slots: int, first_slot_wait_s: float = PATIENCE_S) -> None:
        self.rx_antennas = antennas_per_receiver(plan, source.rx_antennas)
        plan.experiment.sounding.check(self.rx_antennas)
        self.plan = plan
        self.source = source
        self.slots = slots
        self.slots_received = 0
        self.slots_lost = 0
        self.feedback = uses_feedback(plan, source.simulated)
        self.finished = False
        is_ideal = source.simulated and plan.experiment.receiver.estimator == "ideal"
        estimator = ideal_estimator(plan) if is_ideal else None
        self._receivers = [Receiver(own, self.feedback, estimator=estimator) for own in plan.by_receiver()]
        self._receiver = self._receivers[self.plan.reported_receiver]
        schedules = [receiver.schedule for receiver in self._receivers if receiver.schedule]
        self.loop = ClosedLoop(plan, schedules, source) if schedules else None
        self._scene = lru_cache(1)(self._scene_of)
        self._truth = None
        if source.simulated and plan.experiment.record.channel_every and plan.received_layers:
            from ota.channel.truth import Truth

            self._truth = Truth(plan)
        self._patience_s = 0.0 if source.simulated else first_slot_wait_s
        self._silent_since: float | None = None
        self._silent_samples = 0
        self._recent: deque[Block] = deque()

    def __iter__(self) -> Iterator[Scored]:
        """A loopback that never locks loses all its slots; a radio that never does raises `RunError`."""
        while not self.finished:
            block = self.receive()
            if block is not None:
                yield from self.push(block)
            if self.source.ended or self.finished:
                yield from self.flush()
            elif self.is_silent and not self.source.simulated:
                yield from self.flush()
                raise self.no_signal()

    @property
    def locked(self) -> bool:
        return self._receiver.locked

    @property
    def report(self) -> StreamReport:
        return self._receiver.report

    @property
    def is_silent(self) -> bool:
        """Whether to give up. A simulated fade, however long, is part of the result."""
        if self._silent_since is None or (self.source.simulated and self.slots_received):
            return False
        enough_signal = self._silent_samples > PATIENCE_FRAMES * self.plan.ofdm.frame_samples
        return enough_signal and time.monotonic() - self._silent_since >= self._patience_s

    def receive(self) -> Block | None:
        """Return the next samples to push, or None if there are none yet."""
        block = self.source.receive()
        return self.loop.admit(block) if self.loop and block else block

    def reported(self, block: Block) -> Block:
        """Return a block on the antennas of the receiver whose results are reported."""
        return replace(block, samples=self._by_receiver(block)[self.plan.reported_receiver])

    def push(self, block: Block) -> list[Scored]:
        heard = [
            receiver.push(samples, block.start, block.new_capture)
            for receiver, samples in zip(self._receivers, self._by_receiver(block), strict=True)
        ]
        results = heard[self.plan.reported_receiver]
        if self.loop:
            self.loop.follow(block, heard)
        self.source.report(results)
        self._note_silence(self.reported(block), found=bool(results))
        # Slots from before a gap count before those that the gap swallowed.
        earlier = sum(result.start_sample < block.start for result in results)
        scored = self._count(results[:earlier])
        self.slots_lost = min(self._receiver.slots_lost, self.slots - self.slots_received)
        scored += self._count(results[earlier:])
        # The loopback's stream is read to its end, so that a recording of it is whole.
        self.finished = self._remaining == 0 and not self.source.simulated
        return scored

    def flush(self) -> list[Scored]:
        """End the link, and return the slots that the receiver still held."""
        scored = [] if self.finished else self._count(self._receiver.flush())
        self.finished = True
        if self.source.ended:
            self.slots_lost += self._remaining
        return scored

    def with_warnings(self, status: RadioStatus) -> RadioStatus:
        """Add the closed loop's to a radio's, so that a recording keeps them too."""
        return replace(status, warnings=[*status.warnings, *(self.loop.warnings if self.loop else ())])

    def no_signal(self) -> RunError:
        """Return the error that says what the latest samples held instead of slots."""
        from ota.rx.sync.diagnosis import diagnose

        if not self._recent:
            return RunError("No samples came from the radio.")
        if not self.plan.received_layers:
            return NoSignal(NO_SRS)
        samples = np.concatenate([block.samples for block in self._recent], axis=1)
        samples = samples[:, -DIAGNOSIS_FRAMES * self.plan.ofdm.frame_samples :]
        sent = self.plan
        if schedule := self._receiver.schedule:
            sent = schedule.plan_at(self._recent[-1].start)
        diagnosis = diagnose(sent, samples, "loopback" if self.source.simulated else "radio")
        lead = f"The signal vanished after {self.slots_received} slots, which are kept.\n"
        return NoSignal(lead * bool(self.slots_received) + diagnosis)

    @property
    def _remaining(self) -> int:
        return self.slots - self.slots_received - self.slots_lost

    def _by_receiver(self, block: Block) -> Complex:
        """Return [receiver, antenna, sample]."""
        return block.samples.reshape(len(self._receivers), self.rx_antennas, -1)

    def _count(self, results: list[SlotResult]) -> list[Scored]:
        results = after_lead_in(results, self._receiver.schedule)[: self._remaining]
        self.slots_received += len(results)
        return [(result, self._score(result)) for result in results]

    def _score(self, result: SlotResult) -> Nmse | None:
        if self._truth is None or result.detail is None:
            return None
        when = result.slot, result.start_sample, result.cfo_hz, result.detail.dmrs_positions
        if (schedule := self._receiver.schedule) is None:
            true = self._truth.channel(*when)
        else:
            change = schedule.at(result.start_sample, result.slot)
            sent = schedule.as_sent(change)
            true = widened(self._granted_truth(sent, change.steering).channel(*when), sent, self.plan, 1)
        error = np.abs(result.detail.h - true) ** 2
        energy = np.where(np.isnan(error), 0, np.abs(true) ** 2)
        return np.nansum(error, axis=(0, 2, 3), dtype=float), energy.sum(axis=(0, 2, 3), dtype=float)

    def _granted_truth(self, sent: Plan, steering: Steering) -> "Truth":
        from ota.channel.truth import Truth

        return Truth(sent, self._scene(steering))

    def _scene_of(self, steering: Steering) -> "Scene":
        from ota.channel.scene import Scene

        return Scene(with_steered_channel(self.plan, steering))

    def _note_silence(self, block: Block, found: bool) -> None:
        if found or self._silent_since is None:
            self._silent_since, self._silent_samples = time.monotonic(), 0
        if found:
            self._patience_s = min(self._patience_s, PATIENCE_S)
        if found or block.new_capture:
            self._recent.clear()
        self._silent_samples += block.samples.shape[1]
        self._recent.append(block)
        while self._recent[0] is not block and (
            block.start - self._recent[0].start > DIAGNOSIS_FRAMES * self.plan.ofdm.frame_samples
        ):
            self._recent.popleft()


def antennas_per_receiver(plan: Plan, rx_antennas: int) -> int:
    """Where each UE has a receiver of its own, they share the radio's antennas evenly, in order."""
    receivers = len(plan.by_receiver())
    if rx_antennas % receivers:
        raise InputError(
            f'With "svd" or "zf" beams the radio\'s receive channels are shared evenly among the UEs, but it '
            f"has {rx_antennas} for {receivers}.\nUse a number of UEs that divides {rx_antennas}."
        )
    return rx_antennas // receivers


def run_link(plan: Plan, radio: Radio, slots: int) -> Link:
    """Return a link through an open radio, which the caller closes."""
    return Link(plan, LocalSource(plan, radio, slots), slots)


def warm_up(plan: Plan, rx_antennas: int) -> None:
    """Have the receiver's kernels compiled before a radio starts, since the air does not wait."""
    from ota.tx.transmitter import Transmitter

    compile_ahead(plan.experiment.receiver.decode)
    if not plan.received_layers:
        return
    rx_antennas = antennas_per_receiver(plan, rx_antennas)
    transmitter, rng = Transmitter(plan), np.random.default_rng(0)
    slot = next(slot for slot in range(plan.ofdm.slots_per_frame) if plan.received_grants(slot))
    sent = np.pad(transmitter.samples(slot), ((0, 0), (plan.ofdm.fft_size, plan.ofdm.fft_size)))
    samples = np.eye(rx_antennas, plan.antennas) @ sent + 1e-3 * rng.standard_normal(
        (rx_antennas, sent.shape[1])
    )
    receiver = Receiver(plan)
    receiver.push(samples.astype(np.complex64))
    receiver.flush()
    if plan.experiment.receiver.decode:
        compile_decoder()
