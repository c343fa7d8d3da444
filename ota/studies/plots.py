"""Curves of a sweep's rows, with their intervals."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ota.report.style import FULL_WIDTH_IN, HALF_WIDTH_IN, MUTED, color
from ota.results.metrics import METRICS
from ota.studies.intervals import SUFFIXES
from ota.studies.metrics import HEADLINES, Row
from ota.studies.points import Part
from ota.studies.schema import PlotSection
from ota.studies.table import SweepResult

MAX_COLUMNS = 4
MAX_AXES = 16
MAX_LINES = 40
_MARKERS, _DASHES = "osD^vPX*", ("-", "--", ":", "-.")
_UNITS = {"db": "dB", "hz": "Hz", "khz": "kHz", "ns": "ns", "ppm": "ppm", "deg": "degrees"}
_NAMES = "SNR CFO MCS PRBs DMRS PTRS PRG TRP UE RNTI TPMI Doppler RE SCS"
_CAPITALS = {word.lower(): word for word in _NAMES.split()}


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


def draw(result: SweepResult, part: Part, plot: PlotSection) -> Figure:
    """Call inside `plot_style()`."""
    rows = list(result.rows_of(part))
    if wanted := plot.one_codeword:
        rows = [row for row in result.rows_of(part, "codewords") if (row["ue"], row["codeword"]) == wanted]
    others = [key for key in ("design", *part.points[0].values) if key not in (plot.x, plot.split)]
    telling = [key for key in others if len({row[key] for row in rows}) > 1]
    panes = list(_grouped(rows, [plot.split] if plot.split else []).items())[:MAX_AXES] or [((), [])]
    lines = list(_grouped(rows, telling))[:MAX_LINES]

    columns = min(len(panes), MAX_COLUMNS)
    tiers = -(-len(panes) // columns)
    names = [_name(telling, line) for line in lines]
    width_in = FULL_WIDTH_IN if columns > 1 else HALF_WIDTH_IN
    legend_columns = max(1, int(width_in / (0.55 + 0.062 * max(map(len, names), default=0))))
    height_in = (
        tiers * 2.8 + 0.19 * -(-len(lines) // legend_columns) if plot.x else tiers * (0.9 + 0.24 * len(lines))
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
        axes.set_title(_name([plot.split], value) if plot.split and value else "")
    if plot.x and telling:
        figure.legend(
            *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=legend_columns
        )
    return figure


def axis_title(key: str) -> str:
    """Turn channel.snr_db into SNR (dB)."""
    steps = key.split(".")
    *words, last = (
        steps[-1].split("_")
        if not steps[-1].isdigit()
        else (*steps[-2].split("_")[:-1], steps[-1], steps[-2].split("_")[-1])
    )
    owner = [f"UE {steps[1]}"] if steps[0] == "ue" and len(steps) > 2 and steps[1].isdigit() else []
    unit = _UNITS.get(last) if words else None
    title = " ".join([*owner, *(_CAPITALS.get(word, word) for word in words + [last] * (not unit))])
    return title[:1].upper() + title[1:] + (f" ({unit})" if unit else "")


def _grouped(rows: Sequence[Row], keys: Sequence[str]) -> dict[tuple, list[Row]]:
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _name(keys: Sequence[str], values: tuple) -> str:
    words = []
    for key, value in zip(keys, values, strict=True):
        quantity, _, unit = axis_title(key).rstrip(")").partition(" (")
        text = value[:60] if isinstance(value, str) else f"{value:g} {unit}".rstrip()
        words.append(text if key == "design" else f"{quantity}: {text}")
    # Matplotlib leaves out of a legend whatever starts with an underscore.
    return ", ".join(words).lstrip("_")


def _look(line: tuple, lines: list[tuple]) -> dict[str, Any]:
    """The first key that tells lines apart picks the colour, and the others the dashes."""
    first = list(dict.fromkeys(other[:1] for other in lines)).index(line[:1])
    rest = list(dict.fromkeys(other[1:] for other in lines)).index(line[1:])
    return {
        "color": color(first),
        "marker": _MARKERS[(first + first // 8) % 8],
        "linestyle": _DASHES[rest % 4],
    }


def _estimates(rows: Sequence[Row], metric: str) -> np.ndarray:
    """Return the values and the ends of their intervals, [3, row]. A logarithmic axis has no place for 0."""
    table = np.array([[row.get(metric + end) for row in rows] for end in SUFFIXES], float)
    return np.where(table[0] > 0, table, np.nan) if METRICS[metric].logarithmic else table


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
    axes.set_xlabel(axis_title(plot.x))
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel(METRICS[plot.y].title)
    drawn = _estimates(rows, plot.y)[0]
    if np.isnan(drawn).all():
        axes.text(
            0.5,
            0.5,
            "No errors" if any(row[plot.y] == 0 for row in rows) else "Not measured",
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
