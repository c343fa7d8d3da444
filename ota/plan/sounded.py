"""A plan seen through its SRS, so that whatever reads DMRS estimates reads SRS estimates too."""

from dataclasses import replace

import numpy as np

from ota.plan.frame import Plan
from ota.plan.grant import Grant, Layer, Layout, Part, UePlan


def sounded_view(plan: Plan) -> Plan:
    """Return a plan in which each SRS port is a layer on its antenna, and each SRS an empty grant."""
    ues = tuple(map(_as_layers, plan.ues))
    slots = tuple(
        tuple(_as_grant(ue, slot) for ue in ues if slot in plan.srs_of(ue.index))
        for slot in range(len(plan.slots))
    )
    receiver = plan.experiment.receiver.model_copy(update={"ue": None})
    experiment = plan.experiment.model_copy(update={"receiver": receiver})
    return replace(plan, experiment=experiment, ues=ues, slots=slots, estimated_from="SRS")


def as_received(plan: Plan) -> Plan:
    """Return the plan whose ports and slots a run's results follow: the SRS's where there is no PUSCH."""
    return plan if plan.received_layers else sounded_view(plan)


def _as_layers(ue: UePlan) -> UePlan:
    if (srs := ue.srs) is None:
        return replace(ue, layers=())
    combs = [srs.port_code(port)[1] for port in range(srs.ports)]
    layers = tuple(Layer(ue.index, port, port, comb, 0, None) for port, comb in enumerate(combs))
    precoder = np.tile(np.eye(len(ue.antennas), srs.ports, dtype=np.complex64), (ue.ofdm.prbs, 1, 1))
    return replace(ue, layers=layers, precoder=precoder)


def _as_grant(ue: UePlan, slot: int) -> Grant:
    srs = ue.srs
    assert srs is not None
    symbols = range(srs.first_symbol, srs.first_symbol + srs.symbols)
    firsts = sorted({srs.first_prb(slot, symbol) for symbol in symbols})
    parts = tuple(
        Part(symbols, range(12 * first, 12 * (first + srs.prbs)), (symbols[0],)) for first in firsts
    )
    return Grant(ue, slot, Layout(parts, (symbols[0],), (), ()), np.zeros((0, 0, 0), np.complex64), ())
