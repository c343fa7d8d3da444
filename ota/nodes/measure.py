"""A transmitter measured from a recording, or through a radio."""

from pathlib import Path

from ota.analysis.transmitter.conformance import device_class
from ota.errors import InputError
from ota.experiment.overrides import Overrides
from ota.nodes.run import carry_out
from ota.pipeline.analyze import Analysis, plan_for
from ota.pipeline.measure import add_measurements
from ota.pipeline.outcome import Gate, Outcome
from ota.pipeline.playback import Playback, Tuning
from ota.pipeline.progress import Progress, ignore_progress
from ota.pipeline.setup import PlanSource, ProfileSource, load_plan, load_radio
from ota.pipeline.store import RECORDING
from ota.plan.frame import Plan
from ota.radio.base import Radio, ReusableRadio
from ota.radio.open import split_radio
from ota.radio.profile import Profile
from ota.recordings.reader import Paths, open_recording
from ota.recordings.recording import Hints
from ota.results.run import Run

CLEAN_SOURCE = "clean-source"


def measure(
    recording: Paths | None = None,
    experiment: PlanSource = None,
    *,
    radio: ProfileSource | Radio | None = None,
    slots: int | None = None,
    format: str | None = None,
    rate: float | str | None = None,
    channels: int | None = None,
    center: float | str | None = None,
    variable: str | None = None,
    header_bytes: int | None = None,
    conjugate: bool = False,
    skip_nans: bool = False,
    overrides: Overrides = (),
    out: str | Path | None = None,
    baseline: str | Path | Run | None = None,
    junit: str | Path | None = None,
    processes: bool = True,
) -> Run:
    """Measure a transmitter as `ota measure` does. The summary gains `transmitter` and `conformance`.

    Give a recording, with the arguments of `analyze`, or a radio, with those of `run`.

    Args:
        baseline: an earlier measurement, than which this must not be worse by `limits.baseline_db`.
        junit: a file that gets a test case for each limit.

    Raises:
        InputError: nothing was measured.
        RunFailed: no signal was found, or a limit was missed.
    """
    hints, gate = Hints.parse(format, rate, channels, center, variable, header_bytes), Gate(baseline, junit)
    check_source(recording, radio, slots, hints != Hints() or conjugate or skip_nans)
    if radio is not None:
        source, lent = split_radio(radio)
        plan, profile = load_source(experiment, source, slots, overrides)
        return gate.apply(measure_radio(plan, profile, out, processes, lent=lent)).run_or_raise()
    assert recording is not None
    with open_recording(recording, hints) as opened:
        analysis = Analysis(opened, plan_for(opened, experiment, overrides), conjugate, skip_nans)
        return gate.apply(measure_recording(analysis, out)).run_or_raise()


def check_source(recording: Paths | None, radio: object, slots: int | None, hints: bool) -> None:
    """`hints` says that an option about the file was given."""
    if (recording is None) == (radio is None):
        raise InputError("Name a recording to measure, or a radio with --radio, and not both.")
    if radio is None and slots is not None:
        raise InputError("--slots: a recording is measured whole. Leave it out.")
    if radio is not None and hints:
        raise InputError(
            "--radio: the options about a file, such as --rate, need a recording. Leave them out."
        )


def load_source(
    experiment: PlanSource, radio: ProfileSource, slots: int | None, overrides: Overrides
) -> tuple[Plan, Profile]:
    """The demo needs eight chains and fades, so without an experiment one clean layer is sent."""
    sent = CLEAN_SOURCE if experiment is None else experiment
    return load_plan(sent, overrides, slots), load_radio(radio, overrides)


def measure_recording(
    analysis: Analysis, out: str | Path | None, progress: Progress = ignore_progress
) -> Outcome:
    _check(analysis.playback.plan)
    outcome = analysis.carry_out(out, progress)
    return add_measurements(outcome, analysis.playback, analysis.tuning, progress)


def measure_radio(
    plan: Plan,
    profile: Profile,
    out: str | Path | None,
    processes: bool,
    progress: Progress = ignore_progress,
    lent: ReusableRadio | None = None,
) -> Outcome:
    """Record a run, and measure it once the radio is muted. The folder keeps the recording."""
    _check(plan)
    outcome = carry_out(plan, profile, out, True, processes, None, progress, lent)
    if isinstance(outcome.failure, KeyboardInterrupt) or not outcome.run.summary["slots_received"]:
        return outcome
    with open_recording(outcome.run.path / RECORDING, Hints()) as opened:
        return add_measurements(outcome, Playback(opened, plan), Tuning(), progress)


def _check(plan: Plan) -> None:
    device_class(plan.experiment)
    for index, ue in enumerate(plan.experiment.ue):
        if ue.auto_keys:
            raise InputError(
                f"ue.{index}: a closed loop changes the grant from slot to slot, and a transmitter is "
                f"measured on one.\nGive fixed values to {', '.join(ue.auto_keys)}."
            )
