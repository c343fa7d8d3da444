"""ADALM-Pluto, Pluto 2R2T and FMCOMMS boards, through pyadi-iio."""

import errno
import math
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ota.arrays import Complex
from ota.errors import OtaError, RunError
from ota.radio.base import Block, RadioStatus
from ota.radio.hardware.device import Logbook
from ota.radio.hardware.libraries import check_pluto, load_pluto
from ota.radio.hardware.tuning import Tuning
from ota.radio.pluto import ad936x, buffers
from ota.radio.pluto.ad936x import MIN_TX_GAIN_DB, RX_LO, TX_LO, attribute, number
from ota.radio.profile import Profile

_ADC_FULL_SCALE = 2048
_DAC_STEP = 16
"""The DAC takes the top 12 bits of each int16."""
_FLOW_REGISTER = 0x80000088
_OVERFLOW = 4
_LOW_RATE_FIR_HZ = 20e6
_LOW_RATE_FIR_GAIN = 0.5
"""pyadi's TX filter has this gain up to that sample rate, and 1 above, where it is applied here instead."""
_TRACKING_LOOPS = ("quadrature", "rf_dc_offset", "bb_dc_offset")
_MAX_OVERFLOWS_IN_A_ROW = 6
_TIMEOUT_S = 5
_LOST = {
    errno.EPIPE,
    errno.ETIMEDOUT,
    errno.ECONNRESET,
    errno.ECONNREFUSED,
    errno.ENODEV,
    errno.EIO,
    errno.EBADF,
}


