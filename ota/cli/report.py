"""ota report."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ota.cli.common import JsonOption, SetOption, print_json, print_notes
from ota.errors import InputError

if TYPE_CHECKING:
    from ota.experiment.sounding import SoundingSection
    from ota.results.run import Run


def command(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN",
            help="A run folder, several to compare, or a folder of runs.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="An .html file or a folder. Default: the last folder named.",
            show_default=False,
        ),
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="TAG", help="Tabulate the runs, and plot them against this tag.", show_default=False
        ),
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a run's report again, also of a killed run; compare runs; or tabulate a campaign."""
    from ota.experiment.overrides import parse_overrides
    from ota.experiment.problems import fold
    from ota.report.compare import LETTERS
    from ota.results.run import open_run

    keys = parse_overrides(overrides or ())
    if others := [key for key in keys if not fold(key).startswith("sounding.")]:
        raise InputError(
            f"{others[0]}: a finished run cannot be changed.\nOnly keys of [sounding] can be set here."
        )
    folders = [folder for path in runs for folder in _runs_in(path)]
    as_table = out is not None and out.suffix.lower() == ".csv"
    if by or as_table or folders != runs or len(runs) > (1 if keys else len(LETTERS)):
        page = out.expanduser().with_suffix(".html") if out and as_table else None
        _campaign(folders, by, keys, page or _page_path(out or _folder(runs[-1]), "campaign.html"), as_json)
        return
    opened = [open_run(path) for path in runs]
    if len(opened) == 1:
        _report(opened[0], keys, _page_path(out or opened[0].path, "report.html"), as_json)
    else:
        _compare(opened, _page_path(out or opened[-1].path, "comparison.html"), as_json)


def _runs_in(path: Path) -> list[Path]:
    """Return the runs in a folder that is none itself, in the order that their names count in."""
    from ota.results.folder import HEADER

    folder = path.expanduser()
    with contextlib.suppress(OSError):
        if not (folder / HEADER).exists() and (
            inside := [file.parent for file in folder.glob(f"*/{HEADER}")]
        ):
            return sorted(
                inside, key=lambda run: re.sub(r"\d+", lambda digits: digits[0].zfill(20), run.name)
            )
    return [path]


def _folder(path: Path) -> Path:
    return path.parent if path.expanduser().is_file() else path


def _array(run: "Run", keys: Mapping[str, Any]) -> "SoundingSection | None":
    from ota.experiment.loader import load_experiment

    if not keys:
        return None
    array, first = load_experiment(run.experiment, keys).sounding, next(run.details(), None)
    if first is None:
        raise run.no_channel()
    array.check(len(first.h))
    return array


def _campaign(folders: list[Path], by: str | None, keys: Mapping[str, Any], out: Path, as_json: bool) -> None:
    from ota.cli.tables import say
    from ota.report.campaign import Campaign
    from ota.results.run import open_run

    campaign = Campaign(((run, _array(run, keys)) for run in map(open_run, folders)), by)
    table = campaign.write_table(out.with_suffix(".csv"))
    campaign.write_page(out)
    print_notes(campaign.warnings, kind="Warning")
    if as_json:
        print_json(
            {
                "report": out,
                "table": table,
                "by": campaign.by,
                "warnings": campaign.warnings,
                "rows": campaign.rows,
            }
        )
    else:
        labels = f" ({', '.join(campaign.labels)})" if campaign.labels else ""
        say(f"{campaign.runs} runs{labels}, plotted against {campaign.by}\nTable: {table}\nReport: {out}")


def _page_path(out: Path, name: str) -> Path:
    out = out.expanduser()
    if out.suffix.lower() in (".html", ".htm"):
        return out
    if out.is_dir() or not (out.suffix or out.exists()):
        return out / name
    raise InputError(f"{out}: a report is a web page. Give --out a name that ends in .html, or a folder.")


def _report(run: "Run", keys: Mapping[str, Any], out: Path, as_json: bool) -> None:
    from ota.analysis.sounding.figures import sound
    from ota.cli.printing import print_summary
    from ota.cli.tables import say
    from ota.report.run_page import write_report

    if array := _array(run, keys):
        run.experiment = run.experiment.model_copy(update={"sounding": array})
    run.summary = run.summary | sound(run).summary(run)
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
