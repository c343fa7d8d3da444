"""Regression gates: a run's results held against its experiment's [limits].

A limit passes only on a number that was measured, and that the run has no doubt about.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ota.experiment.limits import LimitsSection
from ota.results.metrics import METRICS, Metric

Summary = Mapping[str, Any]
Loss = tuple[float, str, str]
"""By how many decibels which metric is worse, and where."""


class Limit(NamedTuple):
    metric: str
    each_port: bool = False


LIMITS = {
    "max_evm_percent": Limit("evm_percent"),
    "max_nmse_db": Limit("nmse_db"),
    "max_bler": Limit("bler"),
    "max_slots_lost": Limit("slots_lost"),
    "max_port_evm_percent": Limit("evm_percent", each_port=True),
    "min_sinr_db": Limit("sinr_db", each_port=True),
    "min_power_db": Limit("power_db", each_port=True),
    "max_power_db": Limit("power_db", each_port=True),
    "max_cfo_hz": Limit("cfo_hz"),
    "min_slots": Limit("slots_received"),
    "max_port_faults": Limit("port_faults"),
    "max_events": Limit("events"),
}
BASELINE_METRICS = ("evm_percent", "sinr_db", "power_db")
TRANSMITTER_METRICS = ("evm_percent", "carrier_leakage_dbc", "iq_image_db", "aclr_db")
ABOVE_FLOOR_DB = 10
"""A spur nearer than this to the measurement's noise floor is only noise."""
WHY_UNMEASURED = {
    "evm_percent": "EVM needs at least as many receive antennas as layers",
    "nmse_db": "NMSE needs the loopback's true channel, and record.channel_every above 0",
    "bler": "BLER needs receiver.decode = true, and at least as many receive antennas as layers",
    "port_faults": "the port check needs record.channel_every above 0",
}
NO_SLOT = "no slot was received"
MAX_NAMED = 4


class Verdict(NamedTuple):
    name: str
    """The key in [limits]."""
    passed: bool
    message: str
    metrics: tuple[str, ...] = ()
    """Those whose values miss it."""


def judge(limits: LimitsSection, summary: Summary) -> list[Verdict]:
    """Return a verdict for each limit that is set."""
    stated = limits.model_dump(exclude_none=True)
    verdicts = [_hold(name, stated[name], summary) for name in LIMITS if name in stated]
    if summary.get("baseline"):
        verdicts.append(_hold_to_baseline(limits.baseline_db, summary))
    if limits.conformance:
        verdicts += _hold_to_conformance(summary)
    return verdicts


def count_of(summary: Summary, key: str) -> int | None:
    """Return how many `events` or `port_faults` there were, listed or not."""
    return None if summary[key] is None else len(summary[key]) + (summary.get(f"{key}_omitted") or 0)


def port_name(summary: Summary, port: Summary) -> str:
    return f"port {port['port']}" + f" of UE {port['ue']}" * any(each["ue"] for each in summary["ports"])


def _hold(name: str, bound: float, summary: Summary) -> Verdict:
    (metric, each_port), stated = LIMITS[name], f"{bound:g}" if isinstance(bound, float) else str(bound)
    if not summary["slots_received"]:
        return _unchecked(name, stated, NO_SLOT)
    if each_port:
        values = {f" on {port_name(summary, port)}": port[metric] for port in summary["ports"]}
    else:
        values = {"": count_of(summary, metric) if metric in ("events", "port_faults") else summary[metric]}
    if None in values.values():
        return _unchecked(name, stated, WHY_UNMEASURED.get(metric, f"{metric} was not measured"))

    def excess(value: float) -> float:
        return (
            bound - value
            if name.startswith("min_")
            else (abs(value) if metric == "cfo_hz" else value) - bound
        )

    worst_first = sorted(values.items(), key=lambda item: -excess(item[1]))
    # A measurement is rounded, but not so far that it seems to meet its limit.
    missed = [
        f"{value:.4g}{place}"
        if isinstance(value, float) and excess(float(f"{value:.4g}")) > 0
        else f"{value}{place}"
        for place, value in worst_first
        if excess(value) > 0
    ]
    if missed:
        return Verdict(
            name, False, f"limits.{name} = {stated} was missed: {metric} is {_some(missed)}.", (metric,)
        )
    if metric in _doubted(summary):
        return _unchecked(name, stated, f"the run doubts its own {metric}")
    place, value = worst_first[0]
    return Verdict(name, True, f"limits.{name} = {stated} was met: {metric} is {value:.6g}{place}.")


