"""The SNR at which throughput crosses a target, and the margin to the experiment's own SNR."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ota.arrays import Real
from ota.plan.frame import Plan
from ota.studies import intervals
from ota.studies.link import measure_link
from ota.studies.metrics import Numbers, Outcome
from ota.studies.schema import StopSection

STEP_DB = 2.0
RANGE_DB = 40.0


def measure_required_snr(plan: Plan, stop: StopSection, target: float) -> Outcome:
    experiment, snr_db = plan.experiment, plan.experiment.channel.snr_db
    tried: dict[float, Outcome] = {}

    def throughput(margin_db: float) -> Real:
        if margin_db not in tried:
            channel = experiment.channel.model_copy(update={"snr_db": snr_db - margin_db})
            noisier = replace(plan, experiment=experiment.model_copy(update={"channel": channel}))
            tried[margin_db] = measure_link(noisier, stop)
        values = tried[margin_db].values
        return np.array([values[f"throughput_fraction{end}"] for end in intervals.SUFFIXES], float)

    margin, weights = _crossing(throughput, target)
    spreads = [tried[at].deviations.get("throughput_fraction") for at in weights]
    deviations = (
        np.dot(list(weights.values()), np.array(spreads)) if spreads and all(spreads) else np.zeros(0)
    )
    required, low, high = intervals.mapped(lambda margin_db: snr_db - margin_db, margin)
    counts: Numbers = {
        key: sum(outcome.values[key] or 0 for outcome in tried.values())
        for key in ("drops", "slots_received", "slots_lost")
    }
    missed = f"Throughput does not cross {target:.0%} within {RANGE_DB:.0f} dB of channel.snr_db."
    return Outcome(
        counts | intervals.columns({"margin_db": margin, "required_snr_db": (required, low, high)}),
        labels=tried[STEP_DB].labels,
        warnings=tried[STEP_DB].warnings + [missed] * math.isnan(required),
        deviations={"margin_db": deviations.tolist(), "required_snr_db": (-deviations).tolist()},
    )


def _crossing(
    throughput: Callable[[float], Real], target: float
) -> tuple[intervals.Estimate, dict[float, float]]:
    """Step until the target is bracketed, halve the bracket once, and interpolate.

    `throughput` gives an estimate at a margin. Its interval, over the curve's slope, is the margin's.
    Also return by how many dB the result moves with the throughput at each margin that it rests on.
    """
    passes = throughput(STEP_DB)[0] >= target
    margin, step = STEP_DB, STEP_DB if passes else -STEP_DB
    while (throughput(margin + step)[0] >= target) == passes:
        margin += step
        if abs(margin) >= RANGE_DB:
            return (math.nan, math.nan, math.nan), {}
    passing, failing = sorted((margin, margin + step))
    slope = (throughput(passing)[0] - throughput(failing)[0]) / STEP_DB
    middle = (passing + failing) / 2
    passing, failing = (middle, failing) if throughput(middle)[0] >= target else (passing, middle)
    above, below = throughput(passing), throughput(failing)
    along = (above[0] - target) / (above[0] - below[0])
    value, low, high = (
        passing + along * (failing - passing) + (above + along * (below - above) - target) / slope
    )
    return (value, low, high), {passing: (1 - along) / slope, failing: along / slope}
