"""95% intervals from independent drops. Slots of one drop share their fading, so they are not independent."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import stdtrit

from ota.results.statistics import NORMAL_QUANTILE_95, number, wilson_interval

SUFFIXES = "", "_low", "_high"
Estimate = tuple[float, float, float]
"""A value and the ends of its interval; NaN where unknown."""
Fractions = Sequence[tuple[float, float]]
"""Each drop's numerator and denominator."""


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
    if min(sum(part > 0 for part, _ in drops), sum(part < whole for part, whole in drops)) < 2:
        trials = min(trials, fades)
    if half > 0:
        trials = min(trials, value * (1 - value) * (NORMAL_QUANTILE_95 / half) ** 2)
    return value, *wilson_interval(value * trials, trials)  # type: ignore[arg-type]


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
