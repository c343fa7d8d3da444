"""A sweep's report.html."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from ota.report.pages import Notice, Page, Panel, Tile, render, write_page
from ota.report.style import HALF_WIDTH_IN, embed, plot_style
from ota.results.folder import REPORT
from ota.studies import plots
from ota.studies.listing import listings
from ota.studies.points import Part
from ota.studies.table import SweepResult

MAX_TABLE_ROWS = 200
MAX_NOTEBOOK_ROWS = 30
MAX_WARNINGS = 12
BARS = "Bars and brackets are 95% intervals, from the spread between drops. "


def write_report(result: SweepResult) -> Path:
    rows = result.rows
    totals = {key: sum(row.get(key, 0) for row in rows) for key in ("slots_received", "slots_lost")}
    tiles = [Tile("Points", f"{len(rows):,}")]
    if any(totals.values()):
        tiles.append(Tile("Slots", f"{totals['slots_received']:,}", f"and {totals['slots_lost']:,} lost"))
    with plot_style():
        panels = [panel for part in result.parts for panel in _figures(result, part)]
    panels += _tables(result, MAX_TABLE_ROWS)
    has_intervals = any(key.endswith("_low") and row[key] is not None for row in rows for key in row)
    page = Page(
        result.name,
        f"Sweep on {result.radio}",
        result.description,
        result.labels,
        _notices(result),
        tiles,
        panels,
        footer=BARS * has_intervals + f"The numbers are in results.csv. ota {version('ota')}",
    )
    return write_page(result.path / REPORT, page)


def notebook_view(result: SweepResult) -> str:
    page = Page(
        result.name,
        f"Sweep on {result.radio}, with 95% intervals",
        labels=result.labels,
        notices=_notices(result),
        panels=list(_tables(result, MAX_NOTEBOOK_ROWS)),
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
        figure, remarks = plots.draw(result, part, plot)
        caption = " ".join([part.description] * (index == 0) + remarks).strip()
        wide = figure.get_figwidth() > HALF_WIDTH_IN
        yield Panel(plots.title_of(part, plot), caption, image=embed(figure), wide=wide)


def _tables(result: SweepResult, most_rows: int) -> Iterator[Panel]:
    for part in result.parts:
        notices = [Notice("note", warning) for warning in result.warnings_of(part)[:MAX_WARNINGS]]
        for listing in listings(result, part):
            rows = listing.table.rows
            cut = [f"These are the first {most_rows} of {len(rows)} rows in {listing.file}."]
            caption = " ".join(listing.remarks + cut * (len(rows) > most_rows))
            yield Panel(
                listing.title,
                caption,
                notices,
                table=replace(listing.table, rows=rows[:most_rows]),
                wide=True,
            )
            notices = []
