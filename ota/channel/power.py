"""The signal power that the SNR refers to (TS 38.104 8.1.1)."""

from collections.abc import Mapping

import numpy as np

from ota.arrays import Real
from ota.plan.frame import Plan
from ota.plan.grant import Grant


def signal_power(plan: Plan, tx_covariances: Mapping[int, np.ndarray]) -> tuple[float, float]:
    """Return the mean power at one receive antenna: per allocated resource element, and per sample meanwhile.

    It counts every layer, with its DMRS and PTRS, inside the allocations that are received.
    `tx_covariances` holds, for each UE, the mean of h^H h over the receive antennas, [antenna, antenna].
    """
    ofdm = plan.ofdm
    gains = {
        ue.index: np.einsum("pal,ab,pbl->lp", ue.precoder.conj(), tx_covariances[ue.index], ue.precoder).real
        for ue in plan.ues
    }
    energy = elements = symbols = 0.0
    slots_by_layout: dict[tuple, list[int]] = {}
    for slot, grants in enumerate(plan.slots):
        slots_by_layout.setdefault(tuple((grant.ue, grant.layout) for grant in grants), []).append(slot)
    for slots in slots_by_layout.values():
        allocated = np.zeros((ofdm.symbols_per_slot, ofdm.subcarriers), bool)
        for grant in plan.received_grants(slots[0]):
            for part in grant.layout.parts:
                allocated[np.ix_(part.symbols, part.subcarriers)] = True
        for grant in plan.slots[slots[0]]:
            by_subcarrier = (_layer_energy(plan, grant) * allocated).sum(axis=1)
            energy += len(slots) * np.sum(by_subcarrier * np.repeat(gains[grant.ue.index], 12, axis=1))
        elements += len(slots) * allocated.sum()
        symbols += len(slots) * allocated.any(axis=1).sum()
    return float(energy / elements), float(energy / (symbols * ofdm.fft_size))


def _layer_energy(plan: Plan, grant: Grant) -> Real:
    """Return the mean energy before precoding, [layer, symbol, subcarrier]."""
    layout, layers = grant.layout, grant.ue.layers
    energy = np.zeros((len(layers), plan.ofdm.symbols_per_slot * plan.ofdm.subcarriers))
    for codeword in layout.codewords:
        energy[codeword.layers.start : codeword.layers.stop, codeword.elements] = 1
    for port, values in zip(layout.ptrs, grant.ptrs_values, strict=True):
        energy[port.layer, port.elements] = np.abs(values) ** 2
    grid = energy.reshape(len(layers), plan.ofdm.symbols_per_slot, -1)
    grid[:, layout.dmrs_symbols] += np.abs(grant.dmrs_sequence[[layer.cdm_group for layer in layers]]) ** 2
    return grid
