"""Learning each port's power delay profile (PDP) from pilots that several ports share.

The channel of a port is modelled as independent paths on a fine grid of delays. Their powers and the noise
are those of greatest marginal likelihood: sparse Bayesian learning, with MacKay's update for the paths in
use and Tipping and Faul's test for a new one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from ota.arrays import Complex, Index, Real
from ota.rx.estimation.path_grid import PathGrid, Wide
from ota.rx.estimation.smooth_profile import fit_smooth

NOISE_FLOOR = 1e-8
"""Of the received power; below it single precision is the noise."""
_MIN_LIKELIHOOD_GAIN = 3.0
"""In nats, for a new path."""
_MIN_DETERMINED = 0.03
"""A path whose gamma, the share of its variance that the pilots reveal, is lower and not rising is pruned."""
STRONG_PATH = 0.15
"""Of the strongest path's power."""
CLEAR_PATH_SNR = 20.0
"""Over all pilots of one observation: a path that noise could not have made."""
_CHECKED_OBSERVATIONS = 16
_FEW_PILOTS = 24
"""Up to here a search from nothing takes much of the channel for noise, so it starts from a smooth decay."""

_cholesky, _invert = get_lapack_funcs(("potrf", "trtri"), dtype=np.complex128)


@dataclass(frozen=True)
class DelayProfile:
    """The paths of all ports that share some pilots."""

    paths: Index
    """Their numbers on the grid."""
    ports: Index
    delays: Real
    """In units of 1 / subcarrier spacing."""
    powers: Real
    noise: float
    is_cut_off: bool = False
    """The channel goes on beyond the grid."""

    @property
    def first_path(self) -> float:
        """The delay of the first strong path."""
        return (
            float(self.delays[self.powers >= STRONG_PATH * self.powers.max()].min()) if len(self.paths) else 0
        )


def learn_profile(
    grid: PathGrid, snapshots: Complex, start: DelayProfile | None, rounds: int, ceiling: float
) -> DelayProfile:
    """Return the profile of snapshots[observation, pilot], improving on `start` for up to `rounds`.

    `ceiling` is the most that the noise can be, or infinite.
    """
    power = max(float(np.mean(np.abs(snapshots.astype(np.complex128)) ** 2)), 1e-60)
    pilots = snapshots.astype(np.complex128) / np.sqrt(power)
    paths: Index = np.zeros(0, np.int64)
    powers: Real = np.zeros(0)
    noise, is_cut_off = 1.0, False
    if grid.pilots <= _FEW_PILOTS:
        paths, powers, noise = fit_smooth(grid, pilots, max(ceiling / power, NOISE_FLOOR))
    elif start is not None:
        paths, powers, noise = start.paths, start.powers / power, start.noise / power
    if grid.pilots > min(2 * grid.ports, _FEW_PILOTS):
        fit = _Fit(grid, pilots, paths, powers, noise, start.first_path if start else 0)
        fit.update(1)
        for _ in range(rounds):
            if not fit.add_paths():
                break
            fit.update(3)
        fit.update(4)
        paths, powers, noise, is_cut_off = fit.paths, fit.powers, fit.noise, fit.is_cut_off()
    return DelayProfile(
        paths, paths // grid.steps, grid.delays(paths), powers * power, noise * power, is_cut_off
    )


