"""Several runs side by side, such as a radio against the loopback."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ota.channel.power import PRECODING_HIDDEN, hides_precoding
from ota.errors import InputError
from ota.experiment.document import read_document
from ota.report import figures
from ota.report.overview import cell, interval, notices, setting
from ota.report.pages import NOT_MEASURED, Notice, Page, Panel, Table, write_page
from ota.report.run_page import MAX_KEPT_SLOTS, constellation_image
from ota.report.style import embed, plot_style
from ota.results import folder as names
from ota.results.advice import on_loopback
from ota.results.limits import count_of
from ota.results.metrics import EVM_REFERENCES, METRICS
from ota.results.run import Run

LETTERS = "ABCDEFGH"
NOT_SETTINGS = ("name", "description", "radio.description", "radio.format_version")
MEASURES = (
    *("slots_received", "slots_lost", "slots_missing", "events", "port_faults"),
    *(
        "evm_percent",
        "evm_median_percent",
        "nmse_db",
        "bler",
        "ber",
        "throughput_fraction",
        "throughput_mbps",
    ),
    *("cfo_hz", "clock_ppm", "carrier_leakage_dbc"),
)
MOST_RUNS_AT_HALF_WIDTH = 2


class Comparison:
    """Runs called A, B and so on. A is the one that the others are held against."""

    def __init__(self, runs: Sequence[Run]) -> None:
        if len(runs) > len(LETTERS):
            raise InputError(
                f"{len(runs)} runs were named, and at most {len(LETTERS)} can be compared. Name fewer."
            )
        self.runs = dict(zip(LETTERS, runs, strict=False))
        self._summaries: list[dict[str, Any]] = [
            run.summary | {key: count_of(run.summary, key) for key in ("events", "port_faults")}
            for run in runs
        ]

    def differences(self) -> list[dict[str, float | None]]:
        """Return each later run's measures minus those of the first."""
        first, *others = self._summaries
        return [
            {key: None if None in (first[key], other[key]) else other[key] - first[key] for key in MEASURES}
            for other in others
        ]

    def settings_that_differ(self) -> dict[str, list[Any]]:
        """Return the experiment's and the profile's keys that are not the same in all runs."""
        settings = [_settings(run) for run in self.runs.values()]
        keys = dict.fromkeys(key for setting in settings for key in setting if key not in NOT_SETTINGS)
        values = {key: [setting.get(key) for setting in settings] for key in keys}
        return {key: row for key, row in values.items() if any(value != row[0] for value in row)}

    def table(self) -> Table:
        differences, summaries = self.differences(), self._summaries
        blank = [""] * len(differences)
        rows = [
            [METRICS[key].heading, *(cell(column, key) for column in summaries + differences)]
            for key in MEASURES
            if any(summary[key] is not None for summary in summaries)
        ]
        rows += [
            ["BLER, 95% interval", *(interval(summary["bler_interval"]) for summary in summaries), *blank],
            ["EVM reference", *(summary["evm_reference"] or NOT_MEASURED for summary in summaries), *blank],
            ["Labels", *(", ".join(summary["labels"]) or NOT_MEASURED for summary in summaries), *blank],
        ]
        minus = [f"{letter} \N{MINUS SIGN} A" for letter in list(self.runs)[1:]]
        return Table(["", *self.runs, *minus], rows, text_columns=1)

    def notices(self) -> list[Notice]:
        found = [
            Notice(notice.kind, f"{letter}: {notice.text}")
            for letter, run in self.runs.items()
            for notice in notices(run.summary)
            if notice.kind != "note"
        ]
        if len({summary["evm_reference"] for summary in self._summaries} - {None}) > 1:
            text = "The EVMs have different references. Against the nearest point, a high EVM reads too low."
            found.append(Notice("warning", text))
        if hides_precoding(run.experiment for run in self.runs.values() if on_loopback(run.summary)):
            found.append(Notice("warning", PRECODING_HIDDEN))
        return found

    def write(self, out: Path) -> Path:
        runs = [
            [letter, run.header.name, setting(run.header), str(run.path)] for letter, run in self.runs.items()
        ]
        differing = [
            [key, *(NOT_MEASURED if value is None else value for value in values)]
            for key, values in self.settings_that_differ().items()
        ]
        wide = len(self.runs) > MOST_RUNS_AT_HALF_WIDTH
        settings = Table(["Key", *self.runs], differing, text_columns=1) if differing else None
        with plot_style():
            panels = [
                Panel(
                    "Runs", table=Table(["", "Name", "Setting", "Folder"], runs, text_columns=4), wide=True
                ),
                Panel("Results", table=self.table(), wide=wide),
                Panel("Settings that differ", "" if settings else "None.", table=settings, wide=wide),
                *self._port_panels(),
                *self._run_panels(),
            ]
        labels = [
            f"{letter}: {label}" for letter, run in self.runs.items() for label in run.summary["labels"]
        ]
        return write_page(
            out, Page("Comparison of runs", labels=labels, notices=self.notices(), panels=panels)
        )

    def _port_panels(self) -> Iterator[Panel]:
        by_port = {
            letter: {(port["ue"], port["port"]): port for port in run.summary["ports"]}
            for letter, run in self.runs.items()
        }
        places = list(dict.fromkeys(place for ports in by_port.values() for place in ports))
        several_ues = len({ue for ue, _ in places}) > 1
        ticks = [f"UE{ue} p{port}" if several_ues else f"port {port}" for ue, port in places]
        for key in ("evm_percent", "sinr_db", "power_db", "delay_ns"):
            values = {
                letter: [
                    math.nan if (value := ports.get(place, {}).get(key)) is None else value
                    for place in places
                ]
                for letter, ports in by_port.items()
            }
            if any(math.isfinite(value) for row in values.values() for value in row):
                figure = figures.grouped_points(values, ticks, key)
                yield Panel(f"{METRICS[key].label} per port", image=embed(figure))

    def _run_panels(self) -> Iterator[Panel]:
        timelines = {letter: run.timeline() for letter, run in self.runs.items()}
        keys = [
            key
            for key in ("evm_percent", "bler", "cfo_hz")
            if any(s[key] is not None for s in self._summaries)
        ]
        if keys:
            yield Panel("Over time", image=embed(figures.trends(timelines, keys, wide=True)), wide=True)
        for letter, run in self.runs.items():
            if image := constellation_image(run, list(run.details(at_most=MAX_KEPT_SLOTS))):
                caption = f"EVM {EVM_REFERENCES[run.summary['evm_reference']]}."
                yield Panel(f"Constellations of {letter}", caption, image=image, wide=True)


def _settings(run: Run) -> dict[str, Any]:
    settings = dict(_flattened(read_document(run.path / names.EXPERIMENT), ""))
    if (run.path / names.PROFILE).exists():
        settings.update(_flattened(read_document(run.path / names.PROFILE), "radio."))
    return settings


def _flattened(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield keys as --set takes them."""
    for key, value in table.items():
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            value = {str(index): item for index, item in enumerate(value)}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
