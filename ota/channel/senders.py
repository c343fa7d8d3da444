"""The transmitters that the receiver hears, each with the keys of its own path."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from ota.errors import InputError
from ota.experiment.channel import MAX_DOPPLER_HZ, ChannelSection, InterfererSection, UeChannelSection
from ota.experiment.schema import Experiment
from ota.plan.frame import Plan

_REPLACED_KEYS = {"model", "doppler_hz", "speed_kmh", "delay_spread_ns", "correlation", "phase_noise_hz"}
_NOT_AN_INTERFERERS = ("tx_array", "phase_noise_hz", "trp_power_db", "trp_delay_ns", "trp_cfo_hz")
_FIRST_INTERFERER = 1000
"""Interferers draw from the seed as UEs with numbers from here on would."""


@dataclass(frozen=True)
class Sender:
    """A UE in the uplink, the base station in the downlink, or an interferer."""

    ue: int
    antennas: range
    groups: tuple[int, ...]
    own: UeChannelSection
    keys: ChannelSection
    """[channel] with the UE's replacements."""
    doppler_hz: float
    interferer: InterfererSection | None = None


def path_keys(experiment: Experiment, ue: int) -> ChannelSection:
    """Return [channel] with one UE's replacements."""
    replaced = experiment.ue[ue].channel.model_dump(include=_REPLACED_KEYS, exclude_none=True)
    if "doppler_hz" in replaced:
        replaced.setdefault("speed_kmh", None)
    return experiment.channel.model_copy(update=replaced)


def senders(plan: Plan) -> list[Sender]:
    """Return the transmitters of the plan's waveform."""
    experiment = plan.experiment

    def sender(ue: int, antennas: range, groups: tuple[int, ...]) -> Sender:
        keys = path_keys(experiment, ue)
        return Sender(ue, antennas, groups, experiment.ue[ue].channel, keys, _doppler_hz(experiment, keys))

    if experiment.link == "uplink":
        return [sender(ue.index, ue.antennas, ue.antenna_oscillators) for ue in plan.ues]
    if len(plan.received_ues) > 1 and any(ue.channel != UeChannelSection() for ue in experiment.ue):
        raise InputError(
            "ue.channel: in the downlink each UE has a receiver of its own, but this run receives all "
            "UEs at once. Set receiver.ue to the UE whose channel is simulated, or remove [ue.channel]."
        )
    groups = np.zeros(plan.antennas, int)
    for ue in plan.ues:
        groups[ue.antennas] = np.maximum(groups[ue.antennas], ue.antenna_oscillators)
    return [sender(plan.received_ues[0].index, range(plan.antennas), tuple(groups.tolist()))]


def interferers(plan: Plan) -> list[Sender]:
    """Return the other transmitters, whose antennas follow the plan's. Each has its own draw of the model."""
    channel, ofdm, first = plan.experiment.channel, plan.ofdm, plan.antennas
    plain = {key: ChannelSection.model_fields[key].default for key in _NOT_AN_INTERFERERS}
    keys = channel.model_copy(update=plain | ({"model": "AWGN"} if channel.model == "file" else {}))
    found = []
    for index, other in enumerate(channel.interferer):
        edge_hz = abs(other.offset_hz) + 6 * (other.prbs or ofdm.prbs) * ofdm.scs_hz
        if edge_hz > ofdm.sample_rate_hz / 2:
            raise InputError(
                f"channel.interferer.{index}: reaches {edge_hz / 1e6:.4g} MHz from the centre, and the "
                f"samples hold {ofdm.sample_rate_hz / 2e6:.4g}.\n"
                "Raise carrier.sample_rate_hz, or lower its offset_hz or prbs."
            )
        own = UeChannelSection().model_copy(update={"cfo_hz": other.offset_hz})
        antennas, doppler_hz = range(first, first + other.layers), _doppler_hz(plan.experiment, keys)
        found.append(
            Sender(_FIRST_INTERFERER + index, antennas, (0,) * other.layers, own, keys, doppler_hz, other)
        )
        first += other.layers
    return found


def _doppler_hz(experiment: Experiment, keys: ChannelSection) -> float:
    if keys.speed_kmh is None:
        return keys.doppler_hz
    doppler_hz = keys.speed_kmh / 3.6 * experiment.carrier.frequency_hz / speed_of_light
    if doppler_hz > MAX_DOPPLER_HZ:
        raise InputError(
            f"channel.speed_kmh: gives a Doppler shift of {doppler_hz:.0f} Hz here, and the limit is "
            f"{MAX_DOPPLER_HZ:.0f}.\nUse at most {int(keys.speed_kmh * MAX_DOPPLER_HZ / doppler_hz)} km/h."
        )
    return doppler_hz
