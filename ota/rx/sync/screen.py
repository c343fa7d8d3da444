"""A cheap second opinion on the scan's peaks, so that noise rarely reaches the costly refinement.

The scan is differential. A coherent correlation at one of its peaks has several times the gain, so any slot
that could be locked on stands far above the threshold, and any peak that chance made stays below it.
"""

from functools import cache
from itertools import compress, islice
from typing import NamedTuple

import numpy as np
import scipy.fft

from ota.arrays import Complex, Index, Real
from ota.nr.ofdm import Numerology
from ota.rx.sync.excerpt import band_filtered
from ota.rx.sync.scan import Candidate, Scanner
from ota.rx.sync.signature import Signature

_PASS_SCORE, _PASS_SHARE = 13.0, 0.4
"""The first, or the second times a comb's length, which is all the gain there is over the scan."""
_PEAK_THRESHOLD = 10.0
"""Noise passes it about twice a slot."""
_MOST_PEAKS = 150
"""Noise makes fewer."""
_PROBES = 6
"""FFT windows that are looked at for tones and strong neighbours."""
_SAFE_PEAKS, _DYNAMIC_RANGE = (1e-2, 1e2), 1e8
"""Within these, the scan's fourth powers fit single precision."""
_CONTRAST = 100.0
"""Over the band's median: what is weaker has side lobes that spoil only a few subcarriers."""


class _Combs(NamedTuple):
    """A slot's known values, as combs of subcarriers that are a lag apart."""

    bodies: Index
    """Where each symbol's body begins."""
    symbols: Index
    """Each comb's place among those."""
    bins: Index
    """[comb, value], as is the next."""
    conjugates: Complex


def conditioned(samples: Complex, fft_size: int, band: tuple[float, float]) -> Complex | None:
    """Return samples[rx, sample] fit to scan, filtered only if that matters, or None if some are wild."""
    values = samples.view(np.float32)
    peak = max(values.max(), -values.min())
    if not np.isfinite(peak):
        return None
    if not _SAFE_PEAKS[0] < peak < _SAFE_PEAKS[1]:
        values /= max(peak, np.finfo(np.float32).tiny)
        peak = 1.0
    stride = samples.shape[1] // _PROBES
    probes = samples[:, : _PROBES * stride].reshape(len(samples), _PROBES, stride)[:, :, :fft_size]
    powers = probes.astype(np.complex128).var(axis=2).mean(axis=0)
    if ((powers > 0) & (powers < peak**2 / _DYNAMIC_RANGE)).any():
        return None
    dc = probes[:, np.argmin(powers)].mean(axis=1, keepdims=True)
    spectra = np.abs(scipy.fft.fft(probes - dc[:, None], fft_size)) ** 2
    levels = 1 / np.where(powers > 0, powers, 1) @ spectra.sum(axis=0)
    inside = np.sort(levels.take(np.arange(*(round(edge * fft_size) for edge in band)), mode="wrap"))
    if levels.max() > _CONTRAST * inside[len(inside) // 2]:
        return band_filtered(samples, band)
    samples -= dc
    return samples


class Screen:
    def __init__(self, ofdm: Numerology, signature: Signature, scanner: Scanner) -> None:
        self._ofdm, self._signature, self._scanner = ofdm, signature, scanner
        self._combs = cache(self._combs_of)
        turns = np.outer([0, 0.5], np.arange(ofdm.fft_size)) / ofdm.fft_size
        self._ramps = np.exp(-2j * np.pi * turns).astype(np.complex64)

    def first_start(self, samples: Complex, first: int, starts: int) -> float:
        """Return the earliest sample at which a slot may start, or infinity. The arguments are the scan's."""
        by_shape: dict[tuple[int, ...], list[Candidate]] = {}
        for guess in islice(self._scanner.scan(samples, first, starts, _PEAK_THRESHOLD), _MOST_PEAKS + 1):
            combs = self._combs(guess.slot)
            by_shape.setdefault((len(combs.bodies), *combs.bins.shape), []).append(guess)
        if sum(map(len, by_shape.values())) > _MOST_PEAKS:
            return first
        passed: list[Candidate] = []
        for (*_, length), guesses in by_shape.items():
            threshold = min(_PASS_SCORE, _PASS_SHARE * length)
            passed += compress(guesses, self._scores(samples, guesses) > threshold)
        return min((guess.start for guess in passed), default=np.inf)

    def _scores(self, samples: Complex, guesses: list[Candidate]) -> Real:
        """Return about -ln of the false-alarm probability of each guess's PDP peak.

        Subcarriers a lag apart are transformed together and the rest are added in power, which folds the
        paths of all ports, and any timing error, into one alias period.
        """
        ofdm, size, antennas = self._ofdm, self._ofdm.fft_size, len(samples)
        bodies, symbols, bins, conjugates = map(
            np.array, zip(*(self._combs(g.slot) for g in guesses), strict=True)
        )
        shifts, halves = np.divmod([round(2 * guess.cfo_hz / ofdm.scs_hz) for guess in guesses], 2)
        openings = bodies + [[round(guess.start) - ofdm.short_cp // 2] for guess in guesses]
        windows = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, openings]
        windows *= self._ramps[halves, None]
        spectra = scipy.fft.fft(windows, overwrite_x=True).reshape(antennas, -1)
        rows = symbols + bodies.shape[1] * np.arange(len(guesses))[:, None]
        pilots = spectra.take(size * rows[:, :, None] + (bins + shifts[:, None, None]) % size, axis=1)
        correlations = scipy.fft.fft(pilots * conjugates, scipy.fft.next_fast_len(2 * bins.shape[2]))
        powers = (np.abs(correlations) ** 2).sum(axis=0)
        pdps = (powers / (powers.mean(axis=2, keepdims=True) + np.float32(1e-30))).mean(axis=1)
        peaks, cells = [pdps.max(axis=1)], 2
        while 8 * cells <= pdps.shape[1]:
            pdps = (pdps + np.roll(pdps, cells, axis=1)) / 2
            peaks.append(pdps.max(axis=1))
            cells *= 2
        # Chernoff's bound for a mean of exponential variables.
        means, looks = np.maximum(peaks, 1), antennas * bins.shape[1] << np.arange(len(peaks))
        return np.asarray((looks[:, None] * (means - 1 - np.log(means))).max(axis=0))

    def _combs_of(self, slot: int) -> _Combs:
        ofdm, streams, lag = self._ofdm, self._signature.slots[slot], self._signature.lag
        symbols, rows = np.unique(streams.symbols, return_inverse=True)
        length = -(-streams.values.shape[1] // lag)
        padded = np.pad(streams.values, ((0, 0), (0, length * lag - streams.values.shape[1])))
        combs = {}
        for row, first, values in zip(rows.tolist(), streams.firsts.tolist(), padded, strict=True):
            for offset in range(lag):
                if (comb := values[offset::lag]).any():
                    # Ports that differ only in their OCC give the same comb, but for a constant.
                    shape = np.round(comb / comb[np.flatnonzero(comb)[0]], 2) + 0.0
                    combs[row, first + offset, shape.tobytes()] = comb.conj()
        keys = np.array([key[:2] for key in combs])
        bins = keys[:, 1:] + lag * np.arange(length) - ofdm.subcarriers // 2
        return _Combs(ofdm.body_starts[slot, symbols], keys[:, 0], bins, np.array(list(combs.values())))
