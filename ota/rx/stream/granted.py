"""Receiving under a closed loop: batches of one plan, and results in the shape of the widest."""

from dataclasses import replace

import numpy as np

from ota.arrays import Index, Real
from ota.plan.frame import Plan
from ota.plan.schedule import Schedule, grant_of
from ota.rx.result import SlotResult


def under_one_plan(schedule: Schedule, counts: Index, starts: Real) -> Index:
    """Cut a batch short where the grants change, and after a slot on which the next ones wait."""
    changes = [
        schedule.at(round(start), count)
        for start, count in zip(starts.tolist(), counts.tolist(), strict=True)
    ]
    for index, count in enumerate(counts[:-1].tolist()):
        if changes[index + 1] is not changes[0] or schedule.decides_after(count):
            return counts[: index + 1]
    return counts


def after_lead_in(results: list[SlotResult], schedule: Schedule | None) -> list[SlotResult]:
    """Leave out the slots on DFT beams, whose interference would outweigh a whole run on learnt ones."""
    return [each for each in results if not (schedule and schedule.is_lead_in(each.start_sample, each.slot))]


def widened(values: np.ndarray, sent: Plan, widest: Plan, *axes: int) -> np.ndarray:
    """Give each of the `axes` an entry for every layer of `widest`: NaN for one that was not sent."""
    places = {(layer.ue, layer.layer): index for index, layer in enumerate(sent.received_layers)}
    sources = [places.get((layer.ue, layer.layer), len(places)) for layer in widest.received_layers]
    for axis in axes if len(sources) > len(places) else ():
        blank = np.full_like(values.take([0], axis), np.nan)
        values = np.concatenate([values, blank], axis).take(sources, axis)
    return values


def label(result: SlotResult, schedule: Schedule, widest: Plan) -> None:
    """Add a slot's grants to its result, and widen its arrays."""
    sent = schedule.plan_at(result.start_sample, result.slot)
    result.grants = tuple(grant_of(grant.ue) for grant in sent.received_grants(result.slot))
    for name in "port_evm_percent", "port_sinr_db", "port_power_db", "port_delay_s", "port_isi_db":
        if (values := getattr(result, name)) is not None:
            setattr(result, name, widened(values, sent, widest, 0))
    if detail := result.feedback:
        result.feedback = replace(detail, h=widened(detail.h, sent, widest, 1))
    if detail := result.detail:
        result.detail = replace(
            detail,
            h=widened(detail.h, sent, widest, 1),
            constellation=widened(detail.constellation, sent, widest, 0),
            leakage=None if detail.leakage is None else widened(detail.leakage, sent, widest, 0, 1),
        )
