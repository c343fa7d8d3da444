"""`ota run`."""

from typing import Annotated

import typer

from ota.cli.common import ExperimentArgument, JsonOption, OutFolderOption, SetOption
from ota.cli.running import (
    BaselineOption,
    JunitOption,
    LiveOption,
    RadioOption,
    RecordOption,
    SlotsOption,
    announce_live_view,
    print_outcome,
    showing_progress,
)


def command(
    experiment: ExperimentArgument = None,
    radio: RadioOption = "loopback",
    slots: SlotsOption = None,
    record: RecordOption = False,
    out: OutFolderOption = None,
    overrides: SetOption = None,
    live: LiveOption = False,
    one_process: Annotated[
        bool, typer.Option("--one-process", help="Do the work of all three nodes in this process.")
    ] = False,
    baseline: BaselineOption = None,
    junit: JunitOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send an experiment through a radio and measure it. By default, 8 uplink layers through the loopback."""
    from ota.nodes.run import carry_out
    from ota.pipeline.outcome import Gate
    from ota.pipeline.setup import load_plan, load_radio

    gate = Gate(baseline, junit)
    plan, profile = load_plan(experiment, overrides or (), slots), load_radio(radio, overrides or ())
    with showing_progress(plan.experiment.slots) as progress:
        announce = announce_live_view if live else None
        outcome = carry_out(plan, profile, out, record, not one_process, announce, progress)
    print_outcome(gate.apply(outcome), as_json)
