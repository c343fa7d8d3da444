"""Regression gates: a run's results held against its experiment's [limits]."""

from collections.abc import Mapping
from typing import Any

from ota.experiment.schema import Experiment

WHY_UNMEASURED = {
    "evm_percent": "EVM needs at least as many receive antennas as layers",
    "nmse_db": "NMSE needs the loopback's true channel, and record.channel_every above 0",
    "bler": "BLER needs receiver.decode = true, and at least as many receive antennas as layers",
}


def missed_limits(experiment: Experiment, summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each limit that was missed. One that could not be measured is missed too."""
    missed = []
    for name, limit in experiment.limits.model_dump(exclude_none=True).items():
        key = name.removeprefix("max_")
        stated, measured = f"limits.{name} = {limit:g}", summary[key]
        if summary["slots_received"] == 0:
            missed.append(f"{stated} could not be checked: no slot was received.")
        elif measured is None:
            missed.append(f"{stated} could not be checked: {WHY_UNMEASURED[key]}.")
        elif measured > limit:
            missed.append(f"{stated} was missed: {key} is {_above(measured, limit)}.")
    return missed


def _above(measured: float, limit: float) -> str:
    """Round a measurement, but not so far that it seems to meet its limit."""
    rounded = f"{measured:.4g}"
    return rounded if isinstance(measured, float) and float(rounded) > limit else str(measured)
