"""A sweep's report.html."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from ota.report.pages import Notice, Page, Panel, Table, Tile, render, shown, write_page
from ota.report.style import embed, plot_style
from ota.results.folder import REPORT
from ota.results.metrics import METRICS
from ota.studies import plots
from ota.studies.metrics import HEADLINES, Row
from ota.studies.points import Part
from ota.studies.table import SweepResult

MAX_TABLE_ROWS = 200
MAX_NOTEBOOK_ROWS = 30
MAX_WARNINGS = 12


def write_report(result: SweepResult) -> Path:
    rows = result.rows
    totals = {key: sum(row.get(key, 0) for row in rows) for key in ("slots_received", "slots_lost")}
    tiles = [Tile("Points", f"{len(rows):,}")]
    if any(totals.values()):
        tiles.append(Tile("Slots", f"{totals['slots_received']:,}", f"and {totals['slots_lost']:,} lost"))
    with plot_style():
        panels = [panel for part in result.parts for panel in _figures(result, part)]
    panels += [_table(result, part, MAX_TABLE_ROWS) for part in result.parts if any(result.rows_of(part))]
    page = Page(
        result.name,
        f"Sweep on {result.radio}",
        result.description,
        result.labels,
        _notices(result),
        tiles,
        panels,
        footer="Bars are 95% intervals, from the spread between drops. A rate of 0 is left out of a "
        f"logarithmic axis. The numbers are in results.csv. ota {version('ota')}",
    )
    return write_page(result.path / REPORT, page)


def notebook_view(result: SweepResult) -> str:
    parts = [part for part in result.parts if any(result.rows_of(part))]
    page = Page(
        result.name,
        f"Sweep on {result.radio}, with 95% intervals",
        labels=result.labels,
        notices=_notices(result),
        panels=[_table(result, part, MAX_NOTEBOOK_ROWS) for part in parts],
        footer=str(result.path),
    )
    return render("notebook.html", page=page)


def _notices(result: SweepResult) -> list[Notice]:
    texts = [f"Unfinished: {result.missing} points are still to be measured."] * bool(result.missing)
    texts += ["A quick look, with few points and slots. Draw no conclusion from it."] * result.quick
    return [Notice("warning", text) for text in texts]


def _figures(result: SweepResult, part: Part) -> Iterator[Panel]:
    rows = list(result.rows_of(part))
    for index, plot in enumerate(plots.plots_of(part, rows) if rows else ()):
        figure, caption = plots.draw(result, part, plot), part.description if index == 0 else ""
        yield Panel(plots.title_of(part, plot), caption, image=embed(figure), wide=len(figure.axes) > 1)


def _table(result: SweepResult, part: Part, most_rows: int) -> Panel:
    rows = list(result.rows_of(part))
    keys = ["design"] * any(row["design"] for row in rows) + list(part.points[0].values)
    metrics = [name for name in HEADLINES[part.measure] if any(row[name] is not None for row in rows)]
    counts = [name for name in ("slots_received", "slots_lost", "port_pairs") if name in rows[0]]
    table = Table(
        [*map(plots.axis_title, keys + counts), *(METRICS[name].title for name in metrics)],
        [
            [*(row[key] for key in keys + counts), *(_cell(row, name) for name in metrics)]
            for row in rows[:most_rows]
        ],
        text_columns=len(keys),
    )
    notices = [Notice("note", warning) for warning in result.warnings_of(part)[:MAX_WARNINGS]]
    caption = f"The first {most_rows} of {len(rows)} points." if len(rows) > most_rows else ""
    return Panel(": ".join(filter(None, [part.name, "Points"])), caption, notices, table=table, wide=True)


def _cell(row: Row, metric: str) -> str:
    form, low, high = METRICS[metric].form, row.get(f"{metric}_low"), row.get(f"{metric}_high")
    interval = "" if low is None else f"  ({shown(low, form)} to {shown(high, form)})"
    return shown(row[metric], form) + interval
