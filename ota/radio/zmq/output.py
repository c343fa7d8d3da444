"""One antenna's frame, offered over and over to a ZeroMQ source of GNU Radio or a receiver of srsRAN."""

import struct
import threading
import time
from collections import Counter

import zmq

from ota.arrays import Complex
from ota.errors import InputError
from ota.nr.ofdm import Numerology
from ota.radio.zmq.settings import RawSection
from ota.radio.zmq.tags import tag_header

WAIT_MS = 50
_KINDS = {"push": zmq.PUSH, "req": zmq.REP, "pub": zmq.PUB}


class RawOutput:
    """A thread of its own serves the socket, so that no antenna waits for another or for the receiver."""

    def __init__(self, context: zmq.Context, address: str, settings: RawSection, ofdm: Numerology) -> None:
        self.faults: Counter[str] = Counter()
        self._settings = settings
        self._rate_hz = ofdm.sample_rate_hz
        self._piece = ofdm.frame_samples // 10
        self._sent = 0
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None
        self._socket = context.socket(_KINDS[settings.pattern])
        self._socket.sndhwm = 64 if settings.pattern == "pub" else 8
        self._socket.maxmsgsize = 1024
        self._socket.ipv6 = "[" in address
        try:
            (self._socket.connect if settings.tx_connects else self._socket.bind)(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"radio.zmq.tx_addresses: cannot use {address}: {zmq.strerror(error.errno or 0)}.\n"
                "Choose a free port."
            ) from error

    def repeat(self, frame: Complex) -> None:
        self._thread = threading.Thread(target=self._serve, args=(frame,), daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread is not None:
            self._thread.join()
        self._socket.close()

    def _serve(self, frame: Complex) -> None:
        began = time.monotonic()
        while not self._closing.is_set():
            if self._settings.pattern == "pub":
                # Nothing holds a publisher back, so it keeps to the sample rate.
                self._closing.wait(began + self._sent / self._rate_hz - time.monotonic())
                self._send(frame, self._piece)
            elif self._settings.pattern == "push":
                if self._socket.poll(WAIT_MS, zmq.POLLOUT):
                    self._send(frame, self._piece)
            elif self._socket.poll(WAIT_MS):
                self._send(frame, self._read_request())

    def _read_request(self) -> int:
        """GNU Radio asks for at most a number of items, and srsRAN sends one dummy byte."""
        request = b"".join(self._socket.recv_multipart())
        if len(request) == 4:
            return min(struct.unpack("<I", request)[0], self._piece)
        if len(request) == 1:
            return self._piece
        self.faults["messages_malformed"] += 1
        return 0

    def _send(self, frame: Complex, at_most: int) -> None:
        first = self._sent % len(frame)
        samples = frame[first : first + at_most]
        header = tag_header(self._sent) if self._settings.pass_tags else b""
        try:
            self._socket.send(header + samples.astype("<c8", copy=False).tobytes(), zmq.NOBLOCK)
        except zmq.Again:
            return
        self._sent += len(samples)
