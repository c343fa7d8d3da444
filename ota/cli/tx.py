"""`ota tx`."""

from typing import Annotated

import typer

from ota.cli.common import ExperimentArgument, JsonOption, SetOption, print_json
from ota.cli.running import DEFAULT_ADDRESS, KeysOption, log, refuse_radio_keys


def command(
    experiment: ExperimentArgument = None,
    connect: Annotated[
        str, typer.Option("--connect", metavar="ADDRESS", help="The radio node that transmits.")
    ] = DEFAULT_ADDRESS,
    keys: KeysOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Build the slots for a radio node. Stopping this mutes the radio."""
    from ota.nodes.stop import Stop
    from ota.nodes.tx import transmit
    from ota.pipeline.setup import load_plan

    refuse_radio_keys(overrides)
    plan = load_plan(experiment, overrides or ())
    with Stop("The tx node") as stop:
        slots = transmit(plan, connect, keys, stop, log)
    log("The run is over, and the radio is muted.")
    if as_json:
        print_json({"slots_built": slots})
