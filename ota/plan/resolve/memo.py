"""Work that concerns all UEs at once, but is asked for one UE at a time."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from ota.experiment.schema import Experiment

Result = TypeVar("Result")


def per_experiment(function: Callable[[Experiment], Result]) -> Callable[[Experiment], Result]:
    """Remember the result for the latest experiment, which is immutable but cannot be hashed."""
    latest: tuple[Experiment, Result] | None = None

    @wraps(function)
    def remembered(experiment: Experiment) -> Result:
        nonlocal latest
        known = latest
        if known is None or known[0] is not experiment:
            known = latest = experiment, function(experiment)
        return known[1]

    return remembered
