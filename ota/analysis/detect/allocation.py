"""The PRBs, symbols and slots that a DMRS belongs to, grant by grant."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from ota.analysis.detect import gold
from ota.analysis.detect.grid import Grid, differential, phases
from ota.analysis.detect.scrambling import PILOTS_A_PRB, GoldDmrs
from ota.arrays import Index, Mask, Real
from ota.nr.dmrs import standard_pattern

# A step between two pilots is weighed like a log-likelihood ratio: QPSK data matches it one time in four.
_MATCH, _MISMATCH, _SHARPNESS, _EMPTY = 1.3, -3.0, 5.0, -0.2
_RUN_COST = 5.0
"""Of beginning a run of PRBs, and also the least that a symbol must gain beyond it."""
_MIN_GRANT_EVIDENCE = 18.0
_FADED_SNR = 12.0
"""Where a PRB is no stronger than this, its neighbour may be lost in the noise."""
_MIN_DATA_SNR, _MIN_DATA_SHARE = 2.5, 0.06
_MIN_SCORE, _ENOUGH_PAIRS = 4.0, 30
"""In standard deviations; and the pairs of pilots from which a PRB's lack of it counts."""
_CLEAR_STEP = 1.0
"""In nepers of power."""


@dataclass(frozen=True)
class Outline:
    """A grant that is the same in several slots."""

    origin: int
    """The bin of subcarrier 0 of the PRB from which `prbs` and the DMRS sequence count."""
    prbs: tuple[int, ...]
    dmrs_symbols: tuple[int, ...]
    symbols: range
    slots: tuple[int, ...]
    """Indices into the grid's slots."""
    cdm_group: int
    """One that the grant uses."""
    noise: float = field(compare=False)
    has_faded_edge: bool = field(default=False, compare=False)
    is_group_certain: bool = field(default=True, compare=False)

    @property
    def subcarriers(self) -> Index:
        return (12 * np.array(self.prbs)[:, None] + np.arange(12)).ravel()

    @property
    def size(self) -> int:
        return len(self.prbs) * len(self.symbols) * len(self.slots)


