"""What the commands that run nodes have in common: options, progress and the last word."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ota.cli.common import console, print_json, printable
from ota.cli.printing import Summary, print_incidents, print_summary
from ota.errors import InputError

if TYPE_CHECKING:
    from ota.pipeline.outcome import Outcome
    from ota.pipeline.progress import Progress

DEFAULT_ADDRESS = "tcp://127.0.0.1:38211"
LOG_EVERY_S = 5.0

RadioOption = Annotated[
    str, typer.Option("--radio", metavar="PROFILE", help="A TOML file, or a name from `ota radios`.")
]
SlotsOption = Annotated[
    int | None,
    typer.Option(
        "--slots", metavar="N", help="Slots to receive. Default: the experiment's.", show_default=False
    ),
]
RecordOption = Annotated[bool, typer.Option("--record", help="Keep the received samples as SigMF.")]
LiveOption = Annotated[bool, typer.Option("--live", help="Serve a live view on 127.0.0.1.")]
BaselineOption = Annotated[
    Path | None,
    typer.Option(
        "--baseline",
        metavar="RUN",
        help="Fail if a port is limits.baseline_db worse than in this run.",
        show_default=False,
    ),
]
JunitOption = Annotated[
    Path | None,
    typer.Option(
        "--junit", metavar="FILE", help="Write a JUnit test case for each limit.", show_default=False
    ),
]
KeysOption = Annotated[
    Path | None,
    typer.Option("--keys", metavar="DIR", help="The folder that `ota keys` made.", show_default=False),
]


def log(text: str) -> None:
    """Print a line on standard error, so that standard output holds results alone."""
    console(stderr=True).print(printable(text), soft_wrap=True)


def refuse_radio_keys(overrides: list[str] | None) -> None:
    for override in overrides or ():
        if override.strip().lower().startswith("radio."):
            raise InputError(f"--set {override}: this node opens no radio. Give that to `ota radio`.")


def announce_live_view(url: str) -> None:
    log(f"Live view: {url} (until the run ends; raise --slots to watch for longer)")


@contextmanager
def showing_progress(slots: int) -> Iterator["Progress"]:
    """Draw a bar on a terminal, and elsewhere log a line now and then."""
    errors = console(stderr=True)
    if not errors.is_interactive:
        yield _progress_log(slots)
        return
    from rich import progress as bars

    columns = (bars.SpinnerColumn(), "{task.description}", bars.BarColumn(), bars.MofNCompleteColumn())
    with bars.Progress(
        *columns,
        bars.TimeElapsedColumn(),
        console=errors,
        transient=True,
        refresh_per_second=5,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("Starting (slow the first time)", total=slots)

        def update(received: int, lost: int) -> None:
            doing = "Receiving" if received else "Looking for the signal"
            bar.update(task, completed=received + lost, description=doing + f", {lost} lost" * bool(lost))

        yield update


def _progress_log(slots: int) -> "Progress":
    due, shown = 0.0, 0

    def update(received: int, lost: int) -> None:
        nonlocal due, shown
        if received + lost > shown and (time.monotonic() >= due or received + lost == slots):
            log(f"{received} of {slots} slots received, {lost} lost")
            due, shown = time.monotonic() + LOG_EVERY_S, received + lost

    return update


def print_outcome(
    outcome: "Outcome", as_json: bool, printer: Callable[[Summary], None] = print_summary
) -> None:
    """Print what was measured, then write the report and raise what went wrong."""
    from ota.results.folder import REPORT

    run = outcome.run
    try:
        if as_json:
            print_json(run.summary)
            print_incidents(run.summary)
        elif run.summary["slots_received"] or run.summary["warnings"]:
            printer(run.summary)
    finally:
        outcome.write_report()
    places = [f"Run folder: {run.path}"]
    places += (f"Recording: {path}" for path in run.path.glob("*.sigmf-meta"))
    places += (f"Report: {path}" for path in run.path.glob(REPORT))
    console(stderr=as_json).print(printable("\n".join(places)), soft_wrap=True)
    if (failure := outcome.failure) is not None:
        raise failure
