"""The phase of each PTRS port in each symbol, beyond what the DMRS predicts."""

from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.kernel import kernel
from ota.plan.frame import Plan
from ota.plan.grant import Layout
from ota.rx.estimation.despread import linear_weights

_MEMORY_SLOTS = 16


class TrackedPort(NamedTuple):
    carrier: int
    """The layer that carries it."""
    followers: Index
    elements: Index
    conjugates: Complex
    """Of what is sent, [slot in frame, element]."""
    symbols: Index
    edges: Index
    """Where each symbol's elements begin, and where the last one's end."""
    to_symbols: Real
    """[PTRS symbol, symbol]."""
    history: Real
    """Earlier slots' squared phase errors beyond their noise, and their precision."""


def no_port() -> TrackedPort:
    """Return one of the right types with no elements."""
    none = np.zeros(0, np.int64)
    return TrackedPort(
        0, none, none, np.zeros((0, 0), np.complex64), none, none, np.zeros((0, 0)), np.zeros(2)
    )


class PhaseTracker:
    """For slots that share a layout."""

    def __init__(self, plan: Plan, slots: list[int]) -> None:
        self.ports: list[TrackedPort] = []
        for position, grant in enumerate(plan.received_grants(slots[0])):
            first = plan.received_layers.index(grant.ue.layers[0])
            for index, port in enumerate(grant.layout.ptrs):
                symbols, firsts = np.unique(port.elements // plan.ofdm.subcarriers, return_index=True)
                if not len(symbols) or not plan.experiment.receiver.use_ptrs:
                    continue
                conjugates = np.zeros((plan.ofdm.slots_per_frame, len(port.elements)), np.complex64)
                for slot in slots:
                    conjugates[slot] = plan.received_grants(slot)[position].ptrs_values[index].conj()
                followers = [first + layer.layer for layer in grant.ue.layers if layer.ptrs_port == port.port]
                self.ports.append(
                    TrackedPort(
                        carrier=first + port.layer,
                        followers=np.array(followers),
                        elements=port.elements.astype(np.int64),
                        conjugates=conjugates,
                        symbols=symbols.astype(np.int64),
                        edges=np.append(firsts, len(port.elements)),
                        to_symbols=_to_symbols(grant.layout, symbols, plan.ofdm.symbols_per_slot),
                        history=np.zeros(2),
                    )
                )

    def learn(self, evidence: Real) -> None:
        """Take in what `correct_phases` left for a batch, [slot, port, 2]."""
        share = min(len(evidence) / _MEMORY_SLOTS, 1)
        for port, mean in zip(self.ports, evidence.mean(axis=0), strict=True):
            port.history[:] += share * (_MEMORY_SLOTS * mean - port.history)


@kernel
def correct_phases(
    phases: Real, evidence: Real, received: Complex, noise: Real, slot: int, port: TrackedPort
) -> None:
    """Add to phases[layer, symbol] what a port shows in received[layer, symbol, subcarrier]."""
    carrier, followers, elements, conjugates, symbols, edges, to_symbols, history = port
    values, variances = received[carrier].ravel(), noise[carrier].ravel()
    errors, precisions = np.empty(len(symbols)), np.empty(len(symbols))
    excess = weight = 0.0
    for index, symbol in enumerate(symbols):
        product, precision = 0j, 0.0
        for n in range(edges[index], edges[index + 1]):
            sent, sinr = conjugates[slot, n], 1 / max(variances[elements[n]], 1e-30)
            product += values[elements[n]] * sent * sinr
            precision += 2 * (sent.real**2 + sent.imag**2) * sinr
        error = (np.arctan2(product.imag, product.real) - phases[carrier, symbol] + np.pi) % (
            2 * np.pi
        ) - np.pi
        errors[index], precisions[index] = error, precision
        excess, weight = excess + precision * error**2 - 1, weight + precision
    # Without phase noise the few PTRS would only add their own noise, so that share is discounted.
    jitter = max((history[0] + excess) / (history[1] + weight), 0.0)
    for index in range(len(symbols)):
        believed = errors[index] * jitter * precisions[index] / (1 + jitter * precisions[index])
        for layer in followers:
            for symbol in range(phases.shape[1]):
                phases[layer, symbol] += believed * to_symbols[index, symbol]
    evidence[0], evidence[1] = excess, weight


def _to_symbols(layout: Layout, ptrs_symbols: Index, slot_symbols: int) -> Real:
    """Interpolate within each hop; at a DMRS the phase is already known."""
    weights = np.zeros((len(ptrs_symbols), slot_symbols))
    for hop in {part.symbols for part in layout.parts}:
        known = [symbol for symbol in hop if symbol in ptrs_symbols or symbol in layout.dmrs_symbols]
        linear = linear_weights(tuple(known), slot_symbols)
        for index in np.flatnonzero(np.isin(ptrs_symbols, known)):
            weights[index, hop] = linear[hop, known.index(ptrs_symbols[index])]
    return weights
