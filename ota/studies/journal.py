"""A sweep's folder, which keeps each finished point so that a sweep can go on after a kill."""

import contextlib
import sys
from dataclasses import asdict
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from ota.errors import InputError, RunError
from ota.files import AppendedFile, damaged, json_line, read_lines
from ota.results import folder as run_folder
from ota.studies.metrics import Outcome
from ota.studies.points import Point

POINTS = "points.jsonl"
FORMAT_VERSION = 1
_OUTCOME = TypeAdapter(Outcome)


class Journal:
    """Open until `close`; no other sweep can use the folder meanwhile."""

    def __init__(self, out: str | Path | None, name: str, keys: set[str]) -> None:
        self.folder = _claim(out, name)
        self._path = self.folder / POINTS
        self.outcomes: dict[str, Outcome] = {}
        with contextlib.ExitStack() as stack:
            self._lock(stack)
            self._read(keys)
            self._file = stack.enter_context(contextlib.closing(AppendedFile(self._path)))
            self.close = stack.pop_all().close

    def add(self, point: Point, outcome: Outcome) -> None:
        record = {"format_version": FORMAT_VERSION, "key": point.key, "outcome": asdict(outcome)}
        try:
            self._file.append(json_line(record | {"task": point.task.model_dump(exclude_none=True)}))
        except OSError as error:
            raise RunError(f"{self._path}: writing failed: {error.strerror}. Free some space.") from None
        self.outcomes[point.key] = outcome

    def _lock(self, stack: contextlib.ExitStack) -> None:
        handle = stack.enter_context(self._path.open("rb"))
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{self.folder}: another sweep is at work here. Name another folder with --out."
                ) from None

    def _read(self, keys: set[str]) -> None:
        # A line that a kill cut short would swallow the next one.
        with self._path.open("rb+") as file:
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))
        for where, record in read_lines(self._path):
            if record.get("format_version") != FORMAT_VERSION:
                raise InputError(
                    f"{where}: is not of format version {FORMAT_VERSION}. "
                    "Upgrade ota if a newer one wrote it."
                )
            if not isinstance(record.get("key"), str) or record["key"] not in keys:
                raise InputError(
                    f"{self.folder}: holds points that this sweep does not have, and a sweep never "
                    "overwrites anything.\nResume with the same file, options and version of ota (values may "
                    "be added), or name a new folder with --out."
                )
            try:
                self.outcomes[record["key"]] = _OUTCOME.validate_python(record.get("outcome"))
            except ValidationError:
                raise damaged(where, "it is not a point's outcome") from None


def _claim(out: str | Path | None, name: str) -> Path:
    """Return `out` if it holds a sweep, and else a new folder, claimed as a run's is."""
    if out is not None and (Path(out).expanduser() / POINTS).is_file():
        return Path(out).expanduser()
    folder = run_folder.create_run_folder(out, name)
    (folder / run_folder.SLOTS).rename(folder / POINTS)
    return folder
