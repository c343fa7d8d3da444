"""What a summary's layers and chains are called."""

from collections.abc import Mapping, Sequence
from typing import Any


def layer_names(layers: Sequence[Mapping[str, Any]]) -> list[str]:
    several_ues = len({layer["ue"] for layer in layers}) > 1
    return [f"UE {layer['ue']} " * several_ues + f"layer {layer['layer']}" for layer in layers]


def chain_names(chains: Sequence[Mapping[str, Any]]) -> list[str]:
    """By their antennas, if each has one of its own."""
    antennas = [chain["antenna"] for chain in chains]
    if None in antennas or len(set(antennas)) < len(antennas):
        return [f"channel {chain['channel']}" for chain in chains]
    return [f"antenna {antenna}" for antenna in antennas]
