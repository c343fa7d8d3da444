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

Wide = NDArray[np.complex128]

_STEPS_PER_CELL = 16
"""Grid points in 1 / bandwidth. A path between two of them costs the filter one dimension more."""
_COARSE_STRIDE = _STEPS_PER_CELL // 2


class PathGrid:
    def __init__(self, cdm_set: CdmSet) -> None:
        self._subcarriers, self._covers = cdm_set.subcarriers, cdm_set.covers.astype(np.complex128)
        self.ports, self.pilots = self._covers.shape
        self.energies: Real = (np.abs(self._covers) ** 2).sum(axis=1)
        self._period = _STEPS_PER_CELL * max(cdm_set.width, 48)
        earliest, latest = cdm_set.delay_limits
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
        self._alias = self._period * self.pilots // (cdm_set.width * cdm_set.code_length)
        confused = np.abs(overlaps[:, :, self._alias]).max() > 0.3 * self.pilots
        self._is_aliased = confused and self._alias < self.steps - _STEPS_PER_CELL
        self._guard = round(cdm_set.early_guard * self._period)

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

    def allowed_steps(self, correlate: Callable[[Index], Wide]) -> Mask:
        """Return the delays that paths may take, given their correlations with the pilots.

        With eType2 codes a late path of one port looks just like an early path of another. Then only one
        period of that likeness is allowed: the one that makes the profile most front-loaded, like real ones.
        """
        steps = np.arange(self.steps)
        if not self._is_aliased:
            return np.ones(self.steps, bool)
        folded = steps[self.origin % (_COARSE_STRIDE // 2) : self._alias : _COARSE_STRIDE // 2]
        powers = np.abs(correlate(np.add.outer(np.arange(self.ports) * self.steps, folded).ravel())) ** 2
        profile = powers.reshape(self.ports, len(folded), -1).sum(axis=(0, 2))
        profile = (profile - np.median(profile)).clip(0)
        cut = folded[np.argmin((folded - folded[:, None]) % self._alias @ profile)]
        first = np.clip(cut - self._guard, 0, self.steps - self._alias)
        return np.asarray((steps >= first) & (steps < first + self._alias - _COARSE_STRIDE // 2))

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
