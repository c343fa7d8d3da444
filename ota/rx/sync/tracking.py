"""Tracking the CFO, the sampling clock offset, the level and the DC offset of a locked signal."""

from copy import copy

import numpy as np

from ota.arrays import Complex, Index, Mask, Real
from ota.nr.ofdm import Numerology
from ota.rx.frontend import Grids

_FREQUENCY_MEMORY_SLOTS = 256
_CLOCK_MEMORY_SLOTS = 2000
_MAX_DRIFT = 250e-6
_HALF_AMBIGUITY = 0.04
"""In subcarriers: the DMRS cannot tell apart offsets of a turn in 9 to 14 symbols."""
_BURST_POWER = 20.0
"""A slot's power over the usual, from which it is under an interference burst."""
_SIGNAL_CP_CORRELATION = 0.3
"""A normalized CP correlation above this shows that a slot's power is OFDM on our timing."""
_FINE_DRIFT = 1e-6
"""A drift that could be larger than this and go unseen is reported as unknown."""


class FrequencyTracker:
    """The DMRS gives the CFO modulo 1 / (time between DMRS); CP correlation resolves that ambiguity.

    With r = E[y(n + N) y*(n)] over the CP, the CFO is scs · arg(r) / 2π (van de Beek et al., 1997).
    """

    def __init__(self, ofdm: Numerology, cfo_hz: float, occupied: float, by_payload: bool) -> None:
        """`occupied` is the share of the FFT's bins that the signal fills.

        An offset measured `by_payload` has no aliases, so the prefixes need more evidence to overrule it.
        """
        self._deviations = 4.0 if by_payload else 2.5
        self._scs_hz, self._occupied = ofdm.scs_hz, occupied
        self.cfo_hz = cfo_hz
        self._weight = 0.0
        self._prefix = np.zeros(4, np.complex128)

    def update(self, grids: Grids, found: Mask, dmrs_hz: float, dmrs_weight: float) -> bool:
        """Take in a batch demodulated with `cfo_hz`; say whether it is worth demodulating again."""
        applied, first = self.cfo_hz, not self._prefix.any()
        prefix_hz, sigma_hz = self._from_prefix(grids, found)
        self._weight *= 1 - found.sum() / _FREQUENCY_MEMORY_SLOTS
        self.refine(dmrs_hz, dmrs_weight)
        if self._weight:
            allowed_hz = max(self._deviations * sigma_hz, _HALF_AMBIGUITY * self._scs_hz)
            overruled = abs(prefix_hz - self.cfo_hz) > allowed_hz
        else:
            overruled = sigma_hz < 0.003 * self._scs_hz or abs(prefix_hz - self.cfo_hz) > 4 * sigma_hz
        if overruled:
            self.cfo_hz, self._weight = prefix_hz, 0.0
        # What the DMRS sees is also taken out within each slot, so only the leak between subcarriers counts.
        worthwhile = 0.02 if not first else 0.002 if self._weight else 0.00002
        return abs(self.cfo_hz - applied) > worthwhile * self._scs_hz

    def refine(self, dmrs_hz: float, weight: float) -> None:
        """Take in the offset that the DMRS shows."""
        if weight > 0:
            self._weight = weight + (self._weight if abs(dmrs_hz - self.cfo_hz) < 0.02 * self._scs_hz else 0)
            self.cfo_hz += (dmrs_hz - self.cfo_hz) * weight / self._weight

    def _from_prefix(self, grids: Grids, found: Mask) -> tuple[float, float]:
        """Return the CFO that recent CP correlations show, and its standard deviation."""
        turn = np.exp(2j * np.pi * self.cfo_hz / self._scs_hz)
        self._prefix *= 0.8
        self._prefix += (
            grids.prefix_products[found].sum() * turn,
            grids.stray_products[found].sum() * turn,
            grids.powers[found].mean(axis=1).sum(),
            found.sum() * grids.compared * self._occupied,
        )
        product, stray, power, samples = np.abs(self._prefix).tolist()
        if product == 0 or stray > product * 0.05 + 3 * power / np.sqrt(samples):
            return self.cfo_hz, np.inf
        sigma = np.sqrt(max((power / product) ** 2 - 1, 1e-6) / (2 * samples))
        to_hz = self._scs_hz / (2 * np.pi)
        return self.cfo_hz + float(np.angle(self._prefix[0] / turn)) * to_hz, float(sigma) * to_hz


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

    def update(self, counts: Index, delays: Real, jitter: float) -> bool:
        """Take in the mean delay of some slots, in samples; say whether they are worth demodulating again.

        `jitter` is how far fading may move that delay.
        """
        self._before_update = copy(self._trend), self._last
        times = self._times(counts)
        offsets = self._offsets(times)
        resolution = self._ofdm.fft_size / self._ofdm.subcarriers
        self._follow(times, offsets + delays, jitter)
        if self._reference_delay is None:
            self._reference_delay = float(delays[0])
        before = self.drift
        slope, chance = self._trend.slope(jitter + 0.002 * resolution)
        self.drift = min(max(slope, -_MAX_DRIFT), _MAX_DRIFT) if abs(slope) > chance else 0.0
        self.ppm = 1e6 * self.drift if self.drift or chance < _FINE_DRIFT else np.nan
        self._anchor_time, self._anchor_offset = float(times.mean()), float(offsets.mean())
        strayed = float(delays.mean()) - self._reference_delay
        bend = abs(self.drift - before) * float(times[-1] - times[0])
        if (before == 0 and bend > 0.02 * resolution) or abs(strayed) > max(
            1.5 * jitter, self._ofdm.short_cp / 8
        ):
            self._anchor_offset += strayed if self.drift else round(strayed)
            return True
        return bend > 0.1 * resolution

    def revise(self, counts: Index, delays: Real, jitter: float) -> None:
        """Replace the last update's delays with the less biased ones of its slots demodulated again."""
        self._trend, self._last = self._before_update
        self.update(counts, delays, jitter)

    def _follow(self, times: Real, positions: Real, jitter: float) -> None:
        """Add to the trend, starting a new line wherever samples were dropped or inserted unannounced."""
        last_time, last_position = self._last or (times[0], positions[0])
        self._last = float(times[-1]), float(positions[-1])
        spans, moves = np.diff(times, prepend=last_time), np.abs(np.diff(positions, prepend=last_position))
        usual = sorted(moves.tolist())[len(moves) // 2]
        jumps = np.flatnonzero(moves > max(jitter + 6 * usual, 0.5) + (usual == 0) * _MAX_DRIFT * spans)
        if len(jumps) and len(moves) > 2:
            self._trend.break_line()
            times, positions = times[jumps[-1] :], positions[jumps[-1] :]
        self._trend.add(times, positions)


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


class DcTracker:
    """The receiver's own DC offset, taken out only where the signal's centre could not have caused it."""

    def __init__(self, ofdm: Numerology, antennas: int, dmrs_symbols: set[int]) -> None:
        self._ofdm = ofdm
        # The DMRS on one subcarrier can keep much the same value from slot to slot.
        self._symbols = np.array(
            [symbol not in dmrs_symbols for symbol in range(ofdm.symbols_per_slot)], float
        )
        self._symbols /= self._symbols.sum()
        self.dc: Complex = np.zeros(antennas, np.complex64)
        self._mean = np.zeros(antennas, np.complex128)
        self._variance = np.zeros(antennas)
        self._slots = 0

    def update(self, grids: Grids, usable: Mask) -> bool:
        """Take in some slots of a batch demodulated with `dc`; say whether it is worth demodulating again."""
        if not usable.any():
            return False
        means, power = grids.means[usable] @ self._symbols, grids.powers[usable].mean(axis=0)
        count, mean = len(means), means.mean(axis=0)
        error = np.abs(mean - self.dc) ** 2
        plain = error > 8 * (power - error) / self._ofdm.subcarriers
        self._slots = count if plain.any() else min(self._slots + count, _FREQUENCY_MEMORY_SLOTS)
        self._mean += (mean - self._mean) * count / self._slots
        self._variance += (
            ((np.abs(means - self._mean) ** 2).mean(axis=0) - self._variance) * count / self._slots
        )
        # The payload repeats every frame, so its own mean shrinks no further than that.
        looks = min(self._slots, self._ofdm.slots_per_frame)
        significant = plain | (
            (looks >= 6) & (np.abs(self._mean) ** 2 * looks > (10 + 150 / looks) * self._variance)
        )
        was_removed = self.dc != 0
        self.dc = np.where(significant | (was_removed & (looks < 6)), self._mean, 0).astype(np.complex64)
        return bool((plain | (significant & ~was_removed)).any())
