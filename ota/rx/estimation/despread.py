"""A simple receiver's estimator: remove the mean delay, undo the cover code by averaging, and interpolate.

A delay turns the pilots across a code, which breaks its orthogonality. With z = y p*, the delay is the
phase of Σ z[k + L] z*[k] at a lag of one code length L, over which every port's code repeats.
"""

from dataclasses import replace

import numpy as np

from ota.rx.estimation.ls import ls
from ota.rx.interface import ChannelEstimate, ReceivedSlot


def despread(slot: ReceivedSlot) -> ChannelEstimate:
    correlation, lag = 0j, 1
    for segment in slot.segments:
        pilots, length = np.unique(segment.code_blocks), segment.code_blocks.shape[1]
        if len(pilots) > length:
            at = segment.dmrs_symbols.reshape(-1, 1), pilots
            z = slot.grid[:, *at] * slot.dmrs[segment.layer][at].conj()
            correlation += np.vdot(z[..., :-length], z[..., length:])
            lag = pilots[length] - pilots[0]
    delay = np.exp(1j * np.angle(correlation) / lag * np.arange(slot.grid.shape[2])).astype(np.complex64)
    segments = tuple(segment._replace(shared=True) for segment in slot.segments)
    estimate = ls(replace(slot, grid=slot.grid * delay.conj(), segments=segments))
    return replace(estimate, h=estimate.h * delay)
