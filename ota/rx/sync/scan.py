"""Coarse search over timing, CFO and slot number at once, by differential correlation."""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Index
from ota.dsp.fft import fft_tables, to_scratch
from ota.dsp.simd import LANES
from ota.dsp.simd_int8 import ROWS
from ota.nr.ofdm import Numerology
from ota.rx.sync import differential
from ota.rx.sync.differential import SHIFTS_AT_ONCE, UNIT, References
from ota.rx.sync.signature import Signature, Streams

MARGIN_STEPS = 5
"""Timing steps searched beyond each end, so that the flank of a peak outside is not taken for a peak."""
_THRESHOLD_SHARE = 0.4
"""Of the number of products, which bounds a peak: no threshold is higher."""
_PEAK_SHIFTS, _PEAK_STEPS = 1, 4
"""How far a peak's flanks reach."""
_MEAN_WEIGHT = 1.4
"""A product is added as many times as its magnitude calls for; this is rounded for one of mean magnitude."""
_ROTATIONS, _QPSK_ROTATIONS = 8, 4
_MOST_PAIRS = 16
"""Tables of them, so that all stay in the first-level cache."""
_CANCELLING_TURNS = 0.35
"""Paths whose products are half a turn apart cancel. If a CP makes this much, twice the lag is tried too."""
_MOST_PRODUCTS = None, 64
"""Of a symbol, at each lag."""


@dataclass(frozen=True)
class Candidate:
    slot: int
    start: float
    """Good to about a quarter of a symbol."""
    fine_start: float
    """Much closer, but known only modulo FFT size / lag samples."""
    lag: int
    cfo_hz: float
    """Good to a quarter of a subcarrier."""
    strength: float
    """Exponential with unit mean for an unrelated signal."""


@dataclass(frozen=True)
class _Row:
    """The products of one symbol."""

    symbol: int
    subcarriers: Index
    values: Complex
    """At unit magnitude."""
    weights: Index


