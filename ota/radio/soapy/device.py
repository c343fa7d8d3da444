"""USRPs and other SoapySDR devices, in a continuous stream or in timed bursts."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np

from ota.arrays import Complex
from ota.errors import OtaError, RunError
from ota.radio.base import Block, RadioStatus
from ota.radio.hardware.device import Logbook
from ota.radio.hardware.libraries import check_soapy, load_soapy
from ota.radio.hardware.tuning import Tuning
from ota.radio.profile import Profile
from ota.radio.soapy.address import parse_address, parse_arguments
from ota.radio.soapy.setup import RX, TX, Setup, device_arguments, mute_all
from ota.radio.soapy.streams import FAULT_KINDS, Feeder, Reader, Timeline

_GRID_NS = 10_000_000
"""Starts fall on whole frames of the device's clock, which are whole samples at every rate."""
_MARGIN = 256
_MAX_LEAD_S = 1.0
_MAX_EMPTY_STARTS = 8
_MAX_SPOILED_BURSTS = 6
"""So many in a row mean that the host or its link does no better."""
_MIN_BURST_SHARE = 0.5
"""A capture that a fault cuts to less than this much of a frame is spoiled."""
_UPLOAD_RATE_HZ = 15e6
"""Samples a second that the lead time allows for, when a burst is uploaded over 1 GbE."""
_TROUBLE_FAULTS, _TROUBLE_S = 3, 2.0
"""So many faults in so long a stretch of a stream mean that the host does not keep up."""


