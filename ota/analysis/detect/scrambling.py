"""Finds a CP-OFDM DMRS by solving for its seed, wherever a comb of subcarriers looks like QPSK."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ota.analysis.detect import gold
from ota.analysis.detect.gold import WINDOW
from ota.analysis.detect.grid import DYNAMIC_RANGE, Grid, differential, phases
from ota.arrays import Complex, Index, Mask, Real

PILOTS_A_PRB = {"type1": 6, "type2": 4}
MIN_COHERENCE = 0.55
CHANCE_SCORE = 6.0
"""A window of other values scores more than this about once in a thousand."""
MIN_EVIDENCE = 14.0
"""Score beyond chance, summed over the windows that took no part in solving: two perfect ones give 16."""

_COMBS = [("type1", phase) for phase in range(2)] + [("type2", phase) for phase in range(6)]
_ZONE = 48
"""Pilots, among whose windows only the best is tried."""


@dataclass(frozen=True)
class Pass:
    lag: int = 2
    """In pilots: a multiple of the length of the cover codes that share a comb. 1 suits long echoes."""
    turns: tuple[int, ...] = (0,)
    """Quarter turns a step that the delay or a cover code may add."""
    crbs: int = 300
    windows: int = 112
    group_term: int = 0
    """Rel-16 adds 1 to the seed's high part in the third CDM group."""


QUICK = (Pass(),)
THOROUGH = (
    Pass(windows=340),
    Pass(lag=1, turns=(0, 2), windows=60),
    Pass(crbs=gold.MAX_CRBS, windows=40),
    Pass(lag=4, windows=24),
    Pass(turns=(1, 2, 3), windows=40),
    Pass(group_term=1, windows=40),
)


@dataclass(frozen=True)
class GoldDmrs:
    """One comb on which a DMRS was found."""

    dmrs_type: str
    low: int
    """2 N_ID + n_SCID."""
    group_term: int
    zero_bin: int
    """Where the comb has r(0), which may be outside the grid."""
    lag: int
    step: complex
    """How the channel and the cover code turn over `lag` pilots."""
    noise: float
    """On a resource element and antenna."""

    def bins(self, m: Index) -> Index:
        return self.zero_bin + comb(self.dmrs_type, m)


@dataclass(frozen=True)
class Hit:
    dmrs: GoldDmrs
    t: int
    symbol_in_frame: int
    is_inverted: bool
    """Then `dmrs` is on the inverted grid."""


@dataclass(frozen=True)
class _Window:
    dmrs_type: str
    t: int
    first_bin: int
    coherence: float


