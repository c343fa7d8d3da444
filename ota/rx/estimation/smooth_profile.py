"""A PDP for pilots that are too few to tell paths apart: one smooth decay for all ports."""

import numpy as np

from ota.arrays import Index, Real
from ota.rx.estimation.path_grid import PathGrid, Wide

_NOISE_LEVELS = np.logspace(-7, 0, 36)
"""As shares of the pilots' power, or of the ceiling."""
_USUAL_NOISE = 0.01
_MOST_LOOKS = 8
"""Observations close in time see one channel, so no more than this many count against the priors."""
_LAGS = np.array([0, 0.5, 1, 2, 3, 5, 8, 12])
"""Where a decay is sampled, in units of its spread."""
_WIDEST_GAP = 8
"""Grid steps between those samples."""


def fit_smooth(grid: PathGrid, pilots: Wide, ceiling: float) -> tuple[Index, Real, float]:
    """Return the likeliest paths, their powers and the noise, for pilots[observation, pilot] of unit power.

    Where the pilots cannot tell, the channel is taken to be short and on time, and the noise to be near
    `ceiling`, which it never exceeds.
    """
    covariance = pilots.T @ pilots.conj() / len(pilots)
    looks = min(len(pilots), _MOST_LOOKS) * (1 if grid.pilots > grid.ports else 0.05)
    noises = _NOISE_LEVELS * min(ceiling, 0.97)
    noise_costs = 0.05 * np.log(noises / (ceiling if ceiling < 1 else _USUAL_NOISE)) ** 2
    firsts = np.arange(grid.ports) * grid.steps
    covers = grid.patterns(firsts + grid.origin)
    port_powers = (np.abs(covers.conj() @ pilots.T) ** 2).mean(axis=1) / grid.energies**2 + 1e-12
    port_powers *= grid.pilots / (port_powers @ grid.energies)

    fits = []
    for spread in np.geomspace(0.1, grid.steps / 8, 9):
        lags, shape = _decay(spread, grid.steps - grid.origin - 1)
        powers = np.outer(port_powers, shape).ravel()
        patterns = grid.patterns(np.add.outer(firsts + grid.origin, lags).ravel())
        levels, modes = np.linalg.eigh((patterns.T * powers) @ patterns.conj())
        stride = 1 + int(spread / 3)
        onsets = np.arange(grid.origin % stride, grid.steps - lags[-1], stride)
        moved = (grid.patterns(onsets) / covers[0])[:, :, None] * modes
        seen = np.vecdot(moved.mT, (covariance @ moved).mT).real
        expected = np.outer(levels.clip(0), 1 - noises) + noises
        costs = looks * (seen @ (1 / expected) + np.log(expected).sum(axis=0)) + noise_costs
        costs += 0.3 * np.log(spread) + np.log1p((onsets[:, None] + lags @ shape - grid.origin) ** 2)
        onset, level = np.unravel_index(costs.argmin(), costs.shape)
        paths = np.add.outer(firsts + onsets[onset], lags).ravel()
        fits.append((costs[onset, level], paths, powers * (1 - noises[level]), float(noises[level])))
    return min(fits, key=lambda fit: fit[0])[1:]


def _decay(spread: float, latest: int) -> tuple[Index, Real]:
    """Return lags in grid steps, and their shares of the power: like an exponential with a longer tail."""
    lags = np.rint(spread * _LAGS).clip(0, latest).astype(np.int64)
    lags = np.union1d(lags, [1, *range(0, lags[-1], _WIDEST_GAP)])
    shape = (1 + lags / (4 * spread)) ** -5.0 * np.gradient(lags)
    return lags, shape / shape.sum()
