"""Curves of a sweep's rows, with their intervals."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ota.report.style import COLORS, FULL_WIDTH_IN, HALF_WIDTH_IN, MUTED, color
from ota.results.metrics import METRICS
from ota.studies.axes import axis_title
from ota.studies.intervals import SUFFIXES
from ota.studies.metrics import HEADLINES, Row
from ota.studies.points import Part
from ota.studies.schema import PlotSection
from ota.studies.table import SweepResult

MAX_COLUMNS = 4
MAX_AXES = 16
MAX_LINES = 40
NAME_WIDTH, MAX_NAME_LINES = 64, 5
_MARKERS, _DASHES = "osD^PX*<>ph", ("-", "--", ":", "-.")
_BOUND_MARKER = "v"


def plots_of(part: Part, rows: Sequence[Row]) -> list[PlotSection]:
    """Return a part's plots, or else each headline metric over its longest numeric axis."""
    if part.plots:
        return list(part.plots)
    axes = {key: {row[key] for row in rows} for key in part.points[0].values}
    numeric = [
        key for key, values in axes.items() if len(values) > 1 and not any(isinstance(v, str) for v in values)
    ]
    x = max(numeric, key=lambda key: len(axes[key]), default=None)
    return [PlotSection(y=y, x=x) for y in HEADLINES[part.measure] if any(row[y] is not None for row in rows)]


def title_of(part: Part, plot: PlotSection) -> str:
    return plot.title or ": ".join(filter(None, [part.name, METRICS[plot.y].title]))


