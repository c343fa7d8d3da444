"""The CSI-RS of the frame: a port on each antenna, over the whole carrier, in a slot's last symbols."""

import numpy as np

from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.nr.csi_rs import SYMBOLS, csi_rs
from ota.nr.ofdm import Numerology
from ota.plan.carrier import slots_with_room
from ota.plan.grant import Signal


def csi_rs_signals(experiment: Experiment, ofdm: Numerology, antennas: int) -> dict[int, Signal]:
    """Return the CSI-RS by slot: those in which the TDD pattern gives the downlink its symbols."""
    if (section := experiment.csi_rs) is None:
        return {}

    def require(holds: object, key: str, problem: str, remedy: str) -> None:
        if not holds:
            raise InputError(f"{key}: {problem}.\n{remedy}.")

    period, frame = section.period_slots, ofdm.slots_per_frame
    require(
        experiment.link == "downlink",
        "csi_rs",
        "only a base station sends CSI-RS",
        'Set link = "downlink", or remove [csi_rs]',
    )
    require(
        antennas in SYMBOLS,
        "ue.0.precoding.antenna_ports",
        f"the base station has {antennas}, and no CSI-RS has as many ports (TS 38.211 Table 7.4.1.5.3-1)",
        f"Use one of {', '.join(map(str, SYMBOLS))}",
    )
    require(
        frame % period == 0,
        "csi_rs.period_slots",
        f"{period} slots do not repeat within a frame of {frame}",
        f"Use a period that divides {frame}",
    )
    require(
        section.offset_slots < period,
        "csi_rs.offset_slots",
        f"the period is {period} slots",
        f"Use 0 to {period - 1}",
    )
    symbols = range(ofdm.symbols_per_slot - SYMBOLS[antennas], ofdm.symbols_per_slot)
    room = slots_with_room(experiment, ofdm, symbols)
    slots = [slot for slot in room if slot % period == section.offset_slots]
    require(
        slots,
        "csi_rs.offset_slots",
        "the CSI-RS falls at the end of no downlink slot",
        f"Use an offset such as {room[0] % period}" if room else "Give tdd.pattern a D slot",
    )
    carrier, signals = experiment.carrier, {}
    crbs = range(carrier.first_crb, carrier.first_crb + carrier.prbs)
    for slot in slots:
        in_frame = [slot * ofdm.symbols_per_slot + symbol for symbol in symbols]
        grid = csi_rs(range(0, antennas // len(symbols), 2), in_frame, crbs, carrier.cell_id)
        used = np.flatnonzero(grid.any(axis=0))
        values = grid.reshape(antennas, -1).take(used, axis=1)
        signals[slot] = Signal("csi-rs", range(antennas), used + symbols.start * ofdm.subcarriers, values)
    return signals
