"""Setting a SoapySDR device up. A setter that a driver lacks does nothing, silently, so all is read back."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ota.errors import InputError, RunError
from ota.radio.hardware.device import Logbook
from ota.radio.hardware.tuning import Tuning, droops
from ota.radio.profile import Profile
from ota.radio.soapy.address import count_units, parse_arguments
from ota.radio.soapy.models import model_of

TX, RX = 0, 1
_SIDES = {TX: "tx", RX: "rx"}
_LOCK_WAIT_S = 3.0
_DEFAULT_REFERENCE_HZ = 10e6
_IDENTITY_KEYS = {"mboard_serial": "hw_serial", "fw_version": "fw_version", "fpga_version": "fpga_version"}


def device_arguments(address: str, profile: Profile, tuning: Tuning) -> dict[str, str]:
    """Add what UHD must know as it opens.

    An X310 or X410 ignores a later change of master clock, and SoapyUHD's setters reach only the first unit.
    """
    arguments = parse_arguments(address)
    early = {"master_clock_rate": tuning.master_clock_hz and f"{tuning.master_clock_hz:.0f}"}
    model = model_of(arguments.get("type", ""))
    if profile.timed_tuning and not model.timed_tuning:
        raise InputError(
            f"{profile.name}: radio.timed_tuning: this model cannot tune on time. Remove the key."
        )
    if count_units(arguments) > 1 or model.sources_at_open:
        early |= {"clock_source": profile.clock_source, "time_source": profile.time_source}
    return {key: value for key, value in early.items() if value} | arguments


def streamed_channels(profile: Profile, tuning: Tuning) -> dict[int, tuple[int, ...]]:
    """Return the channels of each direction in use: the tuning's, then any that only make up the number.

    UHD refuses a B210 with two channels one way and one the other.
    """
    used = {TX: tuning.tx_channels, RX: tuning.rx_channels}
    if profile.limits.equal_channels and all(used.values()):
        count = max(map(len, used.values()))
        return {side: tuple(dict.fromkeys(own + used[TX] + used[RX]))[:count] for side, own in used.items()}
    return {side: own for side, own in used.items() if own}


class Setup:
    """Applies a tuning to an open device."""

    def __init__(
        self, device: Any, arguments: dict[str, str], profile: Profile, tuning: Tuning, log: Logbook
    ) -> None:
        self._device, self._profile, self._tuning, self._log = device, profile, tuning, log
        self._arguments = arguments
        self._model = model_of(arguments.get("type", ""), device.getDriverKey(), device.getHardwareKey())
        self.channels = streamed_channels(profile, tuning)
        self._chains = [(side, channel) for side, channels in self.channels.items() for channel in channels]

    def apply(self, timed: bool) -> None:
        """Each step may undo those that follow it, so their order matters."""
        self._check_channels()
        self.mute()
        self._note_identity()
        self._set_sources()
        self._set_rates()
        for direction, channel in self._chains:
            self._set_front_end(direction, channel)
        if timed:
            self._set_time()
        self._tune(timed and self._profile.timed_tuning)

    def read_back(self) -> None:
        """Check every setting, once nothing is left that could change it."""
        device, frequency = self._device, self._tuning.frequency_hz
        self._confirm_rates()
        for key, read in (("clock_source", device.getClockSource), ("time_source", device.getTimeSource)):
            if wanted := self._source(key):
                self._confirm_choice(key, wanted, read())
        deadline = time.monotonic() + _LOCK_WAIT_S
        for direction, channel in self._chains:
            side = _SIDES[direction]
            self._log.confirm_frequency(
                f"{side}_frequency_hz", frequency, device.getFrequency(direction, channel)
            )
            self._await_oscillator(direction, channel, deadline)
            antenna = device.getAntenna(direction, channel)
            wanted = getattr(self._profile, f"{side}_antenna") or antenna
            self._confirm_choice(f"{side}_antenna", self._model.antenna_names.get(wanted, wanted), antenna)
            span = device.getGainRange(direction, channel)
            self._log.note_gain_range(side, span.minimum(), span.maximum())

    def phases_repeat(self) -> bool:
        references = self._model.zero_delay_references_hz
        if references is None:
            return True
        reference_hz = float(self._arguments.get("system_ref_rate", _DEFAULT_REFERENCE_HZ))
        clock_hz = float(self._log.status.settings.get("master_clock_hz", 0))
        return self._profile.timed_tuning and reference_hz in references.get(round(clock_hz, -3), ())

    def set_gains(self, direction: int, channels: tuple[int, ...], gain_db: float | None) -> None:
        for channel in channels:
            wanted = self._lowest_gain(direction, channel) if gain_db is None else float(gain_db)
            self._device.setGain(direction, channel, wanted)
            self._log.confirm_gain(
                f"{_SIDES[direction]}_gain_db", wanted, self._device.getGain(direction, channel)
            )

    def mute(self) -> None:
        for channel in self.channels.get(TX, ()):
            self._device.setGain(TX, channel, self._lowest_gain(TX, channel))

    def _confirm_rates(self) -> None:
        for direction, channel in self._chains:
            actual = self._device.getSampleRate(direction, channel)
            self._log.confirm_rate("sample_rate_hz", self._tuning.sample_rate_hz, actual)

    def _note_identity(self) -> None:
        settings, side = self._log.status.settings, "" if self._tuning.tx_channels else "rx_"
        settings[f"{side}hw_model"] = self._device.getHardwareKey()
        with suppress(RuntimeError, IndexError):
            info = dict(self._device.getHardwareInfo())
            settings.update({side + name: info[key] for key, name in _IDENTITY_KEYS.items() if key in info})
        if (units := count_units(self._arguments)) > 1:
            settings["unit_channels"] = self._device.getNumChannels(RX) // units

    def _source(self, key: str) -> str | None:
        return self._arguments.get(key) or getattr(self._profile, key)

    def _check_channels(self) -> None:
        for direction, channel in self._chains:
            offered = self._device.getNumChannels(direction)
            if channel >= offered:
                side = _SIDES[direction]
                raise RunError(
                    f"{self._log.device}: radio.{side}_channels names channel {channel}, and the device has "
                    f"{offered}.\nShorten the list, or name every unit: radio.uri=addr0=IP,addr1=IP."
                )

    def _set_sources(self) -> None:
        device, clock_source = self._device, self._source("clock_source")
        for key, write, read in (
            ("clock_source", device.setClockSource, device.getClockSource),
            ("time_source", device.setTimeSource, device.getTimeSource),
        ):
            # Setting an X310's reference again would reset its DACs, after their only synchronization.
            if (wanted := self._source(key)) and wanted != read():
                write(wanted)
        if clock_source in (None, "internal"):
            return
        if "ref_locked" not in device.listSensors():
            self._log.warn("it has no ref_locked sensor, so the lock to the reference was not checked.")
        elif _becomes_true(lambda: device.readSensor("ref_locked"), time.monotonic() + _LOCK_WAIT_S):
            self._log.status.settings["ref_locked"] = "true"
        else:
            megahertz = float(self._arguments.get("system_ref_rate", _DEFAULT_REFERENCE_HZ)) / 1e6
            raise RunError(
                f"{self._log.device}: it does not lock to the {clock_source} {megahertz:g} MHz reference.\n"
                "Check the source and the cable to REF IN. A single unit can use its internal clock."
            )

    def _set_rates(self) -> None:
        device, rate = self._device, self._tuning.sample_rate_hz
        for direction, channel in self._chains:
            device.setSampleRate(direction, channel, float(rate))
        self._confirm_rates()
        if clock := device.getMasterClockRate():
            self._log.status.settings["master_clock_hz"] = clock
            if self._tuning.master_clock_hz and droops(clock, rate):
                self._log.warn("the master clock is divided by an odd number, so the band's edges droop.")

    def _set_time(self) -> None:
        source = self._source("time_source") or "internal"
        # A UBX synchronizes its LOs only if the time was set on a PPS edge, even the unit's own.
        on_edge = self._profile.timed_tuning and self._model.zero_delay_references_hz
        if source == "internal" and not on_edge:
            self._device.setHardwareTime(0)
            return
        try:
            self._device.setHardwareTime(0, "UNKNOWN_PPS")
        except RuntimeError as error:
            raise RunError(
                f"{self._log.device}: it sees no {source} PPS ({error}).\n"
                "Check the cable to PPS IN on every unit."
            ) from error

    def _tune(self, together: bool) -> None:
        device, profile, frequency = self._device, self._profile, float(self._tuning.frequency_hz)
        options = {"OFFSET": str(profile.lo_offset_hz)} if profile.lo_offset_hz else {}
        if together:
            device.setHardwareTime(device.getHardwareTime() + round(profile.lead_time_s * 1e9), "CMD")
        for direction, channel in self._chains:
            device.setFrequency(direction, channel, frequency, options)
        if together:
            device.setHardwareTime(0, "CMD")
            time.sleep(profile.lead_time_s)

    def _await_oscillator(self, direction: int, channel: int, deadline: float) -> None:
        device = self._device
        if "lo_locked" not in device.listSensors(direction, channel) or _becomes_true(
            lambda: device.readSensor(direction, channel, "lo_locked"), deadline
        ):
            return
        if not self._model.unreliable_lo_sensor:
            raise RunError(
                f"{self._log.device}: the LO of {_SIDES[direction]} channel {channel} does not lock."
            )
        self._log.warn(
            "a lo_locked sensor reads false, which a UBX's can do while it is locked. "
            "Distrust the run only if its frequency offset or its EVM is unexpected."
        )

    def _set_front_end(self, direction: int, channel: int) -> None:
        device, side = self._device, _SIDES[direction]
        if antenna := getattr(self._profile, f"{side}_antenna"):
            device.setAntenna(direction, channel, antenna)
        spans = device.getBandwidthRange(direction, channel)
        low = min((span.minimum() for span in spans), default=0)
        high = max((span.maximum() for span in spans), default=0)
        if low < high and not self._model.keep_bandwidth:
            wanted = self._tuning.bandwidth_hz + 2 * abs(self._profile.lo_offset_hz)
            try:
                device.setBandwidth(direction, channel, float(min(max(wanted, low), high)))
            except RuntimeError as error:
                self._log.warn(f"its {side} bandwidth cannot be set ({error}).")
        if high:
            self._log.status.settings[f"{side}_bandwidth_hz"] = device.getBandwidth(direction, channel)
        # SoapyUHD throws when asked about a channel of a second unit, and none of those models has an AGC.
        with suppress(RuntimeError, IndexError):
            if direction == RX and device.hasGainMode(RX, channel):
                device.setGainMode(RX, channel, False)
            if direction == RX and device.hasDCOffsetMode(RX, channel):
                self._log.status.settings["rx_dc_offset_tracking"] = int(device.getDCOffsetMode(RX, channel))

    def _lowest_gain(self, direction: int, channel: int) -> float:
        return self._device.getGainRange(direction, channel).minimum()

    def _confirm_choice(self, key: str, wanted: str, actual: str) -> None:
        self._log.status.settings[key] = actual
        if actual != wanted:
            raise RunError(
                f'{self._log.device}: radio.{key} was set to "{wanted}" and reads back as "{actual}".\n'
                "Choose one that the device has, or remove the key."
            )


def mute_all(device: Any) -> bool:
    """Turn every TX channel right down, and say whether each reads back so."""
    lowest = [device.getGainRange(TX, channel).minimum() for channel in range(device.getNumChannels(TX))]
    for channel, gain_db in enumerate(lowest):
        device.setGain(TX, channel, gain_db)
    return all(device.getGain(TX, channel) < gain_db + 1 for channel, gain_db in enumerate(lowest))


def _becomes_true(sensor: Callable[[], str], deadline: float) -> bool:
    while sensor().lower() != "true":
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True
