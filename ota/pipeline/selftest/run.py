"""The steps in their order, and the folder that they fill."""

import math
import platform
from collections.abc import Callable
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tomli_w

from ota.errors import InputError, RunError
from ota.experiment.loader import ExperimentSource
from ota.experiment.overrides import Overrides, parse_overrides
from ota.experiment.problems import fold
from ota.files import json_document
from ota.pipeline.selftest import levels, signals
from ota.pipeline.selftest.bench import Bench, Step
from ota.pipeline.selftest.page import write_report
from ota.pipeline.setup import ProfileSource, load_plan, load_radio
from ota.plan.frame import Plan
from ota.radio.hardware.device import device_class
from ota.radio.open import check_profile
from ota.radio.profile import Profile
from ota.results.folder import PROFILE, REPORT, SLOTS, create_run_folder

FORMAT_VERSION = 1
RESULT = "selftest.json"
STEPS: dict[str, Callable[[Bench], Step]] = {
    "Settings": levels.check_settings,
    "Noise and DC": levels.check_noise,
    "Tone": levels.check_tone,
    "Wiring": levels.check_wiring,
    "Gains": signals.check_gains,
    "Rate": signals.check_rate,
    "Alignment": signals.check_alignment,
    "Phases": signals.check_phases,
}
_NEEDED_LATER = ("Settings", "Tone", "Gains")
_DECIMALS = 2


def selftest(
    radio: ProfileSource,
    experiment: ExperimentSource = "first-light",
    overrides: Overrides = (),
    out: str | Path | None = None,
    tell: Callable[[Step], None] = lambda _: None,
) -> dict[str, Any]:
    """Test a cabled radio on an experiment's carrier, fill a folder, and return what selftest.json holds."""
    profile = load_radio(radio, overrides)
    if not profile.is_hardware:
        raise InputError(f"{profile.name}: has no hardware to test.\nName a Pluto or a USRP with --radio.")
    if not profile.tx_channels:
        raise InputError(f"{profile.name}: radio.tx_channels is empty, and the test needs a transmitter.")
    bench = Bench(profile, _one_layer(experiment, overrides))
    check_profile(bench.plain, bench.array_plan)
    folder = create_run_folder(out, f"selftest-{profile.name}")
    (folder / SLOTS).unlink()
    steps: list[Step] = []
    with closing(bench):
        for name, check in STEPS.items():
            steps.append(_step(name, check, bench, steps))
            tell(steps[-1])
    if "tx_gain_db" in bench.found:
        _write_profile(profile.model_copy(update=bench.found | {"calibration": None}), folder / PROFILE)
    result = {
        "format_version": FORMAT_VERSION,
        "radio": profile.name,
        "passed": not any(step.changes for step in steps),
        "steps": [_document(step) for step in steps],
        "profile": str(folder / PROFILE) if "tx_gain_db" in bench.found else None,
        "report": str(folder / REPORT),
        "versions": _versions(profile),
        "radio_profile": profile.model_dump(mode="json", exclude_defaults=True),
        "carrier": bench.plan.experiment.carrier.model_dump(mode="json"),
        "radio_settings": bench.settings,
    }
    (folder / RESULT).write_bytes(json_document(result))
    write_report(folder / REPORT, result, bench.spectra, bench.rate_hz)
    return result


def _step(name: str, check: Callable[[Bench], Step], bench: Bench, earlier: list[Step]) -> Step:
    if blocker := next((step for step in earlier if step.blocks), None):
        step = Step(f'It needs the step "{blocker.name}".', checked=False)
    else:
        try:
            step = check(bench)
        except RunError as error:
            step = Step("It could not be completed.", [str(error)], blocks=name in _NEEDED_LATER)
    bench.has_failed |= bool(step.changes)
    step.name, step.summary = name, step.summary.strip()
    return step


def _one_layer(experiment: ExperimentSource, overrides: Overrides) -> Plan:
    """Return the first-light signal on an experiment's carrier."""
    for key in parse_overrides(overrides):
        if not fold(key).startswith(("radio.", "carrier.", "receiver.max_cfo_hz")):
            raise InputError(f"--set {key}: has no effect on the test, which takes radio. and carrier. keys.")
    given = load_plan(experiment, overrides).experiment
    own = load_plan(
        "first-light", {"receiver.decode": False, "receiver.max_cfo_hz": given.receiver.max_cfo_hz}
    )
    return load_plan(own.experiment.model_copy(update={"carrier": given.carrier}))


def _document(step: Step) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, int):
            return value
        return round(float(value), _DECIMALS) if math.isfinite(value) else None

    rows = [{key: plain(value) for key, value in row.items()} for row in step.rows]
    words = {"name": step.name, "verdict": step.verdict, "summary": step.summary, "changes": step.changes}
    return words | {"rows": rows}


def _write_profile(profile: Profile, path: Path) -> None:
    keys = profile.model_dump(mode="json", exclude_defaults=True)
    path.write_text(f"# With the gains that ota selftest found.\n{tomli_w.dumps(keys)}", encoding="utf-8")


def _versions(profile: Profile) -> dict[str, str]:
    versions = {name: version(name) for name in ("ota", "numpy", "scipy", "numba")}
    versions |= {"python": platform.python_version(), "system": platform.platform()}
    return versions | {"driver": device_class(profile).library().detail}
