"""ota report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ota.cli.common import JsonOption, print_json, print_notes
from ota.errors import InputError

if TYPE_CHECKING:
    from ota.results.run import Run


def command(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="A run folder, or several to compare.", show_default=False),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="An .html file or a folder. Default: the folder of the last run named.",
            show_default=False,
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write a run's report again, also of a killed run, or compare runs."""
    from ota.results.run import open_run

    opened = [open_run(path) for path in runs]
    if len(opened) == 1:
        _report(opened[0], _page_path(out or opened[0].path, "report.html"), as_json)
    else:
        _compare(opened, _page_path(out or opened[-1].path, "comparison.html"), as_json)


def _page_path(out: Path, name: str) -> Path:
    out = out.expanduser()
    if out.suffix.lower() in (".html", ".htm"):
        return out
    if out.is_dir() or not (out.suffix or out.exists()):
        return out / name
    raise InputError(f"{out}: a report is a web page. Give --out a name that ends in .html, or a folder.")


def _report(run: "Run", out: Path, as_json: bool) -> None:
    from ota.cli.printing import print_summary
    from ota.cli.tables import say
    from ota.report.run_page import write_report

    write_report(run, out)
    if as_json:
        print_json(run.summary | {"report": out})
        return
    print_summary(run.summary)
    print_notes(
        filter(None, [run.summary["error"], *run.summary["limits_missed"], *run.summary["advice"]]),
        kind="Warning",
    )
    say(f"Report: {out}")


def _compare(runs: list["Run"], out: Path, as_json: bool) -> None:
    from ota.cli.tables import print_table, say
    from ota.report.compare import Comparison

    comparison = Comparison(runs)
    comparison.write(out)
    print_notes((notice.text for notice in comparison.notices()), kind="Warning")
    if as_json:
        print_json(
            {
                "report": out,
                "runs": [run.summary | {"path": run.path} for run in runs],
                "differences": comparison.differences(),
                "settings_that_differ": comparison.settings_that_differ(),
            }
        )
        return
    for letter, run in comparison.runs.items():
        say(f"{letter}: {run.path} ({run.header.radio})")
    results = comparison.table()
    # The differences get a table of their own where both would not fit in a terminal's width.
    split = 1 + len(runs) if len(runs) > 2 else len(results.columns)
    for columns in filter(None, [range(1, split), range(split, len(results.columns))]):
        rows = [[row[0], *(row[index] for index in columns)] for row in results.rows if row[columns[0]]]
        print_table(["", *(results.columns[index] for index in columns)], rows, left=[""])
    say(f"Report: {out}")
