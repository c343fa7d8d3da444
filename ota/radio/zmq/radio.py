"""A radio that exchanges bare complex64 over ZeroMQ, with GNU Radio or in srsRAN's form."""

import math
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import zmq

from ota.arrays import Complex
from ota.errors import InputError, RunError
from ota.plan.frame import Plan
from ota.radio.base import Block, RadioStatus
from ota.radio.profile import Profile, Role
from ota.radio.zmq.address import parse_address, stays_on_this_host
from ota.radio.zmq.input import RawInput
from ota.radio.zmq.offsets import OffsetFinder
from ota.radio.zmq.output import RawOutput
from ota.radio.zmq.settings import RawSection

LABEL = "raw ZeroMQ"
"""What lies behind the sockets may be a radio or a simulation, and nothing here can tell."""
WAIT_MS = 100
_FIRST_CHECKS, _CHECK_EVERY_FRAMES = 5, 10
"""Offsets are looked for in each of the first frames, while the peer settles, and then now and again."""
_QUIET_S, _MAX_FLUSH_S = 0.3, 5.0
"""How long a peer that is being emptied may give nothing, and how long it may go on in all."""
_RECONNECT_S = 2.0
"""How long a peer that has samples to give gets to connect to the new sockets."""
_MAX_LEFTOVER_FRAMES = 200
"""Twice what ZeroMQ queues by default."""
_FOR_EVER = 1 << 62
_RESTART = "Restart the peer. To make several runs against one, keep ota's sockets open: ota radio --stay."


def check_raw(settings: RawSection, plan: Plan, role: Role) -> tuple[list[str], list[str]]:
    """Return the addresses that a role sends on and receives from."""
    tx = [parse_address(address, "radio.zmq.tx_addresses") for address in settings.tx_addresses]
    rx = [parse_address(address, "radio.zmq.rx_addresses") for address in settings.rx_addresses]
    if role != "rx" and len(tx) != plan.antennas:
        raise InputError(
            f"radio.zmq.tx_addresses: the experiment has {plan.antennas} transmit antennas, and each needs "
            f"an address, but there are {len(tx)}.\n"
            "Give them like --set radio.zmq.tx_addresses=tcp://127.0.0.1:2000,tcp://127.0.0.1:2002."
        )
    if role != "tx" and not rx:
        raise InputError(
            "radio.zmq.rx_addresses: each receive antenna needs an address, and there is none.\n"
            "Give them like --set radio.zmq.rx_addresses=tcp://127.0.0.1:2001."
        )
    # srsRAN blocks in receive before it sends, so it must be given zeros even when ota only listens.
    if role == "rx" and settings.request != "srsran":
        tx = []
    for address in () if settings.tx_connects else tx:
        if not stays_on_this_host(address):
            raise InputError(
                f"radio.zmq.tx_addresses: other hosts can reach {address}, and raw mode has no keys.\n"
                "Listen on 127.0.0.1, and run `ota radio` with --keys on the peer's host."
            )
    return tx, [] if role == "tx" else rx


def _socket_settings(settings: RawSection, plan: Plan) -> object:
    return settings.model_dump(exclude={"tx_level_dbfs", "timeout_s"}), plan.ofdm.sample_rate_hz


