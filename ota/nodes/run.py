"""A whole run: transmitter, radio and receiver, into a run folder."""

import contextlib
import importlib
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ota.errors import InputError
from ota.experiment.overrides import Overrides
from ota.nodes.stop import Stop
from ota.pipeline.blocks import check_blocks, is_bound_to_this_process, with_blocks
from ota.pipeline.loop import check_loop
from ota.pipeline.outcome import Gate, Outcome, settle
from ota.pipeline.progress import Progress, ignore_progress
from ota.pipeline.setup import PlanSource, ProfileSource, load_plan, load_radio
from ota.plan.frame import Plan
from ota.plan.schedule import is_steerable
from ota.radio.base import Radio, ReusableRadio
from ota.radio.open import RadioKeeper, check_profile, split_radio
from ota.radio.profile import Profile
from ota.results.folder import create_run_folder
from ota.results.run import Run
from ota.rx.interface import Equalizer, Estimator


def run(
    experiment: PlanSource = None,
    *,
    radio: ProfileSource | Radio = "loopback",
    slots: int | None = None,
    overrides: Overrides = (),
    record: bool = False,
    out: str | Path | None = None,
    processes: bool = True,
    live: bool = False,
    estimator: Estimator | str | None = None,
    equalizer: Equalizer | str | None = None,
    baseline: str | Path | Run | None = None,
    junit: str | Path | None = None,
) -> Run:
    """Run an experiment as `ota run` does, and return its results.

    Args:
        experiment: a TOML file, a preset's name, a mapping, an `Experiment` or a `Plan`; by default the demo.
        radio: a profile's file or name, or a radio from `open_radio`, which stays open and tuned. All the
            work is then done in this process.
        slots: how many to receive, in place of the experiment's `slots`.
        overrides: like `{"ue.0.mcs": 20, "radio.uri": "ip:..."}`.
        record: keep the received samples as SigMF in the run folder.
        out: a new or empty folder; by default a dated one in captures/.
        processes: False does all the work in this process, with the same results.
        live: serve the live view, and print its address.
        estimator, equalizer: a function or a name, in place of the experiment's. A function that no plugin
            registers exists only in this process, so all the work is then done here.
        baseline: a stored run; a port that is `limits.baseline_db` worse than there fails.
        junit: a file for a JUnit test case for each limit.

    Raises:
        InputError: nothing was run.
        RunFailed: no signal was found, a node or the radio was lost, or a limit was missed.
    """
    gate = Gate(baseline, junit)
    overrides = with_blocks(overrides, estimator, equalizer)
    source, lent = split_radio(radio)
    plan, profile = load_plan(experiment, overrides, slots), load_radio(source, overrides)
    announce = (lambda url: print(f"Live view: {url}", file=sys.stderr)) if live else None
    return gate.apply(carry_out(plan, profile, out, record, processes, announce, lent=lent)).run_or_raise()


def carry_out(
    plan: Plan,
    profile: Profile,
    out: str | Path | None,
    record: bool,
    processes: bool,
    live: Callable[[str], None] | None,
    progress: Progress = ignore_progress,
    lent: ReusableRadio | None = None,
) -> Outcome:
    """Run a checked experiment. `live` asks for the live view, and is told its address."""
    check_profile(profile, plan)
    check_blocks(plan.experiment, profile.is_simulated)
    check_loop(plan, profile)
    check_live(plan, live is not None)
    folder = create_run_folder(out, plan.experiment.name)
    apart = processes and lent is None and not is_bound_to_this_process(plan.experiment)

    def stoppable_work() -> None:
        with Stop("The run", suspendable=profile.is_simulated) as stop, live_view(plan, folder, live):
            if apart:
                _in_processes(plan, profile, folder, record, stop, progress)
            else:
                with contextlib.closing(RadioKeeper(lent=lent)) as keeper:
                    _in_this_process(plan, profile, folder, record, stop, progress, keeper)

    return settle(plan, profile.name, folder, stoppable_work)


def check_live(plan: Plan, live: bool) -> None:
    if live and plan.experiment.record.channel_every == 0:
        raise InputError(
            "--live: it draws the kept slots, and record.channel_every = 0 keeps none. Set it to 20."
        )


def live_view(plan: Plan, folder: Path, announce: Callable[[str], None] | None) -> contextlib.ExitStack:
    with contextlib.ExitStack() as stack:
        if announce is not None:
            from ota.report.live.view import LiveView

            announce(stack.enter_context(LiveView(folder, is_steerable(plan.experiment))).url)
        return stack.pop_all()


def _in_processes(
    plan: Plan, profile: Profile, folder: Path, record: bool, stop: Stop, progress: Progress
) -> None:
    from ota.nodes.supervisor import Supervisor

    # This process only waits for the nodes, so it can get ready to draw the report.
    with ThreadPoolExecutor(1) as meanwhile:
        meanwhile.submit(importlib.import_module, "ota.report.run_page")
        Supervisor(plan, profile, folder, record).run(stop, progress)


def _in_this_process(
    plan: Plan,
    profile: Profile,
    folder: Path,
    record: bool,
    stop: Stop,
    progress: Progress,
    keeper: RadioKeeper,
) -> None:
    from ota.pipeline.link import Link, warm_up
    from ota.pipeline.source import LocalSource
    from ota.pipeline.store import StoredLink

    with stop.interruptible():
        source = LocalSource(plan, keeper.open(profile, plan), plan.experiment.slots, profile)
        if not source.simulated:
            warm_up(plan, source.rx_antennas)
        link = Link(plan, source, plan.experiment.slots)
    stored = StoredLink(
        link, folder, profile.name, profile.model_dump(mode="json", exclude_defaults=True), record
    )
    stored.run(stop, progress)
