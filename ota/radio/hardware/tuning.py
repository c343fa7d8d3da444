"""What an experiment asks of a device, worked out and checked before the device opens."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

from ota.errors import InputError
from ota.plan.frame import Plan
from ota.radio.hardware.device import device_class
from ota.radio.hardware.virtual import Turns
from ota.radio.profile import Profile, Role

_MAX_DIVISOR = 512
_NR_RATES_HZ = (1.92e6, 3.84e6, 7.68e6, 15.36e6, 23.04e6, 30.72e6, 46.08e6, 61.44e6, 122.88e6, 245.76e6)
_WIRE_BYTES = 4
_LINK_BYTES_PER_S = {"usb2": 32e6, "usb3": 320e6, "1gbe": 100e6, "10gbe": 1e9, "100gbe": 10e9}
"""What is left for samples, at most 80% of the raw rate. Ethernet has it each way, and USB in all."""


@dataclass(frozen=True)
class Tuning:
    """The settings of one device. A direction with no channels is not used."""

    frequency_hz: float
    sample_rate_hz: int
    bandwidth_hz: float
    """For the analog filters."""
    occupied_hz: float
    master_clock_hz: float | None
    tx_channels: tuple[int, ...]
    rx_channels: tuple[int, ...]
    """The reference channel, if there is one, comes last."""
    period: int
    """Samples after which the transmitted signal repeats."""
    capture: int
    """Samples in a capture."""
    stream: bool
    tx_dram: bool = False
    """Each burst is uploaded first, as the link could not carry it in real time."""

    def covers(self, other: Self) -> bool:
        """Whether a device with this tuning can carry a run with the other, as it is."""
        return (
            (self.frequency_hz, self.sample_rate_hz) == (other.frequency_hz, other.sample_rate_hz)
            and set(self.tx_channels) >= set(other.tx_channels)
            and set(self.rx_channels) >= set(other.rx_channels)
            and self.tx_dram >= other.tx_dram
        )

    def for_role(self, role: Role) -> Self:
        return replace(
            self,
            tx_channels=() if role == "rx" else self.tx_channels,
            rx_channels=() if role == "tx" else self.rx_channels,
        )


def plan_tuning(profile: Profile, plan: Plan, role: Role = "both") -> Tuning:
    """Fit an experiment to a profile, or raise one InputError that lists every limit it passes."""
    ofdm, limits = plan.ofdm, profile.limits
    rate = ofdm.sample_rate_hz
    tx_channels, rx_channels = profile.tx_channels[: plan.antennas], profile.rx_channels
    if profile.reference_channel is not None:
        rx_channels += (profile.reference_channel,)
    problems = _channel_problems(profile, plan, role) + _range_problems(profile, plan)
    if profile.virtual and tx_channels and rx_channels:
        turns = virtual_turns(profile, plan)
        tx_channels, rx_channels = profile.tx_channels[: turns.chains], rx_channels[: turns.chains]
        period, capture = turns.period, turns.capture
    else:
        period = ofdm.frame_samples
        # The extra slot makes up for the one that the capture's edges cut.
        extra = 4 * math.ceil(ofdm.slot_lengths.max() / 4)
        fitting = (limits.buffer_samples // max(len(rx_channels), 1) - extra) // period
        capture = max(1, min(profile.capture_frames, fitting)) * period + extra
    channels = max(len(tx_channels) * (role != "rx"), len(rx_channels) * (role != "tx"), 1)
    needed = max(period * len(tx_channels), capture * len(rx_channels))
    if needed > limits.buffer_samples:
        problems.append(
            f"it needs {needed:,} samples at once, and limits.buffer_samples is {limits.buffer_samples:,}. "
            "Use fewer PRBs, for a lower sample rate, or fewer channels."
        )
    clock = _master_clock(profile, rate, channels)
    if clock is None and (limits.master_clocks_hz or limits.tunable_clock_hz or profile.master_clock_hz):
        valid = ", ".join(f"{r / 1e6:g}" for r in _NR_RATES_HZ if _master_clock(profile, r, channels))
        problems.append(
            f"carrier.sample_rate_hz: no master clock divides down to {rate / 1e6:g} MS/s on {channels} "
            f"channel{'s' * (channels > 1)}. "
            + (f"Use one of {valid} MS/s." if valid else "Remove or change radio.master_clock_hz.")
        )
    sustained = limits.stream_rate_hz is None or rate * channels <= limits.stream_rate_hz
    if profile.mode == "stream" and profile.virtual:
        problems.append('radio.mode: a virtual array is put together from captures. Use "capture".')
    elif profile.mode == "stream" and limits.stream_rate_hz and not sustained:
        problems.append(
            f"radio.mode: a gapless stream of {channels} x {rate / 1e6:g} MS/s is more than the "
            f"{limits.stream_rate_hz / 1e6:g} MS/s that the link to the host sustains. "
            'Use radio.mode = "capture", or a lower sample rate.'
        )
    stream_unasked = profile.mode == "auto" and device_class(profile).HAS_TIMESTAMPS and not profile.virtual
    tuning = Tuning(
        frequency_hz=plan.experiment.carrier.frequency_hz,
        sample_rate_hz=rate,
        bandwidth_hz=min(rate, limits.max_bandwidth_hz or rate),
        occupied_hz=ofdm.subcarriers * ofdm.scs_hz,
        master_clock_hz=clock,
        tx_channels=tx_channels,
        rx_channels=rx_channels,
        period=period,
        capture=capture,
        stream=profile.mode == "stream" or (stream_unasked and sustained),
    ).for_role(role)
    one_device = role == "both" and not profile.two_devices
    if limits.tx_dram and one_device and profile.mode != "stream" and _link_problems(profile, tuning):
        tuning = replace(tuning, tx_dram=True, stream=False)
    problems += _link_problems(profile, tuning) + _offset_problems(profile, tuning)
    if profile.reference_channel is not None and role != "both":
        problems.append("radio.reference_channel: the radio must both transmit and receive. Remove the key.")
    if problems:
        raise InputError("\n".join(f"{profile.name}: {problem}" for problem in problems))
    return tuning


def virtual_turns(profile: Profile, plan: Plan) -> Turns:
    """Return how a profile's virtual array shares the chains that it has."""
    assert profile.virtual is not None
    antennas = profile.virtual.antennas
    chains = min(len(profile.tx_channels), len(profile.rx_channels), antennas)
    return Turns(antennas, chains, plan.ofdm.frame_samples, plan.ofdm.subcarriers / plan.ofdm.fft_size)


