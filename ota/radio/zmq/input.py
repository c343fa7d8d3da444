"""One antenna's bare samples, from a ZeroMQ sink of GNU Radio or a transmitter of srsRAN."""

import struct
from collections import Counter, deque

import numpy as np
import zmq

from ota.arrays import Complex
from ota.errors import InputError, RunError
from ota.radio.zmq.settings import RawSection
from ota.radio.zmq.tags import TAG_MAGIC, split_tag_header

MAX_MESSAGE_BYTES = 32 << 20
"""srsRAN sends up to 3,072,000 samples at once."""
REQUESTED_SAMPLES = 1 << 16
_KINDS = {"push": zmq.PULL, "req": zmq.REQ, "pub": zmq.SUB}
_REQUESTS = {"gnuradio": struct.pack("<I", REQUESTED_SAMPLES), "srsran": b"\xff"}


class RawInput:
    """Queues what arrives as runs of consecutive samples."""

    def __init__(
        self, context: zmq.Context, address: str, settings: RawSection, faults: Counter[str]
    ) -> None:
        self.address = address
        self._settings = settings
        self._faults = faults
        self._pieces: deque[tuple[int, Complex]] = deque()
        self._queued = 0
        self._end = 0
        self._asked = False
        self.received = 0
        """Samples that came or are known to be lost, since the first message."""
        self.socket = context.socket(_KINDS[settings.pattern])
        self.socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
        self.socket.rcvhwm = 64
        self.socket.ipv6 = "[" in address
        if settings.pattern == "pub":
            self.socket.subscribe(b"")
        try:
            self.socket.connect(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"radio.zmq.rx_addresses: cannot connect to {address}: {zmq.strerror(error.errno or 0)}."
            ) from error

    @property
    def position(self) -> int:
        """The stream index of the next sample."""
        return self._pieces[0][0] if self._pieces else self._end

    @property
    def origin(self) -> int:
        """The stream index of the first sample that came."""
        return self._end - self.received

    @property
    def available(self) -> int:
        """Samples queued before the next gap."""
        end = self.position
        for start, samples in self._pieces:
            if start != end:
                break
            end += len(samples)
        return end - self.position

    def fill(self, wanted: int) -> None:
        """Queue what has come, up to about `wanted` samples; the rest holds the peer back."""
        for _ in range(1024):
            if self._queued >= wanted:
                return
            if self._settings.pattern == "req" and not self._asked:
                self.socket.send(_REQUESTS[self._settings.request])
                self._asked = True
            if not self.socket.poll(0):
                return
            frames = self.socket.recv_multipart()
            self._asked = False
            # A PUB sink with a key sends that first.
            self._accept(frames[-1], frames_expected=len(frames) <= 1 + (self._settings.pattern == "pub"))

    def skip_to(self, position: int) -> None:
        while self._pieces and self.position < position:
            self.take(min(position - self.position, len(self._pieces[0][1])))

    def discard(self) -> int:
        """Drop what has come, and return how many samples that was."""
        self.fill(1 << 20)
        count, self._queued = self._queued, 0
        self._pieces.clear()
        return count

    def rewind(self) -> None:
        """Take the next sample as the stream's first."""
        self._end = self.received = 0

    def take(self, count: int) -> Complex:
        parts = []
        self._queued -= count
        while count:
            start, samples = self._pieces.popleft()
            parts.append(samples[:count])
            if len(samples) > count:
                self._pieces.appendleft((start + count, samples[count:]))
            count -= len(parts[-1])
        return np.concatenate(parts)

    def _accept(self, message: bytes, frames_expected: bool) -> None:
        if len(message) > MAX_MESSAGE_BYTES:
            self._faults["messages_oversized"] += 1
            return
        try:
            start, payload = split_tag_header(message) if self._settings.pass_tags else (self._end, message)
            if not frames_expected or len(payload) % 8:
                raise ValueError("not whole samples")
        except ValueError:
            self._refuse_other_framing(message)
            self._faults["messages_malformed"] += 1
            return
        samples = np.frombuffer(payload, "<c8")
        if start < self._end:
            self._faults["messages_repeated"] += 1
        elif len(samples):
            if start > self._end > 0:
                self._faults["samples_lost"] += start - self._end
            self.received += start - (self._end or start) + len(samples)
            self._end = start + len(samples)
            if np.isfinite(samples).all():
                self._pieces.append((start, samples))
                self._queued += len(samples)
            else:
                self._faults["messages_malformed"] += 1

    def _refuse_other_framing(self, message: bytes) -> None:
        if self._end == 0 and message.startswith(TAG_MAGIC) and not self._settings.pass_tags:
            raise RunError(
                f"{self.address} sends GNU Radio's tag headers. Use --set radio.zmq.pass_tags=true."
            )
