"""Finds the low-PAPR DMRS of DFT-s-OFDM (TS 38.211 6.4.1.1.1.2): its band, symbols and identity."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ota.analysis.detect import gold
from ota.analysis.detect.allocation import (
    Outline,
    data_threshold,
    edge_steps,
    mean_log_power,
    with_symbols,
)
from ota.analysis.detect.grid import DYNAMIC_RANGE, Grid, differential, phases
from ota.analysis.detect.numbering import numberings
from ota.analysis.detect.scrambling import noise_of
from ota.analysis.detect.timetable import dmrs_length
from ota.arrays import Complex, Index, Mask, Real
from ota.nr import low_papr

IDENTITIES = 1008
MIN_CORRELATION = 0.7
MIN_EVIDENCE = 12.0
"""Pilots times the squared correlation, less what chance gives, summed over symbols."""

_DFT_PRBS = [n for n in range(2, 276) if 30**8 % n == 0]
"""Products of 2, 3 and 5 (6.3.1.4)."""
_COMB_CONTRAST = 1.2
"""In nepers: the DMRS over the other comb, which is empty."""
_BANDS_TRIED = 6
_EDGE_REACH = 8
_MIN_PILOTS = 10
_SYMBOLS_COMPARED = 24


@dataclass(frozen=True)
class LowPaprDmrs:
    grid: Grid
    outline: Outline
    is_inverted: bool
    is_inversion_certain: bool
    sequences: Index
    """u + 30 v of each symbol, [t]."""
    hopping: str
    choices: list[tuple[int, int]]
    """Each identity that fits, with the symbols to add to the grid's numbers."""

    def chosen(self, choices: list[tuple[int, int]]) -> "LowPaprDmrs":
        """Return it with only these choices, on a grid that is numbered as the first of them says."""
        grid, outline, shift = self.grid, self.outline, choices[0][1]
        count = grid.ofdm.symbols_per_slot
        frame, t = count * grid.ofdm.slots_per_frame, count * outline.slots[0] + outline.dmrs_symbols[0]
        numbered = grid.renumbered(t, (grid.symbols_in_frame[t] + shift) % frame) if shift else grid
        moved = int(np.abs(numbered.bodies - grid.bodies[t]).argmin()) - t
        slots, symbols = (t + moved) // count - t // count, (t + moved) % count - t % count
        outline = replace(
            outline,
            dmrs_symbols=tuple(symbol + symbols for symbol in outline.dmrs_symbols),
            symbols=range(outline.symbols.start + symbols, outline.symbols.stop + symbols),
            slots=tuple(slot + slots for slot in outline.slots),
        )
        sequences = self.sequences.take(np.arange(len(numbered.bodies)) - moved, mode="clip")
        choices = [(identity, (own - shift) % frame) for identity, own in choices]
        return replace(self, grid=numbered, outline=outline, sequences=sequences, choices=choices)


@dataclass(frozen=True)
class _Match:
    first_bin: int
    prbs: int
    comb: int
    is_inverted: bool
    sequences: Index
    is_dmrs: Mask
    evidence: float


@lru_cache(maxsize=8)
def base_sequences(length: int) -> Complex:
    """Return [u + 30 v, pilot]."""
    numbers = range(1 + (length >= 72))
    return np.array(
        [low_papr.type1(length, u, v) for v in numbers for u in range(low_papr.GROUPS)], np.complex64
    )


def find_low_papr_dmrs(grid: Grid, may_invert: bool, ignored: Mask | None = None) -> LowPaprDmrs | None:
    for first_bin, prbs, comb in _bands(grid, grid.power if ignored is None else grid.power * ~ignored):
        matches = [
            _match(grid, first_bin, prbs, comb, inverted) for inverted in (False, True)[: 1 + may_invert]
        ]
        best = max(matches, key=lambda match: match.evidence * (1 - 0.002 * match.is_inverted))
        if best.evidence > MIN_EVIDENCE:
            is_certain = sum(match.evidence > 0.98 * best.evidence for match in matches) == 1
            if found := _placed(grid.inverted() if best.is_inverted else grid, best):
                return replace(found, is_inversion_certain=is_certain)
    return None


