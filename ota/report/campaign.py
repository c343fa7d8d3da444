"""Many runs in one table, and plotted against one of their tags."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ota.analysis.sounding.figures import sound
from ota.channel.power import PRECODING_HIDDEN, hides_precoding
from ota.errors import InputError
from ota.experiment.problems import nearest
from ota.experiment.sounding import SoundingSection
from ota.report.pages import NOT_MEASURED, Notice, Page, Panel, Table, shown, write_page
from ota.report.style import COLORS, color, embed, new_axes, plot_style
from ota.results.metrics import METRICS, PORT_SOUNDING
from ota.results.run import Run
from ota.results.tables import write_csv

PORT_MEASURES = (*PORT_SOUNDING, "sinr_db", "evm_percent")
RUN_MEASURES = "capacity_bits", "bler"
NUMBER = "run"
MAX_NAMED_TICKS = 30
MAX_NOTICES = 12
_LEAST_SPANS = {"dB": 3, "dBm": 3, "ns": 20, "Hz": 10, "°": 10, "bit/s/Hz": 1}

Row = dict[str, Any]


class Campaign:
    """A row for each run and port. Only one run is open at a time."""

    def __init__(self, runs: Iterable[tuple[Run, SoundingSection | None]], by: str | None = None) -> None:
        """A [sounding] section beside a run replaces its own."""
        self.rows: list[Row] = []
        self.labels: list[str] = []
        simulated = []
        for self.runs, (run, array) in enumerate(runs, start=1):
            self.rows += _rows(self.runs, run, array)
            self.labels = list(dict.fromkeys([*self.labels, *run.summary["labels"]]))
            simulated += [run.experiment] * ("simulated" in run.summary["labels"])
        self.tags = list(dict.fromkeys(key for row in self.rows for key in row if key.startswith("tags.")))
        self.by = self._axis(by)
        self.measures = [
            key for key in (*PORT_MEASURES, *RUN_MEASURES) if any(row[key] is not None for row in self.rows)
        ]
        self.warnings = [PRECODING_HIDDEN] * hides_precoding(simulated) + self._troubles()

    def write_table(self, out: Path) -> Path:
        named = [NUMBER, "path", "name", "started", *self.tags, "ue", "port", *PORT_MEASURES, *RUN_MEASURES]
        write_csv(out, self.rows, list(dict.fromkeys([*named, *(key for key in self.rows[0])])))
        return out

    def write_page(self, out: Path) -> Path:
        tags = [tag.removeprefix("tags.") for tag in self.tags]
        rows = [
            [
                row[NUMBER],
                Path(row["path"]).name,
                *(row.get(tag, NOT_MEASURED) for tag in self.tags),
                row["port_name"],
            ]
            + [shown(row[key], METRICS[key].form) for key in self.measures]
            for row in self.rows
        ]
        table = Table(
            ["", "Run", *tags, "Port", *(METRICS[key].heading for key in self.measures)], rows, 3 + len(tags)
        )
        with plot_style():
            panels = [Panel(METRICS[key].label, image=embed(self.figure(key))) for key in self.measures]
        panels.append(Panel("Runs", notices=self._limits(), table=table, wide=True))
        notices = [Notice("warning", text) for text in self.warnings]
        return write_page(
            out, Page(f"Campaign of {self.runs} runs", labels=self.labels, notices=notices, panels=panels)
        )

    def figure(self, key: str) -> Figure:
        """Draw a measure against the chosen tag, with points for each port."""
        rows = [row for row in self.rows if self.by in row]
        places = list(dict.fromkeys(row[self.by] for row in rows))
        numeric = all(type(place) in (int, float) for place in places)
        series: dict[str, dict[int, tuple[float, float]]] = {}
        for row in rows:
            x = row[self.by] if numeric else places.index(row[self.by])
            points = series.setdefault(row["port_name"] if key in PORT_MEASURES else "", {})
            points[row[NUMBER]] = x, np.nan if row[key] is None else row[key]
        figure, (axes,) = new_axes(top_in=0.45 if len(series) > 1 else 0.15)
        for index, (name, points) in enumerate(series.items()):
            axes.plot(
                *zip(*points.values(), strict=True),
                "o",
                color=color(index),
                label=name,
                ms=5 if self.runs < 50 else 3,
            )
        axes.set(xlabel=self.by.removeprefix("tags."), ylabel=METRICS[key].title)
        if not numeric:
            step = len(places) // MAX_NAMED_TICKS + 1
            names = [str(place)[:12] for place in places[::step]]
            axes.set_xticks(range(0, len(places), step), names, size=7, rotation=30 * (len(places) > 6))
        low, high = axes.get_ylim()
        if high - low < (span := _LEAST_SPANS.get(METRICS[key].unit, 0.1)):
            bottom = (low + high - span) / 2
            bottom = bottom if METRICS[key].unit in ("dB", "dBm", "°") else max(bottom, -0.05 * span)
            axes.set_ylim(bottom, bottom + span)
        if 1 < len(series) <= len(COLORS):
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0, labelspacing=0.2)
        return figure

    def _axis(self, wanted: str | None) -> str:
        if wanted is None:
            return next((tag for tag in self.tags if len({row.get(tag) for row in self.rows}) > 1), NUMBER)
        names = [tag.removeprefix("tags.") for tag in self.tags]
        if (name := wanted.removeprefix("tags.")) in names:
            return f"tags.{name}"
        hint = f" Did you mean {near}?" if (near := nearest(name, names)) else ""
        known = f"Their tags are {', '.join(names)}." if names else "Tag a run like this: --set tags.x_m=2.5"
        raise InputError(f"--by: no run has the tag {name}.{hint}\n{known}")

    def _troubles(self) -> list[str]:
        """Name the runs whose numbers need care."""
        kinds = {
            "Ended early": lambda row: row["error"],
            "With warnings, which the CSV file lists": lambda row: row["warnings"],
            f"Not plotted, for want of {self.by}": lambda row: self.by not in row,
        }
        found = {
            kind: dict.fromkeys(row[NUMBER] for row in self.rows if test(row)) for kind, test in kinds.items()
        }
        return [f"{kind}: {_listed(numbers)}." for kind, numbers in found.items() if numbers]

    def _limits(self) -> list[Notice]:
        runs: dict[str, dict[int, None]] = {}
        for row in self.rows:
            for note in filter(None, row["sounding_notes"].split("\n")):
                runs.setdefault(note, {})[row[NUMBER]] = None
        commonest = sorted(runs, key=lambda note: -len(runs[note]))
        texts = [f"{_listed(runs[note]).capitalize()}: {note}" for note in commonest[:MAX_NOTICES]]
        texts += ["The CSV file has more such notes."] * (len(runs) > MAX_NOTICES)
        return [Notice("note", text) for text in texts]


def _listed(numbers: Iterable[int]) -> str:
    first, more = list(numbers)[:10], len(list(numbers)) - 10
    return f"run{'s' * (len(first) > 1)} {', '.join(map(str, first))}" + f" and {more} more" * (more > 0)


def _rows(number: int, run: Run, array: SoundingSection | None) -> Iterator[Row]:
    summary = run.summary
    if array or summary.get("sounding_notes") is None:
        summary = summary | sound(run, array).summary(run)
    doubts = [doubt["message"] for doubt in summary["doubts"] or ()]
    whole = {
        NUMBER: number,
        "path": str(run.path),
        "name": run.header.name,
        "started": run.header.started,
        **{f"tags.{name}": value for name, value in run.experiment.tags.items()},
        **{
            key: summary[key]
            for key in (*RUN_MEASURES, "normalized_capacity_bits", "slots_received", "slots_lost")
        },
        "labels": "; ".join(summary["labels"]),
        "sounding_notes": "\n".join(summary["sounding_notes"]),
        "warnings": "\n".join(dict.fromkeys([*summary["warnings"], *doubts, *summary["limits_missed"]])),
        "error": summary["error"],
    }
    for name, port in zip(run.header.port_names, summary["ports"], strict=True):
        yield whole | {"port_name": name} | {key: port[key] for key in ("ue", "port", *PORT_MEASURES)}
