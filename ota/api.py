"""The public functions that take names and paths where the inner ones take loaded objects."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ota.errors import InputError
from ota.experiment.overrides import Overrides, parse_overrides
from ota.experiment.problems import fold
from ota.pipeline import generate as waveform_files
from ota.pipeline.setup import PlanSource, ProfileSource, load_plan, load_radio
from ota.plan.frame import Plan
from ota.radio import open as radios
from ota.radio.base import Radio


def compile_plan(experiment: PlanSource = None, overrides: Overrides = ()) -> Plan:
    """Check an experiment against the standard, and return what each slot of its frame carries."""
    return load_plan(experiment, _only(overrides, radio=False))


def generate(
    experiment: PlanSource,
    out: str | Path,
    *,
    first_slot: int = 0,
    slots: int | None = None,
    payload: str | Path | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Write a waveform as `ota generate` does, and return what its --json prints.

    Args:
        out: a .npz, .mat, .sigmf-meta, .cf32, .ci16, .wav or .wv file.
        first_slot: the first slot's number in the frame.
        slots: how many to write, in place of the experiment's `slots`.
        payload: a file with the first slot's transport blocks as packed bytes.
    """
    plan = load_plan(experiment, _only(overrides, radio=False), slots)
    blocks = None if payload is None else Path(payload).expanduser()
    return waveform_files.generate(plan, Path(out).expanduser(), first_slot, blocks)


@contextmanager
def open_radio(profile: ProfileSource, plan: Plan, overrides: Overrides = ()) -> Iterator[Radio]:
    """Open a radio for a `with` block, which mutes and closes it however it ends.

    Args:
        profile: a profile's file or name, such as "loopback" or "pluto".
        overrides: keys of the profile, like `{"radio.uri": "ip:..."}`.
    """
    with closing(radios.open_radio(load_radio(profile, _only(overrides, radio=True)), plan)) as radio:
        yield radio


def _only(overrides: Overrides, radio: bool) -> Mapping[str, Any]:
    """Refuse the keys that would have no effect."""
    keys = parse_overrides(overrides)
    for key in keys:
        if fold(key).startswith("radio.") != radio:
            raise InputError(
                f"{key}: open_radio takes only keys that begin with `radio.`. Give others to compile_plan."
                if radio
                else f"{key}: no radio is opened here. Give it to run or open_radio."
            )
    return keys
