"""Text files and CSV tables as editors and spreadsheets write them."""

import codecs
import contextlib
import csv
import io
import locale
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ota.errors import InputError
from ota.experiment.problems import fold, nearest, raise_problems

MAX_TEXT_BYTES = 4 << 20
MAX_CSV_ROWS = 100_000
MAX_CSV_COLUMNS = 4096
_MAX_TITLE_ROWS = 50

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text, whatever its encoding, with lines ending in a line feed."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: is over the limit of {max_bytes >> 20} MB. Is it the right file?")
    return decode_text(data, str(path))


def decode_text(data: bytes, where: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or, failing those, a Windows code page."""
    encoding = unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            name = encoding.removesuffix("-sig").upper()
            raise InputError(
                f"{where}: begins as {name} but is cut off or damaged. Save it as UTF-8."
            ) from None
        text = _decode_legacy(data)
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(f"{where}: is not a text file. Save it as plain text.")
    return re.sub(r"\r+\n|\r", "\n", text)


def _decode_legacy(data: bytes) -> str:
    """Keys and numbers are ASCII in every code page, so a wrong guess can only garble names and notes."""
    as_utf8 = data.decode("utf-8", errors="replace")
    strays = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) > 3 * strays:
        return as_utf8
    own = locale.getencoding()
    if own.startswith("cp") and own != "cp1252":
        return data.decode(own, errors="replace")
    # In East Asian code pages a letter's second byte can be a backslash, which would read as an escape.
    for encoding in ("cp932", "gbk") if re.search(rb"[\x81-\xfe]\\(?!\\)", data) else ():
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return data.decode("cp1252", errors="replace")


def unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return "utf-8"


@dataclass(frozen=True)
class Row:
    """One row of a table."""

    line: int
    cells: dict[str, str]
    """By column name in lower case with underscores, in the file's order; a missing cell is empty."""


def parse_csv(
    text: str, where: str, required: Sequence[str], optional: Sequence[str] | None = None
) -> list[Row]:
    """Return the rows under the header that names the `required` columns.

    Titles, comments and empty rows are skipped. With `optional`, any further column is an error.
    """
    if not text.strip():
        raise InputError(f"{where}: is empty. It needs a header row with {', '.join(required)}.")
    if text.count("\n") > MAX_CSV_ROWS:
        raise InputError(f"{where}: is over the limit of {MAX_CSV_ROWS:,} rows.")
    delimiter, header_line, header = _find_header(text, required)
    if len(header) > MAX_CSV_COLUMNS:
        raise InputError(f"{where}: is over the limit of {MAX_CSV_COLUMNS:,} columns.")
    raise_problems(where, _header_problems(header, required, optional))

    rows, problems = [], []
    width = max(index for index, name in enumerate(header, start=1) if name)
    below = "\n".join(text.split("\n")[header_line:])
    reader = csv.reader(io.StringIO(below), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for raw in reader:
            line, cells = header_line + reader.line_num, list(map(_plain_cell, raw))
            if not any(cells) or _is_comment(cells[0]) or list(map(fold, cells)) == header:
                continue
            if any(cells[width:]):
                problems.append(
                    f"line {line}: has {len(cells)} cells, but the header has {width}. "
                    f"Put quotes round a cell that holds {delimiter!r}."
                )
            cells += [""] * (len(header) - len(cells))
            rows.append(Row(line, {name: cell for name, cell in zip(header, cells, strict=False) if name}))
            if len(rows) * len(header) > MAX_TEXT_BYTES:
                raise InputError(f"{where}: is over the limit of {MAX_TEXT_BYTES:,} cells.")
    except csv.Error as error:
        problems.append(f"line {header_line + reader.line_num}: {error}. Look for a quote left open.")
    if below.count('"') % 2:
        problems.append("a quote is left open, so rows may run together. Close it.")
    raise_problems(where, problems)
    if not rows:
        raise InputError(f"{where}: has a header but no rows.")
    return rows


def _plain_cell(cell: str) -> str:
    """Make full-width letters plain, and take off the ".0" that pandas adds to a whole number."""
    cell = unicodedata.normalize("NFKC", cell).strip()
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)\.0+", cell)) else cell


def _is_comment(cell: str) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is none: to skip its row would go unnoticed."""
    return cell.startswith(("#", "```")) and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", cell)


def _find_header(text: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    """Return the delimiter, line number and names of the line that looks most like the header."""
    candidates = []
    for number, line in enumerate(text.split("\n", _MAX_TITLE_ROWS)[:_MAX_TITLE_ROWS], start=1):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            names = [fold(cell) for cell in cells]
            candidates.append(
                (len(set(required) & set(names)), sum(map(bool, names)) > 1, -number, delimiter, names)
            )
    _, _, number, delimiter, names = max(candidates, key=lambda candidate: candidate[:3])
    return delimiter, -number, names


def _header_problems(header: list[str], required: Sequence[str], optional: Sequence[str] | None) -> list[str]:
    known = [*required, *(optional or ())]
    strangers = [name for name in header if name and name not in known]
    problems = [
        f"column {name} appears twice." for name in sorted(set(header)) if name and header.count(name) > 1
    ]
    for name in required:
        if name not in header:
            near = nearest(name, strangers)
            hint = f"Is {near!r} meant for it?" if near else f"The header needs {', '.join(required)}."
            problems.append(f"column {name} is missing. {hint}")
            strangers = [other for other in strangers if other != near]
    if optional is not None:
        for name in strangers:
            near = nearest(name, known)
            hint = f"Did you mean {near}?" if near else f"The columns are {', '.join(known)}."
            problems.append(f"column {name!r} is unknown. {hint}")
    return problems
