"""The look that all plots share. It needs no pyplot, and leaves a notebook's settings as they are."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

INK, MUTED, RULE = "#1b2433", "#5d6b82", "#e3e8f0"
COLORS = ("#2563eb", "#ea7317", "#0d9f6e", "#dc2657", "#8b5cf6", "#0ea5c6", "#b08a00", "#64748b")
HALF_WIDTH_IN, FULL_WIDTH_IN = 5.8, 12.2
RASTER_DPI = 170

SETTINGS: Any = {
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Segoe UI", "Helvetica", "Arial"],
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ota",
    "svg.image_inline": True,
    "figure.facecolor": "white",
    "figure.autolayout": False,
    "savefig.bbox": None,
    "axes.facecolor": "white",
    "axes.edgecolor": "#c3ccda",
    "axes.labelcolor": MUTED,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=COLORS),
    "grid.color": RULE,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.1,
}


@contextmanager
def plot_style() -> Iterator[None]:
    """Make and embed figures inside this."""
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def new_axes(
    columns: int = 1,
    *,
    wide: bool = False,
    height_in: float = 3.0,
    top_in: float = 0.3,
    right_in: float = 0.15,
) -> tuple[Figure, list[Axes]]:
    """Return a row of axes with fixed margins, which draws in half the time of a computed layout."""
    width_in, left_in, bottom_in = FULL_WIDTH_IN if wide else HALF_WIDTH_IN, 0.75, 0.5
    figure = Figure(figsize=(width_in, height_in))
    step = (width_in - right_in) / columns
    size = (step - left_in) / width_in, (height_in - bottom_in - top_in) / height_in
    return figure, [
        figure.add_axes(((column * step + left_in) / width_in, bottom_in / height_in, *size))
        for column in range(columns)
    ]


def embed(figure: Figure) -> str:
    """Return a figure as the address of an image that needs no other file."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=RASTER_DPI, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
