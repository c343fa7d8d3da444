"""Precode signals of a grant into a resource grid, or straight into the bins of each symbol's IFFT."""

import numpy as np

from ota.arrays import Complex, Index
from ota.dsp.kernel import kernel
from ota.plan.grant import Signal


class Placement:
    """Where the signals with one set of elements and layers go, worked out once."""

    def __init__(self, signal: Signal, precoder: Complex, columns: Index) -> None:
        """`precoder` is [PRB, antenna, layer], and `columns` has each subcarrier's place within a symbol."""
        self._precoder = np.ascontiguousarray(precoder[:, :, signal.ports.start : signal.ports.stop])
        symbols, subcarriers = np.divmod(signal.elements, len(columns))
        prbs, places = subcarriers // 12, columns[subcarriers]
        changes = np.cumsum([False, *(self._precoder[1:] != self._precoder[:-1]).any(axis=(1, 2))])
        breaks = (np.diff(symbols) != 0) | (np.diff(places) != 1) | (np.diff(changes[prbs]) != 0)
        firsts = np.flatnonzero(np.concatenate([[True], breaks]))
        counts = np.diff(firsts, append=len(symbols))
        self._runs = np.column_stack([firsts, counts, symbols[firsts], places[firsts], prbs[firsts]])

    def add(self, values: Complex, target: Complex, rows: Index, gains: Complex) -> None:
        """Add `values` to `target`, [antenna, position], with symbol l at rows[l], times gains[l]."""
        _add_runs(values, self._precoder, self._runs, target, rows, gains)


@kernel(fastmath={"contract"})
def _add_runs(
    values: Complex, precoder: Complex, runs: Index, target: Complex, rows: Index, gains: Complex
) -> None:
    for run in range(len(runs)):
        first, count, symbol, column, prb = runs[run]
        # Unsigned indices need no test for wrapping round, so the inner loop can be vectorized.
        source, position = np.uintp(first), np.uintp(rows[symbol] + column)
        for antenna in range(precoder.shape[1]):
            for layer in range(precoder.shape[2]):
                if precoder[prb, antenna, layer] != 0:
                    weight = precoder[prb, antenna, layer] * gains[symbol]
                    for i in range(np.uintp(count)):
                        target[antenna, position + i] += weight * values[layer, source + i]
