"""Acquisition: a slot's start, its number and the CFO, from the samples alone."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice

import numpy as np

from ota.arrays import Complex
from ota.plan.frame import Plan
from ota.plan.payload import Payload
from ota.rx.sync.aliases import AliasResolver
from ota.rx.sync.excerpt import Excerpt, Position
from ota.rx.sync.first_path import FirstPathFinder
from ota.rx.sync.scan import MARGIN_STEPS, Candidate, Scanner
from ota.rx.sync.screen import Screen, conditioned
from ota.rx.sync.signature import (
    LOCK_SCORE,
    KnownPayload,
    Match,
    Signature,
    Streams,
    dmrs_signature,
    match,
)

__all__ = ["LOCK_SCORE", "Acquirer", "Lock"]

_PRESENT_SCORE = 16.0
"""Enough where timing, frequency and slot number are known, and so worth a closer look in a search."""
_MIN_DMRS_PILOTS = 36
"""With fewer in a symbol, the payload is searched for first."""
_CANDIDATES, _WEAK_CANDIDATES = 3, 16
"""Peaks of the scan that are refined: more where the DMRS is short or has many shifted likenesses."""
_MIN_SCAN_PRODUCTS = 40
_SCREENED_SPANS = 8
_PEAK_THRESHOLD = 9.0
"""Below the screen's, so that what passed there is not lost here."""
_RIVAL_SHARE = 0.5
"""Of the strongest peak."""
_TIMING_DOUBT = 0.3
"""Of the scan's coarse start, in FFT sizes."""
_MIN_SYMBOL_SHARE = 0.15
"""Of the mean correlation energy, in the weakest DMRS symbol."""
_PROMISING_SHORT_SCORE = 6.0
"""What a short payload reaches in spite of the ICI from a quarter of a subcarrier."""
_CFO_BISECTIONS, _FINE_STEPS = 8, 32


@dataclass(frozen=True)
class Lock:
    """A slot that was found."""

    slot: int
    start_sample: int
    """Of the first path."""
    cfo_hz: float
    backoff: int
    score: float
    by_payload: bool
    """The experiment's own payload was seen in it."""


@dataclass(frozen=True)
class _Trial:
    position: Position
    """Of the strongest path."""
    score: float
    by_payload: bool
    merit: float
    """The score with the log-likelihoods of whatever else speaks for it."""


