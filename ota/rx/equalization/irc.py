"""Interference rejection combining (MMSE-IRC): x̂ = (HᴴR⁻¹H + I)⁻¹HᴴR⁻¹y, with the bias removed.

R is the covariance of the residual r = y - H p, over the elements of the DMRS symbols that carry no data,
for each PRB and as many neighbours as it takes. Its eigenvalues within the Marchenko-Pastur spread of white
noise are replaced by their mean, so that next to nothing is lost to MMSE when there is no interferer.
"""

from dataclasses import replace

import numpy as np

from ota.arrays import Complex, Real
from ota.rx.equalization.mmse import mmse
from ota.rx.interface import ChannelEstimate, ReceivedSlot

SAMPLES_PER_ANTENNA = 6
EDGE_MARGIN = 1.1


def irc(slot: ReceivedSlot, estimate: ChannelEstimate) -> tuple[Complex, Real]:
    grid, h = np.zeros_like(slot.grid), np.zeros_like(estimate.h)
    # Each hop has its own interferers.
    for band_symbols in {(each.symbols.start, each.symbols.stop) for each in slot.segments}:
        symbols = slice(*band_symbols)
        whitening = _whitening(slot, estimate.h, symbols)
        grid[:, symbols] = _by_prb(whitening, slot.grid[:, symbols])
        h[:, :, symbols] = _by_prb(whitening, estimate.h[:, :, symbols])
    return mmse(replace(slot, grid=grid), ChannelEstimate(h, noise_variance=1.0))


def _whitening(slot: ReceivedSlot, h: Complex, symbols: slice) -> Complex:
    """Return W with W R Wᴴ = I, [PRB, rx, rx]."""
    antennas, prbs = len(h), h.shape[3] // 12
    rows = symbols.start + np.flatnonzero(slot.dmrs[:, symbols].any(axis=(0, 2)))
    allocated = np.repeat(slot.dmrs[:, rows].reshape(-1, len(rows), prbs, 12).any(axis=(0, 3)), 12, axis=1)
    used = allocated & ~slot.data[:, rows].any(axis=0)
    residual = (slot.grid[:, rows] - (h[:, :, rows] * slot.dmrs[:, rows]).sum(axis=1)) * used
    r = residual.reshape(antennas, -1, prbs, 12).transpose(2, 0, 1, 3).reshape(prbs, antennas, -1)
    counts = used.reshape(-1, prbs, 12).sum(axis=(0, 2))

    reach = int(SAMPLES_PER_ANTENNA * antennas / counts.max() / 2 + 0.5)
    near = np.abs(np.subtract.outer(np.arange(prbs), np.arange(prbs))) <= reach
    samples = np.maximum(near @ counts, 1)
    covariance = np.tensordot(near / samples[:, None], r @ r.conj().mT, 1)
    values, vectors = np.linalg.eigh(covariance)

    edge = EDGE_MARGIN * (1 + np.sqrt(antennas / samples[:, None])) ** 2
    noise, heard = np.median(values[counts > 0, 0]), (counts > 0)[:, None]
    for _ in range(4):
        noise = max(values[(values <= edge * noise) & heard].mean(), 1e-9 * values.max(), 1e-30)
    values = np.where(values > edge * noise, values, noise)
    return (vectors.conj().mT / np.sqrt(values)[:, :, None]).astype(np.complex64)


def _by_prb(matrices: Complex, values: Complex) -> Complex:
    """Multiply values[rx, ..., subcarrier] by each PRB's matrix."""
    prbs, antennas, _ = matrices.shape
    blocks = values.reshape(antennas, -1, prbs, 12).transpose(2, 0, 1, 3).reshape(prbs, antennas, -1)
    return (matrices @ blocks).reshape(prbs, antennas, -1, 12).transpose(1, 2, 0, 3).reshape(values.shape)
