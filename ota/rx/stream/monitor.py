"""Finding torn slots, gain steps, interference and a wrong sample rate in the series of slots' results.

Each test compares a slot with the recent ones and scales its threshold by their spread, so that fading
raises no alarm. Only our own resource elements count, so neither does a neighbour's traffic.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ota.arrays import Mask, Real
from ota.plan.frame import Plan
from ota.rx.result import SlotResult, StreamReport
from ota.rx.stream.ledger import Ledger

_HISTORY_SLOTS, _FEWEST_SLOTS = 64, 5
_MOST_TORN = 3
"""In a row: a jump tears two slots, and the DMRS of a third may still pass on the old timing."""
_SUSPECT_DB, _SUSPECT_SPREADS = 0.5, 3.0
"""An EVM this far above the usual marks a slot as torn, if the timing jumps next to it."""
_OUTLIER_DB, _OUTLIER_SPREADS = 5.0, 8.0
"""The same for a slot that is disturbed, whatever happens next to it."""
_LEAST_DISTURBANCE = 0.5
"""Of the noise, for an EVM to the nearest point that has saturated."""
_NEGLIGIBLE_EVM_DB = -46.0
_FADING_DB, _DEEP_FADE_DB = 0.5, 10.0
"""The usual spread of a fading channel's loss, and the excess loss of a deep fade."""
_STEP_DB, _STEP_SPREADS = 0.5, 10.0
"""A gain step is at least this large, and this many times the usual change from slot to slot."""
_SLIP_SAMPLES, _SLIP_SPREADS = 0.6, 10.0
_WRONG_RATE, _RATE_SPREADS = 200e-6, 12.0
"""Beyond this, a clock offset is no crystal's error, and nears what tracking can follow."""
_EVM, _DISTURBANCE, _FAILED, _SLOT, _ARRIVAL, _CAPTURE, _AMPLITUDES = range(7)
"""Columns of a series, [slot, column]; see `Monitor._series`."""