def draw(result: SweepResult, part: Part, plot: PlotSection) -> tuple[Figure, list[str]]:
    """Return the figure, and what its reader must be told. Call inside `plot_style()`."""
    rows = list(result.rows_of(part))
    if wanted := plot.one_codeword:
        rows = [row for row in result.rows_of(part, "codewords") if (row["ue"], row["codeword"]) == wanted]
    others = [key for key in ("design", *part.points[0].values) if key not in (plot.x, plot.split)]
    telling = [key for key in others if len({row[key] for row in rows}) > 1]
    panes = list(_grouped(rows, [plot.split] if plot.split else []).items()) or [((), [])]
    lines = list(_grouped(rows, telling))
    remarks = [
        f"Only the first {most} of {len(found)} {kind} are drawn. The table has them all; {way_out}."
        for found, most, kind, way_out in (
            (lines, MAX_LINES, "curves" if plot.x else "rows", "a [[plot]] with `split` draws more"),
            (panes, MAX_AXES, "sets of axes", "split by a key with fewer values"),
        )
        if len(found) > most
    ]
    panes, lines = panes[:MAX_AXES], lines[:MAX_LINES]
    if plot.x and METRICS[plot.y].logarithmic and any(row[plot.y] == 0 for row in rows):
        remarks.append(
            "A \N{BLACK DOWN-POINTING TRIANGLE} is a point with no errors, at the upper end of its interval."
        )

    columns = min(len(panes), MAX_COLUMNS)
    tiers = -(-len(panes) // columns)
    names = [_wrapped(_name(telling, line), index) for index, line in enumerate(lines)]
    longest = max((len(text) for name in names for text in name.splitlines()), default=0)
    tallest = max((name.count("\n") + 1 for name in names), default=1)
    width_in = FULL_WIDTH_IN if columns > 1 or (tallest > 1 and not plot.x) else HALF_WIDTH_IN
    legend_columns = max(1, int(width_in / (0.7 + 0.062 * longest)))
    legend_rows = -(-len(lines) // legend_columns)
    height_in = (
        tiers * 2.8 + 0.19 * legend_rows * tallest if plot.x else tiers * (0.9 + 0.24 * len(lines) * tallest)
    )
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    grid = figure.subplots(tiers, columns, sharey=True, sharex=not plot.x, squeeze=False)
    for spare in grid.flat[len(panes) :]:
        spare.remove()
    for axes, (value, own) in zip(grid.flat, panes, strict=False):
        by_line = _grouped(own, telling)
        if plot.x:
            for line, name in zip(lines, names, strict=True):
                _curve(axes, plot, by_line.get(line, []), name, _look(line, lines))
            _label_curves(axes, plot, rows)
        else:
            _dots(axes, plot, [by_line.get(line, [{}])[0] for line in lines], names)
        title = _name([plot.split], value) if plot.split and value else ""
        axes.set_title(textwrap.fill(title, 2 * NAME_WIDTH // max(columns, 2), max_lines=MAX_NAME_LINES))
    if plot.x and telling:
        figure.legend(
            *grid[0, 0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=legend_columns,
            handlelength=2.6,
        )
    return figure, remarks


def _grouped(rows: Sequence[Row], keys: Sequence[str]) -> dict[tuple, list[Row]]:
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _name(keys: Sequence[str], values: tuple) -> str:
    words = []
    for key, value in zip(keys, values, strict=True):
        quantity, _, unit = axis_title(key).rstrip(")").partition(" (")
        text = value if isinstance(value, str) else f"{value:g} {unit}".rstrip()
        words.append(text if key == "design" else f"{quantity}: {text}")
    # Matplotlib leaves out of a legend whatever starts with an underscore.
    return ", ".join(words).lstrip("_")


def _wrapped(name: str, index: int) -> str:
    """A name that is too long even for several lines gets its number, so that no two read the same."""
    return textwrap.fill(name, NAME_WIDTH, max_lines=MAX_NAME_LINES, placeholder=f"... ({index + 1})")


def _look(line: tuple, lines: list[tuple]) -> dict[str, Any]:
    """The first key that tells lines apart picks the colour, and the others the dashes.

    Markers and dashes repeat together only after 44 lines, so no two look alike.
    """
    first = list(dict.fromkeys(other[:1] for other in lines)).index(line[:1])
    rest = list(dict.fromkeys(other[1:] for other in lines)).index(line[1:])
    if len({other[:1] for other in lines}) > len(COLORS):
        rest, first = divmod(lines.index(line), len(COLORS))
    return {
        "color": color(first),
        "marker": _MARKERS[(first + rest) % len(_MARKERS)],
        "linestyle": _DASHES[rest % len(_DASHES)],
    }


def _estimates(rows: Sequence[Row], metric: str) -> np.ndarray:
    """Return the values and the ends of their intervals, [3, row]. A logarithmic axis has no place for 0."""
    table = np.array([[row.get(metric + end) for row in rows] for end in SUFFIXES], float)
    return np.where(table[0] > 0, table, np.nan) if METRICS[metric].logarithmic else table


def _bounds(rows: Sequence[Row], metric: str) -> np.ndarray:
    """Return the upper end of the interval where a logarithmic axis cannot show the value, [row]."""
    unseen = METRICS[metric].logarithmic
    return np.array(
        [row.get(f"{metric}_high") if unseen and row[metric] == 0 else None for row in rows], float
    )


def _curve(axes: Axes, plot: PlotSection, rows: list[Row], name: str, look: dict[str, Any]) -> None:
    assert plot.x
    x = [row[plot.x] for row in rows]
    if any(isinstance(value, str) for value in x):
        x = list(map(str, x))
    else:
        rows, x = sorted(rows, key=lambda row: row[plot.x or ""]), sorted(x)
    value, low, high = _estimates(rows, plot.y)
    axes.plot(x, value, label=name, markerfacecolor="none", **look)
    axes.vlines(x, low, high, color=look["color"], alpha=0.35, linewidth=2.5)
    axes.plot(x, _bounds(rows, plot.y), _BOUND_MARKER, color=look["color"], markersize=6, alpha=0.8)


def _label_curves(axes: Axes, plot: PlotSection, rows: list[Row]) -> None:
    assert plot.x
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    x = [row[plot.x] for row in rows]
    if x and not any(isinstance(value, str) for value in x):
        steps = [later - earlier for earlier, later in itertools.pairwise(sorted(set(x)))]
        if min(x) > 0 and max(x) >= 10 * min(x) and steps[-1] > 3 * steps[0]:
            axes.set_xscale("log")
            axes.set_xticks(sorted(set(x))[:: 1 + len(steps) // 9])
            axes.xaxis.set_major_formatter(plain)
            axes.xaxis.minorticks_off()
        elif all(isinstance(value, int) for value in x):
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        axes.update_datalim([(min(x), 1), (max(x), 1)], updatey=False)
        axes.autoscale_view()
    axes.set_xlabel(axis_title(plot.x))
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel(METRICS[plot.y].title)
    drawn = np.fmax(_estimates(rows, plot.y)[0], _bounds(rows, plot.y))
    if np.isnan(drawn).all():
        axes.text(
            0.5,
            0.5,
            "Not measured",
            transform=axes.transAxes,
            ha="center",
            color=MUTED,
        )
    elif METRICS[plot.y].logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(min(0.1, np.nanmin(drawn) / 2), 1.15)
        axes.yaxis.set_major_formatter(plain)
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.tick_params(which="minor", length=0)


def _dots(axes: Axes, plot: PlotSection, rows: list[Row], names: list[str]) -> None:
    value, low, high = np.array([[row.get(plot.y + end) for row in rows] for end in SUFFIXES], float)
    places = np.arange(len(rows))
    axes.hlines(places, low, high, color=color(0), alpha=0.35, linewidth=2.5)
    axes.plot(value, places, "o", color=color(0))
    if plot.y == "margin_db":
        axes.axvline(0, color=MUTED, linewidth=1)
    axes.set_yticks(places, names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xlabel(METRICS[plot.y].title)
