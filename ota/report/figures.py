"""The plots of a report. Per-port arrays follow the header's ports."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ota.arrays import Complex, Real
from ota.report.pages import shown
from ota.report.style import COLORS, FULL_WIDTH_IN, INK, MUTED, RULE, color, new_axes
from ota.results.metrics import METRICS
from ota.results.timeline import Point

CONSTELLATION_REACH = 1.45
CONSTELLATIONS_A_ROW = 8
MAX_WRITTEN_CELLS = 8
NARROWEST_SPANS = {"Hz": 10, "samples": 2, "ppm": 1, "dB": 3, "ns": 20}
"""By unit. What is steady is to look steady, and not fill the plot with its last digit."""
DASHES = ("-", (0, (3, 2)), (0, (1, 1.5)))


def constellations(points: Complex, titles: Sequence[str]) -> Figure:
    """Draw [port, point] as tiles of one axes, which is much quicker than an axes for each."""
    rows = math.ceil(len(points) / CONSTELLATIONS_A_ROW)
    columns = math.ceil(len(points) / rows)
    tile_in = min(FULL_WIDTH_IN / columns, 2.9)
    side, height = 0.94, 1 + 0.2 / tile_in
    figure = Figure(figsize=(columns * tile_in, rows * height * tile_in))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, columns - 0.5), ylim=(0.5 - rows * height, 0.5))
    axes.set_axis_off()
    outline = side / 2 * np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j, np.nan, -1, 1, np.nan, -1j, 1j])
    for index, (symbols, title) in enumerate(zip(points, titles, strict=True)):
        centre = index % columns - 1j * (index // columns * height + height - 1)
        inside = symbols[np.maximum(abs(symbols.real), abs(symbols.imag)) < CONSTELLATION_REACH]
        dots = centre + inside * side / (2 * CONSTELLATION_REACH)
        axes.plot((centre + outline).real, (centre + outline).imag, color=RULE, linewidth=0.8)
        axes.plot(
            dots.real,
            dots.imag,
            ".",
            color=color(index),
            ms=1.2 + tile_in / 2 + (points.shape[1] < 1000),
            mew=0,
            alpha=0.6,
            rasterized=True,
        )
        axes.text(centre.real, centre.imag + side / 2, title, ha="center", va="bottom", size=8)
    return figure


def port_curves(x: Real, levels_db: Real, names: Sequence[str], x_label: str, span_db: float) -> Figure:
    """Draw [port, x] as a line for each port, or as a row for each when there are more ports than colours."""
    known = levels_db[np.isfinite(levels_db)]
    top, bottom = (known.max(), known.min()) if known.size else (0.0, 0.0)
    bottom = max(bottom, top - span_db)
    if len(names) > len(COLORS):
        figure, (axes,) = new_axes(height_in=0.9 + 0.13 * len(names), top_in=0.1, right_in=0.75)
        _heat_map(axes, levels_db, (x[0], x[-1], len(names) - 0.5, -0.5), (bottom - 1, top), "viridis")
        axes.set_yticks(range(len(names)), names, size=7)
    else:
        figure, (axes,) = new_axes(top_in=0.45)
        for levels, name in zip(levels_db, names, strict=True):
            axes.plot(x, levels, label=name, linewidth=1.2)
        axes.set(xlim=(x[0], x[-1]), ylim=(min(bottom - 1, top - 5), top + 2), ylabel="dB")
        _legend(axes, columns=4)
    axes.set_xlabel(x_label)
    return figure


def matrix(
    levels_db: Real, rows: Sequence[str], columns: Sequence[str], labels: tuple[str, str], span_db: float
) -> Figure:
    """Draw [row, column], writing the levels in when they fit. `labels` name the columns and the rows."""
    height_in = min(1.3 + 0.3 * len(rows), 3.0) if len(rows) <= MAX_WRITTEN_CELLS else 1.2 + 0.13 * len(rows)
    figure, (axes,) = new_axes(height_in=height_in, top_in=0.1, right_in=0.75)
    box = axes.get_position()
    small = max(levels_db.shape) <= MAX_WRITTEN_CELLS
    lift = 0 if len(columns) <= MAX_WRITTEN_CELLS else 0.25 / height_in
    axes.set_position((box.x0 + 0.03, box.y0 + lift, box.width - 0.03, box.height - lift))
    top = float(np.max(levels_db, where=np.isfinite(levels_db), initial=-200))
    extent = (-0.5, len(columns) - 0.5, len(rows) - 0.5, -0.5)
    _heat_map(axes, levels_db, extent, (top - span_db, top), "Blues")
    axes.set_xticks(range(len(columns)), columns, size=7, rotation=90 if lift else 0)
    axes.set_yticks(range(len(rows)), rows, size=7)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    for (row, column), level in np.ndenumerate(levels_db) if small else ():
        if np.isfinite(level):
            ink = "white" if level > top - 0.4 * span_db else INK
            axes.text(column, row, shown(float(level), ".0f"), ha="center", va="center", size=8, color=ink)
    return figure


def resource_grid(power_db: Real, dmrs_positions: Sequence[int]) -> Figure:
    """Draw received power, [symbol, subcarrier]."""
    symbols, subcarriers = power_db.shape
    figure, (axes,) = new_axes(top_in=0.3, right_in=0.75)
    top = float(np.max(power_db, where=np.isfinite(power_db), initial=-200))
    _heat_map(axes, power_db.T, (-0.5, symbols - 0.5, subcarriers / 12, 0), (top - 25, top), "viridis")
    axes.set(xlabel="Symbol", ylabel="PRB", xticks=range(symbols), ylim=(0, subcarriers / 12))
    axes.yaxis.set_major_locator(_round_ticks(integer=True))
    above = [1.03] * len(dmrs_positions)
    axes.plot(dmrs_positions, above, "v", color=MUTED, transform=axes.get_xaxis_transform(), clip_on=False)
    return figure


def trends(timelines: Mapping[str, Sequence[Point]], keys: Sequence[str], wide: bool) -> Figure:
    """Draw some fields of the points side by side, with a line for each named run."""
    figure, row = new_axes(len(keys), wide=wide, height_in=2.4 if wide else 3.0)
    last = max(1, *(sum(point.slots for point in points) - 1 for points in timelines.values()))
    for axes, key in zip(row, keys, strict=True):
        for (name, points), dashes in zip(timelines.items(), cycle(DASHES)):
            slots = np.array([point.slots for point in points])
            values = [getattr(point, key) for point in points]
            marker = "o" if len(points) < 30 else ""
            middles = np.cumsum(slots) - (slots + 1) / 2
            axes.plot(middles, values, linestyle=dashes, marker=marker, linewidth=1.1, label=name)
        axes.set(title=METRICS[key].title, xlabel="Received slot", xlim=(-0.03 * last, 1.03 * last))
        axes.xaxis.set_major_locator(_round_ticks(integer=True))
        axes.yaxis.set_major_locator(_round_ticks())
        if not np.isfinite(axes.dataLim.y0):
            axes.set_yticks([])
            axes.text(0.5, 0.5, "not measured", ha="center", color=MUTED, transform=axes.transAxes)
        elif key == "bler":
            axes.set(ylim=(-0.04, 1.04), yticks=(0, 0.5, 1))
        else:
            _widen(axes, key)
    if len(timelines) > 1:
        row[-1].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=len(timelines))
    return figure


def ccdf(levels_db: Real, probabilities: Mapping[str, Real]) -> Figure:
    """Draw how often the instantaneous power exceeds its mean by each level, for each named waveform."""
    figure, (axes,) = new_axes(height_in=2.2)
    for name, probability in probabilities.items():
        with np.errstate(divide="ignore"):
            axes.plot(levels_db, np.log10(probability), label=name)
    axes.set(xlabel="dB above the mean power", xlim=(0, levels_db[-1]), ylim=(-4, 0), yticks=range(-4, 1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"{100 * 10.0**exponent:g}%"))
    _legend(axes, columns=6)
    return figure


def grouped_points(values: Mapping[str, Sequence[float]], names: Sequence[str], key: str) -> Figure:
    """Draw a value of each port, for each named run."""
    many = len(names) > len(COLORS)
    figure, (axes,) = new_axes()
    for position, (name, heights) in enumerate(values.items()):
        aside = (position - (len(values) - 1) / 2) * min(0.2, 0.7 / len(values))
        axes.plot(np.arange(len(heights)) + aside, heights, "o", markersize=4 if many else 6, label=name)
    axes.set_xticks(range(len(names)), names, size=6 if many else 8, rotation=90 if many else 0)
    axes.set(ylabel=METRICS[key].title, xlim=(-0.5, len(names) - 0.5))
    _widen(axes, key)
    _legend(axes, columns=8)
    return figure


def _widen(axes: Axes, key: str) -> None:
    low, high = axes.dataLim.intervaly
    if METRICS[key].unit == "%":
        axes.set_ylim(0, 1.15 * high or 1)
    elif high - low < (span := NARROWEST_SPANS[METRICS[key].unit]):
        axes.set_ylim((low + high) / 2 - 0.55 * span, (low + high) / 2 + 0.55 * span)


def _round_ticks(integer: bool = False) -> MaxNLocator:
    return MaxNLocator(5, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1 if integer else 2)


def _legend(axes: Axes, columns: int) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0, labelspacing=0.2)


def _heat_map(
    axes: Axes,
    levels_db: Real,
    extent: tuple[float, float, float, float],
    limits: tuple[float, float],
    colors: str,
) -> None:
    levels = np.maximum(levels_db, limits[0])
    image = axes.imshow(
        levels, colors, aspect="auto", interpolation="nearest", extent=extent, vmin=limits[0], vmax=limits[1]
    )
    axes.grid(False)
    box = axes.get_position()
    scale = axes.figure.add_axes((box.x1 + 0.015, box.y0, 0.018, box.height))
    axes.figure.colorbar(image, scale, label="dB", ticks=_round_ticks()).outline.set_visible(False)  # type: ignore[operator]
