"""Short ways to a plan and its waveform."""

from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from ota.tx.transmitter import Transmitter


def plan_of(*ues, **sections):
    return compile_plan(load_experiment({**sections, "ue": list(ues or [{}])}))


def transmitter_of(*ues, **sections):
    return Transmitter(plan_of(*ues, **sections))
