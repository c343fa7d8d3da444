"""Independent random streams, so that a change to one part of an experiment leaves the rest alone."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    FADING = 1
    LINE_OF_SIGHT = 2
    TX_PHASE = 3
    RX_PHASE = 4
    NOISE = 5
    RAYS = 6
    GROUP_PHASE = 7
    LEAKAGE = 8
    INTERFERENCE = 9
    BURST = 10


def generator(seed: int, stream: Stream, *place: int) -> np.random.Generator:
    """Return the generator of one place, such as a UE and an antenna, in a stream."""
    key = (stream, *(index % 2**32 for index in place))
    return np.random.default_rng(np.random.SeedSequence(seed % 2**64, spawn_key=key))
