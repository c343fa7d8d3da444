"""One antenna's frame, offered over and over to a ZeroMQ source of GNU Radio or a receiver of srsRAN."""

import struct
import threading
import time
from collections import Counter

import numpy as np
import zmq

from ota.arrays import Complex
from ota.errors import InputError
from ota.nr.ofdm import Numerology
from ota.radio.zmq.settings import RawSection
from ota.radio.zmq.tags import tag_header

WAIT_MS = 50
_IDLE_S = 0.005
_KINDS = {"push": zmq.PUSH, "req": zmq.REP, "pub": zmq.PUB}


class RawOutput:
    """A thread of its own serves the socket, so that no antenna waits for another or for the receiver."""

    def __init__(
        self, context: zmq.Context, address: str, settings: RawSection, ofdm: Numerology, faults: Counter[str]
    ) -> None:
        self.address = address
        self._faults = faults
        self._settings = settings
        self._rate_hz = ofdm.sample_rate_hz
        self._piece = ofdm.frame_samples // 10
        self.sent = 0
        self._frame: Complex | None = None
        self._start = 0
        self._has_connected = False
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._socket = context.socket(_KINDS[settings.pattern])
        self._socket.sndhwm = 64 if settings.pattern == "pub" else 8
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._socket.maxmsgsize = 1024
        self._socket.ipv6 = "[" in address
        try:
            (self._socket.connect if settings.tx_connects else self._socket.bind)(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"radio.zmq.tx_addresses: cannot use {address}: {zmq.strerror(error.errno or 0)}.\n"
                "Choose a free port."
            ) from error
        self._thread.start()

    @property
    def has_connected(self) -> bool:
        self._has_connected = self._has_connected or bool(self._monitor.poll(0))
        return self._has_connected

    def offer(self, frame: Complex | None, start: int) -> int:
        """Offer zeros up to a stream position, and from there a frame or nothing. Returns `sent`."""
        with self._lock:
            self._frame, self._start = frame, start
            return self.sent

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._socket.disable_monitor()
        self._monitor.close()
        self._socket.close()

    def _serve(self) -> None:
        origin, asked = time.monotonic(), None
        while not self._closing.is_set():
            if self._frame is None and self.sent >= self._start:
                self._closing.wait(_IDLE_S)
                origin = time.monotonic() - self.sent / self._rate_hz
            elif self._settings.pattern == "pub":
                # Nothing holds a publisher back, so it keeps to the sample rate.
                self._closing.wait(origin + self.sent / self._rate_hz - time.monotonic())
                self._send(self._piece)
            elif self._settings.pattern == "push":
                if self._socket.poll(WAIT_MS, zmq.POLLOUT):
                    self._send(self._piece)
            elif asked is not None:
                asked = None if self._send(asked) else asked
            elif self._socket.poll(WAIT_MS):
                asked = self._read_request()

    def _read_request(self) -> int:
        """GNU Radio asks for at most a number of items, and srsRAN sends one dummy byte."""
        request = b"".join(self._socket.recv_multipart())
        if len(request) == 4:
            return min(struct.unpack("<I", request)[0], self._piece)
        if len(request) == 1:
            return self._piece
        self._faults["messages_malformed"] += 1
        return 0

    def _send(self, at_most: int) -> bool:
        with self._lock:
            if self.sent < self._start:
                samples = np.zeros(min(at_most, self._start - self.sent), np.complex64)
            elif self._frame is not None:
                samples = self._frame[(self.sent - self._start) % len(self._frame) :][:at_most]
            else:
                return False
            header = tag_header(self.sent) if self._settings.pass_tags else b""
            try:
                self._socket.send(header + samples.astype("<c8", copy=False).tobytes(), zmq.NOBLOCK)
            except zmq.Again:
                return False
            self.sent += len(samples)
            return True
