"""Keeping a Wiener filter matched to the channel, and learning it again only when that pays."""

import numpy as np

from ota.arrays import Complex, Real
from ota.rx.estimation.cdm_sets import CdmSet
from ota.rx.estimation.delay_profile import learn_profile
from ota.rx.estimation.lmmse import WienerFilter
from ota.rx.estimation.path_grid import PathGrid

_HISTORY = 128
"""Observations kept to learn from."""
_LONGEST_REST = 64
"""Batches between learnings while the filter fits."""
_PRECISE_SNR = 2e4
"""Up to this, single precision gives the energy left over as a difference to within 1%."""


class AdaptiveFilter:
    """The filter of one bundle, with a sample of the pilots that it has seen."""

    def __init__(self, bundle: CdmSet) -> None:
        self._bundle = bundle
        self._grid = PathGrid(bundle)
        self.filter: WienerFilter | None = None
        self.forget()

    def forget(self) -> None:
        """Drop the history, and learn from the next pilots."""
        self._history = np.zeros((0, len(self._bundle.subcarriers)), np.complex64)
        self._choice = np.random.default_rng(0)
        self._batches = 0
        self._due = 0
        self._patience = 1.0

    def fit(self, pilots: Complex) -> tuple[WienerFilter, Complex, Real]:
        """Filter pilots[slot, observation, pilot], after learning from them if the filter has gone stale.

        Return the filter, the weights [slot, observation, mode] and the energy left over [slot, observation].
        """
        rows = pilots.reshape(-1, pilots.shape[2])
        misfit = np.inf
        if self.filter is not None and len(self._history):
            weights, residuals = _apply(self.filter, pilots)
            misfit = self._misfit(self.filter, residuals)
            if misfit <= self._patience and self._batches < self._due:
                self._remember(rows, 1 / min(self._batches + 1, 32))
                return self.filter, weights, residuals
            if (
                not 0.3
                < residuals.mean() / max(self.filter.residual_degrees, 0.5) / self.filter.profile.noise
                < 3
            ):
                self.forget()
        stale = misfit > self._patience
        self._remember(rows, max(1 / (self._batches + 1), 0.25 if stale else 1 / 32))
        self.filter = self._learn(self._history, 24 if self._batches == 1 else 4, self._noise_ceiling(pilots))
        self._due = self._batches + min(self._batches * (1 if self._batches < 4 else 3), _LONGEST_REST)
        before = residuals.sum() if np.isfinite(misfit) else np.inf
        weights, residuals = _apply(self.filter, pilots)
        if stale and self._batches > 1:
            # Noise that comes and goes looks like a misfit too, and learning does nothing for it.
            helped = (
                before - residuals.sum() > 0.1 * self.filter.degrees_of_freedom / pilots.shape[2] * before
            )
            self._patience = max(self._patience / 1.2, 1.0) if helped else self._patience * 1.5
        return self.filter, weights, residuals

    def provisional(self, pilots: Complex) -> WienerFilter:
        """Return the filter, learnt from pilots[..., pilot] alone if nothing is known yet."""
        if self.filter is None or not len(self._history):
            self.filter = self._learn(pilots.reshape(-1, pilots.shape[-1])[:_HISTORY], 8, np.inf)
        return self.filter

    def _learn(self, snapshots: Complex, rounds: int, ceiling: float) -> WienerFilter:
        bundle = self._bundle
        start = self.filter.profile if self.filter and self._batches > 1 else None
        profile = learn_profile(self._grid, snapshots, start, rounds, ceiling)
        return WienerFilter(profile, bundle.subcarriers, bundle.covers, bundle.width)

    def _noise_ceiling(self, pilots: Complex) -> float:
        """Return the most that the noise can be, from how little the pilots change from DMRS to DMRS."""
        positions = len(self._bundle.positions)
        by_antenna = pilots.reshape(len(pilots), -1, positions, len(self._bundle.starts) * pilots.shape[2])
        by_time = by_antenna.swapaxes(1, 2).reshape(len(pilots), positions, -1).astype(np.complex128)
        if positions == 1:
            by_time = by_time.swapaxes(0, 1)
        if by_time.shape[1] == 1:
            return np.inf
        energies = np.vecdot(by_time, by_time).real
        changes = (energies[:, 1:] + energies[:, :-1]) / 2 - np.abs(
            np.vecdot(by_time[:, 1:], by_time[:, :-1])
        )
        return float(changes.mean() / by_time.shape[2] * (1 + 1 / np.sqrt(changes.size * by_time.shape[2])))

    def _misfit(self, wiener: WienerFilter, residuals: Real) -> float:
        """Return how far the energy left over is from the noise, 1 being as far as is worth a learning."""
        degrees = max(wiener.residual_degrees, 0.5)
        excess = residuals.mean(axis=1) / (degrees * wiener.profile.noise) - 1
        scatter = 1 / np.sqrt(degrees * residuals.shape[1])
        # An excess of this much equals the filter's own error.
        own_error = max(wiener.degrees_of_freedom, 1) / degrees
        overall = excess.mean() / max(0.3 * own_error, 4 * scatter / np.sqrt(len(excess)))
        worst = excess.max() / max(own_error, 6 * scatter)
        return float(max(overall, worst, -excess.mean() / (0.4 + 3 * scatter)))

    def _remember(self, rows: Complex, share: float) -> None:
        """Let `rows` make up about `share` of the history."""
        self._batches += 1
        room = _HISTORY - len(self._history)
        count = min(len(rows), max(room, int(np.ceil(share * _HISTORY))))
        chosen = rows[self._choice.permutation(len(rows))[:count]]
        if room < count:
            self._history[self._choice.permutation(len(self._history))[: count - room]] = chosen[room:]
        if room:
            self._history = np.concatenate([self._history, chosen[:room]])


def _apply(wiener: WienerFilter, pilots: Complex) -> tuple[Complex, Real]:
    rows = pilots.reshape(-1, pilots.shape[2])
    weights = rows @ wiener.analysis
    energies = _dot(rows, rows)
    if energies.max() < _PRECISE_SNR * rows.shape[1] * wiener.profile.noise:
        left = np.maximum(energies - _dot(weights @ wiener.explained, weights), 0)
    else:
        errors = weights @ wiener.to_pilots - rows
        left = _dot(errors, errors)
    return weights.reshape(*pilots.shape[:2], -1), left.reshape(pilots.shape[:2])


def _dot(first: Complex, second: Complex) -> Real:
    """Return the real part of each row's inner product."""
    return np.asarray(np.vecdot(first.view(np.float32), second.view(np.float32)))
