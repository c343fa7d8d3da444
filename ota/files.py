"""Files that stay whole when the writer is killed or the disk fills."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from ota.errors import InputError, RunError

MAX_JSON_BYTES = 16 << 20
LINE_OPTIONS = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE


def json_line(value: Any) -> bytes:
    """Return one line of strict JSON, in which NaN and infinity are null."""
    return orjson.dumps(value, default=np.ndarray.tolist, option=LINE_OPTIONS)


def json_document(value: Any) -> bytes:
    return orjson.dumps(value, option=LINE_OPTIONS | orjson.OPT_INDENT_2)


class AppendedFile:
    """An unbuffered file that takes a record whole or not at all."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self.size = self._file.tell()

    def append(self, record: bytes) -> None:
        try:
            written = self._file.write(record)
            while written < len(record):
                written += self._file.write(record[written:])
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self.size)
            raise
        self.size += written

    def close(self) -> None:
        self._file.close()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which then takes the place of `path` in one step."""
    if not path.name or path.is_dir():
        raise InputError(f"{path}: is a folder. Name a file to write.")
    partial = path.with_name(f".{os.getpid()}-{path.name[-100:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Choose another place with --out."
        ) from error
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise RunError(
            f"{path}: writing failed: {error.strerror}. Free some space, or choose another place with --out."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def read_json(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            return parse_object(file.read(MAX_JSON_BYTES), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def read_lines(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the place and object of each line, but for a last line that its writer did not finish."""
    try:
        with path.open("rb") as file:
            for count, line in enumerate(iter(lambda: file.readline(MAX_JSON_BYTES), b""), start=1):
                if line.isspace():
                    continue
                where = f"{path}, line {count}"
                try:
                    record = parse_object(line, where)
                except InputError:
                    if len(line) < MAX_JSON_BYTES and not line.endswith(b"\n"):
                        return
                    raise
                yield where, record
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def parse_object(text: bytes, where: str) -> dict[str, Any]:
    try:
        value = orjson.loads(text.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError as error:
        raise damaged(where, f"it is not JSON in UTF-8 ({error.msg})") from None
    if not isinstance(value, dict):
        raise damaged(where, "it is not a JSON object")
    return value


def damaged(where: str | Path, why: str) -> InputError:
    return InputError(f"{where}: damaged: {why}.\nRestore the run folder from a copy, or repeat the run.")
