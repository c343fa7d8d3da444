"""An experiment and a radio profile, loaded with their overrides and checked."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from ota.errors import InputError
from ota.experiment.loader import ExperimentSource, load_experiment
from ota.experiment.overrides import Overrides, parse_overrides
from ota.experiment.problems import blame, fold
from ota.experiment.schema import Experiment
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.radio.profile import Profile, load_profile

PlanSource = ExperimentSource | Plan
ProfileSource = str | Path | Profile


def load_plan(experiment: PlanSource, overrides: Overrides = (), slots: int | None = None) -> Plan:
    """Compile an experiment. Overrides of `radio.` keys are left to `load_radio`."""
    if isinstance(experiment, Plan):
        experiment = experiment.experiment
    if not isinstance(experiment, str | PathLike | Mapping | Experiment | None):
        raise InputError(
            f"experiment: cannot be a {type(experiment).__name__}. "
            "Give a preset's name, a TOML file, a dictionary, an Experiment or a Plan."
        )
    if slots is not None and slots < 1:
        raise InputError(f"--slots: {slots} is too few. Ask for at least 1.")
    own = {key: value for key, value in parse_overrides(overrides).items() if not _is_radio_key(key)}
    loaded = load_experiment(experiment, own if slots is None else {**own, "slots": slots})
    if isinstance(experiment, Mapping | Experiment):
        return compile_plan(loaded)
    with blame(experiment or loaded.name):
        return compile_plan(loaded)


def load_radio(profile: ProfileSource, overrides: Overrides = ()) -> Profile:
    keys = parse_overrides(overrides).items()
    return load_profile(profile, {key.partition(".")[2]: value for key, value in keys if _is_radio_key(key)})


def _is_radio_key(key: str) -> bool:
    return fold(key).startswith("radio.")