class _Evidence:
    """For a DMRS on each [slot, symbol, PRB]: of the steps inside a PRB, and of those from the one below."""

    def __init__(self, grid: Grid, dmrs: GoldDmrs, ignored: Mask) -> None:
        count, lag = PILOTS_A_PRB[dmrs.dmrs_type], dmrs.lag
        self.first_prb = max(0, -(dmrs.zero_bin // 12))
        stop = min((grid.ofdm.fft_size - dmrs.zero_bin + 1) // 12, gold.MAX_CRBS)
        m = np.arange(count * self.first_prb, count * stop)
        seeds = gold.seeds_of(grid.symbols_in_frame, dmrs.low, dmrs.group_term)
        estimates = grid.values[..., dmrs.bins(m)] * gold.pilots(seeds[:, None], m).conj()
        steps = differential(estimates, lag)
        power = grid.power[:, dmrs.bins(m)] * ~ignored[:, dmrs.bins(m)]
        weaker = np.minimum(power[:, lag:], power[:, :-lag])
        weight, cosine = weaker / (weaker + 2 * dmrs.noise), (phases(steps) * np.conj(dmrs.step)).real
        terms = weight * np.maximum(_MATCH - _SHARPNESS * (1 - cosine), _MISMATCH) + (1 - weight) * _EMPTY
        shape = -1, grid.ofdm.symbols_per_slot, stop - self.first_prb, count
        terms, self.cosines = (np.pad(each, ((0, 0), (lag, 0))).reshape(shape) for each in (terms, cosine))
        self.link, self.inner = terms[..., :lag].sum(axis=-1), terms[..., lag:].sum(axis=-1)
        self.estimates = estimates.reshape(len(estimates), *shape)
        self.snr = power.reshape(shape).mean(axis=-1) / dmrs.noise

    def in_time(self, slots: tuple[int, ...], symbols: tuple[int, ...], used: Mask) -> tuple[Real, int]:
        """Return how well each PRB's pilots repeat from one DMRS to the next, and how many pairs it has.

        This holds in a notch too, where the channel turns quickly from one subcarrier to the next.
        """
        own = self.estimates[:, list(slots)][:, :, list(symbols)]
        own = own.reshape(len(own), -1, *own.shape[3:])
        turns = (own[:, 1:] * own[:, :-1].conj()).sum(axis=0)
        common = phases(turns[:, used].sum(axis=(1, 2)))
        pairs = turns[:, 0].size
        return (phases(turns) * common.conj()[:, None, None]).real.sum(axis=(0, 2)) / max(pairs, 1), pairs

    def of(self, slot: int, symbols: tuple[int, ...], used: Mask) -> float:
        rows = list(symbols)
        return float(
            self.inner[slot, rows][:, used].sum() + self.link[slot, rows, 1:][:, used[1:] & used[:-1]].sum()
        )


def _best_runs(inner: Real, link: Real) -> tuple[Real, Mask]:
    """Return the evidence for the best runs of PRBs, and those PRBs, by the Viterbi algorithm: [..., PRB]."""
    outside, inside = np.zeros(inner.shape[:-1]), np.full(inner.shape[:-1], -np.inf)
    was_inside = []
    for prb in range(inner.shape[-1]):
        go_on, begin = inside + link[..., prb], outside - _RUN_COST
        was_inside.append((inside > outside, go_on > begin))
        outside, inside = np.maximum(outside, inside), np.maximum(go_on, begin) + inner[..., prb]
    used, state = np.zeros(inner.shape, bool), inside > outside
    for prb in reversed(range(inner.shape[-1])):
        used[..., prb], state = state, np.where(state, was_inside[prb][1], was_inside[prb][0])
    return np.maximum(outside, inside), used


def _runs(mask: Mask) -> Index:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _is_fade(first: int, stop: int, used: Mask, snr: Real) -> bool:
    """A fade is entered gradually, and the end of a grant is a step."""
    edges = [snr[prb] for prb in (first - 1, stop) if 0 <= prb < len(used) and used[prb]]
    return bool(edges and min(edges) < _FADED_SNR and np.median(snr[first:stop]) < _FADED_SNR)


def _bridged(used: Mask, snr: Real) -> Mask:
    used = used.copy()
    for first, stop in _runs(~used):
        used[first:stop] = first > 0 and stop < len(used) and _is_fade(first, stop, used, snr)
    return used


def gold_outlines(grid: Grid, dmrs: GoldDmrs, ignored: Mask) -> list[Outline]:
    """Return the grants that have this DMRS, but not on `ignored[t, bin]`."""
    evidence = _Evidence(grid, dmrs, ignored)
    gains, runs = _best_runs(evidence.inner, evidence.link)
    own: dict[int, tuple[tuple[int, ...], Mask]] = {}
    for slot in np.flatnonzero(gains.max(axis=1) > _RUN_COST).tolist():
        best = runs[slot, gains[slot].argmax()]
        rows = [symbol for symbol in range(gains.shape[1]) if evidence.of(slot, (symbol,), best) > 0]
        used = _best_runs(evidence.inner[slot, rows].sum(axis=0), evidence.link[slot, rows].sum(axis=0))[1]
        if used.any():
            own[slot] = tuple(rows), _bridged(used, evidence.snr[slot, rows].mean(axis=0))

    def fitting(symbols: tuple[int, ...], used: Mask) -> dict[int, float]:
        slots = {}
        for slot, (its_symbols, its) in own.items():
            snr = evidence.snr[slot, list(its_symbols)].mean(axis=0)
            total = evidence.of(slot, symbols, used)
            is_near = (
                total > evidence.of(slot, its_symbols, its) - _RUN_COST
                and not (used & ~its & (snr < 3)).any()
            )
            is_faded = set(its_symbols) <= set(symbols) and not (its & ~used).any()
            if is_near or (is_faded and all(_is_fade(a, b, its, snr) for a, b in _runs(used & ~its))):
                slots[slot] = max(total, 0)
        return slots

    outlines, idle = [], set(range(len(gains)))
    while own:
        kinds = {(symbols, used.tobytes()): (symbols, used) for symbols, used in own.values()}
        symbols, used, slots = max(
            ((*kind, fitting(*kind)) for kind in kinds.values()), key=lambda k: sum(k[2].values())
        )
        if sum(slots.values()) < _MIN_GRANT_EVIDENCE:
            break
        slots |= dict.fromkeys(_faded_slots(evidence, symbols, used, idle), 0.0)
        own = {slot: kind for slot, kind in own.items() if slot not in slots}
        idle -= set(slots)
        outline = _refined(evidence, symbols, used, tuple(sorted(slots)), dmrs)
        outlines += [_with_group(grid, each, dmrs) for each in with_symbols(grid, outline)]
    return outlines


def _faded_slots(evidence: _Evidence, symbols: tuple[int, ...], used: Mask, slots: set[int]) -> list[int]:
    """Return those of the slots in which a known grant shows, though too weakly to tell its outline."""
    cosines, snr = (each[:, list(symbols)][:, :, used] for each in (evidence.cosines, evidence.snr))
    scores = cosines.sum(axis=(1, 2, 3)) / np.sqrt(cosines[0].size / 2)
    return [slot for slot in slots if scores[slot] > 0.8 * _MIN_SCORE and snr[slot].mean() < _FADED_SNR]


def _refined(
    evidence: _Evidence, symbols: tuple[int, ...], used: Mask, slots: tuple[int, ...], dmrs: GoldDmrs
) -> Outline:
    """All the slots together show a DMRS in faded PRBs, where no single one does."""
    snr = evidence.snr[np.ix_(slots, symbols)].mean(axis=(0, 1))
    repeats, pairs = evidence.in_time(slots, symbols, used)
    shows = repeats * np.sqrt(2 * pairs) > _MIN_SCORE
    if pairs >= _ENOUGH_PAIRS and np.median(repeats[used]) > 0.6:
        kept = np.flatnonzero(used & (repeats * np.sqrt(2 * pairs) > _MIN_SCORE / 2))
        used = used & (np.arange(len(used)) >= kept[0]) & (np.arange(len(used)) <= kept[-1])
    used = used.copy()
    for first, stop in _runs(used | (shows & ((snr < _FADED_SNR) | (repeats > 0.6)))):
        used[first:stop] = used[first:stop].any()
    prbs = np.flatnonzero(_bridged(used, snr))
    is_faded = bool(snr[prbs[[0, -1]]].min() < _FADED_SNR / 2)
    return Outline(
        dmrs.zero_bin,
        tuple((prbs + evidence.first_prb).tolist()),
        symbols,
        range(0),
        slots,
        0,
        dmrs.noise,
        is_faded,
    )


def with_symbols(grid: Grid, outline: Outline) -> list[Outline]:
    """Return a grant for each span of symbols that has power round the DMRS, in slots recorded whole."""
    count = grid.ofdm.symbols_per_slot
    power = (
        grid.power.take(outline.origin + outline.subcarriers, axis=1, mode="clip")
        .mean(axis=1)
        .reshape(-1, count)
    )
    spans, faded = defaultdict(list), []
    for slot in outline.slots:
        dmrs_power = power[slot, list(outline.dmrs_symbols)].mean()
        span = active_span(power[slot] > data_threshold(dmrs_power, outline.noise), outline.dmrs_symbols)
        if grid.is_recorded[slot * count : (slot + 1) * count].all():
            is_weak = dmrs_power < _FADED_SNR * outline.noise
            faded += [slot] * bool(is_weak)
            spans[span].append(slot)
    # A slot in a fade cannot show its symbols, and joins the most.
    usual = max(
        spans, key=lambda span: (len(set(spans[span]) - set(faded)), len(spans[span])), default=range(0)
    )
    for span in set(spans) - {usual}:
        spans[usual] += [slot for slot in spans[span] if slot in faded]
        spans[span] = [slot for slot in spans[span] if slot not in faded]
    return [
        replace(outline, symbols=span, slots=tuple(sorted(slots))) for span, slots in spans.items() if slots
    ]


def data_threshold(dmrs_power: float, noise: float) -> float:
    return max(min(_MIN_DATA_SNR * noise, (dmrs_power + noise) / 2), _MIN_DATA_SHARE * dmrs_power)


def active_span(is_active: Mask, dmrs_symbols: tuple[int, ...]) -> range:
    first, stop = dmrs_symbols[0], dmrs_symbols[-1] + 1
    while first > 0 and is_active[first - 1]:
        first -= 1
    while stop < len(is_active) and is_active[stop]:
        stop += 1
    return range(first, stop)


def mean_log_power(grid: Grid, symbols: Index, noise: float) -> Real:
    return np.log(grid.power[symbols].mean(axis=0) + noise)


def edge_steps(log_power: Real, first: int, stop: int) -> float:
    """Return how much the power changes at the two edges of a span of bins."""
    values = log_power.take([first - 1, first, stop - 1, stop], mode="clip")
    return float(abs(values[1] - values[0]) + abs(values[3] - values[2]))


def _with_group(grid: Grid, outline: Outline, dmrs: GoldDmrs) -> Outline:
    """All CDM groups have the same sequence, so only the edges of the data tell which one was found."""
    t = (grid.ofdm.symbols_per_slot * np.array(outline.slots)[:, None] + outline.symbols).ravel()
    log_power, (low, high) = mean_log_power(grid, t, dmrs.noise), outline.subcarriers[[0, -1]]
    origins = [dmrs.zero_bin - comb[0] for comb in standard_pattern("uplink", dmrs.dmrs_type).combs]
    steps = np.array([edge_steps(log_power, origin + low, origin + high + 1) for origin in origins])
    is_certain = bool(np.diff(np.sort(steps))[-1] > _CLEAR_STEP)
    group = 2 if dmrs.group_term and len(origins) == 3 else int(steps.argmax()) * is_certain
    return replace(outline, origin=origins[group], cdm_group=group, is_group_certain=is_certain)
