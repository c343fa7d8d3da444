"""`ota rx`."""

from typing import Annotated

import typer

from ota.cli.common import ExperimentArgument, JsonOption, OutFolderOption, SetOption
from ota.cli.running import (
    DEFAULT_ADDRESS,
    BaselineOption,
    JunitOption,
    KeysOption,
    LiveOption,
    RecordOption,
    SlotsOption,
    announce_live_view,
    log,
    print_outcome,
    refuse_radio_keys,
    showing_progress,
)


def command(
    experiment: ExperimentArgument = None,
    connect: Annotated[
        list[str] | None,
        typer.Option(
            "--connect",
            metavar="ADDRESS",
            help="The radio node. With two, name both, and the run's end mutes the transmitter.",
            show_default=DEFAULT_ADDRESS,
        ),
    ] = None,
    keys: KeysOption = None,
    slots: SlotsOption = None,
    record: RecordOption = False,
    out: OutFolderOption = None,
    overrides: SetOption = None,
    live: LiveOption = False,
    wait: Annotated[
        float,
        typer.Option(
            "--wait", metavar="SECONDS", min=0, help="How long to search for a transmitter not named here."
        ),
    ] = 60,
    baseline: BaselineOption = None,
    junit: JunitOption = None,
    as_json: JsonOption = False,
) -> None:
    """Receive from a radio node, and write the run folder."""
    from ota.nodes.run import check_live, live_view
    from ota.nodes.rx import receive
    from ota.nodes.stop import Stop
    from ota.pipeline.outcome import Gate, settle
    from ota.pipeline.setup import load_plan
    from ota.results.folder import create_run_folder

    gate = Gate(baseline, junit)
    refuse_radio_keys(overrides)
    plan = load_plan(experiment, overrides or (), slots)
    check_live(plan, live)
    folder = create_run_folder(out, plan.experiment.name)
    with showing_progress(plan.experiment.slots) as progress:

        def work() -> None:
            with Stop("The rx node") as stop, live_view(plan, folder, announce_live_view if live else None):
                receive(plan, connect or [DEFAULT_ADDRESS], keys, folder, record, wait, stop, progress, log)

        outcome = settle(plan, "none", folder, work)
    print_outcome(gate.apply(outcome), as_json)
