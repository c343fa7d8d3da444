"""What an experiment asks of a device, worked out and checked before the device opens."""

import math
from dataclasses import dataclass, replace
from typing import Self

from ota.errors import InputError
from ota.plan.frame import Plan
from ota.radio.hardware.device import device_class
from ota.radio.hardware.virtual import Turns
from ota.radio.profile import Profile, Role

_MAX_DIVISOR = 512
_NR_RATES_HZ = (1.92e6, 3.84e6, 7.68e6, 15.36e6, 23.04e6, 30.72e6, 46.08e6, 61.44e6, 122.88e6, 245.76e6)


@dataclass(frozen=True)
class Tuning:
    """The settings of one device. A direction with no channels is not used."""

    frequency_hz: float
    sample_rate_hz: int
    bandwidth_hz: float
    """For the analog filters."""
    master_clock_hz: float | None
    tx_channels: tuple[int, ...]
    rx_channels: tuple[int, ...]
    period: int
    """Samples after which the transmitted signal repeats."""
    capture: int
    """Samples in a capture."""
    stream: bool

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
    if problems:
        raise InputError("\n".join(f"{profile.name}: {problem}" for problem in problems))
    stream_unasked = profile.mode == "auto" and device_class(profile).HAS_TIMESTAMPS and not profile.virtual
    return Tuning(
        frequency_hz=plan.experiment.carrier.frequency_hz,
        sample_rate_hz=rate,
        bandwidth_hz=min(rate, limits.max_bandwidth_hz or rate),
        master_clock_hz=clock,
        tx_channels=tx_channels,
        rx_channels=rx_channels,
        period=period,
        capture=capture,
        stream=profile.mode == "stream" or (stream_unasked and sustained),
    ).for_role(role)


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
