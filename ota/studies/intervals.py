"""95% intervals from independent drops. Slots of one drop share their fading, so they are not independent."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ota.results.statistics import NORMAL_QUANTILE_95, number, wilson_interval

SUFFIXES = "", "_low", "_high"
Estimate = tuple[float, float, float]
"""A value and the ends of its interval; NaN where unknown."""
Fractions = Sequence[tuple[float, float]]
"""Each drop's numerator and denominator."""
MIN_MIXED_DROPS = 4
"""With fewer drops that saw each outcome, a rate's deviations are too coarse to pair."""


def ratio(drops: Fractions) -> Estimate:
    """Return the ratio of the sums, with Student's interval from the spread between drops."""
    value, half = _ratio_and_half_width(drops)
    return value, value - half, value + half


def power_ratio(drops: Fractions) -> Estimate:
    """The same for a positive quantity, whose interval is symmetric in decibels."""
    value, half = _ratio_and_half_width(drops)
    factor = math.exp(half / value) if value > 0 else math.nan
    return value, value / factor, value * factor


def proportion(drops: Fractions, trials: float = math.inf, fades: float = math.inf) -> Estimate:
    """Return a rate, with Wilson's interval for as many independent trials as would spread this widely.

    That is never more than were made, or than `trials`. Until two drops have seen each outcome their spread
    says nothing of bursts, and then only the `fades`, the channel's independent states, count as trials.
    """
    value, half = _ratio_and_half_width(drops)
    if math.isnan(value):
        return value, value, value
    trials = min(trials, sum(whole for _, whole in drops))
    if mixed_drops(drops) < 2:
        trials = min(trials, fades)
    if half > 0:
        trials = min(trials, value * (1 - value) * (NORMAL_QUANTILE_95 / half) ** 2)
    return value, *wilson_interval(value * trials, trials)  # type: ignore[arg-type]


def mixed_drops(drops: Fractions) -> int:
    """Return in how many drops the rarer outcome of a rate was seen."""
    return min(sum(part > 0 for part, _ in drops), sum(part < whole for part, whole in drops))


def deviations(drops: Fractions, back: Callable = np.positive) -> list[float]:
    """Return how far each drop moves `back` of the ratio, by the jackknife; nothing if that is unknown.

    Their squares add up to the variance of the estimate.
    """
    table = np.array(drops, float).reshape(-1, 2)
    table[~np.isfinite(table[:, 0])] = 0
    if np.count_nonzero(table[:, 1]) < 2:
        return []
    parts, wholes = (table.sum(axis=0) - table).T
    without = np.asarray(back(parts / wholes), float)
    if not np.isfinite(without).all():
        return []
    return ((without.mean() - without) * math.sqrt(1 - 1 / len(table))).tolist()


def difference(
    first: Estimate, second: Estimate, ours: Sequence[float] = (), theirs: Sequence[float] = ()
) -> Estimate:
    """Return first - second. What their `deviations` have in common, drop by drop, cancels.

    Without deviations the two count as independent, and their own intervals are combined (Newcombe, 1998).
    """
    value = first[0] - second[0]
    if not (len(ours) and len(theirs)):
        below = math.hypot(first[0] - first[1], second[2] - second[0])
        return value, value - below, value + math.hypot(first[2] - first[0], second[0] - second[1])
    spread = math.hypot(*(a - b for a, b in itertools.zip_longest(ours, theirs, fillvalue=0.0)))
    half = float(stdtrit(min(len(ours), len(theirs)) - 1, 0.975) * spread)
    return value, value - half, value + half


def estimate_of(row: Mapping[str, Any], name: str) -> Estimate:
    """Undo `columns`."""
    value, low, high = np.array([row.get(name + suffix) for suffix in SUFFIXES], float).tolist()
    return value, low, high


def mapped(function: Callable, estimate: Estimate) -> Estimate:
    value, low, high = map(function, estimate)
    return (value, high, low) if low > high else (value, low, high)


def columns(estimates: dict[str, Estimate]) -> dict[str, float | None]:
    return {
        name + suffix: number(value)
        for name, estimate in estimates.items()
        for suffix, value in zip(SUFFIXES, estimate, strict=True)
    }


def _ratio_and_half_width(drops: Fractions) -> tuple[float, float]:
    parts, wholes = (
        np.array([drop for drop in drops if drop[1] > 0 and math.isfinite(drop[0])]).reshape(-1, 2).T
    )
    count = len(wholes)
    if not count:
        return math.nan, math.nan
    value = float(parts.sum() / wholes.sum())
    if count == 1:
        return value, math.nan
    deviation = math.sqrt(np.sum((parts - value * wholes) ** 2) * count / (count - 1)) / wholes.sum()
    return value, float(stdtrit(count - 1, 0.975) * deviation)
