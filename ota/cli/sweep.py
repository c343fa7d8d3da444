"""`ota sweep`."""

from typing import Annotated

import typer

from ota.cli.common import JsonOption, SetOption
from ota.cli.running import RadioOption
from ota.cli.sweeping import QuickOption, SchedulerOption, SweepFolderOption, WorkersOption, run_and_print
from ota.errors import InputError


def command(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE", help="A sweep file, or an experiment or preset to vary.", show_default=False
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="KEY=VALUES",
            help='Such as ue.0.mcs=4,10,20 or "channel.snr_db=0 to 20 by 5". Repeatable.',
            show_default=False,
        ),
    ] = None,
    slots: Annotated[
        int | None,
        typer.Option("--slots", metavar="N", help="Stop each point after N slots.", show_default=False),
    ] = None,
    errors: Annotated[
        int | None,
        typer.Option("--errors", metavar="N", help="Or sooner, after N block errors.", show_default=False),
    ] = None,
    radio: RadioOption = "loopback",
    out: SweepFolderOption = None,
    overrides: SetOption = None,
    quick: QuickOption = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure an experiment over the values of any keys, and draw the curves."""
    if source is None and not vary:
        raise InputError(
            "There is nothing to sweep. Name a sweep file, or vary a key:\n"
            'ota sweep demo --vary "channel.snr_db=10 to 30 by 5"'
        )
    run_and_print(
        source,
        as_json,
        vary=vary or (),
        overrides=overrides or (),
        radio=radio,
        slots=slots,
        errors=errors,
        quick=quick,
        out=out,
        workers=workers,
        scheduler=scheduler,
    )
