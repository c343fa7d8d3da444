"""Downlink beams that a closed loop has chosen: as the text that travels with the grants, and in a plan."""

import base64
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError
from ota.plan.frame import Plan
from ota.plan.grant import UePlan
from ota.plan.resolve.precoding import precoding_groups

_PART = np.dtype("<f2")
"""Of a weight. Its rounding leaves a null over 70 dB deep."""


def check_zero_forcing(plan: Plan) -> None:
    """Refuse more layers in a precoding group than there are antennas to keep them apart."""
    experiment = plan.experiment
    for ue, section in zip(plan.ues, experiment.ue, strict=True):
        if section.precoding and section.precoding.beams == "zf":
            groups = precoding_groups(experiment.carrier, ue.precoding.prg_size)
            layers, prbs = np.zeros(groups[-1] + 1, int), set(experiment.prbs_of(ue.index))
            for each in ue, *plan.paired_with(ue.index):
                shared = list(prbs.intersection(experiment.prbs_of(each.index)))
                layers[np.unique(groups[shared])] += each.rank
            if layers.max() > plan.antennas:
                raise InputError(
                    f'{ue.name}.precoding.beams: "zf" cannot keep {layers.max()} layers apart with '
                    f"{plan.antennas} antennas.\nUse more antenna_ports, or fewer layers."
                )


def pack(beams: np.ndarray) -> str:
    """Write one UE's beams[precoding group, antenna, layer] in Base64."""
    return base64.b64encode(np.stack([beams.real, beams.imag], -1).astype(_PART).tobytes()).decode()


def unpack(text: str, ue: UePlan) -> Complex:
    """Return the precoder that `pack` wrote, [PRB of the carrier, antenna, layer]."""
    groups = precoding_groups(ue.experiment.carrier, ue.precoding.prg_size)
    try:
        parts = np.frombuffer(base64.b64decode(text, validate=True), _PART).astype(np.float32)
        beams = parts.view(np.complex64).reshape(groups[-1] + 1, *ue.precoder.shape[1:])
        if (np.abs(parts) <= 1).all():
            return np.asarray(beams[groups])
    except ValueError:
        pass
    raise InputError(f"the stored beams of {ue.name} are damaged, or are those of another experiment.")


def with_beams(plan: Plan, beams: Sequence[str]) -> Plan:
    """Return a plan whose UEs have these beams. An empty text leaves a UE's precoder as it is."""
    if not any(beams):
        return plan
    if len(beams) != len(plan.ues):
        raise InputError(f"the stored beams are not those of the experiment's {len(plan.ues)} UEs.")
    ues = tuple(
        replace(ue, precoder=unpack(own, ue)) if own else ue for ue, own in zip(plan.ues, beams, strict=True)
    )
    slots = tuple(tuple(replace(grant, ue=ues[grant.ue.index]) for grant in grants) for grants in plan.slots)
    return replace(plan, ues=ues, slots=slots)