class Pluto:
    """One board. It loops its transmit buffer by itself, and has no timestamps."""

    ADDRESS_FORM = "ip:ADDRESS or usb:BUS.PORT.INTERFACE"
    HAS_TIMESTAMPS = False
    REPEATS_BY_ITSELF = True
    parse_address = staticmethod(ad936x.parse_address)
    library = staticmethod(check_pluto)
    mute_at = staticmethod(ad936x.mute_at)

    def __init__(self, uri: str, profile: Profile, tuning: Tuning, status: RadioStatus) -> None:
        self._profile, self._tuning = profile, tuning
        self._log = Logbook(status, f"Pluto at {uri}")
        self._lost = False
        self._has_flow_register = True
        with self._doing("connecting"):
            self._sdr, self._uri = self._open(uri)
        self._phys = ad936x.transceivers(self._sdr.ctx)

    def configure(self) -> None:
        sdr, tuning = self._sdr, self._tuning
        with self._doing("setting it up"):
            self._check_channels()
            ad936x.silence(sdr.ctx, power_down=False)
            # The chip calibrates itself on a change of rate, and needs its transmit LO for that.
            self._power_tx_lo(True)
            self._note_identity()
            if tuning.rx_channels:
                self._trim_reference()
        with self._doing(f"setting the sample rate to {tuning.sample_rate_hz / 1e6:g} MS/s"):
            self._set_rate()
        with self._doing(f"tuning to {tuning.frequency_hz / 1e6:g} MHz"):
            self._tune()
        with self._doing("setting up the receiver"):
            if tuning.rx_channels:
                self._set_up_receiver()
            if not tuning.tx_channels:
                self._power_tx_lo(False)

    def begin_run(self, profile: Profile, tuning: Tuning) -> None:
        self._profile, self._tuning = profile, tuning
        self._position = self._overflows_in_a_row = 0
        self._flushed, self._gap = False, True
        if not tuning.rx_channels:
            return
        with self._doing("setting up the receiver"):
            self._set_gains("rx", tuning.rx_channels, profile.rx_gain_db or 0)
            self._sdr.rx_enabled_channels = list(tuning.rx_channels)
            self._sdr.rx_buffer_size = tuning.capture
            # iiod waits for a buffer to fill for half of the client's timeout.
            capture_s = tuning.capture / tuning.sample_rate_hz
            self._sdr.ctx.set_timeout(round(1000 * (_TIMEOUT_S + 2 * capture_s)))
        if self._has_flow_register:
            self._log.count("overflow", 0)

    def phases_repeat(self) -> bool:
        """The chains of one chip share its LOs, and two chips do not."""
        return len(self._phys) == 1

    def repeat(self, period: Complex) -> None:
        sdr, channels = self._sdr, self._tuning.tx_channels
        fir_gain = _LOW_RATE_FIR_GAIN if self._tuning.sample_rate_hz > _LOW_RATE_FIR_HZ else 1
        # The samples of a buffer are in the order of the channels' numbers, however those are listed.
        steps = np.rint(period[np.argsort(channels)] * (fir_gain * (_ADC_FULL_SCALE - 1))) * _DAC_STEP
        with self._doing("starting the transmitter"):
            buffers.close_tx(sdr)
            buffers.push_cyclic(sdr, sorted(channels), steps)
            gain = self._profile.tx_gain_db
            self._set_gains("tx", channels, MIN_TX_GAIN_DB if gain is None else gain)
        self._flushed = False

    def receive(self) -> Block | None:
        with self._doing("receiving"):
            if not self._flushed:
                self._restart_receiver()
            counts = self._sdr.rx()
            overflowed = self._take_overflow()
        samples = np.array(counts, np.complex64, ndmin=2)
        samples *= 1 / _ADC_FULL_SCALE
        self._overflows_in_a_row = self._overflows_in_a_row + 1 if overflowed and self._tuning.stream else 0
        if self._overflows_in_a_row >= _MAX_OVERFLOWS_IN_A_ROW:
            raise RunError(
                f"{self._log.device}: the stream overflowed each time that it began: the link does not carry "
                f"{self._tuning.sample_rate_hz / 1e6:g} MS/s.\nUse radio.mode=capture, or a lower rate."
            )
        if self._overflows_in_a_row:
            # The gap lies somewhere among the queued buffers, so none of them can be trusted.
            self._flushed = False
            self._log.count("overflow")
            self._log.warn("samples overflowed, and the stream was started again after a marked gap.")
            return None
        # The flag also rises in every pause between captures, so only the signal shows a loss inside one.
        if overflowed and buffers.is_torn(samples[0], self._tuning.period):
            self._log.count("overflow")
            self._log.warn("samples overflowed inside a capture. Use fewer PRBs or channels.")
        time_s = time.time() - samples.shape[1] / self._tuning.sample_rate_hz if self._gap else None
        block = Block(samples, self._position, self._gap, time_s)
        self._position += samples.shape[1]
        self._gap = not self._tuning.stream
        return block

    def check(self) -> None:
        with self._doing("transmitting"):
            _ = self._sdr.tx_lo

    def mute(self) -> None:
        with self._doing("muting"):
            ad936x.silence(self._sdr.ctx, power_down=False)
            buffers.close_tx(self._sdr)
            buffers.close_rx(self._sdr)

    def close(self) -> None:
        if self._phys and not self._lost:
            try:
                ad936x.silence(self._sdr.ctx)
            except OSError:
                self._lost = True
        buffers.close_tx(self._sdr)
        buffers.close_rx(self._sdr)
        if self._phys and self._tuning.rx_channels and not self._lost:
            # iiod keeps the count, and a single buffer would leave gaps in the next program's stream.
            with suppress(OSError):
                buffers.set_rx_queue(self._sdr, buffers.KERNEL_BUFFERS)
        # pyadi's own close leaves references to the context, which would keep the USB device claimed.
        self._phys = []
        vars(self._sdr).clear()
        if self._lost and self._tuning.tx_channels:
            ad936x.mute_at(self._uri)

    def _open(self, uri: str) -> tuple[Any, str]:
        """Connect by libiio first, because pyadi turns every failure into "No device found"."""
        adi, _ = load_pluto()
        context, uri = ad936x.connect(uri)
        chips = len(ad936x.transceivers(context))
        adc = context.find_device("cf-ad9361-lpc")
        if chips == 2:
            del context, adc
            if adi.fmcomms5.libad9361 is None:
                self._log.warn(
                    "libad9361-iio's Python module is missing, so the two chips are not synchronized."
                )
            return adi.FMComms5(uri), uri
        if not chips or not adc:
            raise RunError(
                f"{self._log.device}: this IIO device has no AD936x transceiver. Check the address."
            )
        board = adi.ad9361 if adc.find_channel("voltage2") else adi.Pluto
        return board(context), uri

    def _check_channels(self) -> None:
        offered = len(self._sdr.rx_channel_names) // 2
        needed = max(self._tuning.tx_channels + self._tuning.rx_channels) + 1
        if needed > offered:
            raise RunError(
                f"{self._log.device}: the profile uses channel {needed - 1}, and the device has "
                f"{offered} channel{'s' * (offered > 1)}.\nUse --radio pluto, or switch a Pluto of "
                "revision C or later to 2R2T, as docs/radios.md describes."
            )

    def _note_identity(self) -> None:
        side = "rx_" if not self._tuning.tx_channels else ""
        for key in ("hw_model", "hw_serial", "fw_version"):
            if key in self._sdr.ctx.attrs:
                self._log.status.settings[side + key] = self._sdr.ctx.attrs[key]
        with suppress(KeyError, OSError, ValueError):
            if number(self._phys[0].debug_attrs["loopback"].value):
                self._log.status.labels.append("internal loopback of the AD936x")
                self._log.warn("its loopback debug attribute is set, so the signal bypasses the antennas.")

    def _trim_reference(self) -> None:
        wanted = self._profile.xo_correction
        for phy in self._phys:
            trim = phy.attrs.get("xo_correction")
            if trim is None:
                self._log.warn("it has no xo_correction, so its reference cannot be trimmed.")
                return
            if wanted is not None:
                with self._doing(f"setting xo_correction to {wanted}"):
                    trim.value = str(wanted)
                self._log.confirm_rate("xo_correction", wanted, number(trim.value))
            self._log.status.settings["xo_correction"] = round(number(trim.value))

    def _set_rate(self) -> None:
        rate = self._tuning.sample_rate_hz
        self._sdr.sample_rate = rate
        for phy in self._phys:
            actual = phy.find_channel("voltage0", False).attrs["sampling_frequency"]
            self._log.confirm_rate("sample_rate_hz", rate, number(actual.value))
        # Another program may have left the FPGA's divide-by-8 filters on.
        for core, output in ((self._sdr._rxadc, False), (self._sdr._txdac, True)):
            setting = attribute(core, "voltage0", output, "sampling_frequency")
            if setting and abs(8 * number(setting.value) - rate) <= 16:
                setting.value = str(round(self._sdr.sample_rate))
                self._log.confirm_rate("sample_rate_hz", rate, number(setting.value))

    def _tune(self) -> None:
        tuning = self._tuning
        for side, oscillator, used in (("tx", TX_LO, tuning.tx_channels), ("rx", RX_LO, tuning.rx_channels)):
            for phy in self._phys if used else ():
                frequency = phy.find_channel(oscillator, True).attrs["frequency"]
                frequency.value = str(round(tuning.frequency_hz))
                self._log.confirm_frequency(
                    f"{side}_frequency_hz", tuning.frequency_hz, number(frequency.value)
                )
                if bandwidth := self._optional(phy, "voltage0", side == "tx", "rf_bandwidth"):
                    _, widest = ad936x.span(phy, "voltage0", side == "tx", "rf_bandwidth")
                    bandwidth.value = str(round(min(tuning.bandwidth_hz, widest)))
                    self._log.status.settings[f"{side}_bandwidth_hz"] = number(bandwidth.value)
                low_db, high_db = ad936x.span(phy, "voltage0", side == "tx", "hardwaregain")
                if math.isfinite(low_db):
                    self._log.note_gain_range(side, low_db, high_db)

    def _set_up_receiver(self) -> None:
        for channel in self._tuning.rx_channels:
            phy, name = self._phys[channel // 2], f"voltage{channel % 2}"
            if mode := self._optional(phy, name, False, "gain_control_mode"):
                mode.value = "manual"
                self._log.status.settings["rx_gain_mode"] = mode.value
                if mode.value != "manual":
                    raise RunError(
                        f"{self._log.device}: the RX gain mode stays {mode.value}, and must be manual."
                    )
            # They are on after a restart, but another program may have turned them off.
            for loop in _TRACKING_LOOPS:
                if switch := attribute(phy, name, False, f"{loop}_tracking_en"):
                    switch.value = "1"
                    self._log.status.settings[f"rx_{loop}_tracking"] = round(number(switch.value))

    def _set_gains(self, side: str, channels: tuple[int, ...], gain_db: float) -> None:
        for channel in channels:
            phy, name = self._phys[channel // 2], f"voltage{channel % 2}"
            gain = self._optional(phy, name, side == "tx", "hardwaregain")
            if gain is None:
                continue
            try:
                gain.value = f"{gain_db:g}"
            except OSError as error:
                span = attribute(phy, name, side == "tx", "hardwaregain_available")
                if error.errno != errno.EINVAL or span is None:
                    raise
                raise RunError(
                    f"{self._log.device}: radio.{side}_gain_db = {gain_db:g} was refused. "
                    f"At this frequency the [lowest, step, highest] are {span.value}."
                ) from error
            self._log.confirm_gain(f"{side}_gain_db", gain_db, number(gain.value))

    def _power_tx_lo(self, on: bool) -> None:
        for phy in self._phys:
            if switch := self._optional(phy, TX_LO, True, "powerdown"):
                switch.value = "0" if on else "1"

    def _restart_receiver(self) -> None:
        """Drop what the kernel has queued, and one buffer more while the DC tracking settles.

        With a single kernel buffer, each capture is taken when it is asked for, and has no gap inside.
        """
        buffers.close_rx(self._sdr)
        buffers.set_rx_queue(self._sdr, buffers.KERNEL_BUFFERS if self._tuning.stream else 1)
        self._sdr.rx()
        self._take_overflow()
        self._flushed = self._gap = True

    def _take_overflow(self) -> bool:
        """Read and clear the ADC core's overflow flag."""
        if not self._has_flow_register:
            return False
        try:
            flags = self._sdr._rxadc.reg_read(_FLOW_REGISTER)
            if flags & _OVERFLOW:
                self._sdr._rxadc.reg_write(_FLOW_REGISTER, flags)
        except OSError as error:
            if error.errno in _LOST:
                raise
            self._has_flow_register = False
            self._log.status.counters.pop("overflow", None)
            self._log.warn("its overflow flag cannot be read, so overflows are not counted.")
            return False
        return bool(flags & _OVERFLOW)

    def _optional(self, phy: Any, channel: str, output: bool, name: str) -> Any | None:
        setting = attribute(phy, channel, output, name)
        if setting is None:
            self._log.warn(
                f"{'output' if output else 'input'} {channel} has no {name}, so that is left as it is."
            )
        return setting

    @contextmanager
    def _doing(self, what: str) -> Iterator[None]:
        """Turn the driver's failures, of which pyadi's are bare Exceptions, into a RunError."""
        try:
            yield
        except OtaError:
            raise
        except Exception as error:
            # The traceback would keep a buffer alive beyond its context.
            traceback.clear_frames(error.__traceback__)
            device, why = self._log.device, ad936x.reason(error)
            if isinstance(error, OSError) and error.errno in _LOST:
                self._lost = True
                raise RunError(
                    f"{device}: the connection was lost while {what} ({why}).\n"
                    "Check its USB or network cable and its power, and run again."
                ) from error
            raise RunError(
                f"{device}: it failed while {what} ({why}).\n"
                "See that the profile is the one for this model, and that no other program uses the device."
            ) from error
