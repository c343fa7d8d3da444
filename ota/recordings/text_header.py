"""What the lines above a table of samples say: its rate, its centre frequency and its columns."""

import re
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from ota.errors import InputError
from ota.experiment.quantities import parse_number
from ota.recordings import names
from ota.recordings.recording import TAKEN_AS_IQ, real_valued

_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_FIELD = re.compile(
    r"\W*(?P<key>[^\[(=:;,\t|]+?)\s*(?:[\[(](?P<unit>[^\])]*)[\])])?\s*[=:;,\t| ]+(?P<value>[+\-.\d].*)"
)
_PRINTED_PRECISION = 5e-6
"""Of six significant digits."""


@dataclass(frozen=True)
class TimeColumn:
    column: int
    unit_s: float


def rounded_rate(period_s: float, precision: float = _PRINTED_PRECISION) -> float:
    """Return 1/period, as a whole number of kilohertz if the printed digits allow it."""
    rate_hz = 1 / period_s
    return whole if abs((whole := round(rate_hz, -3)) - rate_hz) <= precision * rate_hz else rate_hz


class Header:
    """Lines like "XDelta,6.5e-8", "Ch1_Clock[Hz];3,2E+007" and "# Sample rate: 15.36 MHz"."""

    def __init__(self, lines: list[str], separator: str, where: str) -> None:
        self.lines, self._where = lines, where
        self.is_polar = any(re.match(r"format\W+polar", line.lower()) for line in lines)
        self._fields: dict[str, tuple[str, str]] = {}
        for line in reversed(lines):
            if found := _FIELD.match(
                re.sub(r"\s+", " ", line.replace('"', "").replace("\t", ";")[:200]).strip()
            ):
                quoted = re.search(r'"([+-]?\d+,\d+[^"]*)"', line)
                ends = r"[;|]|,(?!\d)" if separator == "," else r"[;|]"
                value, *rest = (
                    cell.strip() for cell in re.split(ends, quoted[1] if quoted else found["value"])
                )
                unit = found["unit"] or next(
                    (cell for cell in rest[:1] if cell.replace("/", "").isalpha()), ""
                )
                self._fields[names.field_key(found["key"])] = line.strip(), value + unit * value[-1].isdigit()

    def rate_hz(self) -> float | None:
        if rate_hz := self._number(names.RATE_FIELDS, "hz", "--rate"):
            return rate_hz
        if not (period_s := self._number(names.PERIOD_FIELDS, "s", "--rate")):
            return None
        digits = len(Decimal(repr(period_s)).as_tuple().digits)
        return rounded_rate(period_s, min(5 * 10.0**-digits, _PRINTED_PRECISION) + 1e-12)

    def center_hz(self) -> float | None:
        return self._number(names.CENTER_FIELDS, "hz", "--center")

    def _number(self, keys: tuple[str, ...], unit: str, option: str) -> float | None:
        for line, value in (self._fields[key] for key in keys if key in self._fields):
            try:
                return float(parse_number(value, unit)) or None
            except ValueError as error:
                raise InputError(f"{self._where}: {line[:60]!r}: {error} Or give {option}.") from None
        return None


def choose_columns(
    above: list[list[str]], values: NDArray[np.float64], channels: int | None, where: str, notes: list[str]
) -> tuple[list[int], TimeColumn | None]:
    """Return the columns of I and Q of each channel in turn, and that of the time.

    `above` holds the cells of the header's lines, and `values[row, column]` the first rows.
    """
    width = values.shape[1]
    titles = [
        row for row in above[-3:] if len(row) == width and not any(re.match(r"[+-]?\.?\d", c) for c in row)
    ]
    words = [set(re.findall(r"[a-zµ]+", " ".join(column).lower())) for column in zip(*titles, strict=True)]
    words = words or [set() for _ in range(width)]
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(values, axis=0)
    counting = [c for c in range(width) if (steps[:, c] > 0).sum() > 8 and not (steps[:, c] < 0).any()]
    time = None
    for column in counting:
        unit_s = next((_SECONDS[word] for word in words[column] if word in _SECONDS), 1.0)
        if steps[:, column].mean() * unit_s < 1e-3:
            time = TimeColumn(column, unit_s)
    rest = [c for c in range(width) if c not in counting and not np.isnan(values[:, c]).all()]
    in_phase = [c for c in rest if words[c] & set(names.IQ_WORDS)]
    quadrature = [c for c in rest if words[c] & {*names.IQ_WORDS.values(), "imaginary"}]
    if in_phase and len(in_phase) == len(quadrature) and not set(in_phase) & set(quadrature):
        return [column for pair in zip(in_phase, quadrature, strict=True) for column in pair], time
    if len(rest) < 2 or any(words[c] & {"db", "dbm", "mag", "magnitude", "phase", "deg"} for c in rest):
        raise real_valued(where, "a trace, or magnitude and phase, in place of a column of I and one of Q")
    if len(rest) != 2 * (channels or 1):
        raise InputError(
            f"{where}: has {len(rest)} columns of numbers, and does not say which are I and Q.\n"
            'Put a line such as "I,Q,marker" above them. If they are I and Q of several channels, give '
            "--channels. If the comma is also the decimal mark, export with semicolons."
        )
    if not above or above[-1][0].lower() != "y":
        notes.append(TAKEN_AS_IQ)
    return rest, time
