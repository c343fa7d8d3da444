"""Keeping an LMMSE filter matched to the channel: the PDP is learnt again when the residual calls for it."""

from functools import cached_property

import numpy as np

from ota.arrays import Complex, Real
from ota.rx.estimation.cdm_sets import CdmSet
from ota.rx.estimation.delay_profile import CLEAR_PATH_SNR, STRONG_PATH, DelayProfile, learn_profile
from ota.rx.estimation.delay_window import least_isi
from ota.rx.estimation.lmmse import WienerFilter
from ota.rx.estimation.path_grid import PathGrid, Wide

_HISTORY = 128
"""Observations kept to learn from."""
_MIN_HISTORY_SHARE, _STALE_HISTORY_SHARE = 1 / 32, 0.25
"""How much of the history a batch replaces, while the filter fits and when it does not."""
_MAX_LEARNING_INTERVAL = 64
"""Batches between learnings while the filter fits."""
_FIRST_ROUNDS, _LATER_ROUNDS, _PROVISIONAL_ROUNDS = 24, 4, 8
_SAME_NOISE = 0.3, 3.0
"""A residual outside these multiples of the learnt noise means a new channel, so the history is dropped."""
_MIN_ISI_SHARE = 0.15
"""Of the nominal ISI: less falls on the pilots when they are boosted, or the symbol before is empty."""
_MIN_ALIASED_SHARE = 0.7
"""Of a foreign port's power. Not all: on type 2's uneven comb, a part of it seems to be on time."""
_ALIAS_DOUBT = 0.2
"""In CPs: how far from the lock a foreign port's first path may lie."""
_CHECKED_SLOTS = 8
_NEGLIGIBLE_RESIDUAL = 1e-5
"""Of the received power."""
_PRECISE_SNR = 2e4
"""Up to this, single precision gives the residual as a difference of energies to within 1%."""


class AdaptiveFilter:
    """The filter of one CDM set, with a sample of the pilots that it has seen."""

    def __init__(self, cdm_set: CdmSet) -> None:
        self._cdm_set = cdm_set
        self._usual_grid = PathGrid(cdm_set, cdm_set.window)
        self.filter: WienerFilter | None = None
        self.forget()

    @cached_property
    def _wide_grid(self) -> PathGrid:
        return PathGrid(self._cdm_set, self._cdm_set.wide_window)

    def forget(self) -> None:
        """Drop the history, and learn from the next pilots."""
        self._history = np.zeros((0, len(self._cdm_set.subcarriers)), np.complex64)
        self._random = np.random.default_rng(0)
        self._grid = self._usual_grid
        self.residual_ratio = 1.0
        """The residual over the noise in it, at the last learning."""
        self._batches = 0
        self._due = 0
        self._max_misfit = 1.0

    def fit(self, pilots: Complex) -> tuple[WienerFilter, Complex, Real]:
        """Filter pilots[slot, observation, pilot], after learning from them if the filter has gone stale.

        Return the filter, the weights [slot, observation, mode] and the residual energy [slot, observation].
        """
        rows = pilots.reshape(-1, pilots.shape[2])
        misfit = np.inf
        if self.filter is not None and len(self._history):
            weights, residuals = _apply(self.filter, pilots)
            misfit = self._misfit(self.filter, residuals)
            if misfit <= self._max_misfit and self._batches < self._due:
                self._remember(rows, max(1 / (self._batches + 1), _MIN_HISTORY_SHARE))
                return self.filter, weights, residuals
            noise = residuals.mean() / max(self.filter.residual_degrees, 0.5)
            if not _SAME_NOISE[0] < noise / self.filter.profile.noise < _SAME_NOISE[1]:
                self.forget()
        stale = misfit > self._max_misfit
        share = _STALE_HISTORY_SHARE if stale else _MIN_HISTORY_SHARE
        self._remember(rows, max(1 / (self._batches + 1), share))
        rounds = _FIRST_ROUNDS if self._batches == 1 else _LATER_ROUNDS
        self.filter = self._learn(self._history, rounds, self._noise_ceiling(pilots))
        self._due = self._batches + min(
            self._batches * (1 if self._batches < 4 else 3), _MAX_LEARNING_INTERVAL
        )
        before = residuals.sum() if np.isfinite(misfit) else np.inf
        weights, residuals = _apply(self.filter, pilots)
        self.residual_ratio = self._residual_ratio(pilots, weights, self.filter)
        if stale and self._batches > 1:
            # Noise that comes and goes looks like a misfit too, and learning does nothing for it.
            helped = (
                before - residuals.sum() > 0.1 * self.filter.degrees_of_freedom / pilots.shape[2] * before
            )
            self._max_misfit = max(self._max_misfit / 1.2, 1.0) if helped else self._max_misfit * 1.5
        return self.filter, weights, residuals

    def provisional(self, pilots: Complex) -> WienerFilter:
        """Return the filter, learnt from pilots[..., pilot] alone if nothing is known yet."""
        if self.filter is None or not len(self._history):
            self.filter = self._learn(
                pilots.reshape(-1, pilots.shape[-1])[:_HISTORY], _PROVISIONAL_ROUNDS, np.inf
            )
        return self.filter

    def _learn(self, snapshots: Complex, rounds: int, ceiling: float) -> WienerFilter:
        cdm_set = self._cdm_set
        start = self.filter.profile if self.filter and self._batches > 1 else None
        profile = learn_profile(self._grid, snapshots, start, rounds, ceiling)
        if profile.is_cut_off and self._grid is self._usual_grid and cdm_set.wide_window != cdm_set.window:
            wide = learn_profile(self._wide_grid, snapshots, None, _FIRST_ROUNDS, ceiling)
            if not _shows_a_foreign_port(wide, cdm_set):
                self._grid, profile = self._wide_grid, wide
        return WienerFilter(profile, cdm_set.subcarriers, cdm_set.covers, cdm_set.width)

    def _in_time(self, pilots: Complex) -> Wide:
        """Return [run, DMRS, pilot]: each slot's positions, or with one position, the slots."""
        positions = len(self._cdm_set.positions)
        by_antenna = pilots.reshape(len(pilots), -1, positions, len(self._cdm_set.starts) * pilots.shape[2])
        by_time = by_antenna.swapaxes(1, 2).reshape(len(pilots), positions, -1).astype(np.complex128)
        return by_time.swapaxes(0, 1) if positions == 1 else by_time

    def _residual_ratio(self, pilots: Complex, weights: Complex, wiener: WienerFilter) -> float:
        """Return E / (E - C), for a residual of energy E and correlation C between successive DMRS.

        Noise does not repeat from one DMRS to the next. A part of the channel that the filter misses does.
        """
        pilots, weights = pilots[:_CHECKED_SLOTS], weights[:_CHECKED_SLOTS]
        received, left = self._in_time(pilots), self._in_time(pilots - weights @ wiener.to_pilots)
        if left.shape[1] == 1:
            return 1.0
        turns = np.exp(-1j * np.angle(np.vecdot(received[:, 1:], received[:, :-1])))
        energy = np.mean(np.abs(left) ** 2) + _NEGLIGIBLE_RESIDUAL * np.mean(np.abs(received) ** 2) + 1e-300
        repeated = np.mean(np.vecdot(left[:, 1:], left[:, :-1]) * turns).real / left.shape[2] / energy
        degrees = left[:, 1:].size * max(wiener.residual_degrees, 0.5) / pilots.shape[2]
        return float(1 / np.clip(1 - repeated * (repeated > 3 / np.sqrt(degrees)), 1e-6, 1))

    def _noise_ceiling(self, pilots: Complex) -> float:
        """Return an upper bound on the noise variance: (‖a‖² + ‖b‖²) / 2 - |aᴴb| for successive DMRS."""
        by_time = self._in_time(pilots)
        if by_time.shape[1] == 1:
            return np.inf
        energies = np.vecdot(by_time, by_time).real
        changes = (energies[:, 1:] + energies[:, :-1]) / 2 - np.abs(
            np.vecdot(by_time[:, 1:], by_time[:, :-1])
        )
        return float(changes.mean() / by_time.shape[2] * (1 + 1 / np.sqrt(changes.size * by_time.shape[2])))

    def _misfit(self, wiener: WienerFilter, residuals: Real) -> float:
        """Return the residual's distance from the learnt noise, scaled so that 1 calls for a learning."""
        degrees = max(wiener.residual_degrees, 0.5)
        excess = residuals.mean(axis=1) / (degrees * wiener.profile.noise) - 1
        deviation = 1 / np.sqrt(degrees * residuals.shape[1])
        # An excess of this much equals the filter's own error.
        own_error = max(wiener.degrees_of_freedom, 1) / degrees
        overall = excess.mean() / max(0.3 * own_error, 4 * deviation / np.sqrt(len(excess)))
        worst = excess.max() / max(own_error, 6 * deviation)
        return float(max(overall, worst, -excess.mean() / (0.4 + 3 * deviation)))

    def _remember(self, rows: Complex, share: float) -> None:
        """Let `rows` make up about `share` of the history."""
        self._batches += 1
        free = _HISTORY - len(self._history)
        count = min(len(rows), max(free, int(np.ceil(share * _HISTORY))))
        chosen = rows[self._random.permutation(len(rows))[:count]]
        if free < count:
            self._history[self._random.permutation(len(self._history))[: count - free]] = chosen[free:]
        if free:
            self._history = np.concatenate([self._history, chosen[:free]])