class SoapyDevice:
    """One device, or several USRPs opened as one."""

    ADDRESS_FORM = "serial=SERIAL or addr=IP"
    HAS_TIMESTAMPS = True
    REPEATS_BY_ITSELF = False
    library = staticmethod(check_soapy)
    parse_address = staticmethod(parse_address)

    @staticmethod
    def mute_at(address: str) -> None:
        """Opening a USRP resets its radios, which ends any burst."""
        soapy = load_soapy()
        try:
            with closing(soapy.Device(parse_arguments(address))) as device:
                if not mute_all(device):
                    raise ValueError("its TX gain does not read back as the lowest")
        except (RuntimeError, ValueError) as error:
            raise RunError(
                f"{address}: it could not be muted ({error}).\nA device admits one program, and transmits "
                "only while that feeds it: end that program, or switch the device off."
            ) from error

    def __init__(self, address: str, profile: Profile, tuning: Tuning, status: RadioStatus) -> None:
        self._profile, self._tuning = profile, tuning
        self._log = Logbook(status, f"{profile.name} ({address})")
        self._streams: dict[int, Any] = {}
        self._period: Complex | None = None
        self._feeder: Feeder | None = None
        self._reader: Reader | None = None
        self._timed = self._tx_active = False
        self._ready: deque[Block] = deque()
        soapy, arguments = load_soapy(), device_arguments(address, profile, tuning)
        with self._doing(
            "opening", "Check the address, the cable and the power; ota doctor checks the driver."
        ):
            self._device = soapy.Device(arguments)
            self._setup = Setup(self._device, arguments, profile, tuning, self._log)

    def configure(self) -> None:
        with self._doing("setting it up", "See that the profile is the one for this model."):
            wanted = self._profile.timed
            self._timed = self._device.hasHardwareTime() if wanted is None else wanted
            self._setup.apply(self._timed)
            for direction, channels in self._setup.channels.items():
                options = {"streamer": "replay_buffered"} if direction == TX and self._tuning.tx_dram else {}
                self._streams[direction] = self._device.setupStream(
                    direction, "CF32", list(channels), options
                )
            # UHD may choose its clock and its dividers anew as it makes a stream.
            self._setup.read_back()

    def begin_run(self, profile: Profile, tuning: Tuning) -> None:
        self._profile, self._tuning = profile, tuning
        self._lead_s = profile.lead_time_s
        if tuning.tx_dram:
            self._lead_s += tuning.capture * len(self._setup.channels[TX]) / _UPLOAD_RATE_HZ
        self._timeline = Timeline(tuning.sample_rate_hz, None, self._lead_s)
        self._burst_samples, self._streaming = tuning.capture, tuning.stream
        self._new_capture = True
        self._offset = self._end = 0
        self._empty_starts = self._faults_seen = self._spoiled_bursts = 0
        self._trouble: deque[int] = deque(maxlen=_TROUBLE_FAULTS)
        for kind in FAULT_KINDS.values():
            self._log.count(kind, 0)
        with self._doing("setting the gain"):
            self._setup.set_gains(RX, tuning.rx_channels, profile.rx_gain_db)
            self._epoch_s = time.time() - 1e-9 * self._device.getHardwareTime() if self._timed else 0

    def phases_repeat(self) -> bool:
        return self._setup.phases_repeat()

    def repeat(self, period: Complex) -> None:
        with self._doing("starting the transmitter"):
            self._stop()
            self._ready.clear()
            if not self._tx_active:
                self._device.activateStream(self._streams[TX])
                self._tx_active = True
            self._period = np.zeros((len(self._setup.channels[TX]), period.shape[1]), np.complex64)
            self._period[self._rows(TX, self._tuning.tx_channels)] = period
            self._setup.set_gains(TX, self._tuning.tx_channels, self._profile.tx_gain_db)
            if RX not in self._streams:
                self._start_transmitting(self._next_timeline(), None)

    def mute(self) -> None:
        with self._doing("muting"):
            self._setup.mute()
            self._stop()
        self._period = None
        self._ready.clear()

    def receive(self) -> Block | None:
        if not self._ready:
            with self._doing("receiving"):
                blocks = self._continue_stream() if self._streaming else self._take_burst()
                self._check_transmission()
            self._queue(blocks)
        return self._ready.popleft() if self._ready else None

    def check(self) -> None:
        with self._doing("transmitting"):
            self._check_transmission()
            if self._feeder and self._feeder.stalled:
                raise TimeoutError("it takes no more samples")

    def close(self) -> None:
        # A device that has gone fails every step, but it falls silent when it is not fed.
        for step in (self._setup.mute, self._stop_reading, self._stop_transmitting):
            with suppress(Exception):
                step()
        if self._feeder and self._feeder.is_alive():
            return
        while self._streams:
            direction, stream = self._streams.popitem()
            with suppress(Exception):
                if direction == TX and self._tx_active:
                    self._device.deactivateStream(stream)
            with suppress(Exception):
                self._device.closeStream(stream)
        with suppress(Exception):
            self._device.close()

    def _take_burst(self) -> list[Block]:
        self._timeline, first = self._next_timeline(), self._first_position()
        late_before, faults_before = self._log.status.counters["late"], self._faults()
        reader = self._start(self._timeline, first, first + self._burst_samples)
        feeder = self._feeder
        blocks = reader.read(self._burst_samples, feeder)
        self._stop_reading()
        cut_short = sum(block.samples.shape[1] for block in blocks) < _MIN_BURST_SHARE * self._tuning.period
        spoiled = bool(blocks) and cut_short and self._faults() > faults_before
        if self._timed and feeder:
            feeder.join(0.1)
            self._stop_transmitting()
            spoiled |= feeder.faults > 0
        if self._log.status.counters["late"] > late_before:
            self._lengthen_lead()
        elif spoiled:
            self._shorten_bursts()
        self._spoiled_bursts = self._spoiled_bursts + 1 if spoiled else 0
        if not spoiled:
            return blocks
        # What the host failed to send would be measured as errors of the link.
        self._log.count("spoiled_captures")
        if self._spoiled_bursts >= _MAX_SPOILED_BURSTS:
            raise self._overloaded(f"{self._spoiled_bursts} captures in a row were spoiled")
        return []

    def _continue_stream(self) -> list[Block]:
        """Leave out what a fault of the transmit stream may have damaged, so that it counts as lost."""
        restarts = self._feeder.restarts if self._feeder else 0
        while True:
            blocks, feeder = self._read_stream(), self._feeder
            if not (self._streaming and blocks and feeder) or blocks[0].start >= feeder.clean_from:
                return blocks
            if feeder.restarts - restarts >= _MAX_SPOILED_BURSTS:
                if self._profile.mode == "auto":
                    return self._go_on_in_bursts()
                raise self._overloaded("the stream broke each time that it began")

    def _overloaded(self, what: str) -> RunError:
        return RunError(
            f"{self._log.device}: {what} ({self._fault_list()}): the host or its link does not carry "
            f"{self._tuning.sample_rate_hz / 1e6:g} MS/s on these channels.\n"
            "Use fewer PRBs or channels, a faster port (USB 3, 10 GbE), or a host with less to do."
        )

    def _read_stream(self) -> list[Block]:
        if self._reader is None:
            self._timeline = self._next_timeline()
            self._reader = self._start(self._timeline, self._first_position(), None)
        elif self._reader.finished:
            self._resume_reading(self._reader)
        blocks = self._reader.read(self._tuning.period, self._feeder)
        if self._faults() > self._faults_seen:
            self._faults_seen = self._faults()
            self._trouble.append(self._reader.position)
        if (
            self._profile.mode == "auto"
            and len(self._trouble) == _TROUBLE_FAULTS
            and self._trouble[-1] - self._trouble[0] < _TROUBLE_S * self._tuning.sample_rate_hz
        ):
            return self._go_on_in_bursts()
        return blocks

    def _go_on_in_bursts(self) -> list[Block]:
        self._check_transmission()
        self._stop()
        self._streaming = False
        self._log.status.settings["mode"] = "stream, then capture"
        self._log.warn("the host did not keep up with a gapless stream, so the run went on in bursts.")
        return []

    def _resume_reading(self, stopped: Reader) -> None:
        """Start again on the same timeline, so that the length of the gap is known."""
        self._stop_reading()
        if stopped.late:
            self._lengthen_lead()
        first = stopped.position
        if self._timed:
            first = max(first, self._timeline.position(self._next_timeline().time_ns(0)))
        timeline = Timeline(self._timeline.rate_hz, self._timeline.origin_ns, self._lead_s)
        self._start_reading(timeline, first, None)
        self._new_capture |= not self._timed

    def _queue(self, blocks: list[Block]) -> None:
        """Number the blocks as one stream, in which a new capture follows on directly."""
        for block in blocks:
            new_capture = self._new_capture or block.new_capture
            if new_capture:
                self._offset = self._end - block.start
            rows = self._rows(RX, self._tuning.rx_channels)
            samples = block.samples if rows == list(range(len(block.samples))) else block.samples[rows]
            time_s = self._time_of(block) if new_capture else None
            self._ready.append(Block(samples, block.start + self._offset, new_capture, time_s))
            self._end = block.start + self._offset + block.samples.shape[1]
            self._new_capture = False
        self._empty_starts = 0 if blocks else self._empty_starts + 1
        if self._empty_starts >= _MAX_EMPTY_STARTS:
            raise RunError(
                f"{self._log.device}: the connection was lost: it delivers no samples "
                f"({self._fault_list()}).\n"
                "Check its USB or network cable and its power, and run again."
            )

    def _rows(self, direction: int, channels: tuple[int, ...]) -> list[int]:
        return [self._setup.channels[direction].index(channel) for channel in channels]

    def _time_of(self, block: Block) -> float:
        if self._timed:
            return self._epoch_s + 1e-9 * self._timeline.time_ns(block.start)
        return time.time() - block.samples.shape[1] / self._tuning.sample_rate_hz

    def _fault_list(self) -> str:
        counters = self._log.status.counters
        return ", ".join(f"{counters[kind]} {kind}" for kind in FAULT_KINDS.values() if counters[kind])

    def _next_timeline(self) -> Timeline:
        origin_ns = None
        if self._timed:
            origin_ns = (
                -(-(self._device.getHardwareTime() + round(self._lead_s * 1e9)) // _GRID_NS) * _GRID_NS
            )
        return Timeline(self._tuning.sample_rate_hz, origin_ns, self._lead_s)

    def _first_position(self) -> int:
        """Begin to listen just before the second subframe, when the transmitter has settled."""
        return self._tuning.sample_rate_hz // 1000 - _MARGIN

    def _start(self, timeline: Timeline, first: int, end: int | None) -> Reader:
        """Begin a capture. A device that keeps no time cannot send bursts, so it transmits throughout."""
        self._new_capture = True
        if self._timed:
            reader = self._start_reading(timeline, first, end)
            self._start_transmitting(timeline, end and end + _MARGIN)
            return reader
        if self._feeder is None:
            self._start_transmitting(timeline, None)
        return self._start_reading(timeline, first, end)

    def _start_transmitting(self, timeline: Timeline, end: int | None) -> None:
        if self._period is not None:
            self._feeder = Feeder(
                self._device, self._streams[TX], self._period, timeline, end, self._log, self._tuning.tx_dram
            )
            self._feeder.start()
            self._feeder.written_beyond(0)

    def _start_reading(self, timeline: Timeline, first: int, end: int | None) -> Reader:
        channels = len(self._setup.channels[RX])
        self._reader = Reader(self._device, self._streams[RX], channels, timeline, first, end, self._log)
        return self._reader

    def _stop_reading(self) -> None:
        if reader := self._reader:
            self._reader = None
            self._device.deactivateStream(self._streams[RX])
            if reader.late:
                reader.drain()

    def _stop(self) -> None:
        self._stop_reading()
        self._stop_transmitting()

    def _stop_transmitting(self) -> None:
        if self._feeder:
            self._feeder.stop()
            self._check_feeder()
            if self._feeder.is_alive():
                raise TimeoutError("a write does not return")
            self._feeder.collect_events(timeout_us=20_000)
            self._feeder = None

    def _faults(self) -> int:
        return sum(self._log.status.counters[kind] for kind in FAULT_KINDS.values())

    def _lengthen_lead(self) -> None:
        self._lead_s = max(self._lead_s, min(2 * self._lead_s, _MAX_LEAD_S))
        self._log.status.settings["lead_time_s"] = self._lead_s
        self._log.warn("a start came late, so the lead time was lengthened. Raise radio.lead_time_s.")

    def _shorten_bursts(self) -> None:
        """Halve the frames of a burst, so that more of it fits the device's buffer."""
        frames = self._burst_samples // self._tuning.period
        if frames > 1 and not self._profile.virtual:
            self._burst_samples -= frames // 2 * self._tuning.period
            self._log.status.settings["capture_frames"] = frames - frames // 2

    def _check_transmission(self) -> None:
        self._check_feeder()
        if self._feeder and self._feeder.faults:
            self._warn_of_damage()

    def _warn_of_damage(self) -> None:
        dropped = self._timed and RX in self._streams
        self._log.warn(
            "the host did not feed the transmitter in time, and the slots that this damaged "
            + ("count as lost" if dropped else "count in the results")
            + ". Use fewer PRBs or channels, "
            + "radio.mode=capture, " * dropped
            + "or a host with less to do."
        )

    def _check_feeder(self) -> None:
        if self._feeder and self._feeder.error:
            error, self._feeder.error = self._feeder.error, None
            raise error

    @contextmanager
    def _doing(
        self, what: str, way_out: str = "Check its USB or network cable and its power, and run again."
    ) -> Iterator[None]:
        try:
            yield
        except OtaError:
            raise
        except Exception as error:
            raise RunError(f"{self._log.device}: it failed while {what} ({error}).\n{way_out}") from error
