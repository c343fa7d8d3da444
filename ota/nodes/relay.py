"""The radio node's loop: samples from the tx node to the device, and from the device to the rx node."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ota.arrays import Complex
from ota.errors import RunError
from ota.nodes.server import RadioServer
from ota.nodes.session import WINDOW
from ota.nodes.states import Feedback, TxRequest
from ota.nodes.stop import Stop
from ota.nodes.wire import MAX_COUNT, MAX_SAMPLE_BYTES, BadMessage, Chunk
from ota.pipeline.feed import BATCH_BYTES, frame_is_worth_keeping
from ota.pipeline.source import steer_loopback
from ota.plan.frame import Plan
from ota.plan.schedule import GrantChange
from ota.radio.base import Block, Radio, RadioStatus


class _FrameCache:
    """One frame of a transmission that repeats. Later frames fill what an earlier one lost."""

    def __init__(self, length: int) -> None:
        self.samples: Complex | None = None
        self._length = length
        self._parts: list[Complex] = []
        self._filled = 0

    def add(self, chunk: Chunk) -> None:
        if chunk.start % self._length == self._filled:
            self._parts.append(chunk.samples)
            self._filled += chunk.samples.shape[1]
            if self._filled == self._length:
                self.samples, self._parts = np.concatenate(self._parts, axis=1), []

    def fill_in(self, repeat: Chunk) -> Chunk | None:
        """Return the samples that a repeat stands for, if they are held."""
        first, count = repeat.start % self._length, repeat.samples.shape[1]
        if self.samples is None or first + count > self._length:
            return None
        return replace(repeat, samples=self.samples[:, first : first + count])


class Relay:
    """Gives a device one frame to repeat, and the loopback slot after slot as the rx node takes them."""

    def __init__(self, plan: Plan, radio: Radio, server: RadioServer) -> None:
        self._plan = plan
        self._radio = radio
        self._server = server
        self._state = server.state
        self._state.rx_antennas = 0 if self._state.role == "tx" else radio.rx_antennas
        self._frame = _FrameCache(plan.ofdm.frame_samples)
        self._keeps_frame = radio.cyclic
        self._to_device: Iterator[Complex] = iter(())
        self._position = 0
        self._slots_sent = 0
        self._finished = False
        self._to_rx: deque[Chunk] = deque()
        self._capture = 0

    def status(self) -> RadioStatus:
        status = self._radio.status()
        return replace(status, counters={**status.counters, **self._server.faults})

    def run(self, stop: Stop) -> None:
        server, busy = self._server, False
        while True:
            stop.check()
            if server.heartbeat_is_due:
                self._state.status = self.status()
                server.heartbeat()
            server.poll(wait=not busy)
            if self._state.order is None:
                self._start_when_ready()
                if server.stays and not server.has_peers:
                    return
            elif server.run_is_over():
                return
            else:
                busy = self._cycle() if self._radio.cyclic else self._stream()

    def _start_when_ready(self) -> None:
        server, role = self._server, self._state.role
        server.drop_departed_peers()
        wanted = server.rx.remote.order if server.rx else None
        if (role != "rx" and server.tx is None) or (role != "tx" and wanted is None):
            return
        if wanted and wanted.feedback and self._radio.cyclic:
            self._state.order = TxRequest(slots=MAX_COUNT, feedback=True)
            self._ask_for_frame([])
        elif wanted is None or self._radio.cyclic:
            self._state.order = TxRequest(slots=self._plan.ofdm.slots_per_frame)
        else:
            self._state.order = wanted
            self._keeps_frame = not wanted.feedback and frame_is_worth_keeping(self._plan)
        server.heartbeat()

    def _cycle(self) -> bool:
        """Give the device one frame to repeat, then only receive, until new grants call for another."""
        grants = self._server.rx.remote.grants if self._server.rx else []
        if self._state.holds_frame and grants and grants[-1].slot == self._slots_sent:
            self._ask_for_frame(grants)
        if self._state.role == "rx" or self._state.holds_frame:
            return self._state.role != "tx" and self._can_receive() and self._receive()
        chunk = self._take()
        if self._frame.samples is not None:
            self._radio.send(self._frame.samples)
            self._slots_sent += self._plan.ofdm.slots_per_frame
            self._state.holds_frame = True
            self._server.heartbeat()
        elif chunk is None and self._server.tx and self._server.tx.exhausted:
            raise RunError(
                "Part of the frame was lost between the tx and radio nodes, so nothing was sent. Try again."
            )
        return chunk is not None

    def _ask_for_frame(self, grants: list[GrantChange]) -> None:
        last = self._slots_sent + self._plan.ofdm.slots_per_frame - 1
        self._frame, self._state.holds_frame = _FrameCache(self._plan.ofdm.frame_samples), False
        self._state.feedback = Feedback(grants=grants, complete_through=last)
        self._server.heartbeat()

    def _stream(self) -> bool:
        """Back-pressure: send more only once the output of the last samples has gone to the rx node."""
        if not self._can_receive():
            return False
        if self._receive():
            return True
        self._relay_feedback()
        if (samples := next(self._to_device, None)) is not None:
            self._radio.send(samples)
        elif (chunk := self._take()) is not None:
            self._state.holds_frame = self._frame.samples is not None
            steer_loopback(self._radio, self._state.feedback.grants, chunk.slots_sent - 1)
            self._to_device = self._zero_filled(chunk)
            self._radio.send(next(self._to_device))
        elif self._server.tx and self._server.tx.exhausted and not self._finished:
            self._radio.finish()
            self._finished = True
        else:
            if self._finished and not self._state.exhausted:
                self._state.exhausted = True
                self._server.heartbeat()
            return False
        return True

    def _take(self) -> Chunk | None:
        tx = self._server.tx
        assert tx is not None
        taken, chunk = tx.taken, tx.take()
        if tx.taken != taken:
            tx.send_state(self._state)
        if chunk is None:
            return None
        if chunk.is_repeat:
            chunk = self._frame.fill_in(chunk)
        elif not np.isfinite(np.vdot(chunk.samples, chunk.samples)):
            chunk = None
        elif self._keeps_frame:
            self._frame.add(chunk)
        if chunk is None:
            self._server.faults[BadMessage.counter] += 1
        return chunk

    def _zero_filled(self, chunk: Chunk) -> Iterator[Complex]:
        """Zero-fill lost messages, so that later slots keep their timing."""
        while self._position < chunk.start:
            length = min(chunk.start - self._position, int(self._plan.ofdm.slot_lengths[0]))
            self._position += length
            yield np.zeros((self._plan.antennas, length), np.complex64)
        self._position += chunk.samples.shape[1]
        self._slots_sent = chunk.slots_sent
        chunk.samples.flags.writeable = False
        yield chunk.samples

    def _relay_feedback(self) -> None:
        tx, rx = self._server.tx, self._server.rx
        if not (tx and rx and self._state.order and self._state.order.feedback):
            return
        if tx.taken == tx.remote.sent:
            self._slots_sent = max(self._slots_sent, tx.remote.slots_sent)
        complete = self._slots_sent if rx.remote.taken == rx.sent else self._state.feedback.complete_through
        feedback = Feedback(
            acknowledgements=rx.remote.acknowledgements, grants=rx.remote.grants, complete_through=complete
        )
        if feedback != self._state.feedback:
            self._state.feedback = feedback
            tx.send_state(self._state)

    def _can_receive(self) -> bool:
        rx = self._server.rx
        assert rx is not None
        while self._to_rx and rx.window_open:
            rx.send_samples(self._to_rx.popleft())
        return rx.window_open

    def _receive(self) -> bool:
        block = self._radio.receive()
        if block is not None:
            self._capture += block.new_capture
            if block.new_capture and block.time_s is not None and self._server.rx:
                times = self._state.capture_times_s
                times[self._capture] = block.time_s
                times.pop(self._capture - 2 * WINDOW, None)
                self._server.rx.send_state(self._state)
            self._to_rx.extend(self._split(block if self._radio.cyclic else self._coalesced(block)))
            self._can_receive()
        return block is not None

    def _coalesced(self, block: Block) -> Block:
        """Join the loopback's pieces, which have no gaps: a message costs more than a copy of its samples."""
        parts = [block.samples]
        room = BATCH_BYTES - block.samples.nbytes
        while room >= parts[-1].nbytes and (following := self._radio.receive()) is not None:
            parts.append(following.samples)
            room -= following.samples.nbytes
        return block if len(parts) == 1 else Block(np.concatenate(parts, axis=1), block.start)

    def _split(self, block: Block) -> Iterator[Chunk]:
        step = MAX_SAMPLE_BYTES // (len(block.samples) * block.samples.itemsize)
        for first in range(0, block.samples.shape[1], step):
            yield Chunk(
                block.samples[:, first : first + step], block.start + first, self._slots_sent, self._capture
            )
