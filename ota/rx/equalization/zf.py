"""Zero forcing: x̂ = (HᴴH)⁻¹Hᴴy, with the noise variance diag((HᴴH)⁻¹), once y and H are whitened."""

import numpy as np

from ota.arrays import Complex, Real
from ota.rx.interface import ChannelEstimate, ReceivedSlot

LOADING = 1e-9
"""Keeps HᴴH invertible where a layer is not sent."""


def zf(slot: ReceivedSlot, estimate: ChannelEstimate) -> tuple[Complex, Real]:
    noise = np.reshape(estimate.noise_variance, (-1, 1, 1))
    whitening = (noise + np.broadcast_to(estimate.error_variance, estimate.h.shape).sum(axis=1)) ** -0.5
    y = (slot.grid * whitening).transpose(1, 2, 0)[..., None]  # [symbol, subcarrier, rx, 1]
    h = (estimate.h * whitening[:, None]).transpose(2, 3, 0, 1).astype(np.complex128)
    inverse = np.linalg.inv(h.conj().mT @ h + LOADING * np.eye(len(slot.layers)))
    symbols = (inverse @ (h.conj().mT @ y))[..., 0]
    return symbols.transpose(2, 0, 1), np.diagonal(inverse, axis1=2, axis2=3).real.transpose(2, 0, 1)
