"""The samples that the receiver still needs."""

import numpy as np

from ota.arrays import Complex
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, prefetch


class SampleBuffer:
    """An unbroken stretch of the stream, addressed by sample index. Outside it there is silence."""

    def __init__(self, antennas: int, capacity: int) -> None:
        self._store = np.zeros((antennas, capacity), np.complex64)
        self._spare = self._store
        self._origin = 0
        self.start = 0
        self.end = 0

    @property
    def antennas(self) -> int:
        return len(self._store)

    def protect_views(self) -> None:
        """From now on, keep what `view` returned in place until samples have been given up a second time."""
        self._spare = np.zeros_like(self._store)

    def restart(self, start: int) -> None:
        self._origin = self.start = self.end = start

    def append(self, samples: Complex, keep_from: int) -> int:
        """Take as many samples as fit, giving up those before `keep_from`; return how many."""
        capacity = self._store.shape[1]
        keep_from = min(max(keep_from, self.start), self.end)
        # Moving the samples down is cheapest just after most have been given up.
        given_up, kept = keep_from - self._origin, self.end - keep_from
        if given_up and (kept <= given_up or given_up + kept == capacity):
            for source, target in zip(self._store, self._spare, strict=True):
                target[:kept] = source[given_up : given_up + kept]
            self._store, self._spare = self._spare, self._store
            self._origin = self.start = keep_from
        used = self.end - self._origin
        count = min(samples.shape[1], capacity - used)
        taken = samples[:, :count]
        if taken.dtype == np.complex64 and self.antennas > 1 and taken.T.flags.c_contiguous:
            _deinterleave(taken.T, self._store, used)
        else:
            self._store[:, used : used + count] = taken
        self.end += count
        return count

    def view(self, start: int, stop: int) -> tuple[Complex, int]:
        """Return a C-contiguous [antenna, sample] array that covers start..stop-1, and its first index."""
        if self.start <= start and stop <= self.end:
            return self._store, self._origin
        return self.copy(start, stop), start

    def copy(self, start: int, stop: int) -> Complex:
        samples = np.zeros((self.antennas, stop - start), np.complex64)
        low, high = max(start, self.start), min(stop, self.end)
        if low < high:
            samples[:, low - start : high - start] = self._store[:, low - self._origin : high - self._origin]
        return samples


@kernel
def _deinterleave(source: Complex, target: Complex, first: int) -> None:
    """Copy a recording's source[sample, antenna] to target[antenna, first:]."""
    count, antennas = source.shape
    read, written = source.ravel(), target.ravel()
    for start in range(0, count - LANES + 1, LANES):
        for antenna in range(antennas):
            place = antenna * target.shape[1] + first + start
            prefetch(target, place + 8 * LANES)
            for n in range(LANES):
                written[np.uint64(place + n)] = read[np.uint64((start + n) * antennas + antenna)]
    for n in range(count - count % LANES, count):
        for antenna in range(antennas):
            target[antenna, first + n] = source[n, antenna]