def _channel_problems(profile: Profile, plan: Plan, role: Role) -> list[str]:
    problems = []
    offered = (
        profile.virtual.antennas if profile.virtual and profile.tx_channels else len(profile.tx_channels)
    )
    if plan.antennas > offered and (role != "rx" or profile.virtual):
        way_out = (
            "Raise radio.virtual.antennas."
            if profile.virtual and offered
            else "Use an experiment with fewer layers, such as first-light, a radio with more channels "
            "(see ota radios), or --radio pluto-virtual-8x8."
        )
        problems.append(
            f"the experiment has {plan.antennas} transmit antennas, and this radio has {offered}. {way_out}"
        )
    if not profile.rx_channels and (role != "tx" or profile.virtual):
        problems.append("radio.rx_channels is empty, so nothing can be received. Name a channel.")
    return problems


def _range_problems(profile: Profile, plan: Plan) -> list[str]:
    limits, ofdm = profile.limits, plan.ofdm
    frequency, rate = plan.experiment.carrier.frequency_hz, ofdm.sample_rate_hz
    ranges = (
        ("carrier.frequency_hz", frequency, limits.min_frequency_hz, limits.max_frequency_hz, "MHz"),
        ("carrier.sample_rate_hz", rate, limits.min_sample_rate_hz, limits.max_sample_rate_hz, "MS/s"),
        ("carrier.prbs", ofdm.subcarriers * ofdm.scs_hz, None, limits.max_bandwidth_hz, "MHz"),
        ("radio.tx_gain_db", profile.tx_gain_db, limits.min_tx_gain_db, limits.max_tx_gain_db, "dB"),
        ("radio.rx_gain_db", profile.rx_gain_db, limits.min_rx_gain_db, limits.max_rx_gain_db, "dB"),
    )
    problems = []
    for key, value, low, high, unit in ranges:
        if value is None:
            continue
        scale = 1 if unit == "dB" else 1e6
        way_out = "Change it, or [limits] in the profile if your unit does more."
        if low is not None and value < low:
            problems.append(
                f"{key}: {value / scale:g} {unit} is below this radio's {low / scale:g} {unit}. {way_out}"
            )
        if high is not None and value > high:
            problems.append(
                f"{key}: {value / scale:g} {unit} is above this radio's {high / scale:g} {unit}. {way_out}"
            )
    return problems