class Monitor:
    """Passes on the results of whole slots. A doubtful one waits until the next shows if it was torn."""

    def __init__(self, plan: Plan, feedback: bool, on_air_from_start: bool) -> None:
        """With `feedback` the transmitter waits for each result, so none is held back or dropped."""
        self._ofdm, self._may_hold = plan.ofdm, not feedback
        self.ledger = Ledger(plan, on_air_from_start)
        self._history: Real = np.zeros((0, _AMPLITUDES + len(plan.received_layers)))
        self._held: list[SlotResult] = []
        self._previous: SlotResult | None = None
        self._capture = 0
        self._disturbed = self._stepped = -np.inf
        """Arrival of the last slot that was disturbed, and of the last at a gain step."""
        self._rate_error = 0.0
        self.slots_lost = 0
        """The ledger's, as of the last batch, which any thread may read."""

    def report(self) -> StreamReport:
        report = replace(self.ledger.report(), rate_error_ppm=1e6 * self._rate_error)
        if not self._rate_error:
            return report
        rate_hz = self._ofdm.sample_rate_hz * (1 + self._rate_error)
        warning = (
            f"The slots' spacing shows a sample rate of about {rate_hz:.0f} Hz, {report.rate_error_ppm:+.0f} "
            "ppm from the experiment's, which can spoil the EVM. Correct the radio's rate, or record the "
            f"samples and analyze them with --rate {rate_hz:.0f}."
        )
        return replace(report, warnings=(warning,))

    def use(self, plan: Plan) -> None:
        """Go on under new grants, whose levels and EVM are not to be held against the earlier ones."""
        self._history = np.zeros((0, _AMPLITUDES + len(plan.received_layers)))

    def resume(self, start: int, keep_timing: bool, slots_in_gap: int) -> None:
        """Go on from sample `start` after a marked gap."""
        self._capture, self._previous = self._capture + 1, None
        self.ledger.resume(start, keep_timing, slots_in_gap)
        self.slots_lost = self.ledger.slots_lost

    def searched(self, end: int, at_end: bool) -> list[SlotResult]:
        """Note that no further slot ends before sample `end`; return those that need wait no longer."""
        results = []
        if self._held and (at_end or end > self._held[-1].start_sample + 2 * self._ofdm.frame_samples):
            results = self.review([], searched_to=end)
        if not self._held:
            self.ledger.searched(end)
        self.slots_lost = self.ledger.slots_lost
        return results

    def review(self, results: list[SlotResult], searched_to: int | None = None) -> list[SlotResult]:
        """Take the next batch's results, and return those that are settled: all, with `searched_to`."""
        queue, first = self._held + results, len(self._history)
        series = np.concatenate([self._history, self._series(queue)])
        suspect, high_evm, outlier = _unusual(series)
        count, torn = len(queue), np.zeros(len(series), bool)
        if self._may_hold and searched_to is None:
            while count > max(len(queue) - _MOST_TORN, 0) and suspect[first + count - 1]:
                count -= 1
            count *= len(series) >= _FEWEST_SLOTS
        if first < _HISTORY_SLOTS:
            self._rate_error = self._spacing_error(series)
        for index in np.flatnonzero(suspect[first : first + count] & self._may_hold).tolist():
            row = first + index
            torn[row] = self._is_at_jump(queue, index, high_evm[first:]) or (
                bool(high_evm[row]) and self._is_at_pause(queue, index, searched_to)
            )
            torn[row] = torn[row] or (outlier[row] and self._slipped(series, outlier, row, queue[index]))
        in_step = self._gain_steps(series, outlier | torn, first + count)
        for row, result in enumerate(queue[:count], first):
            if torn[row]:
                self.ledger.tear()
                continue
            self.ledger.add(result)
            if outlier[row]:
                result.carrier_leakage_dbc = np.nan
                if row not in in_step and not _in_deep_fade(series, row):
                    self._note_interference(series, row, result)
        self._held, self._previous = queue[count:], queue[count - 1] if count else self._previous
        self._history = series[: first + count][~torn[: first + count]][-_HISTORY_SLOTS:]
        self.slots_lost = self.ledger.slots_lost
        return [
            result for result, gone in zip(queue[:count], torn[first:].tolist(), strict=False) if not gone
        ]

    def _series(self, results: list[SlotResult]) -> Real:
        """Return a row for each slot.

        The disturbance is EVM² · SINR · noise: the noise power that would explain the EVM, whatever the
        channel's fading. Both are in dB. The arrival is the sample at which the mean path starts.
        """
        ports = np.array([(r.port_sinr_db, r.port_power_db, r.port_delay_s) for r in results], float)
        sent = np.isfinite(ports[:, 1])
        inverse_sinr = np.where(sent, 10 ** (-ports[:, 0] / 10), 0).sum(axis=1) / sent.sum(axis=1).clip(1)
        powers = np.where(sent, 10 ** (ports[:, 1] / 10), 0)
        delays = np.vecdot(powers, np.where(sent, ports[:, 2], 0)) / (powers.sum(axis=1) + 1e-300)
        series = np.empty((len(results), self._history.shape[1]))
        series[:, :_CAPTURE] = [
            (r.evm_percent, r.noise_power, any(not b.crc_ok for b in r.blocks), r.slot, r.start_sample)
            for r in results
        ]
        errors = np.where(np.isnan(series[:, _EVM]), inverse_sinr, (series[:, _EVM] / 100) ** 2)
        series[:, _EVM] = errors
        series[:, _DISTURBANCE] *= np.maximum(errors / (inverse_sinr + 1e-300), _LEAST_DISTURBANCE)
        series[:, :_FAILED] = 10 * np.log10(series[:, :_FAILED] + 1e-300)
        series[:, _ARRIVAL] += delays * self._ofdm.sample_rate_hz
        series[:, _CAPTURE], series[:, _AMPLITUDES:] = self._capture, np.sqrt(powers)
        return series

    def _is_at_jump(self, queue: list[SlotResult], index: int, high_evm: Mask) -> bool:
        """Say whether the timing jumps next to a slot, or to the short run of bad slots that it is in."""
        low = high = index
        while high_evm[index] and low > max(index - _MOST_TORN + 1, 0) and high_evm[low - 1]:
            low -= 1
        while high_evm[index] and high + 1 < min(index + _MOST_TORN, len(queue)) and high_evm[high + 1]:
            high += 1
        around = [queue[low - 1] if low else self._previous, *queue[low : high + 2]]
        return any(self.ledger.jump(a, b) for a, b in pairwise(around) if a and b)

    def _is_at_pause(self, queue: list[SlotResult], index: int, searched_to: int | None) -> bool:
        result, previous = queue[index], queue[index - 1] if index else self._previous
        end = queue[index + 1].start_sample if index + 1 < len(queue) else searched_to or 0
        if previous and self.ledger.is_missing_after(previous, result.start_sample):
            return True
        return self.ledger.is_missing_after(result, end)

    def _slips(self, series: Real) -> Real:
        """Return by how many samples each slot after the first is late on the one before."""
        slots, elapsed = series[:, _SLOT].astype(int).tolist(), np.diff(series[:, _ARRIVAL]).tolist()
        return np.array([self.ledger.slip(*each) for each in zip(pairwise(slots), elapsed, strict=True)])

    def _slipped(self, series: Real, outlier: Mask, index: int, result: SlotResult) -> bool:
        """Say whether the timing moved across a disturbed slot by even a sample, and note it if so."""
        rows = np.flatnonzero(~outlier & (series[:, _CAPTURE] == series[index, _CAPTURE]))
        place = int(np.searchsorted(rows, index)) - 1
        if (
            len(rows) < _FEWEST_SLOTS - 1
            or not 0 <= place < len(rows) - 1
            or rows[place + 1] - rows[place] > _MOST_TORN + 1
        ):
            return False
        slips, elapsed = self._slips(series[rows]), np.diff(series[rows, _ARRIVAL])
        slips -= np.median(slips / elapsed) * elapsed
        usual = _upper_quartile(np.abs(np.delete(slips, place)))
        if abs(slips[place]) <= max(_SLIP_SAMPLES, _SLIP_SPREADS * usual):
            return False
        self.ledger.note_jump(result.start_sample, slips[place])
        return True

    def _gain_steps(self, series: Real, outlier: Mask, stop: int) -> set[int]:
        """Note the new steps that end before row `stop`; return the rows within any step.

        Earlier rows are looked at again, since the first few slots are too few to show the usual change.
        """
        rows = np.flatnonzero(~outlier)
        if len(rows) < _FEWEST_SLOTS:
            return set()
        # A step within a slot shows as two halves, which only the slots on either side of it add up.
        amplitudes = series[rows, _AMPLITUDES:]
        across, adjacent = (_large_changes(amplitudes, lag)[0].sum(axis=1) > 0 for lag in (2, 1))
        halves = np.flatnonzero(across & ~adjacent[1:] & ~adjacent[:-1])[:1] + 1
        rows = np.delete(rows, halves)
        amplitudes, arrivals = series[rows, _AMPLITUDES:], series[rows, _ARRIVAL]
        large, changes, usual = _large_changes(amplitudes, 1)
        if not large.any():
            return set()
        elapsed, within = np.diff(arrivals), set()
        # Fading moves further across a longer pause.
        large &= changes > usual * np.maximum(elapsed / (2 * np.median(elapsed)), 1)[:, None]
        for place in np.flatnonzero(large.any(axis=1) & (np.diff(series[rows, _CAPTURE]) == 0)).tolist():
            before, after = rows[place : place + 2].tolist()
            within.update({before + 1, after - 1})
            if after >= stop:
                continue
            if arrivals[place] > self._stepped:
                port = int((changes[place] * large[place]).argmax())
                db = 20 * np.log10(amplitudes[min(place + 2, len(rows) - 1), port] / amplitudes[place, port])
                self.ledger.note(
                    "gain-step",
                    round(series[before + 1, _ARRIVAL]),
                    f"The received level stepped by {db:+.1f} dB. Turn off any AGC; check the connectors.",
                )
            self._stepped = max(self._stepped, arrivals[place + 1])
        return within

    def _note_interference(self, series: Real, index: int, result: SlotResult) -> None:
        """A run of disturbed slots is one event."""
        if not index or series[index - 1, _ARRIVAL] != self._disturbed:
            rise_db = series[index, _EVM] - _quantiles(series[:, _EVM])[1]
            self.ledger.note(
                "interference",
                result.start_sample,
                f"The error power rose by {rise_db:.0f} dB, and not through fading: a burst from another "
                "transmitter, or a short dropout. The median EVM shows the other slots.",
            )
        self._disturbed = series[index, _ARRIVAL]

    def _spacing_error(self, series: Real) -> float:
        """Return the slope of the slots' lateness (Theil-Sen) if it shows a wrong rate, or else 0."""
        slips, elapsed = self._slips(series), np.diff(series[:, _ARRIVAL])
        kept = (np.abs(slips) < elapsed / 50) & (np.diff(series[:, _CAPTURE]) == 0)
        times, late = (np.cumsum([0, *each[kept]]) for each in (elapsed - slips, slips))
        if len(times) < _FEWEST_SLOTS or abs(late[-1]) < _WRONG_RATE * times[-1] / 2:
            return 0.0
        earlier, later = np.triu_indices(len(times), 1)
        slope = float(np.median((late[later] - late[earlier]) / (times[later] - times[earlier])))
        residuals = late - slope * times
        spread = _upper_quartile(np.abs(residuals - np.median(residuals)))
        return slope if abs(slope) > max(_WRONG_RATE, _RATE_SPREADS * spread / times[-1]) else 0.0


