"""A radio that exchanges bare complex64 over ZeroMQ, with GNU Radio or in srsRAN's form."""

import math
import time
from collections import Counter

import numpy as np
import zmq

from ota.arrays import Complex
from ota.errors import InputError, RunError
from ota.plan.frame import Plan
from ota.radio.base import Block, RadioStatus
from ota.radio.profile import Profile, Role
from ota.radio.zmq.address import parse_address, stays_on_this_host
from ota.radio.zmq.input import RawInput
from ota.radio.zmq.output import RawOutput
from ota.radio.zmq.settings import RawSection

LABEL = "raw ZeroMQ"
"""What lies behind the sockets may be a radio or a simulation, and nothing here can tell."""
WAIT_MS = 100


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
    for address in tx if role != "rx" and not settings.tx_connects else ():
        if not stays_on_this_host(address):
            raise InputError(
                f"radio.zmq.tx_addresses: other hosts can reach {address}, and raw mode has no keys.\n"
                "Listen on 127.0.0.1, and run `ota radio` with --keys on the peer's host."
            )
    return [] if role == "rx" else tx, [] if role == "tx" else rx


class RawZmq:
    """Repeats one frame for as long as the peer takes it. Each antenna and direction has its own socket."""

    cyclic = True

    def __init__(self, profile: Profile, plan: Plan, role: Role = "both") -> None:
        settings = profile.zmq
        tx, rx = check_raw(settings, plan, role)
        self.rx_antennas = len(rx)
        self._settings = settings
        self._ofdm = plan.ofdm
        self._faults: Counter[str] = Counter()
        self._readback: dict[str, float | int | str] = {"pattern": settings.pattern}
        self._context = zmq.Context()
        self._context.linger = 0
        self._outputs: list[RawOutput] = []
        self._inputs: list[RawInput] = []
        self._last_samples_at: float | None = None
        try:
            self._outputs += (RawOutput(self._context, address, settings, plan.ofdm) for address in tx)
            self._inputs += (RawInput(self._context, address, settings, self._faults) for address in rx)
        except BaseException:
            self.close()
            raise

    def send(self, samples: Complex) -> None:
        strongest = max(float(np.mean(np.abs(row[row != 0]) ** 2)) for row in samples if row.any())
        scale = math.sqrt(10 ** (self._settings.tx_level_dbfs / 10) / strongest)
        self._readback["tx_scale"] = scale
        for output, row in zip(self._outputs, samples, strict=True):
            output.repeat((row * scale).astype(np.complex64))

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
        elif time.monotonic() - self._last_samples_at > self._settings.timeout_s:
            raise RunError(
                f"No samples came from {empty.address} for {self._settings.timeout_s:g} s.\n"
                "Check that the peer is running and that its sink suits "
                f'pattern = "{self._settings.pattern}" and '
                f"pass_tags = {str(self._settings.pass_tags).lower()}, or raise radio.zmq.timeout_s."
            )
        return block

    def status(self) -> RadioStatus:
        warnings = []
        if self._inputs and self._settings.pattern == "pub" and not self._settings.pass_tags:
            warnings.append(
                "PUB drops samples without notice. Turn on pass_tags at both ends to have them counted."
            )
        faults = sum((output.faults.copy() for output in self._outputs), self._faults.copy())
        return RadioStatus([LABEL], dict(faults), warnings, dict(self._readback))

    def close(self) -> None:
        for output in self._outputs:
            output.close()
        self._context.destroy()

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
