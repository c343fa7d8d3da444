"""The two sample streams of a SoapySDR device. Positions count samples from an origin on its clock."""

import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ota.arrays import Complex
from ota.errors import RunError
from ota.radio.base import Block
from ota.radio.hardware.device import Logbook

END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(-1, -8, -1)
FAULT_KINDS = {
    OVERFLOW: "overflow",
    UNDERFLOW: "underflow",
    TIME_ERROR: "late",
    CORRUPTION: "corrupt",
    STREAM_ERROR: "stream_error",
    TIMEOUT: "timeout",
}
_CALL_TIMEOUT_US = 100_000
_PATIENCE_S = 0.5
"""How long a stream may make no progress once it is due."""
_WRITE_SAMPLES = 16384
_DRAM_WORD = 64
"""Samples; a multiple of every model's word."""
_TAIL = 16
"""Silent samples that carry the end of an open burst."""
_BURST_GAP = 1024
"""The least pause between bursts. One that began inside the tail of the last would be late."""
_AHEAD_S = 0.25
"""The most that is queued beyond the lead time, which bounds how long a stop takes."""
_MAX_UNEXPLAINED_JUMPS = 4
_MAX_DRAINED, _DRAIN_US = 256, 20_000


@dataclass(frozen=True)
class Timeline:
    """Converts between positions and device times. With no origin, the device keeps no time."""

    rate_hz: int
    origin_ns: int | None
    lead_s: float

    def time_ns(self, position: int) -> int:
        return (self.origin_ns or 0) + (position * 10**9 + self.rate_hz // 2) // self.rate_hz

    def position(self, time_ns: int) -> int:
        return ((time_ns - (self.origin_ns or 0)) * self.rate_hz + 10**9 // 2) // 10**9

    @property
    def flags(self) -> int:
        return 0 if self.origin_ns is None else HAS_TIME


class Feeder(threading.Thread):
    """Writes a period over and over, up to `end` or without one.

    It is a thread because a USRP takes samples only as fast as it sends them, and is read meanwhile.
    """

    def __init__(
        self,
        device: Any,
        stream: Any,
        period: Complex,
        timeline: Timeline,
        end: int | None,
        log: Logbook,
        whole: bool = False,
    ) -> None:
        """`whole` sends a burst in one write, as UHD plays each write from the DRAM by itself."""
        super().__init__(name="ota-feeder", daemon=True)
        self._device, self._stream, self._period = device, stream, period
        self._timeline, self._end, self._log = timeline, end, log
        self._piece, self._timeout_us = _WRITE_SAMPLES, _CALL_TIMEOUT_US
        if whole and end:
            self._end = self._piece = -(-end // _DRAM_WORD) * _DRAM_WORD
            self._period = period.take(np.arange(self._end), axis=1, mode="wrap")
            self._timeout_us += round(1e6 * timeline.lead_s)
        self._stopping = threading.Event()
        self._progress = threading.Condition()
        self._in_burst = False
        self._done = False
        self._allowed = 0
        self._active_at = time.monotonic()
        self.position = 0
        self.faults = 0
        self.restarts = 0
        self.clean_from = 0
        """The position at which an open stream last started over. What came before may be damaged."""
        self.error: Exception | None = None

    def run(self) -> None:
        try:
            self._feed()
            self._end_burst()
        except Exception as error:
            self.error = error
        with self._progress:
            self._done = True
            self._progress.notify_all()

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._active_at > self._timeline.lead_s + 4 * _PATIENCE_S

    def stop(self) -> None:
        self._stopping.set()
        self.join(4 * _PATIENCE_S)

    def written_beyond(self, position: int) -> int | None:
        """Wait briefly for samples beyond a position, and return how many there are; None sets no bound."""
        with self._progress:
            self._progress.wait_for(lambda: self._done or self.position > position, _PATIENCE_S)
            return None if self._done or self.position <= position else self.position - position

    def collect_events(self, timeout_us: int = 0) -> bool:
        """Count what the device has to report, and say whether the timing of the burst is broken."""
        before = self.faults
        for _ in range(10_000):
            event = self._device.readStreamStatus(self._stream, timeoutUs=timeout_us)
            if event.ret in (TIMEOUT, NOT_SUPPORTED) or (event.ret == 0 and not event.flags & END_BURST):
                break
            timeout_us = 0
            if event.ret < 0:
                self._log.count(FAULT_KINDS.get(event.ret, "stream_error"))
                self.faults += 1
        return self.faults > before

    def _feed(self) -> None:
        while not self._stopping.is_set() and self.position != self._end:
            if self._far_ahead():
                self._stopping.wait(0.005)
            elif not self._write():
                continue
            elif self.collect_events() and self._end is None:
                self._start_over()
            self._active_at = time.monotonic()

    def _write(self) -> bool:
        """Offer the next samples, of which the driver may take only some."""
        offset = self.position % self._period.shape[1]
        count = min(self._piece, self._period.shape[1] - offset)
        flags = 0 if self._in_burst else self._timeline.flags
        if self._end is not None and self.position + count >= self._end:
            count, flags = self._end - self.position, flags | END_BURST
        rows = list(self._period[:, offset : offset + count])
        time_ns = self._timeline.time_ns(self.position)
        taken = self._device.writeStream(self._stream, rows, count, flags, time_ns, self._timeout_us).ret
        if taken <= 0:
            if taken not in (0, TIMEOUT):
                self._log.count(FAULT_KINDS.get(taken, "stream_error"))
            self._stopping.wait(0.001)
            return False
        with self._progress:
            self.position += taken
            self._progress.notify_all()
        self._in_burst = self.position != self._end
        return True

    def _far_ahead(self) -> bool:
        if self._timeline.origin_ns is None or self._end is not None or self.position < self._allowed:
            return False
        self._allowed = self._position_in(self._timeline.lead_s + _AHEAD_S)
        return self.position >= self._allowed

    def _start_over(self) -> None:
        """Leave out what is already late, so that the frames keep their place in time."""
        if self._timeline.origin_ns is not None:
            self.clean_from = self.position + _BURST_GAP
            self.restarts += 1
            self._end_burst()
            self.position = self.clean_from = max(self.clean_from, self._position_in(self._timeline.lead_s))

    def _position_in(self, seconds: float) -> int:
        return self._timeline.position(self._device.getHardwareTime() + round(seconds * 1e9))

    def _end_burst(self) -> None:
        silence = list(np.zeros((len(self._period), _TAIL), np.complex64))
        deadline = time.monotonic() + _PATIENCE_S
        left = _TAIL * self._in_burst
        while left and time.monotonic() < deadline:
            left -= max(
                self._device.writeStream(self._stream, silence, left, END_BURST, 0, _CALL_TIMEOUT_US).ret, 0
            )
        self._in_burst = False


class Reader:
    """Reads from position `first` up to `end` or without one, and cuts a new block at each gap."""

    def __init__(
        self,
        device: Any,
        stream: Any,
        channels: int,
        timeline: Timeline,
        first: int,
        end: int | None,
        log: Logbook,
    ) -> None:
        self._device, self._stream, self._channels = device, stream, channels
        self._timeline, self._end, self._log = timeline, end, log
        self._deadline = time.monotonic() + timeline.lead_s + _PATIENCE_S
        self._started = False
        self._interrupted = False
        self._jumps = 0
        self.position = first
        self.finished = False
        self.late = False
        # UHD starts several channels together only at a set time.
        flags = timeline.flags | (END_BURST if timeline.flags and end is not None else 0)
        count = end - first if end is not None and timeline.flags else 0
        refusal = device.activateStream(stream, flags, timeline.time_ns(first), count)
        if refusal == NOT_SUPPORTED and count:
            refusal = device.activateStream(stream, timeline.flags, timeline.time_ns(first), 0)
        if refusal:
            raise OSError(
                f"activateStream gave error {refusal}; if it cannot start on time, set radio.timed=false"
            )

    def read(self, count: int, feeder: Feeder | None) -> list[Block]:
        """Return up to `count` samples. A block after a gap that cannot be measured is a new capture."""
        buffer = np.empty((self._channels, count), np.complex64)
        cuts: list[tuple[int, int, bool]] = []
        filled = 0
        while filled < count and not self.finished:
            wanted = count - filled if self._end is None else min(count - filled, self._end - self.position)
            if feeder and self._timeline.flags:
                wanted = min(wanted, feeder.written_beyond(self.position) or wanted)
            patience_us = max(round(1e6 * (self._deadline - time.monotonic())), _CALL_TIMEOUT_US)
            result = self._device.readStream(self._stream, list(buffer[:, filled:]), wanted, 0, patience_us)
            if result.ret <= 0:
                self._note_fault(result.ret)
                continue
            stamped = bool(self._timeline.flags & result.flags)
            start = self._place(result.timeNs, result.ret) if stamped else self.position
            if start is None:
                continue
            unmeasured = self._interrupted and not stamped
            if not cuts or start != self.position or unmeasured:
                cuts.append((filled, start, unmeasured))
            filled += result.ret
            self.position = start + result.ret
            self._started, self._interrupted = True, False
            self._deadline = time.monotonic() + _PATIENCE_S
            self.finished = self._end is not None and self.position >= self._end
        ends = [cut[0] for cut in cuts[1:]] + [filled]
        return [
            Block(np.ascontiguousarray(buffer[:, first:last]), start, unmeasured)
            for (first, start, unmeasured), last in zip(cuts, ends, strict=False)
        ]

    def drain(self) -> None:
        """Discard what a stopped stream still holds. A B210 reports a late start once for each channel."""
        scratch = list(np.empty((self._channels, _WRITE_SAMPLES), np.complex64))
        for _ in range(_MAX_DRAINED):
            if self._device.readStream(self._stream, scratch, _WRITE_SAMPLES, 0, _DRAIN_US).ret in (
                0,
                TIMEOUT,
            ):
                return

    def _place(self, time_ns: int, count: int) -> int | None:
        """Return the position of a timestamp, or None for samples left over from an earlier start."""
        start = self._timeline.position(time_ns)
        if abs(start - self.position) <= 1:
            self._jumps = 0
            return self.position
        if not self._started and start < self.position and time.monotonic() < self._deadline:
            return None if start + count <= self.position else start
        if self._started and not self._interrupted:
            self._jumps += 1
            self._log.count("timestamp_jump")
        if self._jumps >= _MAX_UNEXPLAINED_JUMPS or start < self.position:
            raise RunError(
                f"{self._log.device}: its timestamps do not advance with its samples, "
                "so it is not sampling at the rate that it reports.\nPower-cycle the device and run again."
            )
        return start

    def _note_fault(self, code: int) -> None:
        overdue = time.monotonic() >= self._deadline
        if code in (0, TIMEOUT) and not overdue:
            time.sleep(0.001)
            return
        # SoapyUHD reports a late start as a stream error.
        self.late = code == TIME_ERROR or (code == STREAM_ERROR and not self._started)
        # UHD ends a counted capture at an overflow, and the silence after that is no second fault.
        if code not in (0, TIMEOUT) or not self._interrupted:
            self._log.count("late" if self.late else FAULT_KINDS.get(code or TIMEOUT, "stream_error"))
        self._interrupted = True
        self.finished = overdue or code not in (OVERFLOW, CORRUPTION)