def _link_problems(profile: Profile, tuning: Tuning) -> list[str]:
    """A device buffers far less than a frame, so even a burst needs the full rate on the link."""
    limits = profile.limits
    if limits.link is None:
        return []

    def on_busiest_unit(channels: tuple[int, ...]) -> int:
        units = Counter(channel // (limits.unit_channels or math.inf) for channel in channels)
        return max(units.values(), default=0)

    tx, rx = on_busiest_unit(tuning.tx_channels) * (not tuning.tx_dram), on_busiest_unit(tuning.rx_channels)
    one_device = not profile.two_devices
    if limits.equal_channels and tx and rx and one_device:
        tx = rx = max(tx, rx)
    channels = tx + rx if limits.link.startswith("usb") and one_device else max(tx, rx)
    needed, offered = _WIRE_BYTES * channels * tuning.sample_rate_hz, _LINK_BYTES_PER_S[limits.link]
    if needed <= offered:
        return []
    rates = (r for r in _NR_RATES_HZ if _WIRE_BYTES * channels * r <= offered)
    fastest = max((r for r in rates if _master_clock(profile, r, max(tx, rx))), default=0)
    faster_port = "connect a 10 GbE port and --set radio.limits.link=10gbe, or " * (limits.link == "1gbe")
    lower_rate = f", or fewer PRBs and a carrier.sample_rate_hz of at most {fastest / 1e6:g}e6" * bool(
        fastest
    )
    return [
        f"{channels} streams of {tuning.sample_rate_hz / 1e6:g} MS/s need {needed / 1e6:.0f} MB/s, even in "
        f'bursts, and limits.link = "{limits.link}" carries {offered / 1e6:.0f}. '
        f"To fit, {faster_port}use fewer channels{lower_rate}."
    ]


def _offset_problems(profile: Profile, tuning: Tuning) -> list[str]:
    """With its LO offset, the carrier must lie within the converters' band and the analog filter."""
    band_hz = min(tuning.master_clock_hz or math.inf, profile.limits.max_bandwidth_hz or math.inf)
    room_hz = max(band_hz - tuning.occupied_hz, 0) / 2
    if abs(profile.lo_offset_hz) <= room_hz:
        return []
    return [
        f"radio.lo_offset_hz: {profile.lo_offset_hz / 1e6:g} MHz would move the carrier out of the "
        f"{band_hz / 1e6:g} MHz that the converters pass, and alias it. "
        f"Use at most {room_hz / 1e6:g} MHz."
    ]


def _master_clock(profile: Profile, rate: float, channels: int) -> float | None:
    """Return the best clock for a rate. An odd divisor comes last, as it bypasses the half-band filters."""
    limits = profile.limits
    if rate > (limits.max_sample_rate_hz or math.inf):
        return None
    clocks = limits.master_clocks_hz
    if profile.master_clock_hz:
        clocks = (profile.master_clock_hz,)
    elif limits.tunable_clock_hz:
        clocks = tuple(rate * 2**k for k in range(8, -1, -1))
    if limits.tunable_clock_hz:
        clocks = tuple(clock for clock in clocks if clock * channels <= limits.tunable_clock_hz)
    usable = [clock for clock in clocks if clock % rate == 0 and clock / rate <= _MAX_DIVISOR]
    return min(usable, key=lambda clock: droops(clock, rate), default=None)


def droops(master_clock_hz: float, sample_rate_hz: float) -> bool:
    """Say whether a USRP's passband droops at this rate, as it does with an odd divisor."""
    divisor = round(master_clock_hz / sample_rate_hz)
    return divisor > 1 and divisor % 2 == 1