def _bands(grid: Grid, open_power: Real) -> Iterator[tuple[int, int, int]]:
    """Yield the first bin, the PRBs and the comb of bands in which every other subcarrier is empty."""
    count, size = grid.ofdm.symbols_per_slot, grid.ofdm.fft_size
    floor = DYNAMIC_RANGE * float(grid.power.mean(axis=0).max())
    # The mean over slots reaches into fades, and single symbols serve where the grant moves.
    means = open_power.reshape(-1, count, size).mean(axis=0)
    ratios = np.diff(np.log(np.vstack([means, open_power]) + floor).reshape(-1, size // 2, 2), axis=-1)[
        ..., 0
    ]
    contrast = np.r_[np.full(count, _COMB_CONTRAST / 3), np.full(len(grid.power), _COMB_CONTRAST)][:, None]
    sums = np.cumsum(np.pad(np.stack([-ratios, ratios]) - contrast, ((0, 0), (0, 0), (1, 0))), axis=-1)
    gains = sums - np.minimum.accumulate(sums, axis=-1)
    peaks, tried = gains.max(axis=-1), set()
    order = [
        *np.argsort(-peaks[:, :count].max(axis=0))[:2],
        *count + np.argsort(-peaks[:, count:].max(axis=0)),
    ]
    for row in order[:_BANDS_TRIED]:
        parity = int(peaks[:, row].argmax())
        stop = int(gains[parity, row].argmax())
        first = int(sums[parity, row, : stop + 1].argmin())
        if stop - first < _MIN_PILOTS:
            continue
        power = open_power[:, 2 * first : 2 * stop].mean(axis=1)
        near = np.abs(np.arange(len(power)) - (row - count)) < (3 if row >= count else len(power))
        log_power = mean_log_power(grid, np.flatnonzero(near & (power > power[near].max() / 8)), floor)
        options = [
            (edge_steps(log_power, low, low + 12 * prbs), low, prbs)
            for prbs in sorted(_DFT_PRBS, key=lambda prbs: abs(6 * prbs - stop + first))[:3]
            for edge in (2 * first, 2 * stop - 12 * prbs)
            for low in range(max(edge - _EDGE_REACH, 1), min(edge + _EDGE_REACH, size - 12 * prbs + 1))
        ]
        if options and (band := (*max(options)[1:], parity)) not in tried:
            tried.add(band)
            yield band[0], band[1], (parity - band[0]) % 2


def _match(grid: Grid, first_bin: int, prbs: int, comb: int, is_inverted: bool) -> _Match:
    """An inverted Zadoff-Chu sequence is nearly another group's, delayed. So the delay has to fit too."""
    received = grid.values[..., first_bin + comb : first_bin + 12 * prbs : 2]
    if is_inverted:
        received, first_bin, comb = (
            received[..., ::-1].conj(),
            grid.ofdm.fft_size - first_bin - 12 * prbs + 1,
            1 - comb,
        )
    expected = differential(base_sequences(6 * prbs)[None], 1)
    correlations = np.abs((phases(differential(received, 1)) @ expected.conj().T).real) / expected.shape[1]
    best = correlations.max(axis=1)
    is_dmrs = (best > MIN_CORRELATION) & (best > 0.8 * best.max())
    evidence = np.maximum(expected.shape[1] * best[is_dmrs] ** 2 - np.log(len(expected) * len(best)), 0).sum()
    return _Match(first_bin, prbs, comb, is_inverted, correlations.argmax(axis=1), is_dmrs, float(evidence))


def _placed(grid: Grid, match: _Match) -> LowPaprDmrs | None:
    count, band = grid.ofdm.symbols_per_slot, slice(match.first_bin, match.first_bin + 12 * match.prbs)
    t = np.flatnonzero(match.is_dmrs)
    sent = base_sequences(6 * match.prbs)[match.sequences[t]]
    noise = noise_of(grid.values[:, t, band][..., match.comb :: 2] * sent.conj(), 2)
    power = grid.power[:, band].mean(axis=1)
    is_active = power > data_threshold(float(np.median(power[t])), noise)
    if not (ties := numberings(grid, match.is_dmrs, is_active)):
        return None
    number, symbols = ties[0].number, ties[0].dmrs_symbols
    numbered = grid.renumbered(int(t[0]), number)
    ties.sort(key=lambda tie: tie.symbols.start)
    moved = np.abs(numbered.bodies[:, None] - grid.bodies[t]).argmin(axis=0)
    sequences = np.full(len(numbered.bodies), -1)
    sequences[moved] = match.sequences[t]
    whole = np.flatnonzero((sequences.reshape(-1, count)[:, symbols] >= 0).all(axis=1))
    outline = Outline(
        match.first_bin, tuple(range(match.prbs)), symbols, range(0), tuple(whole.tolist()), match.comb, noise
    )
    if not (outlines := with_symbols(numbered, outline)):
        return None
    outline = max(outlines, key=lambda each: each.size)
    firsts = (count * np.array(outline.slots)[:, None] + symbols[:: dmrs_length(symbols)]).ravel()
    hopping, choices = _identities(numbered, firsts, sequences[firsts], [tie.number - number for tie in ties])
    return (
        LowPaprDmrs(numbered, outline, match.is_inverted, True, sequences, hopping, choices)
        if choices
        else None
    )


def _identities(grid: Grid, t: Index, sequences: Index, ties: list[int]) -> tuple[str, list[tuple[int, int]]]:
    """Return the simplest hopping that gives these sequences, and what fits it."""
    ofdm, groups = grid.ofdm, low_papr.GROUPS
    frame, t, sequences = (
        ofdm.slots_per_frame * ofdm.symbols_per_slot,
        t[:_SYMBOLS_COMPARED],
        sequences[:_SYMBOLS_COMPARED],
    )
    step = ofdm.symbols_per_slot * max(ofdm.slots_per_subframe // 2, 1)
    shifts = np.add.outer(ties, np.arange(0, frame, step)).ravel() % frame
    symbols = (grid.symbols_in_frame[t] + shifts[:, None]) % frame
    identity = np.arange(IDENTITIES)[:, None, None]
    coarse = np.arange(IDENTITIES // groups + 1)[:, None, None]
    hops = sum(gold.bits(coarse, 8 * symbols + bit).astype(int) << bit for bit in range(8))
    rules = {
        "neither": lambda: identity % groups + 0 * symbols,
        "sequence": lambda: identity % groups + groups * gold.bits(identity, symbols).astype(int),
        "group": lambda: (np.repeat(hops, groups, axis=0)[:IDENTITIES] + identity) % groups,
    }
    for hopping, rule in rules.items():
        agreement = (rule() == sequences).mean(axis=-1)
        if agreement.max() > 0.9:
            return hopping, [(int(i), int(shifts[s])) for i, s in np.argwhere(agreement == agreement.max())]
    return "neither", []
