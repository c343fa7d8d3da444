"""The delays that a CDM set's paths may have, and the pattern that each leaves on the pilots.

Pilots are z[m] = sum over ports of covers[port, m] * h_port(subcarriers[m]) + noise. A path is numbered
port * steps + step. Delays are in units of 1 / subcarrier spacing.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ota.arrays import Index, Mask, Real
from ota.rx.estimation.cdm_sets import CdmSet
from ota.rx.estimation.delay_window import DelayWindow

Wide = NDArray[np.complex128]

_STEPS_PER_CELL = 16
"""Grid points in 1 / bandwidth. A path between two of them costs the filter one dimension more."""
_COARSE_STRIDE = _STEPS_PER_CELL // 2
_PATH_CONTRAST, _CHANCE_CONTRAST = 5.0, 10.0
"""A periodogram of n observations shows a path where it is the first + the second / n times its mean."""


class PathGrid:
    def __init__(self, cdm_set: CdmSet, window: DelayWindow) -> None:
        self._subcarriers, self._covers = cdm_set.subcarriers, cdm_set.covers.astype(np.complex128)
        self.ports, self.pilots = self._covers.shape
        self.energies: Real = (np.abs(self._covers) ** 2).sum(axis=1)
        self._period = _STEPS_PER_CELL * max(cdm_set.width, 48)
        earliest, latest = window.limits
        self._first_step = int(np.floor(earliest * self._period))
        self.steps = int(np.ceil(latest * self._period)) - self._first_step + 1
        self.origin = -self._first_step
        """The step of no delay."""
        turn = -2j * np.pi * self._subcarriers / self._period
        self._coarse = np.exp(np.outer(np.arange(0, self.steps, _STEPS_PER_CELL) - self.origin, turn))
        self._fine = self._covers[:, None] * np.exp(np.outer(np.arange(_STEPS_PER_CELL), turn))
        spread = np.zeros((self.ports, self.ports, self._period), np.complex128)
        spread[:, :, self._subcarriers] = self._covers.conj()[:, None] * self._covers
        overlaps = scipy.fft.ifft(spread, norm="forward")
        self._overlaps = overlaps[:, :, np.arange(1 - self.steps, self.steps)].ravel()
        self._alias, self._guard, self._slack = (
            round(each * self._period) for each in (window.period, window.guard, window.slack)
        )
        wide = cdm_set.wide_window
        widest = -wide.guard, wide.period - wide.guard
        self._beyond = np.arange(*(round(each * self._period / _COARSE_STRIDE) for each in widest))

    def delays(self, paths: Index) -> Real:
        return np.asarray((paths % self.steps + self._first_step) / self._period)

    def overlaps(self, rows: Index, columns: Index) -> Wide:
        """Return the inner products of the pilot patterns of two sets of paths."""
        row_ports, row_steps = np.divmod(rows, self.steps)
        column_ports, column_steps = np.divmod(columns, self.steps)
        lags = 2 * self.steps - 1
        left = row_ports * self.ports * lags + row_steps + self.steps - 1
        return self._overlaps.take(left[:, None] + (column_ports * lags - column_steps))

    def patterns(self, paths: Index) -> Wide:
        """Return what each path leaves on the pilots, [path, pilot]."""
        ports, steps = np.divmod(paths, self.steps)
        coarse, fine = np.divmod(steps, _STEPS_PER_CELL)
        patterns = self._coarse[coarse]
        patterns *= self._fine[ports, fine]
        return patterns

    def allowed_steps(self, correlate: Callable[[Index], Wide], first_path: float) -> Mask:
        """Return the delays that paths may take, given their correlations with the pilots.

        They span one alias period. Where that is hardly more than the CP, it begins near `first_path`, at
        the place that makes the PDP most front-loaded, like real ones.
        """
        steps, cut, stride = np.arange(self.steps), self.origin, _COARSE_STRIDE // 2
        if self._slack:
            folded = steps[self.origin % stride : self._alias : stride]
            powers = np.abs(correlate(np.add.outer(np.arange(self.ports) * self.steps, folded).ravel())) ** 2
            profile = powers.reshape(self.ports, len(folded), -1).sum(axis=(0, 2))
            profile = (profile - np.median(profile)).clip(0)
            lead = max(self._slack - stride, 0) + max(-round(first_path * self._period), 0)
            cuts = self.origin - np.arange(0, min(lead, self.origin) + 1, stride)
            cut = cuts[np.argmin((folded - cuts[:, None]) % self._alias @ profile)]
        first = max(cut - self._guard, 0)
        return np.asarray((steps >= first) & (steps < first + self._alias - stride))

    def misses_a_path(self, residuals: Wide, allowed: Mask) -> bool:
        """Say whether the periodogram of residuals[observation, pilot] peaks at a delay not allowed."""
        steps = self._beyond * _COARSE_STRIDE + self.origin
        spread = np.zeros((self.ports, len(residuals), self._period // _COARSE_STRIDE), np.complex64)
        spread[:, :, self._subcarriers] = self._covers.conj()[:, None] * residuals
        spectra = scipy.fft.ifft(spread, norm="forward", overwrite_x=True)[:, :, self._beyond]
        powers = np.abs(spectra) ** 2 / self.energies[:, None, None]
        powers /= np.mean(np.abs(residuals) ** 2, axis=1, keepdims=True) + 1e-300
        contrast = _PATH_CONTRAST + _CHANCE_CONTRAST / len(residuals)
        outside = ~np.isin(steps, np.flatnonzero(allowed))
        return bool(powers.mean(axis=1)[:, outside].max(initial=0) > contrast)

    def is_at_edge(self, paths: Index) -> Mask:
        steps = paths % self.steps
        return (steps < _COARSE_STRIDE // 2) | (steps >= self.steps - _COARSE_STRIDE // 2)

    def candidates(self, paths: Index, allowed: Mask) -> Index:
        """Return a coarse grid of paths for every port, and the fine neighbours of `paths`."""
        wanted = np.zeros((self.ports, self.steps), bool)
        wanted[:, self.origin % _COARSE_STRIDE :: _COARSE_STRIDE] = True
        ports, steps = np.divmod(paths, self.steps)
        wanted[ports[:, None], (steps[:, None] + np.array([-4, -2, -1, 1, 2, 4])).clip(0, self.steps - 1)] = (
            True
        )
        wanted[ports, steps] = False
        return np.flatnonzero(wanted & allowed)

    def pick(self, candidates: Index, gains: Real, most: int) -> list[int]:
        """Return the places of good candidates that are unlike each other, up to `most` for each port."""
        hopeful = np.flatnonzero(gains > 0.1 * gains.max())
        candidates, gains = candidates[hopeful], gains[hopeful]
        chosen: list[int] = []
        while len(chosen) < most * self.ports and gains.any():
            best = int(np.argmax(gains))
            chosen.append(int(hopeful[best]))
            likeness = np.abs(self.overlaps(candidates, candidates[best : best + 1])[:, 0])
            gains[
                (likeness > 0.5 * likeness[best])
                | (np.abs(candidates - candidates[best]) <= 1.5 * _STEPS_PER_CELL)
            ] = 0
        return chosen
