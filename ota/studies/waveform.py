"""Measures of what is sent, which need no receiver."""

import numpy as np

from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.results.tally import NON_STANDARD
from ota.studies.metrics import Outcome
from ota.tx.peaks import measure_peaks

PEAK_FRACTION = 1e-3


def measure_envelope(plan: Plan, slots: int) -> Outcome:
    """Return the worst antenna's peaks: the level that 0.1% of samples exceed, and its DMRS symbols' mean."""
    antennas = [antenna for antenna in measure_peaks(plan, slots) if antenna.envelope.samples]
    dmrs = [float(np.mean(antenna.dmrs_papr_db)) for antenna in antennas if antenna.dmrs_papr_db]
    values = {
        "papr_db": max((antenna.envelope.level_db(PEAK_FRACTION) for antenna in antennas), default=None),
        "dmrs_papr_db": max(dmrs, default=None),
        "cubic_metric_db": max((antenna.envelope.cubic_metric_db for antenna in antennas), default=None),
    }
    return _labelled(values, plan)


def measure_collisions(plan: Plan) -> Outcome:
    """Give the first two UEs each pair of different DMRS ports, and count the pairs whose PTRS meet."""
    first, second = (_ptrs_by_port(plan, ue) for ue in (0, 1))
    pairs = [bool(ours & theirs) for a, ours in first.items() for b, theirs in second.items() if a != b]
    share = sum(pairs) / len(pairs) if pairs else None
    return _labelled({"port_pairs": len(pairs), "collisions": sum(pairs), "collision_fraction": share}, plan)


def _ptrs_by_port(plan: Plan, ue: int) -> dict[int, set[int]]:
    """Return the PTRS elements of a UE sent alone, on each port that may carry PTRS."""
    experiment: Experiment = plan.experiment
    elements = {}
    for port in plan.ues[ue].port_patterns:
        keys = {
            "ports": (port,),
            "dci_value": None,
            "rank": None,
            "precoding": None,
            "rnti": experiment.rnti_of(ue),
        }
        alone = {
            "ue": (experiment.ue[ue].model_copy(update=keys),),
            "receiver": experiment.receiver.model_copy(update={"ue": None}),
        }
        try:
            grant = next(
                grants[0] for grants in compile_plan(experiment.model_copy(update=alone)).slots if grants
            )
        except InputError:
            continue
        elements[port] = {int(element) for ptrs in grant.layout.ptrs for element in ptrs.elements}
    return elements


def _labelled(values: dict, plan: Plan) -> Outcome:
    return Outcome(values, labels=[NON_STANDARD] * bool(plan.non_standard), warnings=list(plan.non_standard))
