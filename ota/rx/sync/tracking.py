"""Tracking the CFO, the sampling clock offset, and the level of a locked signal."""

from copy import copy

import numpy as np

from ota.arrays import Complex, Index, Mask, Real
from ota.nr.ofdm import Numerology
from ota.rx.frontend import Alignment, Grids
from ota.rx.sync.prefixes import PrefixCorrelator

_FREQUENCY_MEMORY_SLOTS = 256
_CLOCK_MEMORY_SLOTS = 2000
MAX_DRIFT = 250e-6
_HALF_AMBIGUITY = 0.04
"""In subcarriers: the DMRS cannot tell apart offsets of a turn in 9 to 14 symbols."""
_SAME_CFO, _DISAGREEMENT = 0.002, 0.005
"""In subcarriers: two estimates within the first agree, and beyond the second need explaining."""
_DISAGREEMENT_SIGMAS = 3.0
"""One batch may pass this by chance, but a warning takes most of them."""
_SHARED_POWER = 1.7
"""A CP correlation this far above our own band's power is not ours alone."""
_PREFIX_MEMORY = 0.8
_STRAY_SHARE = 0.05
"""With more than this share of the CP correlation also found outside the CP, a tone has spoiled it."""
_BURST_POWER = 20.0
"""A slot's power over the usual, from which it is under an interference burst."""
_SIGNAL_CP_CORRELATION = 0.3
"""A normalized CP correlation above this shows that a slot's power is OFDM on our timing."""
_FADING_PER_CHANGE = 2.0
_FINE_DRIFT = 1e-6
"""A drift that could be larger than this and go unseen is reported as unknown."""


class FrequencyTracker:
    """The DMRS gives the CFO modulo 1 / (time between DMRS); CP correlation resolves that ambiguity.

    With r = E[y(n + N) y*(n)] over the CP, the CFO is scs · arg(r) / 2π (van de Beek et al., 1997).
    The wideband r comes free, but any other transmitter pulls it. So before it may move the CFO it is
    checked against our own band's, which takes its place for good if they differ.
    """

    def __init__(self, ofdm: Numerology, cfo_hz: float, prefixes: PrefixCorrelator, by_payload: bool) -> None:
        """A CFO measured `by_payload` has no aliases, so the prefixes need more evidence to overrule it."""
        self._deviations = 4.0 if by_payload else 2.5
        self._scs_hz, self._prefixes = ofdm.scs_hz, prefixes
        self.cfo_hz = cfo_hz
        self.disagreement_hz = 0.0
        """The DMRS's CFO less the prefixes', if they plainly differed in the last batch."""
        self._weight = 0.0
        self._sums = np.zeros(4, np.complex128)
        self._band_is_shared = False
        self._checked_gap_hz = np.nan

    def update(
        self, grids: Grids, alignment: Alignment, found: Mask, dmrs_hz: float, dmrs_weight: float
    ) -> bool:
        """Take in a batch demodulated with `cfo_hz`; say whether it is worth demodulating again."""
        applied, first = self.cfo_hz, not self._sums.any()
        self._weight *= 1 - found.sum() / _FREQUENCY_MEMORY_SLOTS
        self.refine(dmrs_hz, dmrs_weight)
        prefix_hz, sigma_hz = self._from_prefixes(grids, alignment, np.flatnonzero(found))
        sigma_hz += self._prefixes.in_band_bias_hz * self._band_is_shared
        gap_hz = dmrs_hz - prefix_hz if dmrs_weight else 0.0
        self.disagreement_hz = gap_hz * (
            abs(gap_hz) > max(_DISAGREEMENT_SIGMAS * sigma_hz, _DISAGREEMENT * self._scs_hz)
        )
        if self._weight:
            allowed_hz = max(self._deviations * sigma_hz, _HALF_AMBIGUITY * self._scs_hz)
            overruled = abs(prefix_hz - self.cfo_hz) > allowed_hz
        else:
            overruled = sigma_hz < 0.003 * self._scs_hz or abs(prefix_hz - self.cfo_hz) > 4 * sigma_hz
        if overruled:
            self.cfo_hz, self._weight = prefix_hz, 0.0
        # What the DMRS sees is also taken out within each slot, so only the ICI counts.
        worthwhile = 0.02 if not first else 0.002 if self._weight else 0.00002
        return abs(self.cfo_hz - applied) > worthwhile * self._scs_hz

    def refine(self, dmrs_hz: float, weight: float) -> None:
        """Take in the CFO that the DMRS shows."""
        if weight > 0:
            self._weight = weight + (self._weight if abs(dmrs_hz - self.cfo_hz) < 0.02 * self._scs_hz else 0)
            self.cfo_hz += (dmrs_hz - self.cfo_hz) * weight / self._weight

    def _from_prefixes(self, grids: Grids, alignment: Alignment, places: Index) -> tuple[float, float]:
        """Return the CFO that recent CP correlations show, and its standard deviation."""
        turn = np.exp(2j * np.pi * alignment.cfo_hz / self._scs_hz)
        turns, slack_hz = np.array([turn, turn, 1, 1]), _SAME_CFO * self._scs_hz
        if self._band_is_shared:
            self._sums = _PREFIX_MEMORY * self._sums + turns * self._prefixes.in_band(
                grids, alignment, places
            )
            return self._solve(self._sums, alignment.cfo_hz)
        first, wide = not self._sums.any(), turns * self._prefixes.wideband(grids, places)
        self._sums = _PREFIX_MEMORY * self._sums + wide
        wide_hz, sigma_hz = self._solve(wide, alignment.cfo_hz)
        gap_hz, slack_hz = wide_hz - self.cfo_hz, max(2 * sigma_hz, slack_hz)
        is_news = abs(gap_hz) > slack_hz and not abs(gap_hz - self._checked_gap_hz) < slack_hz
        if is_news or (first and not self._weight):
            own = turns * self._prefixes.in_band(grids, alignment, places)
            own_hz, own_sigma_hz = self._solve(own, alignment.cfo_hz)
            self._checked_gap_hz = gap_hz
            allowed_hz = 4 * (own_sigma_hz + self._prefixes.in_band_bias_hz) + _SAME_CFO * self._scs_hz / 2
            if abs(wide_hz - own_hz) > allowed_hz or abs(wide[0]) > _SHARED_POWER * abs(own[2]):
                self._band_is_shared, self._sums = True, own
        return self._solve(self._sums, alignment.cfo_hz)

    def _solve(self, sums: Complex, near_hz: float) -> tuple[float, float]:
        """Return the CFO that `PrefixSums` show with none undone, and its standard deviation."""
        product, stray, power, samples = np.abs(sums).tolist()
        if product == 0 or stray > product * _STRAY_SHARE + 3 * power / np.sqrt(samples):
            return near_hz, np.inf
        sigma = np.sqrt(max((power / product) ** 2 - 1, 1e-6) / (2 * samples))
        to_hz = self._scs_hz / (2 * np.pi)
        return near_hz + float(np.angle(sums[0] * np.exp(-1j * near_hz / to_hz))) * to_hz, float(
            sigma
        ) * to_hz


