"""Coarse search over timing, CFO and slot number at once, by differential correlation."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ota.arrays import Complex, Index
from ota.nr.ofdm import Numerology
from ota.rx.sync.signature import Signature

MARGIN_STEPS = 5
"""Timing steps searched beyond each end, so that the flank of a peak outside is not taken for a peak."""


@dataclass(frozen=True)
class Candidate:
    slot: int
    start: float
    """Good to about a quarter of a symbol."""
    fine_start: float
    """Much closer, but known only modulo FFT size / lag samples."""
    cfo_hz: float
    """Good to a quarter of a subcarrier."""
    strength: float
    """Exponential with unit mean for an unrelated signal."""


class Scanner:
    """Correlates p[k] = Y[k + lag] conj(Y[k]), at unit magnitude, with the same product of a signature.

    The channel, the OCC and a timing error all drop out of p but for one common phase, so FFT windows a
    quarter of a symbol apart are enough.
    """

    def __init__(self, ofdm: Numerology, signature: Signature, max_cfo_hz: float) -> None:
        self._ofdm, self._lag = ofdm, signature.lag
        self.step = (ofdm.fft_size + ofdm.short_cp) // 4
        self._most_shift = min(int(np.ceil(2 * max_cfo_hz / ofdm.scs_hz - 0.25)), ofdm.fft_size)
        self._slots = [slot for slot in signature.slots if signature.alike(slot)[0] == slot]
        self._energies, counts = np.zeros((2, len(self._slots)))
        by_band: dict[tuple[int, int], list[tuple[int, int, Complex]]] = {}
        for index, slot in enumerate(self._slots):
            streams = signature.slots[slot]
            products = streams.values[:, self._lag :] * streams.values[:, : -self._lag].conj()
            for symbol, first in sorted(
                set(zip(streams.symbols.tolist(), streams.firsts.tolist(), strict=True))
            ):
                row = products[(streams.symbols == symbol) & (streams.firsts == first)].sum(axis=0)
                body = int(ofdm.body_starts[slot, symbol])
                window = round((body - ofdm.short_cp / 2) / self.step)
                reference = row.conj() * np.exp(2j * np.pi * self._lag * body / ofdm.fft_size)
                by_band.setdefault((first, len(row)), []).append((index, window, reference))
                self._energies[index] += np.vdot(row, row).real
                counts[index] += np.count_nonzero(row)
        self._bands = [
            (first, [row[:2] for row in rows], np.array([row[2] for row in rows], np.complex64))
            for (first, _), rows in by_band.items()
        ]
        self._last_window = max(row[1] for rows in by_band.values() for row in rows)
        self.products = int(counts.min())
        """How many products a slot has, which bounds the statistic."""

    def scan(self, samples: Complex, starts: int, most: int) -> list[Candidate]:
        """Return the best guesses at a slot that starts within `starts` samples after the first margin."""
        if not self.products:
            return []
        ofdm, steps = self._ofdm, -(-starts // self.step) + 1 + 2 * MARGIN_STEPS
        sums = self._correlate(self._products(samples, steps + self._last_window), steps)
        statistic = np.abs(sums) ** 2 / np.maximum(self._energies, 1e-30)[:, None]
        threshold = min(10.0, 0.4 * self.products)
        candidates: list[Candidate] = []
        for _ in range(4 * most):
            shift, index, step = (int(n) for n in np.unravel_index(np.argmax(statistic), statistic.shape))
            strength = float(statistic[shift, index, step])
            if len(candidates) == most or not strength > threshold:
                break
            threshold = max(threshold, 0.5 * strength)
            statistic[max(shift - 1, 0) : shift + 2, index, max(step - 4, 0) : step + 5] = 0
            if MARGIN_STEPS - 1 <= step <= steps - MARGIN_STEPS:
                fine_start = -np.angle(sums[shift, index, step]) / (2 * np.pi) * ofdm.fft_size / self._lag
                cfo_hz = (shift - self._most_shift) * ofdm.scs_hz / 2
                slot = self._slots[index]
                candidates.append(Candidate(slot, step * self.step, float(fine_start), cfo_hz, strength))
        return candidates

    def _products(self, samples: Complex, windows: int) -> Complex:
        """Return unit products in the time frame of `samples`, [window, half subcarrier]."""
        size = self._ofdm.fft_size
        products = np.zeros((windows, 2 * size), np.complex64)
        for antenna in samples:
            cuts = np.lib.stride_tricks.sliding_window_view(antenna, size)[:: self.step][:windows]
            spectra = scipy.fft.fft(cuts, 2 * size)
            products += np.roll(spectra, -2 * self._lag, axis=1) * spectra.conj()
        products /= np.abs(products) + np.float32(1e-20)
        turns = np.exp(-2j * np.pi * self._lag * self.step * np.arange(windows) / size)
        return products * turns.astype(np.complex64)[:, None]

    def _correlate(self, products: Complex, steps: int) -> Complex:
        """Return the correlation at each [frequency shift, slot, timing step]."""
        shifts: Index = np.arange(-self._most_shift, self._most_shift + 1)
        sums = np.zeros((len(shifts), len(self._slots), steps), np.complex64)
        for first, rows, references in self._bands:
            bins = 2 * (first - self._ofdm.subcarriers // 2 + np.arange(references.shape[1]))
            for window in {window for _, window in rows}:
                chosen = [n for n, row in enumerate(rows) if row[1] == window]
                band = products[window : window + steps].take(
                    np.arange(bins[0] + shifts[0], bins[-1] + shifts[-1] + 1), axis=1, mode="wrap"
                )
                halves = np.ascontiguousarray(band[:, 0::2].T), np.ascontiguousarray(band[:, 1::2].T)
                owners, chosen_references = [rows[n][0] for n in chosen], references[chosen]
                for n in range(len(shifts)):
                    sums[n, owners] += chosen_references @ halves[n % 2][n // 2 : n // 2 + len(bins)]
        return sums
