"""Delays by a fraction of a sample, and a sample clock that runs at another rate."""

from functools import lru_cache

import numpy as np

from ota.arrays import Complex, Real
from ota.channel import kernels

WORST_ERROR_DB = -62.0
MAX_REACH = 64
_PHASES = 4096
_MAX_DRIFT = 1.2e-3
"""Samples by which timing may slip while the resampler keeps one filter."""


class Interpolator:
    """The shortest least-squares delay filters that are accurate over +-`band` cycles a sample.

    Short filters matter, because what they spread beyond the cyclic prefix becomes interference.
    """

    def __init__(self, band: float) -> None:
        self._band = min(band, 0.495)
        frequencies = np.linspace(0, min(band, 0.5), 128)
        for reach in range(2, MAX_REACH + 1):
            self.reach = reach
            """The filters use this many samples on each side."""
            self._offsets = np.arange(1 - reach, reach + 1)
            response = (
                np.exp(-2j * np.pi * np.outer(frequencies, self._offsets - 0.5))
                @ self.weights(np.array([0.5]))[0]
            )
            self.error_db = float(20 * np.log10(np.abs(response - 1).max()))
            if self.error_db < WORST_ERROR_DB:
                break

    def weights(self, fractions: Real) -> Real:
        """Return the taps at lags 1 - reach to reach that delay by each fraction, [fraction, tap]."""
        gram = np.sinc(2 * self._band * np.subtract.outer(self._offsets, self._offsets))
        wanted = np.sinc(2 * self._band * np.subtract.outer(self._offsets, fractions))
        # The pull towards the plain sinc keeps the gain outside the band near 1, and whole delays exact.
        pull = 1e-10
        plain = np.sinc(np.subtract.outer(self._offsets, fractions))
        return np.linalg.solve(gram + pull * np.eye(len(gram)), wanted + pull * plain).T

    def span(self, delays: Real) -> tuple[int, int]:
        """Return the least and greatest lag of the filters for these delays."""
        return int(np.floor(delays.min())) + 1 - self.reach, int(np.floor(delays.max())) + self.reach

    def filters(self, delays: Real, length: int) -> Real:
        """Return each delay's impulse response from the least lag of `span` on, [*delays.shape, length]."""
        whole, fractions = np.divmod(delays.ravel(), 1)
        lags = whole.astype(int)[:, None] + self._offsets - self.span(delays)[0]
        filters = np.zeros((delays.size, length))
        np.put_along_axis(filters, lags, self.weights(fractions), axis=1)
        return filters.reshape(*delays.shape, length)


@lru_cache(maxsize=8)
def interpolator(band: float) -> Interpolator:
    return Interpolator(band)


class Resampler:
    """Gives u[n] = x((n - delay) / clock_ratio)."""

    def __init__(self, interpolator: Interpolator, delay: float, clock_ratio: float) -> None:
        self._delay, self._step = delay, 1 / clock_ratio
        self._whole = clock_ratio == 1 and abs(delay - round(delay)) < 1e-6
        self._reach = interpolator.reach
        self._run = int(_MAX_DRIFT / max(abs(clock_ratio - 1), _MAX_DRIFT / 1024))
        if not self._whole:
            self._table = interpolator.weights(np.arange(_PHASES + 1) / _PHASES).astype(np.float32, order="C")

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        """Return the range of x on which u[start:stop] depends."""
        if self._whole:
            return start - round(self._delay), stop - round(self._delay)
        first, last = (int(np.floor((n - self._delay) * self._step)) for n in (start, stop))
        return first - self._reach - 1, last + self._reach + 2

    def apply(self, x: Complex, start: int, stop: int) -> Complex:
        """Return u[start:stop] from that range of x, [antenna, sample]."""
        if self._whole:
            return x
        position = (start - self._delay) * self._step - self.needs(start, stop)[0]
        u = np.empty((len(x), stop - start), np.complex64)
        kernels.resample(x.view(np.float32), position, self._step, self._run, self._table, u.view(np.float32))
        return u
