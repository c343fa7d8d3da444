"""Learning each port's delay profile from pilots that several ports share.

The channel of a port is modelled as independent paths on a fine grid of delays. Their powers and the noise
are those of greatest marginal likelihood: sparse Bayesian learning, with MacKay's update for the paths in
use and Tipping and Faul's test for a new one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from ota.arrays import Complex, Index, Real

_STEPS_PER_CELL = 16
"""Grid points in 1 / bandwidth. A path between two of them costs the filter one dimension more."""
_COARSE_STRIDE = _STEPS_PER_CELL // 2
NOISE_FLOOR = 1e-8
"""Of the received power; below it single precision is the noise."""

Wide = NDArray[np.complex128]
_cholesky, _invert = get_lapack_funcs(("potrf", "trtri"), dtype=np.complex128)


@dataclass(frozen=True)
class DelayProfile:
    """The paths of all ports that share some pilots."""

    ports: Index
    """Which port each path belongs to."""
    steps: Index
    """Each path's place on the grid."""
    delays: Real
    """In units of 1 / subcarrier spacing."""
    powers: Real
    noise: float


class ProfileLearner:
    """Fits pilots z[m] = sum over ports of covers[port, m] * h_port(subcarriers[m]) + noise."""

    def __init__(
        self, subcarriers: Index, covers: Complex, width: int, earliest: float, latest: float
    ) -> None:
        """`width` is the subcarriers spanned; the delays allowed are in units of 1 / subcarrier spacing."""
        self._subcarriers, self._covers = subcarriers, covers.astype(np.complex128)
        self._period = _STEPS_PER_CELL * max(width, 48)
        self._first_step = int(np.floor(earliest * self._period))
        self._steps = int(np.ceil(latest * self._period)) - self._first_step + 1
        self._turns = np.exp(2j * np.pi * np.arange(self._period) / self._period)
        spread = np.zeros((len(covers), len(covers), self._period), np.complex128)
        spread[:, :, subcarriers] = self._covers.conj()[:, None] * self._covers
        lags = np.arange(1 - self._steps, self._steps)
        self._overlaps = scipy.fft.ifft(spread, norm="forward")[:, :, lags].ravel()
        # Where a path of one port looks like a path of another, the one nearer to the first arrival wins.
        delays = (self._first_step + np.arange(self._steps)) / self._period
        self._preference = np.tile(1 - 0.1 * np.maximum(delays / latest, 2 * delays / earliest), len(covers))

    def learn(self, snapshots: Complex, start: DelayProfile | None, rounds: int) -> DelayProfile:
        """Return the profile of snapshots[observation, pilot], improving on `start` for up to `rounds`."""
        pilots = snapshots.astype(np.complex128)
        power = max(float(np.vdot(pilots, pilots).real) / pilots.size, 1e-60)
        fit = _Fit(self, pilots / np.sqrt(power))
        if start is not None:
            fit.resume(start.ports * self._steps + start.steps, start.powers / power, start.noise / power)
        for _ in range(rounds):
            if not fit.add_paths():
                break
            fit.settle(3)
        fit.settle(4)
        ports, steps = np.divmod(fit.paths, self._steps)
        delays = (steps + self._first_step) / self._period
        return DelayProfile(ports, steps, delays, fit.powers * power, fit.noise * power)

    def overlaps(self, rows: Index, columns: Index) -> Wide:
        """Return the inner products of the pilot patterns of two sets of paths."""
        row_ports, row_steps = np.divmod(rows, self._steps)
        column_ports, column_steps = np.divmod(columns, self._steps)
        lags = 2 * self._steps - 1
        left = row_ports * len(self._covers) * lags + row_steps + self._steps - 1
        return self._overlaps.take(left[:, None] + (column_ports * lags - column_steps))

    def correlate(self, paths: Index, pilots: Wide) -> Wide:
        """Return each path's correlation with pilots[observation, pilot], as [path, observation]."""
        ports, steps = np.divmod(paths, self._steps)
        turns = self._turns.take(np.outer(steps + self._first_step, self._subcarriers) % self._period)
        return (turns * self._covers[ports].conj()) @ pilots.T

    def candidates(self, paths: Index) -> Index:
        """Return a coarse grid of paths for every port, and the fine neighbours of `paths`."""
        wanted = np.zeros((len(self._covers), self._steps), bool)
        wanted[:, -self._first_step % _COARSE_STRIDE :: _COARSE_STRIDE] = True
        ports, steps = np.divmod(paths, self._steps)
        wanted[ports[:, None], np.clip(steps[:, None] + [-4, -2, -1, 1, 2, 4], 0, self._steps - 1)] = True
        wanted[ports, steps] = False
        return np.flatnonzero(wanted)

    def pick(self, candidates: Index, gains: Real, most: int) -> list[int]:
        """Return the positions of up to `most` good candidates for each port, more than a cell apart."""
        gains = gains * self._preference[candidates]
        ports, steps = np.divmod(candidates, self._steps)
        chosen: list[int] = []
        least = 0.1 * gains.max(initial=0)
        while len(chosen) < most * len(self._covers):
            best = int(np.argmax(gains))
            if gains[best] <= least:
                break
            chosen.append(best)
            alike = np.abs(self.overlaps(candidates, candidates[best : best + 1])[:, 0])
            near = (ports == ports[best]) & (np.abs(steps - steps[best]) <= 1.5 * _STEPS_PER_CELL)
            gains[near | (alike > 0.5 * alike[best])] = 0
        return chosen

    @property
    def size(self) -> int:
        return len(self._covers) * self._steps


