"""Each UE's SRS in the slots of the frame, and the grants that end before an SRS or a CSI-RS."""

from collections.abc import Sequence

import numpy as np

from ota.errors import InputError
from ota.nr.srs import SrsResource
from ota.plan.carrier import slots_with_room
from ota.plan.grant import Signal, UePlan
from ota.plan.resolve.allocation import Hop, scheduled_hops


def srs_signals(ue: UePlan) -> dict[int, Signal]:
    """Return a UE's SRS by slot: those of frame 0 in which the TDD pattern gives the uplink its symbols."""
    if (srs := ue.srs) is None:
        return {}
    room = slots_with_room(ue.experiment, ue.ofdm, range(srs.first_symbol, srs.first_symbol + srs.symbols))
    slots = [slot for slot in room if slot % srs.period_slots == srs.offset_slots]
    if not slots:
        offsets = sorted({slot % srs.period_slots for slot in room})
        raise InputError(
            f"{ue.name}.srs.offset_slots: the SRS falls on no uplink symbols of the frame, which repeats.\n"
            + (f"Use an offset such as {offsets[0]}." if offsets else "Give the uplink more of tdd.pattern.")
        )
    return {slot: _signal(ue, srs, slot) for slot in slots}


def _signal(ue: UePlan, srs: SrsResource, slot: int) -> Signal:
    ofdm = ue.ofdm
    grid = np.zeros((srs.ports, srs.symbols, ofdm.subcarriers), np.complex64)
    for port in range(srs.ports):
        for symbol in srs.port_symbols(port):
            k = srs.subcarriers(port, slot, symbol)
            if k[-1] >= ofdm.subcarriers:
                raise InputError(
                    f"{ue.name}.srs.c_srs: the SRS reaches PRB {k[-1] // 12}, but the carrier's last is "
                    f"{ofdm.prbs - 1} (TS 38.211 Table 6.4.1.4.3-1).\n"
                    "Use a lower c_srs or frequency_shift, or widen carrier.prbs."
                )
            grid[port, symbol - srs.first_symbol, k] = srs.values(port, slot * ofdm.symbols_per_slot + symbol)
    used = np.flatnonzero(grid.any(axis=0))
    elements = used + srs.first_symbol * ofdm.subcarriers
    return Signal("srs", ue.antennas[: srs.ports], elements, grid.reshape(srs.ports, -1).take(used, axis=1))


def hops_before_sounding(ue: UePlan, slot: int, signals: Sequence[Signal]) -> tuple[Hop, ...]:
    """Return a UE's allocation in a slot, or nothing if it has no room there.

    Unless its `symbols` are given, a grant ends before the slot's CSI-RS or first SRS, whoever sends that.
    """
    starts = [int(signal.elements[0]) // ue.ofdm.subcarriers for signal in signals if signal.kind != "ssb"]
    if not starts or ue.section.symbols is not None:
        return ue.hops[slot % 2]
    sections = list(ue.experiment.ue)
    sections[ue.index] = ue.section.model_copy(update={"symbols": min(starts) - ue.section.first_symbol})
    shortened = ue.experiment.model_copy(update={"ue": tuple(sections)})
    try:
        return scheduled_hops(shortened, ue.index, ue.dmrs_length, ue.precoding.prg_size, slot)
    except InputError:
        return ()
