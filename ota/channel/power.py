"""The signal power that the SNR refers to: as received (TS 38.104 8.1.1), or before the precoder."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ota.arrays import Mask, Real
from ota.channel.senders import path_keys
from ota.experiment.schema import Experiment
from ota.plan.frame import Plan
from ota.plan.grant import Grant

PRECODING_HIDDEN = (
    'These differ in precoding, but channel.snr_reference is "received": the noise follows the power after '
    'the precoder, which hides its power and beam gain. Set it to "transmit" to compare them.'
)
_WEIGHT_KEYS = {"codebook", "tpmi", "second_tpmi", "srs_resources", "matrix", "matrices", "beams"}


def snr_reference(experiment: Experiment) -> str:
    """Return "received" or "transmit"."""
    if experiment.channel.snr_reference:
        return experiment.channel.snr_reference
    clustered = any(path_keys(experiment, ue).model.startswith("CDL") for ue in range(len(experiment.ue)))
    return "transmit" if clustered or experiment.is_adaptive else "received"


def hides_precoding(experiments: Iterable[Experiment]) -> bool:
    """Whether simulations of these experiments differ in their precoders in a way that the SNR cancels."""
    precoders, hidden = set(), False
    for experiment in experiments:
        own = [
            ue.precoding.model_dump(include=_WEIGHT_KEYS, exclude_none=True)
            for ue in experiment.ue
            if ue.precoding
        ]
        precoders.add(frozenset(str(keys) for keys in own if keys))
        hidden |= snr_reference(experiment) == "received"
    return hidden and len(precoders) > 1


def full_power(plan: Plan, ue: int) -> float:
    """Return the power on a resource element with all of a UE's antennas at full power.

    Precoders have a power of at most 1. A layer on a beam, or unscaled on an antenna, has 1 by itself.
    """
    section = plan.experiment.ue[ue].precoding
    if section and section.beams:
        return plan.ues[ue].rank
    if section and section.model_dump(include=_WEIGHT_KEYS - {"srs_resources"}, exclude_none=True):
        return 1.0
    shares = len(plan.ues[ue].layers) / len(plan.layers) if plan.experiment.link == "downlink" else 1
    return len(plan.ues[ue].antennas) * shares


def transmit_power(plan: Plan, gains: Mapping[int, float]) -> float:
    """Return the mean power per allocated resource element of UEs at full power, each times its gain."""

    def energy(grant: Grant) -> Real:
        return _allocation(plan, [grant]) * full_power(plan, grant.ue.index) * gains[grant.ue.index]

    return _mean_power(plan, energy)[0]


def srs_power(plan: Plan, gains: Mapping[int, float]) -> tuple[float, float]:
    """Return what `signal_power` does for a plan with no data, from the SRS of the UEs received."""
    ofdm, slots = plan.ofdm, len(plan.slots)
    energy = np.zeros((slots, ofdm.symbols_per_slot * ofdm.subcarriers))
    for ue in plan.received_ues:
        for slot, signal in plan.srs_of(ue.index).items():
            energy[slot, signal.elements] += gains[ue.index] * (np.abs(signal.values) ** 2).sum(axis=0)
    symbols = energy.reshape(-1, ofdm.subcarriers).any(axis=1).sum()
    return float(energy[energy > 0].mean()), float(energy.sum() / (symbols * ofdm.fft_size))


def antenna_powers(plan: Plan) -> Real:
    """Return the mean power of a sample on each antenna, in its fullest symbol of data, or else of SRS."""
    powers = np.zeros(plan.antennas)
    for slot, *_ in _slots_by_layout(plan):
        by_symbol = np.zeros((plan.ofdm.symbols_per_slot, plan.antennas))
        for grant in plan.slots[slot]:
            weights = np.repeat((np.abs(grant.ue.precoder) ** 2).sum(axis=2), 12, axis=0)
            by_symbol[:, grant.ue.antennas] += _allocation(plan, [grant]) @ weights
        powers = np.maximum(powers, by_symbol.max(axis=0))
    for signal in (signal for signals in plan.signals for signal in signals if signal.kind == "srs"):
        symbols = signal.elements // plan.ofdm.subcarriers
        fullest = [np.bincount(symbols, np.abs(values) ** 2).max() for values in signal.values]
        powers[signal.ports] = np.where(powers[signal.ports] > 0, powers[signal.ports], fullest)
    return powers / plan.ofdm.fft_size


def signal_power(plan: Plan, tx_covariances: Mapping[int, np.ndarray]) -> tuple[float, float]:
    """Return the mean power at one receive antenna: per allocated resource element, and per sample meanwhile.

    It counts every layer, with its DMRS and PTRS, inside the allocations that are received.
    `tx_covariances` holds, for each UE, the mean of h^H h over the receive antennas, [antenna, antenna].
    """
    gains = {
        ue.index: np.einsum("pal,ab,pbl->lp", ue.precoder.conj(), tx_covariances[ue.index], ue.precoder).real
        for ue in plan.ues
    }

    def energy(grant: Grant) -> Real:
        return (_layer_energy(plan, grant) * np.repeat(gains[grant.ue.index], 12, axis=1)[:, None]).sum(
            axis=0
        )

    return _mean_power(plan, energy)


def _mean_power(plan: Plan, energy_of: Callable[[Grant], Real]) -> tuple[float, float]:
    """Average the grants' energies, [symbol, subcarrier], per element received and per sample meanwhile."""
    energy = elements = symbols = 0.0
    for slots in _slots_by_layout(plan):
        allocated = _allocation(plan, plan.received_grants(slots[0]))
        energy += len(slots) * sum(energy_of(grant)[allocated].sum() for grant in plan.slots[slots[0]])
        elements += len(slots) * allocated.sum()
        symbols += len(slots) * allocated.any(axis=1).sum()
    return float(energy / elements), float(energy / (symbols * plan.ofdm.fft_size))


def _slots_by_layout(plan: Plan) -> Iterable[list[int]]:
    alike: dict[tuple, list[int]] = {}
    for slot, grants in enumerate(plan.slots):
        alike.setdefault(tuple((grant.ue, grant.layout) for grant in grants), []).append(slot)
    return alike.values()


def _allocation(plan: Plan, grants: Iterable[Grant]) -> Mask:
    allocated = np.zeros((plan.ofdm.symbols_per_slot, plan.ofdm.subcarriers), bool)
    for grant in grants:
        for part in grant.layout.parts:
            allocated[np.ix_(part.symbols, part.subcarriers)] = True
    return allocated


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
