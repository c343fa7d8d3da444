"""Samples as text, as analyzers export them. They are converted a piece at a time to a scratch file."""

import csv
import io
import itertools
import math
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ota.errors import InputError
from ota.experiment.problems import shown
from ota.experiment.text import unicode_encoding
from ota.recordings.containers import Member
from ota.recordings.recording import Hints, Recording, Segment, check_channels
from ota.recordings.storage import Mapped, Table, from_polar
from ota.recordings.text_header import Header, choose_columns, rounded_rate

MAX_HEADER_LINES = 2000
MAX_LINE_LENGTH = 10_000

_SEPARATORS = (";", "\t", "|", ",", " ")
_ROWS_AT_ONCE = 4096
_DIGITS = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?(?:{_DIGITS}|nan|inf(?:inity)?)", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?([+-]?{_DIGITS}) ?\+?([+-]) ?({_DIGITS})[ij]\)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\x1a": None, "\0": None, "\ufeff": None})


def is_text(head: bytes) -> bool:
    text = head.decode(unicode_encoding(head), errors="ignore").rstrip("\0\x1a")
    has_digit = any(digit in text for digit in "0123456789")
    return has_digit and ("\n" in text or "\r" in text) and not re.search(r"[\0-\x08\x0e-\x1f\x7f]", text)


@dataclass(frozen=True)
class _Layout:
    separator: str
    is_number: tuple[bool, ...]
    """For each cell of a row."""
    first_row: int

    @property
    def width(self) -> int:
        return len(self.is_number)


def _lines(member: Member) -> Iterator[str]:
    stream = io.TextIOWrapper(
        io.BufferedReader(member.opener()), unicode_encoding(member.head(400)), "replace"
    )
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH), ""), start=1):
        if len(line) == MAX_LINE_LENGTH:
            raise InputError(
                f"{member.where}: line {number:,} is over the limit of {MAX_LINE_LENGTH:,} characters. "
                "Save one sample on each line."
            )
        yield line.translate(_PLAIN)


def _cells(line: str, separator: str) -> list[str]:
    """Return a line's cells but for empty ones at its end. "1+2i" counts as two."""
    if "i" in line or "j" in line:
        mark = "" if separator == "," else ","
        pattern = _COMPLEX.pattern.replace("[.,]", f"[.{mark}]")
        line = re.sub(pattern, rf"\1{separator}\2\3", line, flags=re.IGNORECASE)
    if '"' in line:
        cells = next(csv.reader([line.strip("\n ")], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(None if separator == " " else separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_layout(lines: list[str], where: str) -> _Layout:
    """The separator and the columns are those that make the most lines into like rows of numbers."""
    rows: dict[tuple[str, tuple[bool, ...]], list[int]] = {}
    for separator, (index, line) in itertools.product(_SEPARATORS, enumerate(lines)):
        if any(kinds := _are_numbers(_cells(line, separator))) and (all(kinds) or sum(kinds) > 1):
            rows.setdefault((separator, kinds), []).append(index)
    if not rows:
        raise InputError(
            f"{where}: is text, with no rows of numbers in its first {len(lines):,} lines. Name the file "
            "that holds the samples."
        )
    # "12,34" is two numbers rather than one with a decimal comma.
    best = max(rows, key=lambda key: (len(rows[key]) * min(sum(key[1]), 2), all(key[1])))
    return _Layout(*best, rows[best][0])


def _are_numbers(cells: list[str]) -> tuple[bool, ...]:
    return tuple(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _check_marks(rows: list[list[str]], where: str) -> None:
    """Whole numbers with grouped digits look like decimals, but only from 1,000 up."""
    cells = [cell for row in rows for cell in row if _NUMBER.fullmatch(cell)]
    marked = [cell for cell in cells if "," in cell or "." in cell]
    has_hundreds = any(cell.lstrip("+-").isdigit() and len(cell.lstrip("+-")) == 3 for cell in cells)
    if marked and has_hundreds and all(map(_GROUPED.fullmatch, marked)):
        raise InputError(
            f"{where}: the mark in {shown(marked[0])} could be for decimals or thousands. Save the numbers "
            "without grouping their digits."
        )


def _rows(member: Member, layout: _Layout, used: list[int], notes: list[str]) -> Iterator[list[float]]:
    """Yield the used cells of each row. A line that is no row may only come after the last."""
    stray = None
    for number, line in itertools.islice(enumerate(_lines(member), start=1), layout.first_row, None):
        cells = _cells(line, layout.separator)
        if not cells or re.match(r"#(?![A-Z/0]+[!?]|N/A)|//|%", cells[0]):
            continue
        try:
            if len(cells) > layout.width and all(layout.is_number):
                raise ValueError
            row = [float(cells[column].replace(",", ".")) for column in used]
        except (ValueError, IndexError):
            stray = stray or f"line {number:,} ({shown(line.strip())})"
            continue
        if stray:
            raise InputError(
                f"{member.where}: {stray} is not {layout.width} numbers like the rows around it. Mend it, or "
                "write NaN for what is missing and use --skip-nans."
            )
        yield row
    if stray:
        notes.append(f"The samples end before {stray}.")


def open_text(member: Member, hints: Hints) -> Recording:
    where = member.where
    notes: list[str] = []
    lines = list(itertools.islice(_lines(member), MAX_HEADER_LINES))
    layout = _find_layout(lines, where)
    header = Header(lines[: layout.first_row], layout.separator, where)
    rows = [_cells(line, layout.separator) for line in lines[layout.first_row :]]
    rows = [
        [c if _NUMBER.fullmatch(c) else "nan" for c in row]
        for row in rows
        if _are_numbers(row) == layout.is_number
    ]
    _check_marks(rows, where)
    values = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
    above = [cells for line in header.lines if (cells := _cells(line.lstrip("#% "), layout.separator))]
    if above and (_are_numbers(above[-1])[0] or sum(_are_numbers(above[-1])) > 1):
        notes.append(f"Line {layout.first_row} is unlike the rows below it, and was taken as their header.")
    pairs, time = choose_columns(above, values, hints.channels, where, notes)
    check_channels(where, len(pairs) // 2)

    scratch = member.files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    source, length = _rows(member, layout, pairs + ([] if time is None else [time.column]), notes), 0
    times: list[float] = []
    while piece := list(itertools.islice(source, _ROWS_AT_ONCE)):
        table: NDArray[np.float64] = np.array(piece)
        with np.errstate(over="ignore"):
            scratch.write(table[:, : len(pairs)].astype(np.float32).tobytes())
        times, length = [*(times[:1] or [table[0, -1]]), table[-1, -1]], length + len(piece)
    if not length:
        raise InputError(f"{where}: is empty: it holds no samples.")

    rate_hz = None if hints.rate_hz else header.rate_hz()
    if time is not None and not (rate_hz or hints.rate_hz) and 0 < times[1] - times[0] < math.inf:
        rate_hz = rounded_rate((times[1] - times[0]) * time.unit_s / (length - 1))
        notes.append(f"The sample rate of {rate_hz:,.0f} Hz was worked out from the time column (--rate).")
    stored = Table(lambda: scratch, 0, np.dtype(np.complex64), len(pairs) // 2, length)
    segment = Segment(0, length, 0, header.center_hz() if hints.center_hz is None else None)
    return Recording(
        where, Mapped(stored, from_polar) if header.is_polar else stored, rate_hz, (segment,), notes=notes
    )