class RawZmq:
    """Repeats one frame for as long as the peer takes it. Each antenna and direction has its own socket."""

    cyclic = True

    def __init__(self, profile: Profile, plan: Plan, role: Role = "both") -> None:
        self.profile, self._role = profile, role
        self._faults: Counter[str] = Counter()
        self._context: zmq.Context | None = None
        self._outputs: list[RawOutput] = []
        self._inputs: list[RawInput] = []
        self._closed = False
        self.restart(profile, plan)

    def needs_retuning(self, profile: Profile, plan: Plan) -> bool:
        check_raw(profile.zmq, plan, self._role)
        return self._context is None or self._sockets != _socket_settings(profile.zmq, plan)

    def restart(self, profile: Profile, plan: Plan) -> None:
        if self._closed:
            raise InputError(f"{profile.name}: the radio is closed. Use it inside its `with` block.")
        settings = profile.zmq
        self.mute()
        if self.needs_retuning(profile, plan):
            self._open(settings, plan)
        self._settings, self._ofdm = settings, plan.ofdm
        self.rx_antennas = len(self._inputs)
        self._faults.clear()
        self._readback: dict[str, float | int | str] = {"pattern": settings.pattern}
        self._last_samples_at: float | None = None
        self._finder: OffsetFinder | None = None
        self._recent: list[Complex] = []
        self._first_wanted = self._next_check = self._checks = 0
        self._sent_before = [output.sent for output in self._outputs]
        for output in self._outputs if self._role == "rx" else ():
            output.offer(None, _FOR_EVER)

    def send(self, samples: Complex) -> None:
        strongest = max(float(np.mean(np.abs(row[row != 0]) ** 2)) for row in samples if row.any())
        scale = math.sqrt(10 ** (self._settings.tx_level_dbfs / 10) / strongest)
        self._readback["tx_scale"] = scale
        start = self._level_outputs()
        if not start and self._inputs and self._settings.pattern == "push":
            self._discard_leftovers()
        for output, row in zip(self._outputs, samples, strict=True):
            output.offer((row * scale).astype(np.complex64), start)
        # The peer still holds samples of the last frame. One frame more allows for its own delay.
        self._first_wanted = start and start + self._ofdm.frame_samples
        if len(samples) * len(self._inputs) > 1 and samples.shape[1] == self._ofdm.frame_samples:
            self._finder = OffsetFinder(samples)

    def finish(self) -> None:
        """Do nothing: the frame repeats until `close`."""

    def receive(self) -> Block | None:
        if not self._inputs:
            return None
        self._last_samples_at = self._last_samples_at or time.monotonic()
        block = self._gather()
        if block is None:
            empty = min(self._inputs, key=lambda stream: stream.available)
            empty.socket.poll(WAIT_MS)
            block = self._gather()
        if block is not None:
            self._last_samples_at = time.monotonic()
            if block.start < self._inputs[0].origin + self._first_wanted:
                return None
            self._check_offsets(block)
        elif time.monotonic() - self._last_samples_at > self._settings.timeout_s:
            raise RunError(
                f"No samples came from {empty.address} for {self._settings.timeout_s:g} s.\n"
                + self._why_silent()
            )
        return block

    def status(self) -> RadioStatus:
        warnings = []
        if self.rx_antennas and self._settings.pattern == "pub" and not self._settings.pass_tags:
            warnings.append(
                "PUB drops samples without notice. Turn on pass_tags at both ends to have them counted."
            )
        return RadioStatus([LABEL], dict(self._faults), warnings, dict(self._readback))

    def mute(self) -> None:
        self._level_outputs()

    def close(self) -> None:
        self._closed = True
        self._release()

    def _open(self, settings: RawSection, plan: Plan) -> None:
        self._release()
        tx, rx = check_raw(settings, plan, self._role)
        self._sockets = _socket_settings(settings, plan)
        self._context = context = zmq.Context()
        context.linger = 0
        try:
            for address in tx:
                self._outputs.append(RawOutput(context, address, settings, plan.ofdm, self._faults))
            self._inputs += (RawInput(context, address, settings, self._faults) for address in rx)
        except BaseException:
            self._release()
            raise

    def _release(self) -> None:
        try:
            with suppress(RunError):
                self._flush()
        finally:
            for output in self._outputs:
                output.close()
            if self._context:
                self._context.destroy()
            self._context, self._outputs, self._inputs = None, [], []

    def _level_outputs(self) -> int:
        """Stop the frame, and have zeros bring every antenna to one stream position, which is returned."""
        position = max((output.offer(None, 0) for output in self._outputs), default=0)
        for output in self._outputs:
            output.offer(None, position)
        return position

    def _flush(self) -> None:
        """Take back what was sent, so that a flowgraph keeps no samples that would offset the next run."""
        end, moved = self._level_outputs(), -1
        began = moved_at = time.monotonic()
        while self._role == "both" and time.monotonic() < min(moved_at + _QUIET_S, began + _MAX_FLUSH_S):
            counts = [output.sent for output in self._outputs] + [each.received for each in self._inputs]
            if min(counts, default=0) >= end:
                return
            if sum(counts) > moved:
                moved, moved_at = sum(counts), time.monotonic()
            else:
                time.sleep(0.001)
            for stream in self._inputs:
                stream.discard()

    def _discard_leftovers(self) -> None:
        """Drop what a peer that listens to ota gives before anything is sent: a killed run left it."""
        began = moved_at = time.monotonic()
        dropped, most = 0, _MAX_LEFTOVER_FRAMES * self._ofdm.frame_samples * len(self._inputs)
        while dropped < most and time.monotonic() < min(moved_at + _QUIET_S, began + _MAX_FLUSH_S):
            listens = any(output.has_connected for output in self._outputs)
            if listens and (count := sum(stream.discard() for stream in self._inputs)):
                dropped, moved_at = dropped + count, time.monotonic()
                continue
            time.sleep(0.005)
            if time.monotonic() < began + _RECONNECT_S and any(each.socket.poll(0) for each in self._inputs):
                moved_at = time.monotonic()
        # A peer that never pauses, such as one with a radio, keeps its antennas' own count.
        for stream in self._inputs if time.monotonic() >= moved_at + _QUIET_S else ():
            stream.rewind()

    def _check_offsets(self, block: Block) -> None:
        frame = self._ofdm.frame_samples
        if self._finder is None or block.start < self._next_check:
            return
        if block.start > self._next_check:
            self._recent.clear()
        self._recent.append(block.samples)
        self._next_check = block.start + block.samples.shape[1]
        if sum(part.shape[1] for part in self._recent) < frame:
            return
        spreads = self._finder.spreads(np.concatenate(self._recent, axis=1)[:, :frame])
        self._recent.clear()
        self._checks += 1
        self._next_check += (_CHECK_EVERY_FRAMES - 1) * frame * (self._checks >= _FIRST_CHECKS)
        if max(spreads) > self._ofdm.fft_size:
            cause = (
                'A subscriber joins each stream at another sample. Use radio.zmq.pattern = "push".'
                if self._settings.pattern == "pub"
                else f"A flowgraph keeps the samples that an earlier run left in it. {_RESTART}"
            )
            raise RunError(f"The antennas' streams are offset by {max(spreads):,} samples.\n{cause}")

    def _why_silent(self) -> str:
        settings = self._settings
        for output, before in zip(self._outputs, self._sent_before, strict=True):
            if settings.pattern == "req" and output.has_connected and output.sent == before:
                return (
                    f"The peer is connected to {output.address} and asks for nothing: a REQ socket waits for "
                    f"ever for an answer that an earlier run did not give. {_RESTART}"
                )
        if settings.request == "srsran" and not self._outputs:
            return "srsRAN sends only after it has received. Name its rx_port in radio.zmq.tx_addresses."
        return (
            f'Check that the peer is running and that its sink suits pattern = "{settings.pattern}" and '
            f"pass_tags = {str(settings.pass_tags).lower()}, or raise radio.zmq.timeout_s."
        )

    def _gather(self) -> Block | None:
        """Return the samples that every antenna has, passing over those that any has lost."""
        for stream in self._inputs:
            stream.fill(self._ofdm.frame_samples // 2)
        while all(stream.available for stream in self._inputs):
            start = max(stream.position for stream in self._inputs)
            for stream in self._inputs:
                stream.skip_to(start)
            if all(stream.position == start and stream.available for stream in self._inputs):
                count = min(stream.available for stream in self._inputs)
                return Block(np.stack([stream.take(count) for stream in self._inputs]), start)
        return None
