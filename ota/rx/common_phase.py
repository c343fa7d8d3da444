"""The phase of each PTRS port in each symbol, beyond what the DMRS predicts."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.plan.frame import Plan
from ota.plan.grant import Layout
from ota.rx.despread import linear_weights
from ota.rx.equalizer import Equalized


@dataclass(frozen=True)
class _Port:
    carrier: int
    """The layer that carries it."""
    followers: Index
    elements: Index
    conjugates: Complex
    """Of what is sent, [slot in frame, element]."""
    symbols: Index
    firsts: Index
    """Each symbol's first element."""
    to_symbols: Real
    """[PTRS symbol, symbol]."""


class PhaseTracker:
    """For slots that share a layout."""

    def __init__(self, plan: Plan, slots: list[int]) -> None:
        self._ports = []
        for position, grant in enumerate(plan.received_grants(slots[0])):
            first = plan.received_layers.index(grant.ue.layers[0])
            for index, port in enumerate(grant.layout.ptrs):
                conjugates = np.zeros((plan.ofdm.slots_per_frame, len(port.elements)), np.complex64)
                conjugates[slots] = [
                    plan.received_grants(slot)[position].ptrs_values[index].conj() for slot in slots
                ]
                symbols, firsts = np.unique(port.elements // plan.ofdm.subcarriers, return_index=True)
                followers = [first + layer.layer for layer in grant.ue.layers if layer.ptrs_port == port.port]
                weights = _to_symbols(grant.layout, symbols, plan.ofdm.symbols_per_slot)
                if len(symbols):
                    self._ports.append(
                        _Port(
                            first + port.layer,
                            np.array(followers),
                            port.elements,
                            conjugates,
                            symbols,
                            firsts,
                            weights,
                        )
                    )

    def correct(self, phases: Real, equalized: Equalized, slots: Index) -> None:
        """Add to phases[slot, layer, symbol] what the PTRS shows."""
        for port in self._ports:
            received = equalized.symbols[:, port.carrier].reshape(len(slots), -1).take(port.elements, axis=1)
            sinrs = 1 / equalized.noise[:, port.carrier].reshape(len(slots), -1).take(port.elements, axis=1)
            conjugates = port.conjugates[slots]
            sums = np.add.reduceat(received * conjugates * sinrs, port.firsts, axis=1)
            errors = np.angle(sums * np.exp(-1j * phases[:, port.carrier, port.symbols]))
            # Without phase noise the few PTRS would only add their own noise, so that share is discounted.
            precisions = 2 * np.add.reduceat(np.abs(conjugates) ** 2 * sinrs, port.firsts, axis=1)
            jitter = max(((precisions * errors**2).sum() - errors.size) / precisions.sum(), 0)
            errors *= jitter * precisions / (1 + jitter * precisions)
            phases[:, port.followers] += (errors @ port.to_symbols)[:, None]


def _to_symbols(layout: Layout, ptrs_symbols: Index, slot_symbols: int) -> Real:
    """Interpolate within each hop; at a DMRS the phase is already known."""
    weights = np.zeros((len(ptrs_symbols), slot_symbols))
    for hop in {part.symbols for part in layout.parts}:
        known = [symbol for symbol in hop if symbol in ptrs_symbols or symbol in layout.dmrs_symbols]
        linear = linear_weights(tuple(known), slot_symbols)
        for index in np.flatnonzero(np.isin(ptrs_symbols, known)):
            weights[index, hop] = linear[hop, known.index(ptrs_symbols[index])]
    return weights
