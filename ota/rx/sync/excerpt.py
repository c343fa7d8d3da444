"""A stretch of samples under search, and its blind evidence: CP correlation and band edges."""

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real
from ota.plan.frame import Plan
from ota.plan.grant import Part
from ota.rx.frontend import Alignment, Demodulator

_CP_VETO = 20.0
"""Log-likelihood by which the CP correlation must prefer one timing for another to be dropped."""
_MIN_CP_MERIT = 3.0
"""Below this, the CP correlation says nothing of the CFO."""
_WIDEST_EDGE = 28
_TONE_CONTRAST = 4.0
"""A bin this far above the band's 90th percentile in amplitude is a tone."""


class Excerpt:
    """Samples at unit scale, without DC, tones or what is out of band. Starts count from its first sample."""

    def __init__(self, plan: Plan, samples: Complex, band: tuple[float, float]) -> None:
        """`samples` is [rx, sample] and finite; `band` is in cycles a sample."""
        self._plan, self._ofdm = plan, plan.ofdm
        self._bandwidth = min(band[1] - band[0], 1)
        self.samples = _band_filtered(samples, band)
        size = self._ofdm.fft_size
        self._products = (self.samples[:, size:] * self.samples[:, :-size].conj()).sum(axis=0)
        self._demodulator = Demodulator(self._ofdm, len(samples), 1)

    def likely_starts(self, slot: int, starts: list[int]) -> list[int]:
        """Return those starts at which the slot fits, less any that the cyclic prefixes rule out."""
        last = self.samples.shape[1] - self._ofdm.slot_lengths[slot] - 4
        merits = {start: self.prefix_evidence(slot, start, 0)[1] for start in starts if 2 <= start <= last}
        return [start for start, merit in merits.items() if merit > max(merits.values()) - _CP_VETO]

    def grid(self, slot: int, start: int, cfo_hz: float) -> Complex:
        """Return [rx, symbol, bin], with windows in the middle of the prefix; overwrites the last one."""
        backoff = self._ofdm.short_cp // 2
        alignment = Alignment(np.array([slot]), np.array([float(start)]), cfo_hz, backoff=backoff)
        no_dc = np.zeros(len(self.samples), np.complex64)
        return self._demodulator.demodulate(self.samples, 0, alignment, no_dc).values[0]

    def prefix_evidence(self, slot: int, start: int, cfo_hz: float) -> tuple[float, float]:
        """Return the CFO near `cfo_hz` from the CP correlation (van de Beek), and its log-likelihood."""
        ofdm = self._ofdm
        bodies = start + ofdm.body_starts[slot, self._symbols(slot), None]
        chosen = self._products.take(bodies + np.arange(-ofdm.short_cp, 0), mode="clip")
        correlation = complex(chosen.sum())
        merit = self._bandwidth * abs(correlation) ** 2 / max(float((np.abs(chosen) ** 2).sum()), 1e-30)
        shift = (np.angle(correlation) / (2 * np.pi) - cfo_hz / ofdm.scs_hz + 0.5) % 1 - 0.5
        return cfo_hz + (float(shift) * ofdm.scs_hz if merit > _MIN_CP_MERIT else 0.0), merit

    def shows_prefixes(self, slot: int, start: int) -> bool:
        """Say whether the prefixes bear out this timing, as they do not that of a shifted chirp."""
        return self.prefix_evidence(slot, start, 0)[1] > len(self._symbols(slot)) / 2

    def band_evidence(self, grid: Complex, slot: int) -> float:
        """Return a log-likelihood that falls when subcarriers at the allocation's edges are empty."""
        evidence = 0.0
        for part in set(self._parts(slot)):
            symbols, subcarriers = part.symbols, part.subcarriers
            inside = grid[:, symbols.start : symbols.stop, subcarriers.start : subcarriers.stop]
            energies = (np.abs(inside) ** 2).sum(axis=(0, 1), dtype=np.float64) + 1e-30
            evidence -= len(symbols) * (_emptiness(energies) + _emptiness(energies[::-1]))
        return evidence

    def _symbols(self, slot: int) -> list[int]:
        return sorted({symbol for part in self._parts(slot) for symbol in part.symbols})

    def _parts(self, slot: int) -> list[Part]:
        return [part for grant in self._plan.received_grants(slot) for part in grant.layout.parts]


def _emptiness(energies: Real) -> float:
    """Return the log-likelihood, for one symbol, that the first few subcarriers are weaker than the next.

    A stronger edge counts for nothing: it may be a neighbour's signal.
    """
    counts = np.arange(1, min(len(energies) // 2, _WIDEST_EDGE) + 1)
    sums, compared = np.cumsum(energies), min(len(energies) // 2, 12)
    inner = (sums[counts + compared - 1] - sums[counts - 1]) / compared
    ratios = (sums[counts - 1] / counts / np.maximum(inner, 1e-30)).clip(1e-4, 1)
    return float((counts * compared / (counts + compared) * (ratios - 1 - np.log(ratios))).max())


def _band_filtered(samples: Complex, band: tuple[float, float]) -> Complex:
    heard = samples.any(axis=0)
    samples = samples / np.abs(samples.view(np.float32)).max()
    samples -= samples.sum(axis=1, keepdims=True) / int(heard.sum()) * heard
    spectra = scipy.fft.fft(samples, scipy.fft.next_fast_len(samples.shape[1]))
    low, high = band
    inside = (scipy.fft.fftfreq(spectra.shape[1]) - low) % 1 < high - low
    levels = np.abs(spectra)
    spectra *= inside & (
        levels <= _TONE_CONTRAST * np.quantile(levels[:, inside], 0.9, axis=1, keepdims=True)
    )
    return np.ascontiguousarray(scipy.fft.ifft(spectra)[:, : samples.shape[1]], np.complex64)
