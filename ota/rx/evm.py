"""How far equalized symbols are from those sent, or from the nearest constellation point."""

import numpy as np
from numba import njit

from ota.arrays import Complex, Index, Real
from ota.plan.frame import Plan
from ota.plan.grant import Codeword, UePlan
from ota.rx.simd import LANES, clip, conj, first, floor, load, prefetch, real, splat, total

_NO_SYMBOLS = np.zeros((0, 0), np.complex64)


class CodewordMeter:
    """Measures a codeword's layers in symbols[layer, symbol, subcarrier], less phases[layer, symbol]."""

    def __init__(self, ue: UePlan, codeword: Codeword, plan: Plan) -> None:
        self.ue, self.codeword = ue.index, codeword
        first_layer, subcarriers = plan.received_layers.index(ue.layers[0]), plan.ofdm.subcarriers
        self.layers = slice(first_layer + codeword.layers.start, first_layer + codeword.layers.stop)
        self.count = len(codeword.elements)
        elements = codeword.elements.astype(np.int64)
        self._symbols = elements // subcarriers
        starts = np.flatnonzero(
            (np.diff(elements, prepend=-2) != 1) | (np.diff(self._symbols, prepend=-1) != 0)
        )
        lengths = np.diff(starts, append=self.count)
        self._runs = np.stack([elements[starts], starts, lengths, self._symbols[starts]], axis=1)

    def against_sent(self, symbols: Complex, phases: Real, sent: Complex, errors: Real) -> bool:
        """Add each layer's error energy to `errors`; say whether they plainly are sent[layer, element]."""
        agreement, energy, error = _compare(
            symbols, phases, self.layers.start, self._runs, sent, 0, len(sent), errors
        )
        return bool(agreement > 5 * np.sqrt(energy / 2) or error < 0.2 * sent.size)

    def against_nearest(self, symbols: Complex, phases: Real, errors: Real) -> None:
        """Add each layer's error energy to `errors`."""
        order, layers = self.codeword.transport.modulation_order, len(self.codeword.layers)
        if order > 1:
            _compare(
                symbols, phases, self.layers.start, self._runs, _NO_SYMBOLS, 2 ** (order // 2), layers, errors
            )
            return
        # pi/2-BPSK (TS 38.211 5.1.1), turned onto the real axis.
        layer = self.layers.start
        points = symbols[layer].ravel()[self.codeword.elements] * np.exp(-1j * phases[layer, self._symbols])
        points = points * np.exp(-1j * np.pi * (0.25 + np.arange(self.count) % 2 / 2))
        errors[layer] += ((np.abs(points.real) - 1) ** 2 + points.imag**2).sum()


@njit(cache=True, nogil=True)
def _compare(
    symbols: Complex,
    phases: Real,
    first_layer: int,
    runs: Index,
    sent: Complex,
    levels: int,
    layers: int,
    errors: Real,
) -> tuple[float, float, float]:
    """Compare with `sent`, or with square QAM of `levels` a side when that is not 0.

    runs: [run, (first element, first index in `sent`, length, symbol)].
    Returns the correlation with the reference, the symbols' energy and the error energy, over all layers.
    """
    spacing = np.sqrt(6 / (levels**2 - 1)) if levels else 1.0
    limit = (levels - 1) / 2
    to_levels, from_levels, half = splat(1 / spacing), splat(spacing), splat(0.5 + 0.5j)
    agreement = energy = splat(0.0)
    whole_error = 0.0
    for layer in range(layers):
        row = first_layer + layer
        error = turn = splat(0.0)
        for run in range(len(runs)):
            start = row * symbols.shape[1] * symbols.shape[2] + runs[run, 0]
            if run == 0 or runs[run, 3] != runs[run - 1, 3]:
                turn = splat(np.exp(-1j * phases[row, runs[run, 3]]))
            for n in range(0, runs[run, 2], LANES):
                count = runs[run, 2] - n
                value = load(symbols, start + n, count) * turn
                if levels:
                    reference = first(
                        clip(floor(value * to_levels) + half, -limit, limit) * from_levels, count
                    )
                else:
                    prefetch(sent, layer * sent.shape[1] + runs[run, 1] + n + 16 * LANES)
                    reference = load(sent, layer * sent.shape[1] + runs[run, 1] + n, count)
                difference = value - reference
                error += real(difference * conj(difference))
                agreement += real(value * conj(reference))
                energy += real(value * conj(value))
        errors[row] += total(error).real
        whole_error += total(error).real
    return total(agreement).real, total(energy).real, whole_error
