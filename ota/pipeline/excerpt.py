"""The part of a recording in which a grant is sought."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex
from ota.radio.base import Block
from ota.recordings.recording import Recording, Segment
from ota.recordings.stream import BLOCK_BYTES, read_blocks, resample

EXCERPT_S = 0.021
"""Two frames, and a slot for where they begin."""
MAX_VALUES = 1 << 23
MAX_ANTENNAS = 8
MAX_SCANNED_VALUES = 1 << 28
_PIECES = 21
_PASSBAND = 0.46
"""Of the lower rate."""


@dataclass(frozen=True)
class Excerpt:
    samples: Complex
    """[antenna, sample], with a peak of 1."""
    peak: float
    segment: Segment


def strongest_excerpt(recording: Recording, rate_hz: float, conjugate: bool, skip_nans: bool) -> Excerpt:
    """Return the first unbroken stretch that has nearly as much energy as any."""
    channels = recording.samples.channels
    size = int(min(EXCERPT_S * rate_hz, MAX_VALUES / min(channels, MAX_ANTENNAS)))
    piece, budget = -(-size // _PIECES), MAX_SCANNED_VALUES // channels

    def read(part: Segment) -> Complex:
        samples = np.zeros((min(channels, MAX_ANTENNAS), part.count), np.complex64)
        for block in read_blocks(recording, [part], max(BLOCK_BYTES // (8 * channels), 64), skip_nans):
            first = block.start - part.start
            samples[:, first : first + block.samples.shape[1]] = block.samples[:MAX_ANTENNAS]
        return samples

    options: list[tuple[float, Segment]] = []
    for segment in recording.unbroken():
        parts = [segment.part(first, piece) for first in range(0, min(segment.count, budget), piece)]
        if not parts:
            break
        budget -= segment.count
        energies = [part.count * read(part).var(axis=1, dtype=complex).real.sum() for part in parts]
        sums = np.convolve(energies, np.ones(min(_PIECES, len(parts))), "valid")
        options += [(total, segment.part(index * piece, size)) for index, total in enumerate(sums)]
    most = max(total for total, _ in options)
    chosen = next(part for total, part in options if total >= 0.98 * most)
    samples = read(chosen)
    peak = float(max(np.abs(samples).max(), 1e-30))
    samples /= peak
    return Excerpt(samples.conj() if conjugate else samples, peak, chosen)


def at_rate(samples: Complex, rate_hz: float, new_rate_hz: float) -> Complex:
    blocks = resample([Block(samples, 0)], rate_hz, new_rate_hz, _PASSBAND * min(rate_hz, new_rate_hz))
    return np.concatenate([block.samples for block in blocks], axis=1)
