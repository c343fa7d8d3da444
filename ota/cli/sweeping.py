"""What `ota sweep` and `ota study` have in common."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ota.cli.common import console, print_json, print_notes, printable

if TYPE_CHECKING:
    from ota.studies.sweep import Progress
    from ota.studies.table import SweepResult

LOG_EVERY_S = 5.0
MAX_ROWS_SHOWN = 40

SweepFolderOption = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Where results go; name it again to resume. Default: a new folder in captures/.",
        show_default=False,
    ),
]
QuickOption = Annotated[bool, typer.Option("--quick", help="A first look, with few points and slots.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        "--workers", metavar="N", help="Local processes. Default: one for each core.", show_default=False
    ),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Measure on this Dask cluster.", show_default=False),
]


def run_and_print(source: str | Path | None, as_json: bool, **options: Any) -> None:
    from ota.results.folder import REPORT
    from ota.studies.sweep import sweep

    with showing_progress("points") as progress:
        result = sweep(source, progress=progress, **options)
    if as_json:
        print_json(result.summary)
    else:
        _print_tables(result)
    print_notes(result.summary["warnings"])
    places = f"Table: {result.path / 'results.csv'}\nReport: {result.path / REPORT}"
    console(stderr=as_json).print(printable(places), soft_wrap=True)


@contextmanager
def showing_progress(unit: str) -> Iterator["Progress"]:
    """Draw a bar on a terminal, and elsewhere log a line now and then."""
    from rich import progress as bars

    errors = console(stderr=True)
    columns = (
        bars.SpinnerColumn(),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        unit,
        bars.TimeElapsedColumn(),
    )
    bar = bars.Progress(*columns, console=errors, transient=True, redirect_stdout=False)
    task, due = bar.add_task("", total=None), None

    def update(done: int, total: int, folder: Path) -> None:
        nonlocal due
        bar.update(task, completed=done, total=total)
        if due is None:
            resumed = f", of which {done} are already finished" if done else ""
            errors.print(printable(f"{total} {unit}{resumed}, in {folder}"), soft_wrap=True)
            if errors.is_interactive:
                bar.start()
        elif errors.is_interactive or (time.monotonic() < due and done < total):
            return
        else:
            errors.print(f"{done} of {total} {unit}")
        due = time.monotonic() + LOG_EVERY_S

    try:
        yield update
    finally:
        if errors.is_interactive:
            bar.stop()


def _print_tables(result: "SweepResult") -> None:
    from rich import box
    from rich.table import Column, Table

    from ota.report.pages import NOT_MEASURED
    from ota.studies.listing import listings

    out = console()
    labels = f" ({'; '.join(result.labels)})" if result.labels else ""
    out.print(printable(f"{result.name} on {result.radio}{labels}"), style="bold", soft_wrap=True)
    for part in result.parts:
        for listing in listings(result, part, brief=True):
            table = Table(
                *(
                    Column(
                        printable(header), justify="left" if header == "Design" else "right", overflow="fold"
                    )
                    for header in listing.table.columns
                ),
                box=box.SIMPLE_HEAD,
                collapse_padding=True,
                pad_edge=False,
            )
            rows = listing.table.rows
            for row in rows[:MAX_ROWS_SHOWN]:
                table.add_row(
                    *(
                        printable(str(cell).replace("\N{MINUS SIGN}", "-").replace(NOT_MEASURED, "-"))
                        for cell in row
                    )
                )
            out.print(printable(listing.title), soft_wrap=True)
            out.print(table)
            if len(rows) > MAX_ROWS_SHOWN:
                out.print(f"{len(rows) - MAX_ROWS_SHOWN} more are in {listing.file}.\n")
