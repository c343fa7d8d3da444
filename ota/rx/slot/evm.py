"""EVM: the error energy Σ|x̂ - x|², where x is the symbol sent or the nearest constellation point."""

from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, clip, conj, first, floor, load, prefetch, real, splat, total
from ota.plan.frame import Plan
from ota.plan.grant import Codeword, UePlan

_MATCH_SIGMAS = 5
"""Symbols are our payload if they correlate with it by this many standard deviations of chance,"""
_MATCH_ERROR = 0.2
"""or if their mean square error is below this, as a grant too small for that test can show."""


class DataElements(NamedTuple):
    """Where a codeword lies in symbols[layer, symbol, subcarrier], still rotated by phases[layer, symbol]."""

    first_layer: int
    layers: int
    modulation_order: int
    runs: Index
    """Of adjacent elements, [run, (first element, its index in the codeword, length, symbol)]."""


class CodewordMap:
    """A codeword's place among the received layers."""

    def __init__(self, ue: UePlan, codeword: Codeword, plan: Plan) -> None:
        self.ue, self.positions = ue.index, codeword.elements
        first_layer = plan.received_layers.index(ue.layers[0]) + codeword.layers.start
        self.layers = slice(first_layer, first_layer + len(codeword.layers))
        self.count = len(codeword.elements)
        elements = codeword.elements.astype(np.int64)
        symbols = elements // plan.ofdm.subcarriers
        starts = np.flatnonzero((np.diff(elements, prepend=-2) != 1) | (np.diff(symbols, prepend=-1) != 0))
        runs = np.stack(
            [elements[starts], starts, np.diff(starts, append=self.count), symbols[starts]], axis=1
        )
        order = codeword.transport.modulation_order
        self.elements = DataElements(first_layer, len(codeword.layers), order, runs)


@kernel(allocates=False)
def error_from_sent(symbols: Complex, phases: Real, data: DataElements, sent: Complex, errors: Real) -> bool:
    """Add each layer's error energy to `errors`; say whether the symbols plainly are sent[layer, element]."""
    correlation, energy, error = _compare(symbols, phases, data, sent, np.int64(0), errors)
    return correlation > _MATCH_SIGMAS * np.sqrt(energy / 2) or error < _MATCH_ERROR * sent.size


@kernel
def error_from_nearest(symbols: Complex, phases: Real, data: DataElements, errors: Real) -> None:
    """Add each layer's error energy to `errors`."""
    if data.modulation_order > 1:
        _compare(symbols, phases, data, symbols[0], np.int64(1 << data.modulation_order // 2), errors)
        return
    # pi/2-BPSK (TS 38.211 5.1.1), rotated onto the real axis.
    layer, values = data.first_layer, symbols[data.first_layer].ravel()
    for run in range(len(data.runs)):
        rotation = np.exp(-1j * (phases[layer, data.runs[run, 3]] + np.pi / 4))
        for n in range(data.runs[run, 2]):
            point = values[data.runs[run, 0] + n] * rotation * (-1j if (data.runs[run, 1] + n) % 2 else 1)
            errors[layer] += (abs(point.real) - 1) ** 2 + point.imag**2


@kernel(inner=True, allocates=False)
def _compare(
    symbols: Complex, phases: Real, data: DataElements, sent: Complex, levels: np.int64, errors: Real
) -> tuple[float, float, float]:
    """Compare with `sent`, or with square QAM of `levels` a side when that is not 0.

    Returns the correlation with the reference, the symbols' energy and the error energy, over all layers.
    """
    first_layer, layers, _, runs = data
    spacing = np.sqrt(6 / (levels**2 - 1)) if levels else 1.0
    limit = (levels - 1) / 2
    to_levels, from_levels, half = splat(1 / spacing), splat(spacing), splat(0.5 + 0.5j)
    correlation = energy = splat(0.0)
    whole_error = 0.0
    for layer in range(layers):
        row = first_layer + layer
        error = rotation = splat(0.0)
        for run in range(len(runs)):
            start = row * symbols.shape[1] * symbols.shape[2] + runs[run, 0]
            if run == 0 or runs[run, 3] != runs[run - 1, 3]:
                rotation = splat(np.exp(-1j * phases[row, runs[run, 3]]))
            for n in range(0, runs[run, 2], LANES):
                count = runs[run, 2] - n
                value = load(symbols, start + n, count) * rotation
                if levels:
                    reference = first(
                        clip(floor(value * to_levels) + half, -limit, limit) * from_levels, count
                    )
                else:
                    prefetch(sent, layer * sent.shape[1] + runs[run, 1] + n + 16 * LANES)
                    reference = load(sent, layer * sent.shape[1] + runs[run, 1] + n, count)
                difference = value - reference
                error += real(difference * conj(difference))
                correlation += real(value * conj(reference))
                energy += real(value * conj(value))
        errors[row] += total(error).real
        whole_error += total(error).real
    return total(correlation).real, total(energy).real, whole_error
