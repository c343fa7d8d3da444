"""Finding a slot's start, its number and the frequency offset from the samples alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ota.arrays import Complex
from ota.plan.frame import Plan
from ota.plan.payload import Payload
from ota.rx.frontend import Alignment, Demodulator, best_backoff
from ota.rx.scan import MARGIN_STEPS, Candidate, Scanner
from ota.rx.signature import Match, Signature, dmrs_is_ambiguous, dmrs_signature, match, payload_signature
from ota.rx.workers import Workers

LOCK_SCORE = 32.0
"""About 1e7 guesses are tried in each slot's time, so an unrelated signal passes once in 1e7 slots."""
_PRESENT_SCORE = 16.0


@dataclass(frozen=True)
class Lock:
    """A slot that was found."""

    slot: int
    start_sample: int
    """Of the first strong path."""
    cfo_hz: float
    backoff: int
    score: float


@dataclass(frozen=True)
class _Trial:
    lock: Lock
    merit: float


class Acquirer:
    """Searches for the plan's DMRS and, where that alone is ambiguous, first for its payload."""

    def __init__(self, plan: Plan, payload: Payload | None = None) -> None:
        self._plan, self._ofdm = plan, plan.ofdm
        self._payload = payload or Payload(plan)
        self._chirp_like = any(ue.transform_precoding for ue in plan.received_ues)
        self._demodulator: Demodulator | None = None
        self.best_score = 0.0
        """The highest score of any search so far; a lock needs `LOCK_SCORE`."""

    @cached_property
    def _searches(self) -> list[tuple[Signature, Scanner]]:
        signatures = [dmrs_signature(self._plan)]
        if dmrs_is_ambiguous(self._plan, signatures[0]):
            signatures.insert(0, payload_signature(self._plan, self._payload))
        max_cfo_hz = self._plan.experiment.receiver.max_cfo_hz
        return [(each, Scanner(self._ofdm, each, max_cfo_hz)) for each in signatures if each.slots]

    @property
    def margin(self) -> int:
        """Samples that `find` reads before the earliest start, and after the latest slot's end."""
        return (MARGIN_STEPS + 3) * self._searches[0][1].step

    @property
    def span(self) -> int:
        """Starts to try at once: less than a slot, so that the best slot among them is also the first."""
        return 3 * int(self._ofdm.slot_lengths.min()) // 4

    def search(self, samples: Complex) -> Lock | None:
        """Return the first slot in samples[rx, sample]."""
        span = self.span
        padded = np.pad(samples, ((0, 0), (self.margin, self.samples_needed(span))))
        for start in range(0, max(samples.shape[1] - span, 0) + 1, span):
            if lock := self.find(padded[:, start : start + self.samples_needed(span)], start, span):
                return lock
        return None

    def samples_needed(self, starts: int) -> int:
        return starts + int(self._ofdm.slot_lengths.max()) + 2 * self.margin

    def find(self, samples: Complex, earliest: int, starts: int) -> Lock | None:
        """Return the best slot that starts at or near samples `earliest` to `earliest + starts`.

        `samples` begins `margin` before `earliest` and is `samples_needed(starts)` long.
        """
        cleaned = self._clean(samples)
        if cleaned is None:
            return None
        products = (cleaned[:, self._ofdm.fft_size :] * cleaned[:, : -self._ofdm.fft_size].conj()).sum(axis=0)
        for signature, scanner in self._searches:
            skipped = self.margin - MARGIN_STEPS * scanner.step
            many = not signature.is_payload and (self._chirp_like or scanner.products < 40)
            guesses = scanner.scan(cleaned[:, skipped:], starts, 16 if many else 3)
            trials = [
                self._try(cleaned, products, signature, guess.slot, start, guess.cfo_hz)
                for guess in guesses
                for start in self._starts(guess, signature.lag, skipped)
            ]
            best = max(filter(None, trials), key=lambda trial: trial.merit, default=None)
            if best is None:
                continue
            lock = best.lock
            if lock.score > LOCK_SCORE / 2:
                again = self._try(cleaned, products, signature, lock.slot, lock.start_sample, lock.cfo_hz)
                lock = again.lock if again and again.lock.score > 0.9 * lock.score else lock
            self.best_score = max(self.best_score, lock.score)
            if lock.score > LOCK_SCORE:
                start = lock.start_sample + earliest - self.margin
                return Lock(lock.slot, start, lock.cfo_hz, lock.backoff, lock.score)
        return None

    def is_present(self, grid: Complex, slot: int) -> bool:
        """Say whether grid[rx, symbol, bin], demodulated with known timing, holds this slot."""
        return any(
            match(grid, signature.slots[slot], self._ofdm.short_cp / 2).score > _PRESENT_SCORE
            for signature, _ in reversed(self._searches)
            if slot in signature.slots
        )

    @cached_property
    def _band(self) -> tuple[float, float]:
        """The frequencies that matter, in cycles a sample."""
        streams = [streams for signature, _ in self._searches for streams in signature.slots.values()]
        spare = self._plan.experiment.receiver.max_cfo_hz / self._ofdm.scs_hz + 12
        low = min(each.firsts.min() for each in streams) - spare
        high = max(each.firsts.max() + each.values.shape[1] for each in streams) + spare
        centre = self._ofdm.subcarriers // 2
        return (low - centre) / self._ofdm.fft_size, (high - centre) / self._ofdm.fft_size

    def _clean(self, samples: Complex) -> Complex | None:
        """Return the samples at unit scale without DC, tones or what is out of band; None if nothing is left."""
        samples = np.nan_to_num(samples, posinf=0, neginf=0)
        heard = samples.any(axis=0)
        if not heard.any():
            return None
        samples = samples / np.abs(samples).max()
        samples[:, heard] -= samples[:, heard].mean(axis=1, keepdims=True)
        spectra = scipy.fft.fft(samples, scipy.fft.next_fast_len(samples.shape[1]))
        low, high = self._band
        inside = (scipy.fft.fftfreq(spectra.shape[1]) - low) % 1 < high - low
        levels = np.abs(spectra)
        spectra *= inside & (levels <= 4 * np.quantile(levels[:, inside], 0.9, axis=1, keepdims=True))
        return np.ascontiguousarray(scipy.fft.ifft(spectra)[:, : samples.shape[1]], np.complex64)

    def _starts(self, guess: Candidate, lag: int, skipped: int) -> list[int]:
        period = self._ofdm.fft_size / lag
        nearest = guess.fine_start + period * round((guess.start - guess.fine_start) / period)
        starts = nearest + period * np.arange(-lag, lag + 1)
        return [
            round(start) + skipped
            for start in starts
            if abs(start - guess.start) <= 0.3 * self._ofdm.fft_size
        ]

    def _try(
        self, samples: Complex, products: Complex, signature: Signature, slot: int, start: int, cfo_hz: float
    ) -> _Trial | None:
        """Refine a guess and score it."""
        ofdm, streams = self._ofdm, signature.slots[slot]
        if start < 2 or start + ofdm.slot_lengths[slot] + 4 > samples.shape[1]:
            return None
        prefix_cfo_hz, prefix_merit = self._prefix_evidence(products, slot, start, cfo_hz)
        if not signature.is_payload:
            cfo_hz = prefix_cfo_hz
        if self._demodulator is None:
            self._demodulator = Demodulator(ofdm, len(samples), 1, Workers(1))
        alignment = Alignment(np.array([slot]), np.array([float(start)]), cfo_hz, backoff=ofdm.short_cp // 2)
        grid = self._demodulator.demodulate(
            samples, 0, alignment, np.zeros(len(samples), np.complex64)
        ).values[0]
        fit = match(grid, streams, min(ofdm.short_cp, 0.5 * ofdm.fft_size / signature.lag))
        merit = fit.score + prefix_merit
        if signature.is_payload:
            cfo_hz += self._turning_hz(fit, signature, slot, prefix_cfo_hz - cfo_hz)
        elif self._chirp_like:
            # Such a sequence is the same in every symbol, and shifted in frequency it looks merely delayed.
            strengths = np.bincount(streams.symbols, (np.abs(fit.peaks) ** 2).sum(axis=0))[streams.symbols]
            if strengths.min() < 0.15 * strengths.mean():
                return None
            merit += self._band_evidence(grid, slot)
        delay, backoff = self._first_path(fit)
        return _Trial(Lock(slot, start + delay, cfo_hz, backoff, fit.score), merit)

    def _prefix_evidence(
        self, products: Complex, slot: int, start: int, cfo_hz: float
    ) -> tuple[float, float]:
        """Return the frequency offset near `cfo_hz` that the prefixes show, and their log-likelihood."""
        ofdm = self._ofdm
        parts = [part for grant in self._plan.received_grants(slot) for part in grant.layout.parts]
        symbols = sorted({symbol for part in parts for symbol in part.symbols})
        chosen = products[start + ofdm.body_starts[slot, symbols, None] + np.arange(-ofdm.short_cp, 0)]
        correlation = chosen.sum()
        bandwidth = min(self._band[1] - self._band[0], 1)
        merit = bandwidth * abs(correlation) ** 2 / max(float((np.abs(chosen) ** 2).sum()), 1e-30)
        shift = (np.angle(correlation) / (2 * np.pi) - cfo_hz / ofdm.scs_hz + 0.5) % 1 - 0.5
        return cfo_hz + (float(shift) * ofdm.scs_hz if merit > 3 else 0.0), float(merit)

    def _turning_hz(self, fit: Match, signature: Signature, slot: int, fallback_hz: float) -> float:
        """Return the frequency at which the correlation turns from symbol to symbol."""
        streams = signature.slots[slot]
        order = np.lexsort((np.arange(len(streams.symbols)), streams.symbols))
        per_symbol = np.bincount(streams.symbols)
        earlier = order[: -per_symbol.max()]
        later = order[per_symbol.max() :]
        paired = (streams.symbols[later] == streams.symbols[earlier] + 1) & (
            streams.firsts[later] == streams.firsts[earlier]
        )
        if not paired.any():
            return fallback_hz
        turn = np.vdot(fit.peaks[:, earlier[paired]], fit.peaks[:, later[paired]])
        symbol_s = (self._ofdm.fft_size + self._ofdm.short_cp) / self._ofdm.sample_rate_hz
        return float(np.angle(turn)) / (2 * np.pi * symbol_s)

    def _band_evidence(self, grid: Complex, slot: int) -> float:
        """Return a log-likelihood that grows with the energy inside the allocation."""
        parts = [part for grant in self._plan.received_grants(slot) for part in grant.layout.parts]
        inside = [
            grid[:, part.symbols.start : part.symbols.stop, part.subcarriers.start : part.subcarriers.stop]
            for part in parts
        ]
        energy = sum(float((np.abs(each) ** 2).sum(dtype=np.float64)) for each in inside)
        return sum(each.size for each in inside) * np.log(energy + 1e-30)

    def _first_path(self, fit: Match) -> tuple[int, int]:
        """Return the delay of the first strong path, and the backoff that suits the paths after it."""
        excess = fit.profile - min(float(np.median(fit.profile)), 1.0)
        strongest = int(np.argmax(excess))
        padded = np.pad(excess, 1, constant_values=np.inf)
        strong = (
            (excess >= padded[:-2]) & (excess >= padded[2:]) & (excess > max(0.15 * excess[strongest], 6))
        )
        strong &= fit.delays > fit.delays[strongest] - self._ofdm.short_cp / 2
        strong[strongest] = True
        delay = round(float(fit.delays[np.argmax(strong)]))
        # Weak late paths are unseen so far, and likelier than early ones.
        backoff = min(
            best_backoff(self._ofdm, fit.delays[strong] - delay, excess[strong]), self._ofdm.short_cp // 4
        )
        return delay, backoff
