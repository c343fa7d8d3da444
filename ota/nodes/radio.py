"""The radio node. It alone opens the device, and mutes it on every way out."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError, RunError
from ota.nodes.server import RadioServer
from ota.nodes.states import Feedback, Order, RadioState, Role, digests
from ota.nodes.stop import Stop
from ota.nodes.wire import MAX_SAMPLE_BYTES, BadMessage, Chunk
from ota.pipeline.failure import describe_failure
from ota.pipeline.source import with_advice
from ota.plan.frame import Plan
from ota.radio.base import Block, Radio, RadioStatus
from ota.radio.open import check_profile, open_radio
from ota.radio.profile import Profile


def serve_radio(
    plan: Plan,
    profile: Profile,
    role: Role,
    address: str,
    keys: Path | None,
    stop: Stop,
    say: Callable[[str], None],
) -> RadioStatus:
    """Carry one run, and return the radio's status at its end."""
    if profile.driver == "loopback" and role != "both":
        raise InputError("--role: the loopback is one device that transmits and receives. Leave --role away.")
    check_profile(profile, plan, role)
    state = RadioState(
        name=profile.name,
        role=role,
        simulated=profile.driver == "loopback",
        profile=profile.model_dump(mode="json", exclude_defaults=True),
        digests=digests(plan.experiment),
    )
    server = RadioServer(address, keys, plan, state, say)
    failure = None
    try:
        say(f"Listening on {server.address}")
        with stop.interruptible():
            radio = open_radio(profile, plan, role)
        try:
            with stop.interruptible():
                _Relay(plan, radio, server).run(stop)
        finally:
            radio.close()
            cfo_hz = server.rx.theirs.cfo_hz if server.rx and role != "tx" else None
            state.status = with_advice(_status(radio, server), profile, plan, cfo_hz)
    except BaseException as error:
        failure = error
        raise
    finally:
        server.leave(describe_failure(failure))
    return state.status


def _status(radio: Radio, server: RadioServer) -> RadioStatus:
    status = radio.status()
    return replace(status, counters={**status.counters, **server.faults})


class _Relay:
    """Moves samples from the tx node to the device, and from the device to the rx node."""

    def __init__(self, plan: Plan, radio: Radio, server: RadioServer) -> None:
        self._ofdm = plan.ofdm
        self._antennas = plan.antennas
        self._radio = radio
        self._server = server
        self._state = server.state
        self._state.rx_antennas = 0 if self._state.role == "tx" else radio.rx_antennas
        self._to_device: Iterator[Complex] = iter(())
        self._frame: list[Complex] = []
        self._position = 0
        self._slots_sent = 0
        self._finished = False
        self._to_rx: deque[Chunk] = deque()
        self._capture = 0

    def run(self, stop: Stop) -> None:
        server, busy = self._server, False
        while True:
            stop.check()
            if server.heartbeat_is_due:
                self._state.status = _status(self._radio, server)
                server.heartbeat()
            server.poll(wait=not busy)
            if self._state.order is None:
                self._start_when_ready()
            elif server.run_is_over():
                return
            else:
                busy = self._cycle() if self._radio.cyclic else self._stream()

    def _start_when_ready(self) -> None:
        server, role = self._server, self._state.role
        server.free_seats()
        wanted = server.rx.theirs.order if server.rx else None
        if (role != "rx" and server.tx is None) or (role != "tx" and wanted is None):
            return
        self._state.order = Order(slots=self._ofdm.slots_per_frame) if self._radio.cyclic else wanted
        server.heartbeat()

    def _cycle(self) -> bool:
        """Give the device one frame to repeat, then only receive."""
        if self._state.role == "rx" or self._state.on_air:
            return self._state.role != "tx" and self._can_receive() and self._receive()
        chunk = self._take()
        if chunk is not None and chunk.start == self._position:
            self._frame.append(chunk.samples)
            self._position += chunk.samples.shape[1]
        if self._position == self._ofdm.frame_samples:
            self._radio.send(np.concatenate(self._frame, axis=1))
            self._frame, self._state.on_air = [], True
            self._server.heartbeat()
        elif chunk is None and self._server.tx and self._server.tx.exhausted:
            raise RunError(
                "Part of the frame was lost between the tx and radio nodes, so nothing was sent. Try again."
            )
        return chunk is not None

    def _stream(self) -> bool:
        """Send only when all that came of the last samples is on its way, which is the back-pressure."""
        if not self._can_receive():
            return False
        if self._receive():
            return True
        self._relay_feedback()
        if (samples := next(self._to_device, None)) is not None:
            self._radio.send(samples)
        elif (chunk := self._take()) is not None:
            self._to_device = self._after_silence(chunk)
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
            tx.tell(self._state)
        if chunk is not None and not np.isfinite(np.vdot(chunk.samples, chunk.samples)):
            self._server.faults[BadMessage.counter] += 1
            return None
        return chunk

    def _after_silence(self, chunk: Chunk) -> Iterator[Complex]:
        """Stand silence in for lost messages, so that the slots after them keep their time."""
        while self._position < chunk.start:
            length = min(chunk.start - self._position, int(self._ofdm.slot_lengths[0]))
            self._position += length
            yield np.zeros((self._antennas, length), np.complex64)
        self._position += chunk.samples.shape[1]
        self._slots_sent = chunk.slots_sent
        chunk.samples.flags.writeable = False
        yield chunk.samples

    def _relay_feedback(self) -> None:
        tx, rx = self._server.tx, self._server.rx
        if not (tx and rx and self._state.order and self._state.order.feedback):
            return
        if tx.taken == tx.theirs.sent:
            self._slots_sent = max(self._slots_sent, tx.theirs.slots_sent)
        complete = self._slots_sent if rx.theirs.taken == rx.sent else self._state.feedback.complete_through
        feedback = Feedback(acknowledgements=rx.theirs.acknowledgements, complete_through=complete)
        if feedback != self._state.feedback:
            self._state.feedback = feedback
            tx.tell(self._state)

    def _can_receive(self) -> bool:
        rx = self._server.rx
        assert rx is not None
        while self._to_rx and rx.has_room:
            rx.send_samples(self._to_rx.popleft())
        return rx.has_room

    def _receive(self) -> bool:
        block = self._radio.receive()
        if block is not None:
            self._capture += block.new_capture
            self._to_rx.extend(self._split(block))
            self._can_receive()
        return block is not None

    def _split(self, block: Block) -> Iterator[Chunk]:
        step = MAX_SAMPLE_BYTES // (len(block.samples) * block.samples.itemsize)
        for first in range(0, block.samples.shape[1], step):
            yield Chunk(
                block.samples[:, first : first + step], block.start + first, self._slots_sent, self._capture
            )