def _shows_a_foreign_port(profile: DelayProfile, cdm_set: CdmSet) -> bool:
    """Say whether the distant paths are those of a port that is not in the grant.

    Such a port brings no ISI. Where it stands in for one of ours, most of that one seems late or early, by
    just a delay that turns one FD-OCC into another.
    """
    for port in np.unique(profile.ports):
        own = profile.ports == port
        turns, powers = profile.delays[own] * cdm_set.span, profile.powers[own]
        distant = powers * (np.abs(turns) > 0.5)
        is_clear = distant.sum() * len(cdm_set.subcarriers) > CLEAR_PATH_SNR * profile.noise
        if is_clear and distant.sum() > _MIN_ALIASED_SHARE * powers.sum():
            first = turns[distant >= STRONG_PATH * distant.max()].min()
            if abs(first - round(first)) < _ALIAS_DOUBT * cdm_set.cp * cdm_set.span:
                return True
    return profile.noise <= _MIN_ISI_SHARE * least_isi(profile.delays, profile.powers, cdm_set.cp)


def _apply(wiener: WienerFilter, pilots: Complex) -> tuple[Complex, Real]:
    rows = pilots.reshape(-1, pilots.shape[2])
    weights = rows @ wiener.analysis
    energies = _dot(rows, rows)
    if energies.max() < _PRECISE_SNR * rows.shape[1] * wiener.profile.noise:
        residuals = np.maximum(energies - _dot(weights @ wiener.explained, weights), 0)
    else:
        errors = weights @ wiener.to_pilots - rows
        residuals = _dot(errors, errors)
    return weights.reshape(*pilots.shape[:2], -1), residuals.reshape(pilots.shape[:2])


def _dot(first: Complex, second: Complex) -> Real:
    """Return the real part of each row's inner product."""
    return np.asarray(np.vecdot(first.view(np.float32), second.view(np.float32)))
