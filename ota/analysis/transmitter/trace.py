"""A curve over time, in constant memory."""

import numpy as np
from numpy.typing import ArrayLike

MAX_POINTS = 1000


class Trace:
    """Keeps a point for each slot, or in a long recording the mean of each run of as many slots."""

    def __init__(self) -> None:
        self._sums: list[np.ndarray] = []
        self._slots_a_point = 1

    def add(self, time_s: float, values: ArrayLike) -> None:
        point = np.concatenate([[1, time_s], np.ravel(values)])
        if self._sums and self._sums[-1][0].real < self._slots_a_point:
            self._sums[-1] += point
            return
        if len(self._sums) == MAX_POINTS:
            self._sums = [one + other for one, other in zip(self._sums[::2], self._sums[1::2], strict=True)]
            self._slots_a_point *= 2
        self._sums.append(point)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the times, and the values as [value, point]."""
        sums = np.array(self._sums).T
        return (sums[1] / sums[0]).real, sums[2:] / sums[0].real