class Scanner:
    """Correlates p[k] = Y[k + lag] conj(Y[k]), at unit magnitude, with the same product of a signature.

    The channel, the OCC and a timing error all drop out of p but for one common phase, so FFT windows a
    quarter of a symbol apart are enough.
    """

    def __init__(self, ofdm: Numerology, signature: Signature, max_cfo_hz: float) -> None:
        self._ofdm, size = ofdm, ofdm.fft_size
        self.step = (size + ofdm.short_cp) // 4
        self._most_shift = min(int(np.ceil(2 * max_cfo_hz / ofdm.scs_hz - 0.25)), size)
        may_cancel = signature.lag * ofdm.short_cp / size > _CANCELLING_TURNS
        self._lags = signature.lag * np.arange(1, 2 + may_cancel)
        slots = [slot for slot in signature.slots if signature.alike(slot)[0] == slot]
        rows = {
            (slot, int(lag)): _rows(signature.slots[slot], int(lag), most)
            for lag, most in zip(self._lags, _MOST_PRODUCTS, strict=False)
            for slot in slots
        }
        self.products = min(sum(len(row.values) for row in rows[slot, signature.lag]) for slot in slots)
        """How many products a slot has, which bounds the statistic."""
        if not self.products:
            return
        rows = {hypothesis: own for hypothesis, own in rows.items() if own}
        self._hypotheses = list(rows)
        lowest = min(row.subcarriers[0] for own in rows.values() for row in own)
        self._references = self._referenced(rows, lowest)
        first_bin = 2 * (lowest - ofdm.subcarriers // 2) - self._most_shift
        self._ramp = to_scratch(np.exp(-1j * np.pi * first_bin * np.arange(size) / size).astype(np.complex64))
        shifts = SHIFTS_AT_ONCE * (2 * self._most_shift // SHIFTS_AT_ONCE + 1)
        self._sums = np.empty((0, len(rows), shifts), np.complex64)
        """Kept, since faulting fresh pages in costs as much as correlating."""

    def _referenced(self, hypotheses: dict[tuple[int, int], list[_Row]], lowest: int) -> References:
        ofdm, rows = self._ofdm, [row for own in hypotheses.values() for row in own]
        bins = 2 * (max(row.subcarriers[-1] for row in rows) - lowest + self._most_shift) + SHIFTS_AT_ONCE
        width = LANES * (int(bins) // LANES + 1)
        is_qpsk = all(np.allclose((row.values / row.values[0]) ** 4, 1, atol=0.01) for row in rows)
        rotations = _QPSK_ROTATIONS if is_qpsk else _ROTATIONS
        terms, windows, owners, phases = [], [], [], []
        for index, ((slot, lag), own) in enumerate(hypotheses.items()):
            scale = 1 / (UNIT * np.sqrt(sum(row.weights @ row.weights for row in own)))
            for row in own:
                body = int(ofdm.body_starts[slot, row.symbol])
                turns = np.rint(np.angle(row.values / row.values[0]) / (2 * np.pi) * rotations).astype(int)
                tables = (lag // self._lags[0] - 1) * rotations + turns % rotations
                terms.append(np.repeat(tables * width + 2 * (row.subcarriers - lowest), row.weights))
                windows.append(round((body - ofdm.short_cp / 2) / self.step))
                owners.append(index)
                phases.append(scale * row.values[0].conj() * np.exp(2j * np.pi * lag * body / ofdm.fft_size))
        zeros = len(self._lags) * rotations * width
        pairs, terms = _paired(terms, width, zeros + width)
        terms = [np.pad(each, (0, -len(each) % ROWS), constant_values=zeros) for each in terms]
        return References(
            lags=self._lags,
            rotations=rotations,
            width=width,
            pairs=2 * pairs,
            terms=2 * np.concatenate(terms).astype(np.int32),
            edges=np.cumsum([0, *map(len, terms)]),
            windows=np.array(windows),
            hypotheses=np.array(owners),
            phases=np.array(phases, np.complex64),
        )

    def scan(self, samples: Complex, first: int, starts: int, threshold: float) -> Iterator[Candidate]:
        """Yield guesses at a slot that starts in `starts` samples from `first`, the strongest first.

        samples[rx, sample] is at about unit scale, and reaches `MARGIN_STEPS` beyond the slots at both ends.
        """
        if not self.products:
            return
        ofdm, origin = self._ofdm, first - MARGIN_STEPS * self.step
        steps = -(-starts // self.step) + 1 + 2 * MARGIN_STEPS
        openings = origin + self.step * np.arange(steps + self._references.windows.max())
        if origin < 0 or openings[-1] + ofdm.fft_size > samples.shape[1]:
            raise IndexError("the windows lie outside the samples")
        if steps > len(self._sums):
            self._sums = np.empty((steps, *self._sums.shape[1:]), np.complex64)
        sums, fft = self._sums[:steps], fft_tables(2 * ofdm.fft_size)
        threshold = min(threshold, _THRESHOLD_SHARE * self.products)
        high = differential.correlate(samples, openings, self._ramp, fft, self._references, threshold, sums)
        high = high[high % sums.shape[2] <= 2 * self._most_shift]
        high = high[np.argsort(-np.abs(sums.take(high)), kind="stable")]
        places = np.transpose(np.unravel_index(high, sums.shape)).tolist()
        peaks: dict[int, list[tuple[int, int]]] = {}
        for (step, hypothesis, shift), value in zip(places, sums.take(high).tolist(), strict=True):
            slot, lag = self._hypotheses[hypothesis]
            stronger = peaks.setdefault(slot, [])
            if any(abs(step - a) <= _PEAK_STEPS and abs(shift - b) <= _PEAK_SHIFTS for a, b in stronger):
                continue
            stronger.append((step, shift))
            if MARGIN_STEPS - 1 <= step <= steps - MARGIN_STEPS:
                fine_start = origin - cmath.phase(value) / (2 * np.pi) * ofdm.fft_size / lag
                cfo_hz = (shift - self._most_shift) * ofdm.scs_hz / 2
                yield Candidate(slot, origin + step * self.step, fine_start, lag, cfo_hz, abs(value) ** 2)


def _paired(rows: list[Index], width: int, first_place: int) -> tuple[Index, list[Index]]:
    """Replace neighbouring terms by their sum, where that is of a common kind and so is worth a table.

    Return the two places that each such table is summed from, and the rows' new terms.
    """
    ones, others = (np.concatenate([row[n : len(row) // 2 * 2 : 2] for row in rows]) for n in (0, 1))
    offsets = ones % width
    kinds, which, counts = np.unique(
        (ones - offsets) * first_place + others - offsets, return_inverse=True, return_counts=True
    )
    common = np.argsort(-counts, kind="stable")[:_MOST_PAIRS]
    common = common[counts[common] > width // SHIFTS_AT_ONCE]
    tables = np.full(len(kinds), -1)
    tables[common] = np.arange(len(common))
    ends = np.cumsum([len(row) // 2 for row in rows])[:-1]
    paired = []
    for row, table, offset in zip(rows, np.split(tables[which], ends), np.split(offsets, ends), strict=True):
        alone = np.append(np.repeat(table < 0, 2), np.ones(len(row) % 2, bool))
        paired.append(np.concatenate([(first_place + table * width + offset)[table >= 0], row[alone]]))
    return np.stack(np.divmod(kinds[common], first_place), axis=1), paired


def _rows(streams: Streams, lag: int, most: int | None) -> list[_Row]:
    """Return the products, summed over the streams of a symbol."""
    products = streams.values[:, lag:] * streams.values[:, :-lag].conj()
    rows = []
    for symbol, first in sorted(set(zip(streams.symbols.tolist(), streams.firsts.tolist(), strict=True))):
        row = products[(streams.symbols == symbol) & (streams.firsts == first)].sum(axis=0)
        if row.any():
            levels = np.abs(row)
            weights = np.rint(_MEAN_WEIGHT * levels / levels[levels > 0].mean()).astype(np.int64)
            kept = np.flatnonzero(weights)[:most]
            rows.append(_Row(symbol, first + kept, row[kept] / levels[kept], weights[kept]))
    return rows