class _Trend:
    """A least-squares line with exponential forgetting, in which each lock has its own intercept."""

    def __init__(self) -> None:
        self._points = self._segment_points = 0.0
        self._means = np.zeros(2)
        self._scatter = np.zeros((2, 2))

    def break_line(self) -> None:
        self._segment_points = 0.0

    def add(self, x: Real, y: Real) -> None:
        keep = 1 - len(x) / _CLOCK_MEMORY_SLOTS
        points = np.stack([x, y])
        means = points.mean(axis=1)
        points -= means[:, None]
        earlier, shift = keep * self._segment_points, means - self._means
        self._segment_points = earlier + len(x)
        self._points = keep * self._points + len(x)
        share = len(x) / self._segment_points
        self._scatter = keep * self._scatter + points @ points.T + earlier * share * np.outer(shift, shift)
        self._means = self._means + share * shift

    def slope(self, jitter: float) -> tuple[float, float]:
        """Return the slope, and the largest that noise or a slow `jitter` in y could have made."""
        (xx, xy), (_, yy) = self._scatter.tolist()
        if self._points < 3.5 or xx <= 0:
            return 0.0, np.inf
        slope = xy / xx
        noise = (max(yy - slope * xy, 0) / (self._points - 2) / xx) ** 0.5
        return slope, 5 * noise + jitter / (12 * xx / self._points) ** 0.5


