"""AM/AM and AM/PM: the recorded samples against those of a linear chain."""

import numpy as np
import scipy.fft

from ota.analysis.transmitter.demodulation import Demodulated
from ota.analysis.transmitter.modulator import LinearFit
from ota.analysis.transmitter.pilots import ratio

STEP_DB = 0.5
LEVELS_DB = np.arange(-20, 14 + STEP_DB, STEP_DB)
"""The ideal signal's instantaneous power over its mean."""
SMALL_SIGNAL_DB = -10
MIN_SAMPLES = 10


class AmplifierMeter:
    def __init__(self, chains: int) -> None:
        self._products = np.zeros((chains, len(LEVELS_DB)), complex)
        self._powers, self._counts = np.zeros((2, chains, len(LEVELS_DB)))

    def add(self, slot: Demodulated, fit: LinearFit) -> None:
        window, size = slot.centre, slot.centre.bins.shape[2]
        subcarriers = fit.sent.shape[2]
        bins = np.zeros_like(window.bins)
        bins[..., np.arange(subcarriers) - subcarriers // 2] = (
            fit.smooth[:, None] * fit.sent * window.turns.conj()
        )
        alone = ~slot.reference.geometry.foreign.any(axis=1)
        for chain, linear in enumerate(scipy.fft.ifft(bins, norm="ortho", overwrite_x=True)):
            symbols = alone & fit.sent[chain].any(axis=1)
            if not (symbols.any() and fit.gain[chain]):
                continue
            inputs = linear[symbols].ravel()
            outputs = window.samples[chain, symbols].ravel() - slot.leakage[chain] / np.float32(np.sqrt(size))
            powers, products = np.abs(inputs) ** 2, outputs * inputs.conj()
            levels_db = 10 * np.log10(powers / powers.mean() + 1e-9)
            # The first cell takes what is below the lowest level.
            cells = np.clip(np.rint((levels_db - LEVELS_DB[0]) / STEP_DB) + 1, 0, len(LEVELS_DB)).astype(int)
            counts, power, real, imaginary = (
                np.bincount(cells, weights, len(LEVELS_DB) + 1)[1:]
                for weights in (None, powers, products.real, products.imag)
            )
            self._counts[chain] += counts
            self._powers[chain] += power
            self._products[chain] += real + 1j * imaginary

    def curves(self) -> dict[str, np.ndarray]:
        """Gain and phase are relative to those at low levels, or at all levels if the envelope is even."""
        small = LEVELS_DB <= SMALL_SIGNAL_DB
        small = small | (self._counts[:, small].sum(axis=1, keepdims=True) < 10 * MIN_SAMPLES)
        reference = ratio((self._products * small).sum(axis=1), (self._powers * small).sum(axis=1))
        gains = ratio(self._products, self._powers * (self._counts >= MIN_SAMPLES))
        return {
            "input_db": LEVELS_DB,
            "am_am_db": 20 * np.log10(np.abs(gains) / np.abs(reference[:, None])),
            "am_pm_deg": np.degrees(np.angle(gains * reference[:, None].conj())),
        }
