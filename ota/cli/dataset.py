"""ota dataset."""

from pathlib import Path
from typing import Annotated

import typer

from ota.cli.common import ExperimentArgument, JsonOption, SetOption, print_json, print_notes
from ota.cli.sweeping import SchedulerOption, WorkersOption, showing_progress


def command(
    drops: Annotated[
        int, typer.Option(metavar="N", help="Slots to write, each with a new channel.", show_default=False)
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .npz or .h5 file.", show_default=False)],
    experiment: ExperimentArgument = None,
    overrides: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate received grids, pilots and true channels, to train an estimator."""
    from ota.cli.tables import say
    from ota.studies.dataset import dataset

    with showing_progress("drops") as progress:
        written = dataset(
            experiment,
            drops,
            out,
            overrides=overrides or (),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print_notes(written["warnings"], "Warning")
    if as_json:
        print_json(written)
    else:
        shape, labels = written["shapes"]["h"], ", ".join(written["labels"])
        say(
            f"Wrote {out}: grid, dmrs and h[drop, rx, layer, symbol, subcarrier] of shape {shape} ({labels})."
        )
