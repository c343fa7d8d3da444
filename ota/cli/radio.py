"""`ota radio`."""

from dataclasses import asdict
from enum import StrEnum
from typing import Annotated

import typer

from ota.cli.common import ExperimentArgument, JsonOption, SetOption, print_json, print_notes
from ota.cli.printing import fault_counts
from ota.cli.running import DEFAULT_ADDRESS, KeysOption, RadioOption, log


class RoleChoice(StrEnum):
    both = "both"
    tx = "tx"
    rx = "rx"


def command(
    experiment: ExperimentArgument = None,
    radio: RadioOption = "loopback",
    role: Annotated[
        RoleChoice, typer.Option("--role", case_sensitive=False, help="With two devices, which one this is.")
    ] = RoleChoice.both,
    listen: Annotated[
        str, typer.Option("--listen", metavar="ADDRESS", help="Beyond this host, it needs --keys.")
    ] = DEFAULT_ADDRESS,
    stay: Annotated[
        bool, typer.Option("--stay", help="Serve run after run, of any experiment that needs no retuning.")
    ] = False,
    keys: KeysOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Open a radio, and serve a tx node and an rx node."""
    from ota.nodes.radio import serve_radio
    from ota.nodes.stop import Stop
    from ota.pipeline.setup import load_plan, load_radio

    plan, profile = load_plan(experiment, overrides or ()), load_radio(radio, overrides or ())
    with Stop("The radio node") as stop:
        status = serve_radio(plan, profile, role.value, listen, keys, stop, log, stay)
    print_notes(status.warnings, "Warning")
    print_notes(fault_counts(status.counters), "Fault")
    log("The run is over, and the radio is muted.")
    if as_json:
        print_json(asdict(status))
