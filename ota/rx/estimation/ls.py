"""Least squares at the pilots, ĥ = Σ y p* / Σ |p|², interpolated linearly in frequency and time.

The sums run over one pilot, or over one cover code where ports share pilots. The channel is then taken as
flat over the code, so its slope leaks between the ports, and the error has a floor under delay spread.
"""

import numpy as np

from ota.arrays import Complex, Real
from ota.rx.interface import ChannelEstimate, ReceivedSlot

QUIET_SHARE = 0.25
"""At least this share of the delay profile is taken to hold only noise."""
CURVATURE_LOSS = 0.1
"""The error of linear interpolation, over that of leaving every other pilot out."""


def ls(slot: ReceivedSlot) -> ChannelEstimate:
    h = np.zeros((len(slot.grid), *slot.dmrs.shape), np.complex64)
    noise_gain = np.zeros(slot.dmrs.shape, np.float32)
    is_pilot = (slot.dmrs != 0).any(axis=0)
    scatter, profiles = [], []
    for layer, symbols, subcarriers, dmrs_symbols, blocks, shared in slot.segments:
        blocks = blocks if shared else np.unique(blocks)[:, None]
        at = dmrs_symbols[:, None, :, None], blocks[None, :, None, :]
        pilots = slot.dmrs[layer][at]  # [position, block, symbol, pilot]
        energy = np.maximum((np.abs(pilots) ** 2).sum(axis=(2, 3)), 1e-6)
        raw = (slot.grid[:, *at] * pilots.conj()).sum(axis=(3, 4)) / energy  # [rx, position, block]

        centres = blocks.mean(axis=1)
        across, along = _linear(centres, subcarriers), _linear(dmrs_symbols.mean(axis=1), symbols)
        h[:, layer, symbols, subcarriers] = along @ raw @ across.T
        noise_gain[layer, symbols, subcarriers] = along**2 @ (1 / energy) @ across.T**2
        scatter.append(_scatter(raw, energy, centres).reshape(len(raw), -1))
        window = np.hanning(len(blocks) + 2)[1:-1]
        profile = np.abs(np.fft.fft(raw * window)) ** 2 / (window**2 / energy).sum(axis=1, keepdims=True)
        profiles.append(profile.reshape(len(raw), -1))

    residual = slot.grid[:, is_pilot] - (h[:, :, is_pilot] * slot.dmrs[:, is_pilot]).sum(axis=1)
    misfit, distances = np.mean(np.abs(residual) ** 2, axis=1), np.hstack(scatter)
    # Each measure of the noise also holds some of the channel, so the lower one is taken.
    roughness = distances.mean(axis=1) if distances.size else misfit
    noise = np.minimum(
        roughness, np.quantile(np.hstack(profiles), QUIET_SHARE, axis=1) / -np.log(1 - QUIET_SHARE)
    )
    # The rest is leakage between the ports, and what a straight line cannot follow.
    floor = np.maximum(misfit - noise, CURVATURE_LOSS * (roughness - noise)) / len(slot.layers)
    return ChannelEstimate(h, noise, noise[:, None, None, None] * noise_gain + floor[:, None, None, None])


def _linear(known: Real, wanted: slice) -> Real:
    """Return weights [wanted, known] that interpolate linearly, and hold beyond the ends."""
    place = np.interp(np.arange(wanted.start, wanted.stop), known, np.arange(len(known)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(known))), 0).astype(np.float32)


def _scatter(raw: Complex, energy: Real, centres: Real) -> Real:
    """Return samples of the noise variance: each estimate's distance from the line through its neighbours."""
    right = (centres[1:-1] - centres[:-2]) / (centres[2:] - centres[:-2])
    distance = raw[..., 1:-1] - (1 - right) * raw[..., :-2] - right * raw[..., 2:]
    gain = 1 / energy[:, 1:-1] + (1 - right) ** 2 / energy[:, :-2] + right**2 / energy[:, 2:]
    return np.abs(distance) ** 2 / gain