def _hold_to_baseline(bound_db: float, summary: Summary) -> Verdict:
    name, stated, baseline = "baseline_db", f"{bound_db:g}", summary["baseline"]
    if not summary["slots_received"]:
        return _unchecked(name, stated, NO_SLOT)
    now, then = ({(port["ue"], port["port"]): port for port in run["ports"]} for run in (summary, baseline))
    if now.keys() != then.keys():
        return _unchecked(name, stated, f"{baseline['path']} has other ports")
    losses = sorted(
        [*_port_losses(summary, now, then), *_transmitter_losses(summary, baseline)], reverse=True
    )
    if worse := [loss for loss in losses if loss[0] > bound_db]:
        texts = [f"{METRICS[metric].label} on {port} is {db:.2f} dB worse" for db, metric, port in worse]
        text = f"limits.{name} = {stated} was missed against {baseline['path']}: {_some(texts)}."
        return Verdict(name, False, text, tuple(dict.fromkeys(metric for _, metric, _ in worse)))
    for metric in BASELINE_METRICS:
        if any((now[key][metric] is None) != (then[key][metric] is None) for key in now):
            return _unchecked(name, stated, f"only one of the two runs measured {metric}")
        for run, who in (summary, "the run"), (baseline, baseline["path"]):
            if metric in _doubted(run):
                return _unchecked(name, stated, f"{who} doubts its own {metric}")
    return Verdict(name, True, f"limits.{name} = {stated} was met against {baseline['path']}.")


def _port_losses(summary: Summary, now: Mapping[Any, Summary], then: Mapping[Any, Summary]) -> Iterator[Loss]:
    for key, port in now.items():
        for metric in BASELINE_METRICS:
            if None not in (port[metric], then[key][metric]):
                yield _loss_db(metric, port[metric], then[key][metric]), metric, port_name(summary, port)


def _transmitter_losses(summary: Summary, baseline: Summary) -> Iterator[Loss]:
    pairs = zip(summary.get("transmitter") or (), baseline.get("transmitter") or (), strict=False)
    for layer, (now, then) in enumerate(pairs):
        for metric in TRANSMITTER_METRICS:
            new, old = (np.array(entry.get(metric), float, ndmin=1) for entry in (now, then))
            floor = (
                now.get("noise_floor", {}).get(metric)
                if metric in ("carrier_leakage_dbc", "iq_image_db")
                else None
            )
            for after, before in zip(new.tolist(), old.tolist(), strict=False):
                if math.isfinite(after + before) and (floor is None or after > floor + ABOVE_FLOOR_DB):
                    yield _loss_db(metric, after, before), metric, f"the transmitter's layer {layer}"


def _loss_db(metric: str, new: float, old: float) -> float:
    if metric == "evm_percent":
        return 20 * math.log10(max(new, 1e-9) / max(old, 1e-9))
    return new - old if metric in ("carrier_leakage_dbc", "iq_image_db") else old - new


def _hold_to_conformance(summary: Summary) -> Iterator[Verdict]:
    if not summary.get("conformance"):
        yield _unchecked(
            "conformance", "true", "it needs `ota measure`" if summary["slots_received"] else NO_SLOT
        )
    for row in summary.get("conformance") or ():
        metric = METRICS.get(row["quantity"], Metric(row["quantity"]))
        what = ", ".join(filter(None, [metric.label, row.get("where")]))
        value = "not measured" if row["value"] is None else f"{row['value']:.6g} {metric.unit}".strip()
        text = (
            f"limits.conformance = true was {'met' if row['passed'] else 'missed'}: {what} is {value}, and "
            f"the limit of {row['clause']} is {row['limit']:g}."
        )
        yield Verdict(f"conformance: {what} ({row['clause']})", bool(row["passed"]), text)


def _doubted(summary: Summary) -> set[str]:
    return {metric for doubt in summary.get("doubts") or () for metric in doubt["metrics"]}


def _unchecked(name: str, stated: str, why: str) -> Verdict:
    return Verdict(name, False, f"limits.{name} = {stated} could not be checked: {why}.")


def _some(texts: list[str]) -> str:
    rest = len(texts) - MAX_NAMED
    return ", ".join(texts[:MAX_NAMED]) + f" and {rest} more" * (rest > 0)
