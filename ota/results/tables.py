"""CSV files in which text stays text."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ota.files import replacing

FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")


def write_csv(
    path: str | Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    """Write rows in UTF-8, in constant memory. The columns default to the first row's keys."""
    rows = iter(rows)
    first = next(rows, None)
    columns = list(first or ()) if columns is None else columns
    with replacing(Path(path)) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, columns))
        if first is not None:
            writer.writerows([cell(row.get(column)) for column in columns] for row in chain([first], rows))


def cell(value: Any) -> Any:
    """Return a value for a cell: empty if not measured, and never a formula to a spreadsheet."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if value is None or isinstance(value, int | np.integer):
        return value
    if isinstance(value, float | np.floating):
        return str(value) if math.isfinite(value) else None
    text = str(value)
    return f"'{text}" if FORMULA.match(text) else text
