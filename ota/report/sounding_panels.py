"""A run's sounding figures on its page."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ota.analysis.sounding.figures import Sounding
from ota.analysis.sounding.space import REFERENCE_SNR_DB
from ota.arrays import Real
from ota.report import figures
from ota.report.pages import Notice, Panel, Table, shown
from ota.report.style import color, embed, new_axes
from ota.results.metrics import METRICS, PORT_SOUNDING
from ota.results.run import Run
from ota.results.statistics import decibels

SPAN_DB = 45
MAX_CURVE_POINTS = 600


def sounding_panels(run: Run, sounding: Sounding) -> Iterator[Panel]:
    names, summary = run.header.port_names, sounding.summary(run)
    keys = [key for key in PORT_SOUNDING if any(port[key] is not None for port in sounding.ports)]
    if not keys:
        return
    rows = [
        [name, *(shown(port[key], METRICS[key].form) for key in keys)]
        for name, port in zip(names, sounding.ports, strict=True)
    ]
    caption = "Path gain is from DAC to ADC, less the radio's gains and the precoder's power."
    if sounding.capacity_bits is not None:
        caption += (
            f" Capacity is {sounding.capacity_bits:.1f} bit/s/Hz at this run's noise, and "
            f"{sounding.normalized_capacity_bits:.1f} at {REFERENCE_SNR_DB} dB SNR."
        )
    table = Table(["Port", *(METRICS[key].heading for key in keys)], rows, text_columns=1)
    yield Panel(
        "Sounding",
        caption,
        [Notice("note", text) for text in summary["sounding_notes"]],
        table=table,
        wide=True,
    )
    curves = sounding.curves()
    if "delay_ns" in curves:
        image = _spectra(curves["delay_ns"] / 1e3, curves["delay_profile"], names, "µs from the mean delay")
        yield Panel(
            "Power delay profile", "Mean over the antennas and the run, Kaiser window.", image=embed(image)
        )
    if "shift_hz" in curves:
        image = _spectra(curves["shift_hz"], curves["doppler_spectrum"], names, "Hz from the middle")
        yield Panel(
            "Doppler spectrum", "Mean over the antennas and the band, Kaiser window.", image=embed(image)
        )
    if sounding.eigenvalues is not None and sounding.eigenvalues.shape[1] > 1:
        caption = "From ports to antennas, over subcarriers and slots, scaled as the path gain."
        yield Panel("Singular values", caption, image=embed(_distributions(sounding.eigenvalues)))


def _spectra(x: Real, powers: Real, names: list[str], x_label: str) -> Figure:
    """Draw [port, x] against each port's peak, over the part that holds the power."""
    levels = decibels(powers / powers.max(axis=1, keepdims=True) + 1e-12)
    first, last = np.flatnonzero((levels > 10 - SPAN_DB).any(axis=0))[[0, -1]]
    margin = (last - first) // 3 + 1
    part = slice(max(first - margin, 0), last + margin + 1, (last - first) // MAX_CURVE_POINTS + 1)
    return figures.port_curves(x[part], levels[:, part], names, x_label, SPAN_DB)


def _distributions(eigenvalues: Real) -> Figure:
    figure, (axes,) = new_axes(top_in=0.15)
    shares = np.linspace(0.005, 0.995, 60)
    levels = np.quantile(decibels(eigenvalues + 1e-30), shares, axis=0)
    for index, own in enumerate(levels.T):
        axes.plot(own, 100 * shares, color=color(index))
    top = levels.max()
    axes.set(xlabel="dB", ylabel="% below", ylim=(0, 100), xlim=(max(levels.min(), top - 60) - 2, top + 2))
    return figure
