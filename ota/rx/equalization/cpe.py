"""Common phase error (CPE) from the PTRS: the phase of each symbol, beyond what the DMRS predicts.

A symbol's ML estimate is φ = arg Σ SINR x̂ p*, of precision J = 2 Σ SINR |p|². It is shrunk by the Wiener
gain σ²J / (1 + σ²J), where σ² is the CPE's running variance, so PTRS cost nothing without phase noise.
"""

from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, load, splat, store
from ota.plan.frame import Plan
from ota.plan.grant import Layout
from ota.rx.estimation.time_filter import linear_weights

_MEMORY_SLOTS = 16


class CpePort(NamedTuple):
    ptrs_layer: int
    associated_layers: Index
    elements: Index
    conjugates: Complex
    """Of what is sent, [slot in frame, element]."""
    symbols: Index
    edges: Index
    """Where each symbol's elements begin, and where the last one's end."""
    to_symbols: Real
    """[PTRS symbol, symbol]."""
    history: Real
    """Σ (Jφ² - 1) and Σ J over earlier slots, whose ratio is σ²."""


def no_port() -> CpePort:
    """Return one of the right types with no elements."""
    none = np.zeros(0, np.int64)
    return CpePort(0, none, none, np.zeros((0, 0), np.complex64), none, none, np.zeros((0, 0)), np.ones(2))


class CpeTracker:
    """For slots that share a layout."""

    def __init__(self, plan: Plan, slots: list[int]) -> None:
        self.ports: list[CpePort] = []
        for position, grant in enumerate(plan.received_grants(slots[0])):
            first = plan.received_layers.index(grant.ue.layers[0])
            for index, port in enumerate(grant.layout.ptrs):
                symbols, firsts = np.unique(port.elements // plan.ofdm.subcarriers, return_index=True)
                if not len(symbols) or not plan.experiment.receiver.use_ptrs:
                    continue
                conjugates = np.zeros((plan.ofdm.slots_per_frame, len(port.elements)), np.complex64)
                for slot in slots:
                    conjugates[slot] = plan.received_grants(slot)[position].ptrs_values[index].conj()
                associated_layers = [
                    first + layer.layer for layer in grant.ue.layers if layer.ptrs_port == port.port
                ]
                self.ports.append(
                    CpePort(
                        ptrs_layer=first + port.layer,
                        associated_layers=np.array(associated_layers),
                        elements=port.elements.astype(np.int64),
                        conjugates=conjugates,
                        symbols=symbols.astype(np.int64),
                        edges=np.append(firsts, len(port.elements)),
                        to_symbols=_to_symbols(grant.layout, symbols, plan.ofdm.symbols_per_slot),
                        history=np.zeros(2),
                    )
                )

    def learn(self, evidence: Real) -> None:
        """Take in what `estimate_cpe` left for a batch, [slot, port, 2]."""
        share = min(len(evidence) / _MEMORY_SLOTS, 1)
        for port, mean in zip(self.ports, evidence.mean(axis=0), strict=True):
            port.history[:] += share * (_MEMORY_SLOTS * mean - port.history)


@kernel
def estimate_cpe(
    phases: Real, evidence: Real, received: Complex, noise: Real, slot: int, port: CpePort
) -> None:
    """Add to phases[layer, symbol] what a port shows in received[layer, symbol, subcarrier]."""
    ptrs_layer, associated_layers, elements, conjugates, symbols, edges, to_symbols, history = port
    values, noise_variances = received[ptrs_layer].ravel(), noise[ptrs_layer].ravel()
    errors, precisions = np.empty(len(symbols)), np.empty(len(symbols))
    excess = weight = 0.0
    for index, symbol in enumerate(symbols):
        product, precision = 0j, 0.0
        for n in range(edges[index], edges[index + 1]):
            sent, sinr = conjugates[slot, n], 1 / max(noise_variances[elements[n]], 1e-30)
            product += values[elements[n]] * sent * sinr
            precision += 2 * (sent.real**2 + sent.imag**2) * sinr
        error = (np.arctan2(product.imag, product.real) - phases[ptrs_layer, symbol] + np.pi) % (
            2 * np.pi
        ) - np.pi
        errors[index], precisions[index] = error, precision
        excess, weight = excess + precision * error**2 - 1, weight + precision
    cpe_variance = max((history[0] + excess) / (history[1] + weight), 0.0)
    for index in range(len(symbols)):
        cpe = errors[index] * cpe_variance * precisions[index] / (1 + cpe_variance * precisions[index])
        for layer in associated_layers:
            for symbol in range(phases.shape[1]):
                phases[layer, symbol] += cpe * to_symbols[index, symbol]
    evidence[0], evidence[1] = excess, weight


@kernel(inline="always")
def remove_cpe(symbols: Complex, phases: Real) -> None:
    """Rotate symbols[layer, symbol, subcarrier] back by phases[layer, symbol]."""
    layers, length, width = symbols.shape
    for row in range(layers * length):
        phasor = splat(np.exp(-1j * phases[row // length, row % length]))
        for k in range(0, width, LANES):
            store(symbols, row * width + k, width - k, load(symbols, row * width + k, width - k) * phasor)


def _to_symbols(layout: Layout, ptrs_symbols: Index, slot_symbols: int) -> Real:
    """Interpolate within each hop; at a DMRS the phase is already known."""
    weights = np.zeros((len(ptrs_symbols), slot_symbols))
    for hop in {part.symbols for part in layout.parts}:
        known = [symbol for symbol in hop if symbol in ptrs_symbols or symbol in layout.dmrs_symbols]
        linear = linear_weights(tuple(known), slot_symbols)
        for index in np.flatnonzero(np.isin(ptrs_symbols, known)):
            weights[index, hop] = linear[hop, known.index(ptrs_symbols[index])]
    return weights