def comb(dmrs_type: str, m: Index) -> Index:
    """Return the subcarrier of pilot m in CDM group 0."""
    return 2 * m if dmrs_type == "type1" else 6 * (m // 2) + m % 2


def find_gold_dmrs(
    grid: Grid, passes: tuple[Pass, ...], ignored: Mask | None = None, may_invert: bool = False
) -> Hit | None:
    """Return the first DMRS that holds up. `ignored[t, bin]` is what other grants explain."""
    ranked: dict[int, list[_Window]] = {}
    for each in passes:
        if each.lag not in ranked:
            ranked[each.lag] = _rank_windows(grid, each.lag, ignored)
        for window in ranked[each.lag][: each.windows]:
            for is_inverted in (False, True)[: 1 + may_invert]:
                if hit := _try(grid, window, each, is_inverted):
                    return hit
    return None


def _rank_windows(grid: Grid, lag: int, ignored: Mask | None) -> list[_Window]:
    """Return the windows most like QPSK. Each symbol and comb has a turn before any has two."""
    power = grid.power
    bands = power[grid.is_recorded].reshape(-1, 32).mean(axis=1)
    top = float(np.quantile(bands, 0.999))
    floor = max(float(np.quantile(bands, 0.05)), DYNAMIC_RANGE * top)
    is_usable = power > (min(floor, top / 20))
    if ignored is not None:
        is_usable &= ~ignored
    found: list[_Window] = []
    for dmrs_type, phase in _COMBS:
        bins = phase + comb(dmrs_type, np.arange(grid.ofdm.fft_size))
        bins = bins[bins < grid.ofdm.fft_size]
        if len(bins) < WINDOW or (lag == 1 and dmrs_type == "type2"):
            continue
        fourth = np.square(np.square(phases(differential(grid.values[..., bins], lag))))
        usable = is_usable[:, bins]
        coherence = np.abs(_sliding_mean(fourth * (usable[:, lag:] & usable[:, :-lag]), WINDOW - lag))
        coherence *= _sliding_mean(power[:, bins], WINDOW) > min(2.5 * floor, top / 8)
        if dmrs_type == "type2":
            coherence[:, 1::2] = 0
        zones = np.pad(coherence, ((0, 0), (0, -coherence.shape[1] % _ZONE))).reshape(
            len(coherence), -1, _ZONE
        )
        best, where = zones.max(axis=2), zones.argmax(axis=2)
        for place in np.argsort(-best, axis=None)[:400]:
            t, zone = divmod(int(place), best.shape[1])
            if best[t, zone] > MIN_COHERENCE:
                found.append(
                    _Window(dmrs_type, t, int(bins[zone * _ZONE + where[t, zone]]), float(best[t, zone]))
                )
    turns: Counter[tuple[object, ...]] = Counter()

    def priority(window: _Window) -> tuple[int, float]:
        period = 2 if window.dmrs_type == "type1" else 6
        kind = window.dmrs_type, window.first_bin % period, window.t % grid.ofdm.symbols_per_slot
        turns[kind] += 1
        return turns[kind], -window.coherence

    return sorted(found, key=priority)


def _sliding_mean(values: Complex | Real, count: int) -> Complex:
    sums = np.cumsum(np.pad(values, ((0, 0), (1, 0))), axis=1, dtype=np.result_type(values, float))
    return (sums[:, count:] - sums[:, :-count]) / count


def _try(grid: Grid, window: _Window, settings: Pass, is_inverted: bool) -> Hit | None:
    size, lag, kind, t = grid.ofdm.fft_size, settings.lag, window.dmrs_type, window.t
    frame = grid.ofdm.symbols_per_slot * grid.ofdm.slots_per_frame
    inside = np.arange(WINDOW)
    first_bin = size - window.first_bin - int(comb(kind, inside)[-1]) if is_inverted else window.first_bin

    def received(symbols: int | slice, shift: int = 0) -> Complex:
        bins = first_bin + comb(kind, shift + inside)
        values = grid.values[:, symbols].take(-bins if is_inverted else bins, axis=-1, mode="wrap")
        return values.conj() if is_inverted else values

    steps = phases(differential(received(slice(None)), lag))
    turn = np.exp(1j * np.angle(np.sum(steps[t] ** 4)) / 4)
    quarters = np.rint(np.angle(steps[t] / turn) / (np.pi / 2)).astype(int)
    offsets = slice(0, settings.crbs * PILOTS_A_PRB[kind], 1 if kind == "type1" else 2)
    solved = [
        gold.solve(quarters + extra, lag, offsets, frame, settings.group_term) for extra in settings.turns
    ]
    low, symbol, m = (np.concatenate(column) for column in zip(*solved, strict=True))

    def scores(index: Index | int, later: Index | int, shift: Index | int, observed: Complex) -> Real:
        seeds = gold.seeds_of((symbol[index] + later) % frame, low[index], settings.group_term)
        sent = gold.pilots(seeds[..., None], np.asarray(m[index] + shift)[..., None] + inside)
        return np.abs((observed * sent[..., :-lag] * sent[..., lag:].conj()).sum(axis=-1)) ** 2 / (
            WINDOW - lag
        )

    # The same symbol of another frame proves nothing, since data may repeat too.
    later = np.arange(len(steps)) - t
    likeness = np.abs((steps**4).sum(axis=1)) * (later % frame != 0)
    shifts = np.array([-1, 1, -2, 2, -3, 3]) * WINDOW
    beside = np.array([phases(differential(received(t, shift), lag)) for shift in shifts])
    side = int(np.abs((beside[:2] ** 4).sum(axis=1)).argmax())
    others = {int(likeness.argmax()), int((likeness * (later % grid.ofdm.symbols_per_slot == 0)).argmax())}
    everyone = np.arange(len(m))
    checks = [scores(everyone, later[other], 0, steps[other]) for other in others if likeness[other]]
    screened = np.max([*checks, scores(everyone, 0, shifts[side], beside[side])], axis=0)
    for index in np.argsort(-screened)[:2]:
        if screened[index] < CHANCE_SCORE + 2:
            break
        in_time, by_symbol = scores(index, later, 0, steps), np.zeros(frame)
        np.maximum.at(by_symbol, later % frame, in_time)
        evidence = np.maximum(np.r_[by_symbol[1:], scores(index, 0, shifts, beside)] - CHANCE_SCORE, 0).sum()
        if evidence > MIN_EVIDENCE:
            matching = np.flatnonzero(in_time > min(CHANCE_SCORE + 2, in_time[t] - 0.1))
            seeds = gold.seeds_of((symbol[index] + later[matching]) % frame, low[index], settings.group_term)
            channel = (
                received(slice(None))[:, matching] * gold.pilots(seeds[:, None], m[index] + inside).conj()
            )
            zero_bin = first_bin - int(comb(kind, m[index]))
            dmrs = GoldDmrs(kind, int(low[index]), settings.group_term, zero_bin, lag, 1, 0)
            return Hit(_measured(dmrs, channel), t, int(symbol[index]), is_inverted)
    return None


def _measured(dmrs: GoldDmrs, channel: Complex) -> GoldDmrs:
    step = complex(phases(differential(channel, dmrs.lag).sum()))
    return replace(dmrs, step=step, noise=noise_of(channel, dmrs.lag))


def noise_of(channel: Complex, lag: int) -> float:
    """Return the noise power in LS estimates, [antenna, symbol, pilot], from how they differ over `lag`."""
    steps = phases(differential(channel, lag).sum(axis=-1, keepdims=True))
    noise = np.median(np.abs(channel[..., lag:] - steps * channel[..., :-lag]) ** 2) / (2 * np.log(2))
    return float(max(noise, DYNAMIC_RANGE * np.mean(np.abs(channel) ** 2)))
