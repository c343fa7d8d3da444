"""report.html of `ota measure`: the verdicts, then an analyzer's screens."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ota.analysis.transmitter import coherence as limits
from ota.analysis.transmitter.curves import FILE, Curves, read_curves
from ota.analysis.transmitter.names import chain_names, layer_names
from ota.arrays import Real
from ota.files import damaged
from ota.report import figures
from ota.report import transmitter_tables as tables
from ota.report.overview import overview
from ota.report.pages import Notice, Panel, shown, write_page
from ota.report.style import COLORS, MUTED, RULE, embed, new_axes, plot_style
from ota.report.transmitter_tables import Entry
from ota.results import folder as names
from ota.results.metrics import EVM_REFERENCES
from ota.results.records import MALFORMED
from ota.results.run import Run

LIMIT_STYLE: dict[str, Any] = {"color": COLORS[3], "linewidth": 0.9, "linestyle": (0, (4, 3))}
SHOWN_RANGE_DB = 100
MAX_LINE_POINTS = 600


class Plot(NamedTuple):
    x: np.ndarray
    y: Real
    """[line, point]."""
    x_label: str
    title: str
    least_span: float = 0
    """A steady value is to look steady. With none, the axis starts at zero."""


def write_transmitter_report(run: Run, out: Path | None = None) -> Path:
    summary, curves = run.summary, read_curves(run.path)
    try:
        page = overview(run.header, summary | {"warnings": tables.warnings(summary)})
        with plot_style():
            panels = [
                *_table_panels(summary),
                *_coherence_panels(summary, curves),
                *_modulation_panels(summary, curves, run.header.scs_khz),
                *_spectrum_panels(summary, curves),
                *_power_panels(summary, curves),
            ]
        notices = [tables.verdict(summary), *(notice for notice in page.notices if notice.kind != "note")]
    except MALFORMED as error:
        raise damaged(run.path, f"{names.SUMMARY} and {FILE} are not a measurement's ({error!r})") from None
    notes = [notice for notice in page.notices if notice.kind == "note"]
    panels[1] = replace(panels[1], notices=[*panels[1].notices, *notes])
    header = run.header
    subtitle = (
        f"{header.link.capitalize()} transmitter · {header.prbs} PRBs at {header.scs_khz} kHz · "
        f"{header.frequency_hz / 1e6:g} MHz · {header.recording or header.radio}"
    )
    page = replace(
        page, title=header.name or "Transmitter", subtitle=subtitle, notices=notices, tiles=(), panels=panels
    )
    return write_page(out or run.path / names.REPORT, page)


def _table_panels(summary: Entry) -> Iterator[Panel]:
    measurement = summary["measurement"]
    caption = (
        f"{measurement['slots']} slot{'s' * (measurement['slots'] != 1)} "
        f"in a {measurement['channel_hz'] / 1e6:.4g} MHz channel, recorded at "
        f"{measurement['sample_rate_hz'] / 1e6:g} MS/s and measured with nothing filtered out. "
        "Each row has the layer or antenna that does worst."
    )
    yield Panel("Conformance", caption, table=tables.conformance_table(summary), wide=True)
    yield Panel(
        "What limits the measurement",
        "What noise alone would read; for frequency and delay, its standard deviation.",
        notices=[Notice("note", note) for note in measurement["notes"]],
        table=tables.noise_table(summary),
        wide=True,
    )
    caption = (
        f"EVM is {EVM_REFERENCES[measurement['evm_reference']]}, at the worse end of a window of "
        f"{measurement['evm_window_ns']:.0f} ns. ACLR is lower / upper. Gain and phase are of Q against I."
    )
    yield Panel("Layers", caption, table=tables.layer_table(summary), wide=True)
    caption = "Power is relative to the recorder's full scale, while the antenna sends."
    yield Panel("Connectors", caption, table=tables.chain_table(summary), wide=True)


def _coherence_panels(summary: Entry, curves: Curves) -> Iterator[Panel]:
    if (coherence := summary["coherence"]) is None:
        return
    chains, times_ms = chain_names(summary["chains"]), 1e3 * curves["slot_time_s"]
    phases, powers = curves["relative_phase_deg"], curves["relative_power_db"]
    phases = (phases - _first_known(phases) + 180) % 360 - 180
    phases[:, 1:][np.abs(np.diff(phases)) > 180] = np.nan
    plots = [
        Plot(times_ms, phases, "ms", f"Phase against {chains[0]}, degrees", 2.4 * limits.MAX_PHASE_DEG),
        Plot(
            times_ms,
            powers - _first_known(powers),
            "ms",
            f"Power against {chains[0]}, dB",
            2.4 * limits.MAX_POWER_DB,
        ),
    ]
    figure, row = _lines(plots, chains)
    for axes, limit in zip(row, (limits.MAX_PHASE_DEG, limits.MAX_POWER_DB), strict=True):
        axes.hlines([-limit, limit], *axes.get_xlim(), **LIMIT_STYLE)
        axes.set_ylim(min(axes.get_ylim()[0], -1.2 * limit), max(axes.get_ylim()[1], 1.2 * limit))
    yield Panel(
        "Coherence",
        "The curves start from the first slot. The table has each pair's greatest change of phase / power in "
        "dB between any two slots within 20 ms, for which 6.4D.4 allows 40° and 4 dB.",
        notices=[Notice("note", tables.coherence_text(coherence))],
        image=embed(figure),
        table=tables.coherence_table(coherence),
        wide=True,
    )


def _modulation_panels(summary: Entry, curves: Curves, scs_khz: int) -> Iterator[Panel]:
    if "constellation" not in curves:
        return
    layers = layer_names(summary["transmitter"])
    titles = [
        f"{name} · {shown(layer['evm_low_percent'], '.2f')} / {shown(layer['evm_high_percent'], '.2f', '%')}"
        for name, layer in zip(layers, summary["transmitter"], strict=True)
    ]
    yield Panel(
        "Constellations",
        "After the standard's equalizer, with the EVM at the low / high end of the window.",
        image=embed(figures.constellations(curves["constellation"], titles)),
        wide=True,
    )
    by_symbol, by_subcarrier = curves["evm_percent_by_symbol"], curves["evm_percent_by_subcarrier"]
    subcarriers, times_ms = np.arange(by_subcarrier.shape[1]), 1e3 * curves["slot_time_s"]
    plots = [
        Plot(np.arange(by_symbol.shape[1]), by_symbol, "Symbol", "By symbol, %"),
        Plot(subcarriers, by_subcarrier, "Subcarrier", "By subcarrier, %"),
        Plot(times_ms, curves["evm_percent_by_slot"], "ms", "By slot, %"),
    ]
    caption = "A symbol without data shows its DMRS. Subcarriers are taken before any IDFT."
    yield Panel("EVM", caption, image=embed(_lines(plots, layers)[0]), wide=True)
    megahertz = (subcarriers - len(subcarriers) // 2) * scs_khz / 1e3
    plot = Plot(megahertz, curves["response_db"], "MHz from the carrier", "dB", 1)
    yield Panel("Flatness", "The response that the equalizer undoes.", image=embed(_lines([plot], layers)[0]))
    plot = Plot(times_ms, curves["frequency_error_hz"], "ms", "Hz", 10)
    yield Panel(
        "Frequency error", "Of each slot.", image=embed(_lines([plot], chain_names(summary["chains"]))[0])
    )


def _spectrum_panels(summary: Entry, curves: Curves) -> Iterator[Panel]:
    chains, measurement = chain_names(summary["chains"]), summary["measurement"]
    emissions = [chain["emission_db"] for chain in summary["chains"]]
    prbs = max(len(own or ()) for own in emissions)
    levels = curves["spectrum_db"].clip(curves["spectrum_db"].max() - SHOWN_RANGE_DB)
    plot = Plot(curves["spectrum_hz"] / 1e6, levels, "MHz from the carrier", "dBFS/Hz", 40)
    figure, (axes,) = _lines([plot], chains, wide=not prbs)
    for step in range(-2, 3):
        edges = (step * measurement["channel_hz"] + np.array([-0.5, 0.5]) * measurement["adjacent_hz"]) / 1e6
        axes.axvspan(*edges, color=RULE, alpha=0.6 if step else 0.25, linewidth=0, zorder=0)
    caption = "While the slots last. The bands in which ACLR is taken are shaded."
    yield Panel("Spectrum", caption, image=embed(figure), wide=not prbs)
    if prbs:
        levels = np.array([own or [None] * prbs for own in emissions], float).clip(-SHOWN_RANGE_DB)
        figure, (axes,) = _lines(
            [Plot(np.arange(prbs), levels, "PRB", "dB from an allocated PRB", 20)], chains
        )
        axes.set_xlim(-0.5, prbs - 0.5)
        floors = [chain["noise_floor"]["emission_db"] for chain in summary["chains"]]
        floor = shown(max((each for each in floors if each is not None), default=None), ".0f", " dB")
        caption = f"Without the leakage; noise is up to {floor}. The general limit of 6.4.2.3 is not applied."
        for row in summary["conformance"]:
            if row["quantity"] == "iq_image_db":
                mirror = np.isnan(levels[0, ::-1]) & ~np.isnan(levels[0])
                edges = np.arange(prbs + 1) - 0.5
                axes.stairs(np.where(mirror, row["limit"], np.nan), edges, baseline=None, **LIMIT_STYLE)
                axes.set_ylim(top=max(axes.get_ylim()[1], row["limit"] + 3))
                caption += " Dashes mark the image's."
        yield Panel("In-band emission", caption, image=embed(figure))


def _power_panels(summary: Entry, curves: Curves) -> Iterator[Panel]:
    chains = chain_names(summary["chains"])
    levels = curves["power_db"].clip(np.nanmax(curves["power_db"]) - SHOWN_RANGE_DB)
    figure, _ = _lines([Plot(1e3 * curves["power_time_s"], levels, "ms", "dBFS", 6)], chains)
    yield Panel("Power over time", "The whole recording, in its whole band.", image=embed(figure))
    shares = dict(zip(chains[: len(COLORS)], curves["ccdf"], strict=False))
    shares["Gaussian noise"] = np.exp(-(10 ** (curves["ccdf_level_db"] / 10)))
    figure = figures.ccdf(curves["ccdf_level_db"], shares)
    figure.axes[0].lines[-1].set(color=MUTED, linestyle=":")
    figure.axes[0].legend(loc="upper right", ncols=1 + len(shares) // 5)
    yield Panel("CCDF", "How often the recorded samples exceed their mean power.", image=embed(figure))
    if "am_am_db" in curves:
        inputs_db, label = curves["input_db"], "Ideal power over its mean, dB"
        plots = [
            Plot(inputs_db, curves["am_am_db"], label, "AM/AM: gain, dB", 1),
            Plot(inputs_db, curves["am_pm_deg"], label, "AM/PM: phase, degrees", 4),
        ]
        caption = "The mean at each level, against that at low levels."
        yield Panel("Amplifier", caption, image=embed(_lines(plots, chains)[0]), wide=True)


def _lines(plots: Sequence[Plot], lines: Sequence[str], wide: bool = False) -> tuple[Figure, list[Axes]]:
    wide = wide or len(plots) > 1
    columns = 8 if wide else 4
    named = 1 < len(lines) <= len(COLORS)
    top_in = 0.3 + 0.18 * named * -(-len(lines) // columns)
    figure, row = new_axes(len(plots), wide=wide, height_in=2.4 + top_in, top_in=top_in)
    for axes, (x, y, x_label, title, least_span) in zip(row, plots, strict=True):
        marker = "o" if len(x) <= 60 else "." if np.isfinite(y).sum(axis=1).max() <= 60 else ""
        axes.plot(x, y.T, marker=marker, markersize=3, linewidth=1.1, rasterized=len(x) > MAX_LINE_POINTS)
        axes.set(title=title, xlabel=x_label, xmargin=0.01)
        axes.set_xlim(axes.get_xlim())
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=x.dtype.kind == "i"))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        low, high = axes.dataLim.intervaly
        if np.isfinite(low) and not least_span:
            axes.set_ylim(0, max(1.1 * high, 0.1))
        elif np.isfinite(low) and high - low < least_span:
            axes.set_ylim((low + high - least_span) / 2, (low + high + least_span) / 2)
    if named:
        figure.legend(
            row[0].lines, lines, loc="upper right", ncols=columns, borderaxespad=0, labelspacing=0.2
        )
    return figure, row


def _first_known(values: Real) -> Real:
    return np.take_along_axis(values, np.isfinite(values).argmax(axis=1)[:, None], axis=1)
