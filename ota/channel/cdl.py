"""The clustered delay lines CDL-A to CDL-E (TR 38.901 7.7.1)."""

import numpy as np

from ota.arrays import Complex, Real
from ota.channel.cdl_angles import ANGLES, RAY_OFFSETS
from ota.channel.panel import build_panel, layout, spherical_frame
from ota.channel.profiles import DelayProfile, delay_profile
from ota.channel.seeds import Stream, generator
from ota.channel.senders import Sender
from ota.experiment.channel import ArraySection, ChannelSection
from ota.plan.frame import Plan

_OFFSETS = np.array([*RAY_OFFSETS, *np.negative(RAY_OFFSETS)])
_CODEBOOK_PANELS = {"codebook1_ng1n4n1": (2, 4, 1), "codebook1_ng1n2n2": (2, 2, 2)}


class Clusters:
    """Each cluster is a tap of 20 rays, whose coupling and phases a drop draws. Each TRP has its own draw."""

    nominal_gain = 1.0

    def __init__(self, plan: Plan, sender: Sender, rx: int) -> None:
        keys, uplink = sender.keys, plan.experiment.link == "uplink"
        profile = delay_profile(keys.model, keys.delay_spread_ns)
        self.delays_s, self.doppler_hz = profile.delays_s, sender.doppler_hz
        tx = len(sender.antennas)
        self._shape = tx, rx
        rx_panel = build_panel(keys.rx_array or ArraySection(), rx, "rx_array", uplink)
        drawn = generator(plan.experiment.seed, Stream.RAYS, sender.ue).uniform(0, 360)
        heading = np.radians(drawn if keys.direction_deg is None else keys.direction_deg)
        velocity = np.array([np.cos(heading), np.sin(heading), 0])
        trps = np.zeros(tx, int) if uplink else np.array(sender.groups)
        self.tx_covariance = np.zeros((tx, tx), complex)
        shifts, weights = [], []
        for trp in np.unique(trps):
            own = np.flatnonzero(trps == trp)
            tx_panel = build_panel(keys.tx_array or ArraySection(), len(own), "tx_array", not uplink)
            draws = generator(plan.experiment.seed, Stream.RAYS, sender.ue, int(trp))
            (aod, aoa, zod, zoa), coupling = _draw_rays(keys.model, profile, draws)
            base, ue = (aod + np.radians(sender.own.azimuth_deg), zod), (aoa, zoa)
            sent, heard = (
                tx_panel.response(*(ue if uplink else base)),
                rx_panel.response(*(base if uplink else ue)),
            )
            if uplink:  # The same rays, run backwards.
                coupling = coupling.swapaxes(-1, -2)
            rays = np.zeros((*aod.shape, tx, rx), np.complex64)
            rays[:, :, own] = sent @ (heard @ coupling).swapaxes(-1, -2)  # 7.5-22 and 7.5-29
            self.tx_covariance[np.ix_(own, own)] = _tx_covariance(sent, heard, coupling)
            weights.append(rays.reshape(*aod.shape, -1))
            shifts.append(spherical_frame(*ue)[..., 0, :] @ velocity)
        self._weights, self._shifts = np.concatenate(weights, axis=1), np.concatenate(shifts, axis=1)
        """[cluster, ray, (tx, rx)], and each ray's share of the Doppler shift, [cluster, ray]."""

    def gains(self, times_s: Real) -> Complex:
        turns = self._shifts[:, None] * (self.doppler_hz * times_s)[:, None]
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        taps = (np.cos(angles) + 1j * np.sin(angles)) @ self._weights
        return taps.transpose(1, 2, 0).reshape(len(times_s), *self._shape, -1)


def _draw_rays(model: str, profile: DelayProfile, draws: np.random.Generator) -> tuple[Real, np.ndarray]:
    """Return angles[AOD AOA ZOD ZOA, cluster, ray] in radians, and [cluster, ray, UE, base station].

    The second is each ray's polarization matrix times its amplitude. A cluster's last ray is specular.
    """
    table = ANGLES[model]
    centres = np.array([row.split() for row in table.clusters.split(",")], float).T
    # Step 2 couples the four angles of a cluster's rays at random.
    offsets = draws.permuted(np.broadcast_to(_OFFSETS, (*centres.shape, len(_OFFSETS))), axis=-1)
    offsets = np.pad(offsets, ((0, 0), (0, 0), (0, 1)))
    angles = np.radians(centres[..., None] + np.reshape(table.spreads, (4, 1, 1)) * offsets)
    scattered, cross = profile.powers.copy(), 10 ** (-table.xpr_db / 20)
    scattered[0] -= profile.line_of_sight
    phases = np.exp(2j * np.pi * draws.random((*angles.shape[1:], 2, 2)))
    coupling = phases * [[1, cross], [cross, 1]] * np.sqrt(scattered / len(_OFFSETS))[:, None, None, None]
    coupling[:, -1] = 0
    coupling[0, -1] = np.sqrt(profile.line_of_sight) * phases[0, -1, 0, 0] * np.diag([1, -1])
    return angles, coupling


def _tx_covariance(sent: np.ndarray, heard: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """Return the mean of h^H h over the receive antennas and over the random phases."""
    scattered = np.einsum("nmu,nmuv->nmv", np.mean(np.abs(heard) ** 2, axis=2), np.abs(coupling) ** 2)[:, :-1]
    rays = (sent[:, :-1] * np.sqrt(scattered)[:, :, None]).swapaxes(-1, -2).reshape(-1, sent.shape[2])
    specular = heard[0, -1] @ coupling[0, -1] @ sent[0, -1].T
    return np.asarray(rays.conj().T @ rays + specular.conj().T @ specular / len(specular))


def rx_antennas(keys: ChannelSection) -> int | None:
    panel = keys.rx_array
    return panel.rows * panel.columns * (panel.polarizations or 2) if panel and panel.columns else None


def doubts(plan: Plan, sender: Sender) -> list[str]:
    """Warn of a codebook whose beams are made for another panel."""
    precoding = plan.experiment.ue[sender.ue].precoding
    wanted = (
        _CODEBOOK_PANELS.get(precoding.codebook or "") if precoding and len(sender.antennas) == 8 else None
    )
    if (
        not wanted
        or max(sender.groups)
        or layout(sender.keys.tx_array or ArraySection(), 8, "tx_array") == wanted
    ):
        return []
    return [
        f"The codebook's beams are for rows = {wanted[2]}, columns = {wanted[1]} and polarizations = 2, "
        "and channel.tx_array is another panel."
    ]