def _large_changes(amplitudes: Real, lag: int) -> tuple[Mask, Real, Real]:
    """Return which changes over `lag` rows are steps, [row, port], their sizes, and each port's threshold."""
    lower = np.minimum(amplitudes[lag:], amplitudes[:-lag])
    changes = np.abs(amplitudes[lag:] - amplitudes[:-lag])
    usual = _upper_quartile(changes) * _STEP_SPREADS * (1 + 8 / len(changes))
    return (changes > usual) & (changes > (10 ** (_STEP_DB / 20) - 1) * lower) & (lower > 0), changes, usual


def _unusual(series: Real) -> tuple[Mask, Mask, Mask]:
    """Return which slots are suspect, which have a far higher EVM, and which of those more disturbance."""
    levels = series[:, :_FAILED]
    lowest, usual = _quantiles(levels)
    excess, spread = levels - usual, (usual - lowest) * (1 + 8 / len(series))
    high = excess > np.maximum(_OUTLIER_DB, _OUTLIER_SPREADS * spread)
    high_evm = high[:, _EVM] & (levels[:, _EVM] > _NEGLIGIBLE_EVM_DB) & (len(series) >= _FEWEST_SLOTS)
    suspect = excess[:, _DISTURBANCE] > max(_SUSPECT_DB, _SUSPECT_SPREADS * spread[_DISTURBANCE])
    rare_failure = (series[:, _FAILED] > 0) & (3 * series[:, _FAILED].sum() < len(series))
    return high_evm | suspect | rare_failure, high_evm, high_evm & high[:, _DISTURBANCE]


def _in_deep_fade(series: Real, index: int) -> bool:
    """At the bottom of a fade the channel turns too fast for its estimate, which also spoils the EVM."""
    losses_db = series[:, _EVM] - series[:, _DISTURBANCE]
    lowest, usual = _quantiles(losses_db)
    return bool(usual - lowest > _FADING_DB and losses_db[index] - usual > _DEEP_FADE_DB)


def _quantiles(values: Real) -> Real:
    """Return the 5% and 30% points along the first axis, which stand however the upper half is disturbed."""
    return np.sort(values, axis=0)[[len(values) // 20, len(values) * 3 // 10]]


def _upper_quartile(values: Real) -> Real:
    return np.asarray(np.sort(values, axis=0)[(len(values) - 1) * 3 // 4])
