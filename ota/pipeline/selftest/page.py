"""The self-test's page."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

from ota.arrays import Real
from ota.files import json_document
from ota.pipeline.selftest.bench import decibels
from ota.report.pages import Notice, Page, Panel, Table, shown, write_page
from ota.report.style import MUTED, color, embed, new_axes, plot_style

_UNITS = {"dbfs": "dBFS", "dbc": "dBc", "db": "dB", "percent": "%", "ns": "ns", "deg": "°"}
_POINTS = 600


def write_report(path: Path, result: Mapping[str, Any], spectra: Mapping[str, Real], rate_hz: float) -> None:
    steps = result["steps"]
    notices = [Notice("error", f"{step['name']}: {change}") for step in steps for change in step["changes"]]
    if not notices:
        notices.append(Notice("good", "Every step that could be made has passed."))
    if result["profile"]:
        notices.append(Notice("note", f"To use the gains that were found: --radio {result['profile']}"))
    with plot_style():
        images = {"Tone": _spectra(spectra, rate_hz) if spectra else ""}
    verdicts = [(step["name"], step["verdict"].capitalize(), step["summary"]) for step in steps]
    panels = [Panel("Steps", table=Table(("Step", "Verdict", "Found"), verdicts, text_columns=3), wide=True)]
    panels += [
        Panel(step["name"], image=images.get(step["name"], ""), table=_table(step["rows"]))
        for step in steps
        if step["rows"] or images.get(step["name"])
    ]
    facts = {key: result[key] for key in ("versions", "radio_profile", "carrier", "radio_settings")}
    caption = (
        "Versions, the profile and what the device read back. They include its address and serial number."
    )
    panels.append(Panel("For a bug report", caption, listing=json_document(facts).decode(), wide=True))
    page = Page(
        f"Self-test of {result['radio']}",
        str(result["radio_settings"].get("hw_model", "")),
        notices=notices,
        panels=panels,
        footer=f"The numbers are in selftest.json. ota {result['versions']['ota']}",
    )
    write_page(path, page)


def _table(rows: list[dict[str, Any]]) -> Table | None:
    if not rows:
        return None
    cells = [
        [
            shown(value, ".2f" if key.endswith("percent") else ".1f" if "_" in key else "d")
            for key, value in row.items()
        ]
        for row in rows
    ]
    return Table([_heading(key) for key in rows[0]], cells)


def _heading(key: str) -> str:
    """Turn a key such as `tx_gain_db` into "TX gain (dB)"."""
    words = key.split("_")
    unit = f" ({_UNITS[words.pop()]})" if words[-1] in _UNITS else ""
    name = " ".join(word.upper() if word[:2] in ("tx", "rx", "dc", "ev") else word for word in words)
    return name[0].upper() + name[1:] + unit


def _spectra(spectra: Mapping[str, Real], rate_hz: float) -> str:
    figure, (axes,) = new_axes()
    for (label, power), shade in zip(spectra.items(), (color(0), MUTED), strict=True):
        starts = np.arange(_POINTS) * len(power) // _POINTS
        peaks = np.maximum.reduceat(scipy.fft.fftshift(power), starts)
        axes.plot(
            (starts / len(power) - 0.5) * rate_hz / 1e6, decibels(peaks), color=shade, label=label, lw=1
        )
    axes.set(xlabel="Frequency from the carrier (MHz)", ylabel="Power in 100 Hz (dBFS)")
    axes.legend(loc="upper left")
    return embed(figure)