class Acquirer:
    """Searches for the plan's DMRS and, where that alone is ambiguous, first for its payload."""

    def __init__(self, plan: Plan, payload: Payload | None = None) -> None:
        self._plan, self._ofdm = plan, plan.ofdm
        self._payload = KnownPayload(plan, payload or Payload(plan))
        self._low_papr = any(ue.transform_precoding for ue in plan.received_ues)
        self._first_paths = FirstPathFinder(plan)
        self._strongest_delay = 0
        """Samples from the last lock's first path to its strongest."""
        self._stray_delay: int | None = None
        self.best_score = 0.0
        """The highest score of any search so far; a lock needs `LOCK_SCORE`."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the last lock showed that no result will."""
        if self._stray_delay is None:
            return ()
        to_ns = 1e9 / self._ofdm.sample_rate_hz
        return (
            f"Part of the signal arrives about {float(f'{abs(self._stray_delay) * to_ns:.2g}'):,.0f} ns "
            f"{'after' if self._stray_delay > 0 else 'before'} the rest, beyond the cyclic prefix of "
            f"{self._ofdm.short_cp * to_ns:,.0f} ns and beyond what this DMRS resolves. It is an echo, a "
            "late port or another transmitter, and may be taken for another port. Use a smaller "
            "carrier.scs_khz, or fewer ports in each CDM group.",
        )

    @cached_property
    def _dmrs(self) -> Signature:
        return dmrs_signature(self._plan)

    @cached_property
    def needs_payload(self) -> bool:
        """Whether the DMRS alone is too short, or too alike from slot to slot, to be relied on."""
        return self._low_papr or self.has_short_dmrs

    @property
    def has_short_dmrs(self) -> bool:
        return self._dmrs.fewest_pilots < _MIN_DMRS_PILOTS

    @cached_property
    def _aliases(self) -> AliasResolver:
        return AliasResolver(self._plan, self._dmrs, self._payload)

    @cached_property
    def _searches(self) -> list[tuple[Signature, Scanner]]:
        signatures = [self._dmrs]
        if self.needs_payload:
            signatures.insert(0, self._payload.signature())
        max_cfo_hz = self._plan.experiment.receiver.max_cfo_hz
        return [(each, Scanner(self._ofdm, each, max_cfo_hz)) for each in signatures if each.slots]

    @cached_property
    def _screens(self) -> list[Screen]:
        if self.has_short_dmrs:
            return []
        return [Screen(self._ofdm, signature, scanner) for signature, scanner in self._searches]

    @property
    def margin(self) -> int:
        """Samples that `find` reads before the earliest start, and after the latest slot's end."""
        return (MARGIN_STEPS + 3) * self._searches[0][1].step

    @property
    def span(self) -> int:
        """Starts to try at once: less than a slot, so that the best slot among them is also the first."""
        step = self._searches[0][1].step
        return 3 * int(self._ofdm.slot_lengths.min()) // 4 // step * step

    @property
    def screen_span(self) -> int:
        """Starts to screen at once."""
        return _SCREENED_SPANS * self.span

    def screen(self, samples: Complex, starts: int) -> int:
        """Return how many of `starts` need no search, at a small part of its cost.

        `samples` is as for `find`, and is overwritten. A DMRS of few pilots cannot be screened.
        """
        if not self._screens or (fit := conditioned(samples, self._ofdm.fft_size, self._band)) is None:
            return 0
        first = min(screen.first_start(fit, self.margin, starts) for screen in self._screens)
        return int(np.clip(first - 2 * self.margin, 0, starts))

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
        samples = np.ascontiguousarray(samples, np.complex64)
        if not np.isfinite(samples.view(np.float32)).all():
            samples = np.where(np.isfinite(samples), samples, 0)
        if not samples.any():
            return None
        excerpt = Excerpt(self._plan, samples, self._band)
        for signature, scanner in self._searches:
            many = (not signature.is_payload and self._low_papr) or scanner.products < _MIN_SCAN_PRODUCTS
            peaks = scanner.scan(excerpt.samples, self.margin, starts, _PEAK_THRESHOLD)
            guesses = list(islice(peaks, _WEAK_CANDIDATES if many else _CANDIDATES))
            guesses = [guess for guess in guesses if guess.strength > _RIVAL_SHARE * guesses[0].strength]
            trials = [
                self._refine(excerpt, signature.slots[guess.slot], position)
                for guess in guesses
                for position in excerpt.likely(self._positions(guess))
            ]
            ranked = sorted(filter(None, trials), key=lambda trial: -trial.merit)
            if not ranked:
                continue
            # A stronger UE in the same CDM group lowers the score, but not the scan's strength.
            promising = max(ranked[0].score, guesses[0].strength) > _PRESENT_SCORE
            best = self._resolve_aliases(excerpt, ranked) if promising else ranked[0]
            if self._low_papr and not best.by_payload and not excerpt.shows_prefixes(best.position):
                continue
            if _PRESENT_SCORE < best.score <= LOCK_SCORE and not best.by_payload:
                # Paths a CP apart may be more than half an alias period apart, and so not yet both counted.
                # With few pilots, the score also suffers from a path between two steps of delay.
                grid, streams = excerpt.grid(best.position), self._dmrs.slots[best.position.slot]
                closer = match(grid, streams, self._ofdm.short_cp, steps_per_cell=_FINE_STEPS)
                best = replace(best, score=max(best.score, closer.score))
            self.best_score = max(self.best_score, best.score)
            if best.score > LOCK_SCORE:
                slot, start, cfo_hz = best.position
                delay, backoff, stray = self._first_paths.find(excerpt, best.position)
                self._strongest_delay, self._stray_delay = max(-delay, 0), stray
                start += delay + earliest - self.margin
                return Lock(slot, start, cfo_hz, backoff, best.score, best.by_payload)
        return None

    def is_present(self, grid: Complex, slot: int) -> bool:
        """Say whether grid[rx, symbol, bin], demodulated with known timing, holds this slot's DMRS."""
        return self._holds(grid, self._dmrs.slots[slot])

    def alike(self, slot: int) -> list[int]:
        """Return the slots whose DMRS is that of this one: with transform precoding, often all."""
        return self._dmrs.alike(slot)

    def carries_payload(self, grid: Complex, slot: int) -> bool:
        """Say whether grid[rx, symbol, bin], demodulated with known timing, holds this slot's payload."""
        streams = self._payload.streams(slot)
        return streams is not None and self._holds(grid, streams)

    def _holds(self, grid: Complex, streams: Streams) -> bool:
        return match(grid, streams, self._ofdm.short_cp / 2, self._strongest_delay).score > _PRESENT_SCORE

    @cached_property
    def _band(self) -> tuple[float, float]:
        """The frequencies that matter, in cycles a sample."""
        streams = [streams for signature, _ in self._searches for streams in signature.slots.values()]
        spare = self._plan.experiment.receiver.max_cfo_hz / self._ofdm.scs_hz + 12
        low = min(each.firsts.min() for each in streams) - spare
        high = max(each.firsts.max() + each.values.shape[1] for each in streams) + spare
        centre = self._ofdm.subcarriers // 2
        return (low - centre) / self._ofdm.fft_size, (high - centre) / self._ofdm.fft_size

    def _positions(self, guess: Candidate) -> list[Position]:
        """Return each start near a guess's coarse one that its fine one allows."""
        period = self._ofdm.fft_size / guess.lag
        nearest = guess.fine_start + period * round((guess.start - guess.fine_start) / period)
        starts = nearest + period * np.arange(-guess.lag, guess.lag + 1)
        near = starts[np.abs(starts - guess.start) <= _TIMING_DOUBT * self._ofdm.fft_size]
        return [Position(guess.slot, round(start), guess.cfo_hz) for start in near]

    def _resolve_aliases(self, excerpt: Excerpt, ranked: list[_Trial]) -> _Trial:
        """Return the best guess or the right one of its aliases, refined once more."""
        best = ranked[0]
        position, by_payload = best.position, best.by_payload
        if not by_payload and (rivals := self._aliases.rivals(excerpt, position)):
            # Each shift of a low-PAPR sequence was a guess of its own.
            others = ranked[1:] if self._low_papr else []
            shifted = [trial.position for trial in others if trial.score > _PRESENT_SCORE]
            if confirmed := self._aliases.by_payload(excerpt, rivals + shifted):
                position, by_payload = confirmed, True
            elif best.score > _PRESENT_SCORE:
                position = self._aliases.by_dmrs(excerpt, rivals)
            else:
                return best
        streams = self._payload.streams(position.slot) if by_payload else None
        again = self._refine(excerpt, streams or self._dmrs.slots[position.slot], position)
        if again and (by_payload or position != best.position or again.score > 0.9 * best.score):
            return again
        return best

    def _refine(self, excerpt: Excerpt, streams: Streams, guess: Position) -> _Trial | None:
        """Refine a guess's CFO and timing, and score it."""
        is_payload = not streams.one_sequence
        reach = self._ofdm.short_cp if is_payload else self._dmrs.reach(self._ofdm)
        cfo_hz, merit = excerpt.prefix_evidence(guess)
        grid = excerpt.grid(guess if is_payload else guess._replace(cfo_hz=cfo_hz))
        fit = match(grid, streams, reach)
        if is_payload and (step_hz := self._residual_cfo_hz(fit, streams)) is not None:
            cfo_hz = guess.cfo_hz + step_hz
        elif streams.is_short and fit.score > _PROMISING_SHORT_SCORE:
            cfo_hz = self._best_cfo_hz(excerpt, streams, guess._replace(start=guess.start + fit.delay))
        elif self._low_papr and not is_payload:
            # A Zadoff-Chu sequence is the same in every symbol, and a shift in frequency looks like a delay.
            strengths = np.bincount(streams.symbols, fit.strengths)[streams.symbols]
            if strengths.min() < _MIN_SYMBOL_SHARE * strengths.mean():
                return None
            merit += excerpt.band_evidence(grid, guess.slot)
        position = Position(guess.slot, guess.start + fit.delay, cfo_hz)
        if not excerpt.fits(position):
            return None
        if streams.is_short and fit.score > _PROMISING_SHORT_SCORE:
            fit = match(excerpt.grid(position), streams, reach)
        return _Trial(position, fit.score, is_payload, merit + fit.score)

    def _residual_cfo_hz(self, fit: Match, streams: Streams) -> float | None:
        """Return the CFO from the correlation's phase step between adjacent symbols, if there are enough."""
        order = np.argsort(streams.symbols, kind="stable")
        per_symbol = np.bincount(streams.symbols).max()
        earlier, later = order[:-per_symbol], order[per_symbol:]
        paired = (streams.symbols[later] == streams.symbols[earlier] + 1) & (
            streams.firsts[later] == streams.firsts[earlier]
        )
        if len(set(streams.symbols[later][paired].tolist())) < 2:
            return None
        turn = np.vdot(fit.peaks[:, earlier[paired]], fit.peaks[:, later[paired]])
        symbol_s = (self._ofdm.fft_size + self._ofdm.short_cp) / self._ofdm.sample_rate_hz
        return float(np.angle(turn)) / (2 * np.pi * symbol_s)

    def _best_cfo_hz(self, excerpt: Excerpt, streams: Streams, guess: Position) -> float:
        """Return the CFO that leaves the least ICI, for a grant too short to show it in any other way."""
        if not excerpt.fits(guess):
            return guess.cfo_hz

        @cache
        def score(cfo_hz: float) -> float:
            return match(excerpt.grid(guess._replace(cfo_hz=cfo_hz)), streams, self._ofdm.short_cp).score

        cfo_hz = guess.cfo_hz
        for step_hz in self._ofdm.scs_hz / 2 ** np.arange(2, 2 + _CFO_BISECTIONS):
            cfo_hz = max(cfo_hz - step_hz, cfo_hz, cfo_hz + step_hz, key=score)
        return float(cfo_hz)
