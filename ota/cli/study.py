"""`ota study`."""

import sys
from typing import Annotated

import typer

from ota.cli.common import JsonOption, SetOption, console, print_json
from ota.cli.sweeping import QuickOption, SchedulerOption, SweepFolderOption, WorkersOption, run_and_print


def command(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="A shipped study, or a copy of one.", show_default=False),
    ] = None,
    list_them: Annotated[bool, typer.Option("--list", help="Name the studies.")] = False,
    print_file: Annotated[
        bool, typer.Option("--print", help="Print the study's sweep file, to copy and edit.")
    ] = False,
    out: SweepFolderOption = None,
    overrides: SetOption = None,
    quick: QuickOption = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Answer a design question with one of the shipped sweeps."""
    from ota.experiment.loader import find_file
    from ota.experiment.text import read_text
    from ota.studies.loader import studies

    if list_them or name is None:
        _list(as_json)
        return
    path = find_file(name, studies(), "study")
    if not print_file:
        run_and_print(
            path,
            as_json,
            overrides=overrides or (),
            quick=quick,
            out=out,
            workers=workers,
            scheduler=scheduler,
        )
    elif as_json:
        print_json({"name": path.stem, "text": read_text(path)})
    else:
        sys.stdout.write(read_text(path))


def _list(as_json: bool) -> None:
    from rich.table import Column, Table

    from ota.studies.loader import load_sweep, studies

    entries = [
        {"name": name, "question": load_sweep(path).sweep.description, "file": str(path)}
        for name, path in studies().items()
    ]
    if as_json:
        print_json(entries)
        return
    table = Table(Column("Study", style="bold", no_wrap=True), "Question", box=None, pad_edge=False)
    for entry in entries:
        table.add_row(entry["name"], entry["question"])
    console().print(table)
