"""Which transmit chain each recorded channel holds."""

from dataclasses import dataclass

import numpy as np

from ota.analysis.transmitter.pilots import ratio
from ota.arrays import Complex, Index, Mask

MIN_CABLE_MATCH = 0.9
"""The share of a channel's power that one antenna must explain."""
MIN_FLAT_MATCH = 0.99
"""The share of an antenna's power that must reach the channels in the same ratios on all subcarriers."""
CROSSTALK_POWER = 0.01
"""A channel this weak, with no antenna of its own, is taken to be unconnected."""


@dataclass(frozen=True)
class Wiring:
    """The chains that are measured."""

    combiner: Complex
    """[chain, recorded channel]."""
    antennas: Index | None
    """The antenna of each chain. None when the channels hold mixtures that depend on frequency."""
    channels: Index | None
    """The channel of each chain. None when a fixed matrix separates them."""
    carried: Mask
    """[chain, layer]."""

    @classmethod
    def as_recorded(cls, channels: int, layers: int) -> "Wiring":
        return cls(
            np.eye(channels, dtype=np.complex64), None, np.arange(channels), np.ones((channels, layers), bool)
        )

    def apply(self, samples: Complex) -> Complex:
        return self.combiner @ samples if self.channels is None else samples[self.channels]


def cabled(h: Complex, heard: Mask, precoder: Complex) -> Wiring | None:
    """Return the wiring if each channel holds one antenna or none.

    `h` is [channel, layer, subcarrier], `heard` [channel, layer], `precoder` [antenna, layer, subcarrier].
    """
    power = (np.abs(h) ** 2).sum(axis=(1, 2))
    along = np.abs(np.einsum("clk,alk->cak", h, precoder.conj())) ** 2
    match = ratio(ratio(along, (np.abs(precoder) ** 2).sum(axis=1), 0).sum(axis=2), power[:, None], 0)
    found: dict[int, int] = {}
    for channel in np.flatnonzero(heard.any(axis=1))[np.argsort(-power[heard.any(axis=1)])].tolist():
        fitting = np.flatnonzero(match[channel] > MIN_CABLE_MATCH).tolist()
        free = [antenna for antenna in fitting if antenna not in found.values()]
        if power[channel] < CROSSTALK_POWER * power.max() and not (
            channel in free or len(fitting) == 1 == len(free)
        ):
            continue
        if not fitting:
            return None
        # Antennas that send the same layers in the same ratios cannot be told apart, but by their order.
        found[channel] = channel if channel in fitting else fitting[channel % len(fitting)]
    if not found:
        return None
    channels = np.array(sorted(found, key=lambda channel: (found[channel], channel)))
    antennas = np.array([found[channel] for channel in channels])
    combiner = np.eye(len(h), dtype=np.complex64)[channels]
    return Wiring(combiner, antennas, channels, np.asarray(precoder[antennas].any(axis=2)))


def combined(h: Complex, precoder: Complex) -> Wiring | None:
    """Return the wiring if one matrix, as of a combining network, mixes the antennas on all subcarriers."""
    antennas = np.flatnonzero(precoder.any(axis=(1, 2)))
    used = np.flatnonzero(h.any(axis=(0, 1)))
    weights = precoder[antennas][..., used].transpose(2, 0, 1)
    if len(antennas) > len(h) or np.linalg.matrix_rank(weights).min() < len(antennas):
        return None
    physical = (h[..., used].transpose(2, 0, 1) @ np.linalg.pinv(weights)).transpose(2, 1, 0)
    powers, directions = np.linalg.eigh(physical @ physical.conj().mT)
    matrix = directions[..., -1].T
    if (powers[:, -1] <= MIN_FLAT_MATCH * powers.sum(axis=1)).any() or np.linalg.cond(matrix) > 100:
        return None
    carried = np.asarray(precoder[antennas].any(axis=2))
    return Wiring(np.linalg.pinv(matrix).astype(np.complex64), antennas, None, carried)
