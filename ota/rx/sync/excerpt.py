"""A stretch of samples under search, and its blind evidence: CP correlation and band edges."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ota.arrays import Complex, Index, Mask, Real
from ota.plan.frame import Plan
from ota.plan.grant import Part
from ota.rx.frontend import Alignment, Demodulator

_CP_VETO = 20.0
"""Log-likelihood by which the CP correlation must prefer one timing for another to be dropped."""
_MIN_CP_MERIT = 3.0
"""Below this, the CP correlation says nothing of the CFO."""
_QUIET = 0.1
"""Of the allocation's level: what is weaker may be its own side lobes."""
_WIDEST_EDGE = 28
_TONE_CONTRAST = 4.0
"""A bin this far above the band's 90th percentile in amplitude is a tone."""


class Position(NamedTuple):
    """Where a slot may lie in an excerpt."""

    slot: int
    start: int
    cfo_hz: float


class _OwnBand(NamedTuple):
    """The samples on a slot's own PRBs, summed over the antennas."""

    products: Complex
    """x[n + N] conj(x[n])."""
    energies: Real
    """(|x[n + N]|² + |x[n]|²) / 2."""
    share: float
    """Of the FFT's bins."""


class Excerpt:
    """Samples at unit scale, without DC, tones or what is out of band. Starts count from its first sample."""

    def __init__(self, plan: Plan, samples: Complex, band: tuple[float, float]) -> None:
        """`samples` is [rx, sample] and finite; `band` is in cycles a sample."""
        self._plan, self._ofdm = plan, plan.ofdm
        self._spectra, inside = _spectra_without_tones(samples, band)
        self.samples = np.ascontiguousarray(scipy.fft.ifft(self._spectra * inside)[:, : samples.shape[1]])
        self._demodulator = Demodulator(self._ofdm, len(samples), 1)
        self._bands: dict[tuple[frozenset[range], int], _OwnBand] = {}

    def fits(self, position: Position) -> bool:
        return bool(2 <= position.start <= self.samples.shape[1] - self._ofdm.slot_lengths[position.slot] - 4)

    def likely(self, positions: list[Position]) -> list[Position]:
        """Return those positions at which the slot fits, less any that the CP correlation rules out."""
        merits = {each: self.prefix_evidence(each)[1] for each in positions if self.fits(each)}
        return [each for each, merit in merits.items() if merit > max(merits.values()) - _CP_VETO]

    def grid(self, position: Position) -> Complex:
        """Return [rx, symbol, bin], with windows in the middle of the prefix; overwrites the last one."""
        slot, start, cfo_hz = position
        backoff = self._ofdm.short_cp // 2
        alignment = Alignment(np.array([slot]), np.array([float(start)]), cfo_hz, backoff=backoff)
        no_dc = np.zeros(len(self.samples), np.complex64)
        return self._demodulator.demodulate(self.samples, 0, alignment, no_dc).values[0]

    def prefix_evidence(self, position: Position) -> tuple[float, float]:
        """Return the nearest CFO that fits the CP correlation (van de Beek), and its log-likelihood."""
        scs_hz, cfo_hz = self._ofdm.scs_hz, position.cfo_hz
        band = self._own_band(position)
        terms = band.products.take(self._places(position, np.arange(-self._ofdm.short_cp, 0)), mode="clip")
        correlation = complex(terms.sum())
        merit = band.share * abs(correlation) ** 2 / max(float((np.abs(terms) ** 2).sum()), 1e-30)
        shift = (np.angle(correlation) / (2 * np.pi) - cfo_hz / scs_hz + 0.5) % 1 - 0.5
        return cfo_hz + (float(shift) * scs_hz if merit > _MIN_CP_MERIT else 0.0), merit

    def cp_coherences(
        self, position: Position, offsets: Index, symbols: slice = slice(None)
    ) -> tuple[Complex, float]:
        """Return the CP correlation over the energy at offsets from the symbols' bodies, with no CFO.

        Also return how many independent samples are in each.
        """
        band, places = self._own_band(position), self._places(position, offsets)[symbols]
        products = band.products.take(places, mode="clip").sum(axis=0, dtype=np.complex128)
        energies = band.energies.take(places, mode="clip").sum(axis=0, dtype=np.float64) + 1e-30
        turn = np.exp(-2j * np.pi * position.cfo_hz / self._ofdm.scs_hz)
        # The effective rank of a random MIMO channel.
        streams = max(1 / (1 / len(self.samples) + 1 / len(self._plan.received_layers)), 1)
        return products / energies * turn, len(places) * band.share * streams

    def shows_prefixes(self, position: Position) -> bool:
        """Say whether the prefixes bear out this timing, as they do not that of a shifted chirp."""
        return self.prefix_evidence(position)[1] > len(self._symbols(position.slot)) / 2

    def _places(self, position: Position, offsets: Index) -> Index:
        """Return [symbol, offset]."""
        return (
            position.start
            + self._ofdm.body_starts[position.slot, self._symbols(position.slot), None]
            + offsets
        )

    def _own_band(self, position: Position) -> _OwnBand:
        """Leave out other UEs and carriers, whose timing and CFO are not ours."""
        ofdm, size = self._ofdm, self._ofdm.fft_size
        spans = frozenset(part.subcarriers for part in self._parts(position.slot))
        half_shifts = round(2 * position.cfo_hz / ofdm.scs_hz)
        if (spans, half_shifts) not in self._bands:
            subcarriers = scipy.fft.fftfreq(self._spectra.shape[1]) * size - half_shifts / 2
            prbs = ((subcarriers + ofdm.subcarriers // 2 + 12.5) % size // 12).astype(np.int64)
            levels = np.bincount(prbs, (np.abs(self._spectra) ** 2).sum(axis=0))
            own = np.isin(np.arange(len(levels)), [1 + k // 12 for span in spans for k in span[::12]])
            # Without its side lobes a CP no longer equals its symbol's end, so what is quiet is kept.
            beside = np.convolve(own, [1, 0, 1], "same") > 0
            kept = own | (beside & (levels < _QUIET * levels[own].mean()))
            share = min(12 * kept.sum() / size, 1)
            kept |= levels[~own].sum() < _QUIET * levels[own].sum()
            samples = scipy.fft.ifft(self._spectra * kept[prbs], overwrite_x=True)[:, : self.samples.shape[1]]
            powers = (samples.real**2 + samples.imag**2).sum(axis=0)
            products = (samples[:, size:] * samples[:, :-size].conj()).sum(axis=0)
            self._bands[spans, half_shifts] = _OwnBand(products, (powers[size:] + powers[:-size]) / 2, share)
        return self._bands[spans, half_shifts]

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


def band_filtered(samples: Complex, band: tuple[float, float]) -> Complex:
    """Return samples[rx, sample] as an `Excerpt` holds them."""
    spectra, inside = _spectra_without_tones(samples, band)
    return np.ascontiguousarray(scipy.fft.ifft(spectra * inside)[:, : samples.shape[1]])


def _spectra_without_tones(samples: Complex, band: tuple[float, float]) -> tuple[Complex, Mask]:
    """Return [rx, bin], and which bins lie in the band."""
    heard = samples.any(axis=0)
    samples = samples / np.abs(samples.view(np.float32)).max()
    samples -= samples.sum(axis=1, keepdims=True) / int(heard.sum()) * heard
    spectra = scipy.fft.fft(samples, scipy.fft.next_fast_len(samples.shape[1]))
    low, high = band
    inside = (scipy.fft.fftfreq(spectra.shape[1]) - low) % 1 < high - low
    levels = np.abs(spectra)
    spectra *= levels <= _TONE_CONTRAST * np.quantile(levels[:, inside], 0.9, axis=1, keepdims=True)
    return np.asarray(spectra, np.complex64), inside
