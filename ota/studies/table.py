"""A sweep's results as tidy rows."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from ota.channel.power import PRECODING_HIDDEN, hides_precoding
from ota.files import json_document, replacing
from ota.results.tables import write_csv
from ota.studies import comparison
from ota.studies.journal import FORMAT_VERSION
from ota.studies.metrics import Outcome, Row
from ota.studies.points import Part, Point

Level = Literal["results", "differences", "codewords", "sequences"]
LEVELS: tuple[Level, ...] = get_args(Level)


@dataclass(frozen=True, repr=False)
class SweepResult:
    """What a sweep measured. `pandas.DataFrame(result.rows)` gives a data frame."""

    path: Path
    name: str
    description: str
    radio: str
    quick: bool
    parts: list[Part]
    outcomes: Mapping[str, Outcome]

    def __repr__(self) -> str:
        return f"<Sweep {self.name!r}: {len(self.rows)} points in {self.path}>"

    def _repr_html_(self) -> str:
        from ota.studies.report import notebook_view

        return notebook_view(self)

    @property
    def rows(self) -> list[Row]:
        """A row for each finished point, as in results.csv."""
        return [row for part in self.parts for row in self.rows_of(part)]

    @property
    def differences(self) -> list[Row]:
        """A row for each point that is compared with another, as in differences.csv."""
        return [row for part in self.parts for row in self.rows_of(part, "differences")]

    @property
    def labels(self) -> list[str]:
        labels = {label for outcome in self.outcomes.values() for label in outcome.labels}
        return [*sorted(labels, reverse=True), *["quick"] * self.quick]

    @property
    def missing(self) -> int:
        """Points that are still to be measured."""
        return sum(point.key not in self.outcomes for part in self.parts for point in part.points)

    def warnings_of(self, part: Part) -> list[str]:
        finished = (self.outcomes[point.key] for point in part.points if point.key in self.outcomes)
        warnings = list(dict.fromkeys(warning for outcome in finished for warning in outcome.warnings))
        if not part.compare:
            return warnings
        simulated = (
            point.task.experiment for point in part.points if point.task.experiment and not point.radio
        )
        hidden = part.measure in ("link", "required-snr") and hides_precoding(simulated)
        return comparison.saturation(part, self.outcomes) + [PRECODING_HIDDEN] * hidden + warnings

    def rows_of(self, part: Part, level: Level = "results") -> Iterator[Row]:
        measured: Iterable[tuple[Point, Row, list[str]]]
        if level == "differences":
            measured = comparison.differences(part, self.outcomes)
        else:
            measured = (
                (point, values, outcome.labels)
                for point in part.points
                if (outcome := self.outcomes.get(point.key))
                for values in ([outcome.values] if level == "results" else getattr(outcome, level))
            )
        for point, values, labels in measured:
            place = {"part": part.name, "design": point.design, **point.values}
            yield place | values | {"labels": "; ".join([*labels, *["quick"] * self.quick])}

    @property
    def summary(self) -> Row:
        """What sweep.json holds and --json prints."""
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "radio": self.radio,
            "labels": self.labels,
            "points_missing": self.missing,
            "warnings": list(dict.fromkeys(text for part in self.parts for text in self.warnings_of(part))),
            "points": self.rows,
            "differences": self.differences,
        }


def write_tables(result: SweepResult) -> None:
    """Write sweep.json, and a CSV file for each level that has rows."""
    with replacing(result.path / "sweep.json") as partial:
        partial.write_bytes(json_document(result.summary))
    for level in LEVELS:
        rows = {part.name: list(result.rows_of(part, level)) for part in result.parts}
        varied = [key for part in result.parts if rows[part.name] for key in part.points[0].values]
        every_row = [row for some in rows.values() for row in some]
        measured = (key for row in every_row for key in row if key != "labels")
        if every_row:
            columns = list(dict.fromkeys(["part", "design", *varied, *measured, "labels"]))
            write_csv(result.path / f"{level}.csv", every_row, columns)
