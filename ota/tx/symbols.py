"""OFDM symbols made in place, in the array that will hold the slot (TS 38.211 5.3.1)."""

import numpy as np
import scipy.fft

from ota.arrays import Complex, Index
from ota.dsp.kernel import kernel
from ota.nr.ofdm import Numerology


def transform_in_place(samples: Complex, ofdm: Numerology, slot: int) -> None:
    """Turn `samples`, [antenna, sample], which hold each symbol's bins where its body goes, into the slot.

    The transform is not scaled.
    """
    starts, half = ofdm.body_starts[slot], ofdm.symbols_per_slot // 2
    # A long prefix comes only at the start of a half slot, so within each half the bodies are evenly spaced.
    steps = samples.shape[1], starts[half] - starts[0], starts[1] - starts[0], 1
    bodies: Complex = np.ndarray(
        shape=(len(samples), 2, half, ofdm.fft_size),
        dtype=samples.dtype,
        buffer=samples,
        offset=starts[0] * samples.itemsize,
        strides=[step * samples.itemsize for step in steps],
    )
    bodies[:] = scipy.fft.ifft(bodies, norm="forward", overwrite_x=True)
    _copy_prefixes(samples, starts, ofdm.cp_lengths[slot], ofdm.fft_size)


@kernel
def _copy_prefixes(samples: Complex, body_starts: Index, cp_lengths: Index, fft_size: int) -> None:
    for antenna in range(len(samples)):
        for symbol in range(len(body_starts)):
            start = body_starts[symbol] - cp_lengths[symbol]
            prefix, tail = samples[antenna, start:], samples[antenna, start + fft_size :]
            for i in range(cp_lengths[symbol]):
                prefix[i] = tail[i]
