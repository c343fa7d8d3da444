"""The propagation models. Each is a row of `MODELS`, and a name in `ota.experiment.channel.Model`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ota.arrays import Complex, Real
from ota.channel import cdl, profiles, replay
from ota.channel.cdl_angles import ANGLES
from ota.channel.fading import Cables, Fading, cabling
from ota.channel.seeds import Stream, generator
from ota.channel.senders import Sender, senders
from ota.errors import InputError
from ota.experiment.channel import ChannelSection
from ota.plan.frame import Plan


class Paths(Protocol):
    """The channel from one sender's antennas to the receiver's."""

    delays_s: Real
    doppler_hz: float
    """How fast the gains can turn."""
    tx_covariance: np.ndarray
    """The mean of h^H h over the receive antennas, [tx, tx]."""
    nominal_gain: float
    """The gain between two antennas that counts as 0 dB when the SNR refers to the transmitter."""

    def gains(self, times_s: Real) -> Complex:
        """Return [time, tx, rx, tap], for times in any order."""


@dataclass(frozen=True)
class ChannelModel:
    build: Callable[[Plan, Sender, int], Paths]
    """Takes the number of receive antennas last."""
    keys: tuple[str, ...] = ()
    """Those of [channel] that only some models read."""
    rx_antennas: Callable[[ChannelSection], int | None] = lambda _: None
    """The number of receive antennas, if the keys settle it."""
    doubts: Callable[[Plan, Sender], list[str]] = lambda *_: []


def _cables(plan: Plan, sender: Sender, rx: int) -> Paths:
    if sender.interferer:
        turns = generator(plan.experiment.seed, Stream.LINE_OF_SIGHT, sender.ue).random(
            (len(sender.antennas), rx)
        )
        return Cables(np.exp(2j * np.pi * turns))
    return Cables(cabling(plan.antennas, rx)[sender.antennas])


def _standard_taps(plan: Plan, sender: Sender, rx: int) -> Paths:
    return _fading(plan, sender, rx, profiles.delay_profile(sender.keys.model, sender.keys.delay_spread_ns))


def _own_taps(plan: Plan, sender: Sender, rx: int) -> Paths:
    keys = sender.keys
    if not keys.delays_ns or len(keys.delays_ns) != len(keys.powers_db):
        raise InputError(
            f"channel.delays_ns: there are {len(keys.delays_ns)} delays and {len(keys.powers_db)} powers.\n"
            "Give both for each tap, such as delays_ns = [0, 200] and powers_db = [0, -6]."
        )
    scattered, direct = 10 ** (np.array(keys.powers_db) / 10), 0.0
    if keys.k_factor_db is not None:
        direct = scattered[0] / (1 + 10 ** (-keys.k_factor_db / 10))
        scattered[0] -= direct
    return _fading(plan, sender, rx, profiles.normalized_profile(np.array(keys.delays_ns), scattered, direct))


def _fading(plan: Plan, sender: Sender, rx: int, profile: profiles.DelayProfile) -> Paths:
    level, uplink = sender.keys.correlation, plan.experiment.link == "uplink"
    ends = profiles.UE_CORRELATION[level], profiles.BASE_STATION_CORRELATION[level]
    at_tx, at_rx = ends if uplink else reversed(ends)
    tx_correlation = profiles.array_correlation(len(sender.antennas), at_tx)
    if not uplink:
        same_trp = np.equal.outer(sender.groups, sender.groups)
        tx_correlation = tx_correlation * same_trp
    rx_correlation = profiles.array_correlation(rx, at_rx)
    return Fading(profile, sender.doppler_hz, tx_correlation, rx_correlation, plan.experiment.seed, sender.ue)


_MOVING = "doppler_hz", "speed_kmh"
_CLUSTERED = *_MOVING, "delay_spread_ns", "direction_deg", "tx_array", "rx_array"

MODELS: dict[str, ChannelModel] = {
    "AWGN": ChannelModel(_cables),
    **dict.fromkeys(profiles.FIXED, ChannelModel(_standard_taps, (*_MOVING, "correlation"))),
    **dict.fromkeys(
        profiles.SCALABLE, ChannelModel(_standard_taps, (*_MOVING, "correlation", "delay_spread_ns"))
    ),
    **dict.fromkeys(ANGLES, ChannelModel(cdl.Clusters, _CLUSTERED, cdl.rx_antennas, cdl.doubts)),
    "taps": ChannelModel(_own_taps, (*_MOVING, "correlation", "delays_ns", "powers_db", "k_factor_db")),
    "file": ChannelModel(replay.Replay, ("file",), replay.rx_antennas, replay.doubts),
}


def rx_antennas(plan: Plan) -> int:
    """Return the number of antennas on which the loopback receives."""
    paths = [sender.keys for sender in senders(plan)]
    settled = [plan.experiment.channel.rx_antennas, *(MODELS[keys.model].rx_antennas(keys) for keys in paths)]
    cabled = all(keys.model == "AWGN" for keys in paths)
    return next(
        filter(None, settled), plan.antennas if cabled else len(plan.received_layers) or plan.antennas
    )


def idle_keys(ours: list[Sender]) -> list[str]:
    """Name the keys that are set but have no effect on the models in use."""
    models = sorted({sender.keys.model for sender in ours})
    idle = {key for model in MODELS.values() for key in model.keys}
    idle -= {key for model in models for key in MODELS[model].keys}
    found = [
        f"channel.{key} has no effect on {' and '.join(models)}."
        for key in sorted(idle)
        if any(getattr(sender.keys, key) != ChannelSection.model_fields[key].default for sender in ours)
    ]
    found += [
        f"ue.{sender.ue}.channel.azimuth_deg has no effect on {sender.keys.model}."
        for sender in ours
        if sender.own.azimuth_deg and sender.keys.model not in ANGLES
    ]
    if "doppler_hz" not in idle and all(s.keys.doppler_hz and s.keys.speed_kmh is not None for s in ours):
        found.append("channel.doppler_hz has no effect, since channel.speed_kmh is set.")
    return found