class ClockTracker:
    """Says where each slot starts, from the trend of the channel's mean delay.

    Fading moves that delay too. The timing therefore stands still until the trend is more than fading could
    explain, and a learnt delay profile stays valid whenever both ends share a clock.
    """

    def __init__(
        self, ofdm: Numerology, count: int, start_sample: int, earlier: "ClockTracker | None"
    ) -> None:
        """Slot `count`, counted from some frame's start, begins at `start_sample`."""
        self._ofdm = ofdm
        self._lock_time = ofdm.slot_start(count)
        self._lock_sample = start_sample
        self._trend: _Trend = earlier._trend if earlier else _Trend()
        self._trend.break_line()
        self.drift: float = earlier.drift if earlier else 0.0
        self.ppm = np.nan
        """The drift as reported: NaN until it is known."""
        self._anchor_time = self._anchor_offset = 0.0
        self._reference_delay: float | None = None
        self._last: tuple[float, float] | None = None
        self._before_update: tuple[_Trend, tuple[float, float] | None] = self._trend, None

    def _times(self, counts: Index) -> Real:
        frames, slots = np.divmod(counts, self._ofdm.slots_per_frame)
        return (frames * self._ofdm.frame_samples + self._ofdm.slot_starts[slots] - self._lock_time).astype(
            float
        )

    def _offsets(self, times: Real) -> Real:
        return self._anchor_offset + self.drift * (times - self._anchor_time)

    def nominal_starts(self, counts: Index) -> Real:
        """Return where slots would start if both ends had shared a clock since the lock."""
        return self._lock_sample + self._times(counts)

    def starts(self, counts: Index) -> Real:
        times = self._times(counts)
        return self._lock_sample + times + self._offsets(times)

    def first_count_from(self, sample: float) -> int:
        """Return the first slot that starts at or after `sample`."""
        time = (sample - self._lock_sample - self._anchor_offset + self.drift * self._anchor_time) / (
            1 + self.drift
        )
        frame, within = divmod(time + self._lock_time, self._ofdm.frame_samples)
        return int(frame) * self._ofdm.slots_per_frame + int(np.searchsorted(self._ofdm.slot_starts, within))

    def update(self, counts: Index, delays: Real, jitter: float, fading: float) -> bool:
        """Take in the mean delay of some slots, in samples; say whether they are worth demodulating again.

        `jitter` is how far fading may move that delay, and `fading` the share of that which has been seen.
        """
        self._before_update = copy(self._trend), self._last
        times = self._times(counts)
        offsets = self._offsets(times)
        resolution = self._ofdm.fft_size / self._ofdm.subcarriers
        self._follow(times, offsets + delays, fading * jitter)
        if self._reference_delay is None:
            self._reference_delay = float(delays[0])
        before = self.drift
        slope, chance = self._trend.slope(fading * jitter + 0.002 * resolution)
        self.drift = min(max(slope, -MAX_DRIFT), MAX_DRIFT) if abs(slope) > chance else 0.0
        self.ppm = 1e6 * self.drift if self.drift or chance < _FINE_DRIFT else np.nan
        self._anchor_time, self._anchor_offset = float(times.mean()), float(offsets.mean())
        strayed = float(delays.mean()) - self._reference_delay
        bend = abs(self.drift - before) * float(times[-1] - times[0])
        tolerance = max(1.5 * fading * jitter, self._ofdm.short_cp / 8)
        if (before == 0 and bend > 0.02 * resolution) or abs(strayed) > tolerance:
            self._anchor_offset += strayed if self.drift else round(strayed)
            return True
        return bend > 0.1 * resolution

    def revise(self, counts: Index, delays: Real, jitter: float, fading: float) -> None:
        """Replace the last update's delays with the less biased ones of its slots demodulated again."""
        self._trend, self._last = self._before_update
        self.update(counts, delays, jitter, fading)

    def _follow(self, times: Real, positions: Real, jitter: float) -> None:
        """Add to the trend, starting a new line wherever samples were dropped or inserted unannounced."""
        last_time, last_position = self._last or (times[0], positions[0])
        self._last = float(times[-1]), float(positions[-1])
        spans, moves = np.diff(times, prepend=last_time), np.abs(np.diff(positions, prepend=last_position))
        usual = sorted(moves.tolist())[len(moves) // 2]
        jumps = np.flatnonzero(moves > max(jitter + 6 * usual, 0.5) + (usual == 0) * MAX_DRIFT * spans)
        if len(jumps) and len(moves) > 2:
            self._trend.break_line()
            times, positions = times[jumps[-1] :], positions[jumps[-1] :]
        self._trend.add(times, positions)


class FadingTracker:
    """How far the channel has faded since the lock, from the pilots' magnitudes, which no clock moves."""

    def __init__(self) -> None:
        self._first: dict[int, Real] = {}
        self.depth = 0.0
        """From 0 for a still channel with no noise, to 1 for one that may have changed altogether."""

    def update(self, layout: int, pilots: Complex) -> None:
        """Take in the pilots of slots with one layout, [slot, ...]."""
        if self.depth < 1:
            last = np.abs(pilots[-1]).ravel()
            first = self._first.setdefault(layout, np.abs(pilots[0]).ravel())
            # A change in gain alone moves no delay.
            likeness = float(first @ last) ** 2 / (float(first @ first) * float(last @ last) + 1e-300)
            self.depth = min(max(self.depth, _FADING_PER_CHANGE * max(1 - likeness, 0) ** 0.5), 1.0)


class LevelTracker:
    """Finds slots under interference so strong that they would outweigh all that was learnt before."""

    def __init__(self) -> None:
        self._level = np.inf

    def interference_bursts(self, grids: Grids) -> Mask:
        """Return which slots are far above the usual level, with no CP correlation to show it is signal."""
        powers = grids.powers.mean(axis=1, dtype=np.float64)
        heard = np.sort(powers[powers > 0])
        level = min(heard[(len(heard) - 1) // 2], self._level) if len(heard) else self._level
        undisturbed = (powers <= _BURST_POWER * level) | (
            np.abs(grids.prefix_products) > _SIGNAL_CP_CORRELATION * powers
        )
        kept = powers[undisturbed & (powers > 0)]
        self._level = float(kept.mean()) if len(kept) else 2 * self._level
        return np.asarray(~undisturbed)