class _Fit:
    """The state of one learning, on pilots scaled to unit power."""

    def __init__(
        self, grid: PathGrid, pilots: Wide, paths: Index, powers: Real, noise: float, first_path: float
    ) -> None:
        self._grid, self._conjugates = grid, pilots.conj().T
        self._observations, self._length = pilots.shape
        self._correlations = np.empty((grid.ports * grid.steps, self._observations), np.complex128)
        self._known = np.zeros(grid.ports * grid.steps, bool)
        self._allowed = grid.allowed_steps(self._correlate, first_path)
        kept = self._allowed[paths % self._grid.steps]
        self.paths, self.powers, self.noise = paths[kept], powers[kept], max(noise, NOISE_FLOOR)

    def _correlate(self, paths: Index) -> Wide:
        new = paths[~self._known[paths]]
        if len(new):
            self._correlations[new] = (self._grid.patterns(new) @ self._conjugates).conj()
            self._known[new] = True
        return self._correlations[paths]

    def _whitener(self, gram: Wide) -> tuple[Wide, Real]:
        """Return W, where the paths' posterior covariance is noise * WᴴW, and each path's gamma."""
        scale = np.sqrt(self.powers / self.noise)
        system = gram * np.outer(scale, scale)
        system.flat[:: len(scale) + 1] += 1
        inverse = _invert(_cholesky(system, lower=True)[0], lower=True)[0]
        return inverse * scale, 1 - (inverse.real**2 + inverse.imag**2).sum(axis=0)

    def update(self, iterations: int) -> None:
        """Apply MacKay's update, power = mean |gain|² / gamma, and prune the paths that explain nothing."""
        for _ in range(iterations):
            if not len(self.paths):
                self.noise = 1.0
                return
            whitener, gammas = self._whitener(self._grid.overlaps(self.paths, self.paths))
            whitened = whitener @ self._correlate(self.paths)
            gains = whitener.conj().T @ whitened
            energies = (gains.real**2 + gains.imag**2).mean(axis=1)
            explained = np.vdot(whitened, whitened).real / self._observations
            residual = self._length - explained - self.noise * (energies / self.powers).sum()
            # Paths that fill every dimension say nothing of the noise, which then stays as it was.
            spare = self._length - gammas.sum()
            self.noise = max((residual + max(1 - spare, 0) * self.noise) / max(spare, 1), NOISE_FLOOR)
            powers = energies / np.maximum(gammas, 1e-12)
            kept = (gammas > _MIN_DETERMINED) | ((powers > self.powers) & (gammas > 1e-6))
            self.paths, self.powers = self.paths[kept], powers[kept]

    def is_cut_off(self) -> bool:
        """Say whether a path lies outside the grid: it shows in the residual, or as paths at the edge.

        It must show in most observations, since a burst in a few looks like paths everywhere.
        """
        grid, residuals = self._grid, self._conjugates.T[:_CHECKED_OBSERVATIONS].conj()
        if len(self.paths):
            whitener, _ = self._whitener(grid.overlaps(self.paths, self.paths))
            gains = whitener.conj().T @ (whitener @ self._correlate(self.paths)[:, : len(residuals)])
            at_edge = np.abs(gains[grid.is_at_edge(self.paths)]) ** 2 * self._length
            if self._length > _FEW_PILOTS and np.median(at_edge.sum(axis=0)) > CLEAR_PATH_SNR * self.noise:
                return True
            residuals = residuals - gains.T @ grid.patterns(self.paths)
        return grid.misses_a_path(residuals, self._allowed)

    def add_paths(self) -> bool:
        """Add the paths that raise the likelihood by more than chance would; say whether there were any."""
        candidates = self._grid.candidates(self.paths, self._allowed)
        if not len(candidates):
            return False
        quality = self._correlate(candidates)
        sparsity = self._grid.energies[candidates // self._grid.steps]
        if len(self.paths):
            whitener, _ = self._whitener(self._grid.overlaps(self.paths, self.paths))
            shared = self._grid.overlaps(candidates, self.paths) @ whitener.conj().T
            quality -= shared @ (whitener @ self._correlate(self.paths))
            sparsity = np.maximum(sparsity - (shared.real**2 + shared.imag**2).sum(axis=1), 1e-10 * sparsity)
        ratios = (quality.real**2 + quality.imag**2).mean(axis=1) / (sparsity * self.noise)
        ratios = np.maximum(ratios, 1)
        gains = self._observations * (ratios - 1 - np.log(ratios))
        chosen = self._grid.pick(candidates, np.where(gains > _MIN_LIKELIHOOD_GAIN, gains, 0), most=8)
        self.paths = np.concatenate([self.paths, candidates[chosen]])
        self.powers = np.concatenate([self.powers, (ratios[chosen] - 1) * self.noise / sparsity[chosen]])
        return bool(chosen)