class _Fit:
    """The state of one learning, on pilots scaled to unit power."""

    def __init__(self, learner: ProfileLearner, pilots: Wide) -> None:
        self._learner, self._pilots = learner, pilots
        self._observations, self._length = pilots.shape
        self._correlations = np.empty((learner.size, self._observations), np.complex128)
        self._known = np.zeros(learner.size, bool)
        self.paths: Index = np.zeros(0, np.int64)
        self.powers: Real = np.zeros(0)
        self.noise = 1.0

    def resume(self, paths: Index, powers: Real, noise: float) -> None:
        self.paths, self.powers, self.noise = paths, powers, max(noise, NOISE_FLOOR)
        self.settle(1)

    def _correlate(self, paths: Index) -> Wide:
        new = paths[~self._known[paths]]
        if len(new):
            self._correlations[new] = self._learner.correlate(new, self._pilots)
            self._known[new] = True
        return self._correlations[paths]

    def _whitener(self, gram: Wide) -> tuple[Wide, Real]:
        """Return W, such that the paths' posterior covariance is noise * W'W, and each one's share of the fit."""
        scale = np.sqrt(self.powers / self.noise)
        system = gram * np.outer(scale, scale)
        system.flat[:: len(scale) + 1] += 1
        inverse = _invert(_cholesky(system, lower=True)[0], lower=True)[0]
        return inverse * scale, 1 - (inverse.real**2 + inverse.imag**2).sum(axis=0)

    def settle(self, iterations: int) -> None:
        """Move the powers and the noise towards their optimum, dropping paths that explain nothing."""
        for _ in range(iterations):
            if not len(self.paths):
                self.noise = 1.0
                return
            whitener, shares = self._whitener(self._learner.overlaps(self.paths, self.paths))
            whitened = whitener @ self._correlate(self.paths)
            gains = whitener.conj().T @ whitened
            energies = (gains.real**2 + gains.imag**2).mean(axis=1)
            explained = np.vdot(whitened, whitened).real / self._observations
            residual = self._length - explained - self.noise * (energies / self.powers).sum()
            self.noise = max(residual / max(self._length - shares.sum(), 0.5), NOISE_FLOOR)
            powers = energies / np.maximum(shares, 1e-12)
            kept = (shares > 0.03) | ((powers > self.powers) & (shares > 1e-6))
            self.paths, self.powers = self.paths[kept], powers[kept]

    def add_paths(self) -> bool:
        """Add the paths that raise the likelihood by more than chance would; say whether there were any."""
        candidates = self._learner.candidates(self.paths)
        if not len(candidates):
            return False
        unexplained = self._correlate(candidates)
        novelty = np.full(len(candidates), self._learner.overlaps(candidates[:1], candidates[:1]).real[0, 0])
        if len(self.paths):
            whitener, _ = self._whitener(self._learner.overlaps(self.paths, self.paths))
            shared = self._learner.overlaps(candidates, self.paths) @ whitener.conj().T
            unexplained -= shared @ (whitener @ self._correlate(self.paths))
            novelty = np.maximum(novelty - (shared.real**2 + shared.imag**2).sum(axis=1), 1e-10 * novelty)
        ratios = (unexplained.real**2 + unexplained.imag**2).mean(axis=1) / (novelty * self.noise)
        ratios = np.maximum(ratios, 1)
        gains = self._observations * (ratios - 1 - np.log(ratios))
        chosen = self._learner.pick(candidates, np.where(gains > 3, gains, 0), most=8)
        self.paths = np.concatenate([self.paths, candidates[chosen]])
        self.powers = np.concatenate([self.powers, (ratios[chosen] - 1) * self.noise / novelty[chosen]])
        return bool(chosen)
