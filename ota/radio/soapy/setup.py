"""Setting a SoapySDR device up. A setter that a driver lacks does nothing, silently, so all is read back."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ota.errors import RunError
from ota.radio.hardware.device import Logbook
from ota.radio.hardware.tuning import Tuning, droops
from ota.radio.profile import Profile
from ota.radio.soapy.address import parse_arguments

TX, RX = 0, 1
_SIDES = {TX: "tx", RX: "rx"}
_LOCK_WAIT_S = 3.0


def device_arguments(address: str, profile: Profile, tuning: Tuning) -> dict[str, str]:
    """Add what UHD must know as it opens.

    An X310 or X410 ignores a later change of master clock, and SoapyUHD's setters reach only the first unit.
    """
    arguments = parse_arguments(address)
    early = {"master_clock_rate": tuning.master_clock_hz and f"{tuning.master_clock_hz:.0f}"}
    if "addr1" in arguments:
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

    def __init__(self, device: Any, profile: Profile, tuning: Tuning, log: Logbook) -> None:
        self._device, self._profile, self._tuning, self._log = device, profile, tuning, log
        self.channels = streamed_channels(profile, tuning)
        self._chains = [(side, channel) for side, channels in self.channels.items() for channel in channels]

    def apply(self, timed: bool) -> None:
        self._check_channels()
        self.mute()
        self._log.status.settings["hw_model" if self._tuning.tx_channels else "rx_hw_model"] = (
            self._device.getHardwareKey()
        )
        self._set_sources()
        self._set_rates()
        if timed:
            self._set_time()
        self._tune(timed and self._profile.timed_tuning)
        for direction, channel in self._chains:
            self._set_front_end(direction, channel)
        self._set_gains(RX, self._profile.rx_gain_db)

    def unmute(self) -> None:
        self._set_gains(TX, self._profile.tx_gain_db)

    def mute(self) -> None:
        for channel in self.channels.get(TX, ()):
            self._device.setGain(TX, channel, self._lowest_gain(TX, channel))

    def confirm_rates(self) -> None:
        for direction, channel in self._chains:
            actual = self._device.getSampleRate(direction, channel)
            self._log.confirm_rate("sample_rate_hz", self._tuning.sample_rate_hz, actual)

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
        device, profile = self._device, self._profile
        for key, wanted, write, read in (
            ("clock_source", profile.clock_source, device.setClockSource, device.getClockSource),
            ("time_source", profile.time_source, device.setTimeSource, device.getTimeSource),
        ):
            if wanted:
                write(wanted)
                self._confirm_choice(key, wanted, read())
        if profile.clock_source in (None, "internal"):
            return
        if "ref_locked" not in device.listSensors():
            self._log.warn("it has no ref_locked sensor, so the lock to the reference was not checked.")
        elif _becomes_true(lambda: device.readSensor("ref_locked")):
            self._log.status.settings["ref_locked"] = "true"
        else:
            raise RunError(
                f"{self._log.device}: it does not lock to the {profile.clock_source} 10 MHz reference.\n"
                "Check the source and the cable to REF IN. A single unit can use its internal clock."
            )

    def _set_rates(self) -> None:
        device, rate = self._device, self._tuning.sample_rate_hz
        for direction, channel in self._chains:
            device.setSampleRate(direction, channel, float(rate))
        self.confirm_rates()
        if clock := device.getMasterClockRate():
            self._log.status.settings["master_clock_hz"] = clock
            if self._tuning.master_clock_hz and droops(clock, rate):
                self._log.warn("the master clock is divided by an odd number, so the band's edges droop.")

    def _set_time(self) -> None:
        if self._profile.time_source in (None, "internal"):
            self._device.setHardwareTime(0)
            return
        try:
            self._device.setHardwareTime(0, "UNKNOWN_PPS")
        except RuntimeError as error:
            raise RunError(
                f"{self._log.device}: it sees no {self._profile.time_source} PPS ({error}).\n"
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
        for direction, channel in self._chains:
            key = f"{_SIDES[direction]}_frequency_hz"
            self._log.confirm_frequency(key, frequency, device.getFrequency(direction, channel))
            self._await_oscillator(direction, channel)

    def _await_oscillator(self, direction: int, channel: int) -> None:
        device = self._device
        if "lo_locked" in device.listSensors(direction, channel) and not _becomes_true(
            lambda: device.readSensor(direction, channel, "lo_locked")
        ):
            raise RunError(
                f"{self._log.device}: the LO of {_SIDES[direction]} channel {channel} does not lock."
            )

    def _set_front_end(self, direction: int, channel: int) -> None:
        device, side = self._device, _SIDES[direction]
        if antenna := getattr(self._profile, f"{side}_antenna"):
            device.setAntenna(direction, channel, antenna)
            self._confirm_choice(f"{side}_antenna", antenna, device.getAntenna(direction, channel))
        spans = device.getBandwidthRange(direction, channel)
        low = min((span.minimum() for span in spans), default=0)
        high = max((span.maximum() for span in spans), default=0)
        if low < high:
            wanted = self._tuning.bandwidth_hz + 2 * abs(self._profile.lo_offset_hz)
            try:
                device.setBandwidth(direction, channel, float(min(max(wanted, low), high)))
            except RuntimeError as error:
                self._log.warn(f"its {side} bandwidth cannot be set ({error}).")
            self._log.status.settings[f"{side}_bandwidth_hz"] = device.getBandwidth(direction, channel)
        # SoapyUHD throws when asked about a channel of a second unit, and none of those models has an AGC.
        with suppress(RuntimeError, IndexError):
            if direction == RX and device.hasGainMode(RX, channel):
                device.setGainMode(RX, channel, False)

    def _set_gains(self, direction: int, gain_db: float | None) -> None:
        for channel in self._tuning.tx_channels if direction == TX else self._tuning.rx_channels:
            wanted = self._lowest_gain(direction, channel) if gain_db is None else float(gain_db)
            self._device.setGain(direction, channel, wanted)
            self._log.confirm_gain(
                f"{_SIDES[direction]}_gain_db", wanted, self._device.getGain(direction, channel)
            )

    def _lowest_gain(self, direction: int, channel: int) -> float:
        return self._device.getGainRange(direction, channel).minimum()

    def _confirm_choice(self, key: str, wanted: str, actual: str) -> None:
        self._log.status.settings[key] = actual
        if actual != wanted:
            raise RunError(
                f'{self._log.device}: radio.{key} was set to "{wanted}" and reads back as "{actual}".\n'
                "Choose one that the device has, or remove the key."
            )


def _becomes_true(sensor: Callable[[], str]) -> bool:
    deadline = time.monotonic() + _LOCK_WAIT_S
    while sensor().lower() != "true":
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True
