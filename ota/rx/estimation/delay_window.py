"""The delays at which a CDM set's paths are looked for, in units of 1 / subcarrier spacing.

Delay 0 is the lock, which lies on the first path. A delay by the alias period turns one port's FD-OCC into
another's, so no window is longer than that: 3.6 normal cyclic prefixes (CP) for two ports of type 1, 1.8 for
four of eType1, and 1.2 for four of eType2.
"""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Real

_EARLIEST, _LATEST = -0.5, 1.25
"""The usual window, in CPs. A wider one would admit more noise, so it waits for a path that needs it."""
_LONGEST_PERIOD = 0.5
_LONGEST_CHANNEL = 1.1
"""In CPs. What the alias period has beyond this is shared between early and late paths."""
_EARLY_SHARE, _EARLY_SHARE_OF_UES = 0.4, 0.75
"""UEs may take turns, so the first path at the lock need not be the first of all."""
_SLACK = 0.18
"""In CPs: what eType2's period has to spare."""
_PARTIAL_ALIAS, _FULL_ALIAS = 0.09, 0.98
"""Shares of a delayed code's energy that lie in the undelayed codes."""


@dataclass(frozen=True)
class DelayWindow:
    """Paths lie within the limits, and within one alias period from `guard` before the first strong one."""

    limits: tuple[float, float]
    period: float
    guard: float
    slack: float
    """How far that path may lie before the lock; 0 where the period is so long that it does not matter."""

    def centred(self) -> "DelayWindow":
        return DelayWindow((-self.period / 2, self.period / 2), self.period, self.period / 2, 0.0)


def delay_windows(
    codes: Complex, repeat: int, cp: float, shaping: float, several_ues: bool, shared: bool
) -> tuple[DelayWindow, DelayWindow]:
    """Return the usual window, which is free even of partial aliases, and the widest that the DMRS resolves.

    codes[port, subcarrier] are the FD-OCCs, which repeat after `repeat` subcarriers. `shaping` is how far
    spectral shaping spreads each path either way. If the pilots are `shared` with ports that are not
    among the codes, those would pass for distant paths, so the window is never widened.
    """
    windows: list[DelayWindow] = []
    for alias in _PARTIAL_ALIAS, _FULL_ALIAS:
        period = _alias_period(codes, repeat, alias)
        reach = min(cp, period / (1 + _SLACK))
        share = _EARLY_SHARE_OF_UES if several_ues else _EARLY_SHARE
        guard = min(share * (period - _LONGEST_CHANNEL * reach), _LATEST * reach) + shaping
        limits = _EARLIEST * reach - shaping, _LATEST * reach + shaping
        if windows:
            limits = min(limits[0], -guard), max(limits[1], period - guard)
        slack = np.clip(period - reach - guard, 0, _SLACK * reach) if period < 2 * reach else 0.0
        windows.append(DelayWindow(limits, period, guard, float(slack)))
    return windows[0], windows[0 if shared else 1]


def least_isi(delays: Real, powers: Real, cp: float) -> float:
    """Return the ISI and ICI that paths cause in the best FFT window: 2 P d for each that is d outside."""
    middles = np.concatenate([delays - cp / 2, delays + cp / 2, [0]])
    return float((2 * (np.abs(delays - middles[:, None]) - cp / 2).clip(0) @ powers).min())


def _alias_period(codes: Complex, repeat: int, alias: float) -> float:
    units = codes / np.linalg.norm(codes, axis=1, keepdims=True)
    for delay in np.arange(1, repeat) / repeat:
        delayed = units * np.exp(-2j * np.pi * delay * np.arange(codes.shape[1]))
        if (np.abs(delayed @ units.conj().T) ** 2).sum(axis=1).max() > alias:
            return min(float(delay), _LONGEST_PERIOD)
    return _LONGEST_PERIOD
