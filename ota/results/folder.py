"""Where a run lands, and the names of its files."""

import itertools
import re
from datetime import datetime
from pathlib import Path

from ota.errors import InputError

HEADER = "run.json"
EXPERIMENT = "experiment.toml"
PROFILE = "profile.toml"
SLOTS = "slots.jsonl"
DETAIL_INDEX = "details.jsonl"
DETAIL_ARRAYS = "details.bin"
SRS_INDEX = "srs.jsonl"
SRS_ARRAYS = "srs.bin"
GRANTS = "grants.jsonl"
STEERING = "steering.jsonl"
CAPTURES = "captures.jsonl"
STATE = "state.json"
SUMMARY = "summary.json"
SUMMARY_RESERVE = ".summary.json"
REPORT = "report.html"

DEFAULT_PARENT = Path("captures")


def create_run_folder(out: str | Path | None, name: str) -> Path:
    """Make a folder for this run alone: `out`, which must be new or empty, or a dated one in captures/."""
    try:
        return _create_dated(name) if out is None else _claim(Path(out).expanduser())
    except OSError as error:
        raise InputError(
            f"{out or DEFAULT_PARENT}: cannot make a run folder here: {error.strerror}.\n"
            "Name a folder that you can write to with --out."
        ) from error


def _create_dated(name: str) -> Path:
    slug = re.sub(r"[^A-Za-z0-9]+", "-", name)[:40].strip("-") or "run"
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{slug}"
    DEFAULT_PARENT.mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        folder = DEFAULT_PARENT / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return _claim(folder)


def _claim(folder: Path) -> Path:
    taken = InputError(
        f"{folder}: already exists and is not an empty folder, and a run never overwrites anything.\n"
        "Name a new folder with --out, or leave --out away for a dated one in captures/."
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise taken
        # Of two runs that both found the folder empty, only one can create this file.
        (folder / SLOTS).touch(exist_ok=False)
    except FileExistsError:
        raise taken from None
    return folder


def discard_if_unused(folder: Path) -> None:
    """Remove a folder from `create_run_folder` in which no run began, so that its name can be used again."""
    slots = folder / SLOTS
    if list(folder.iterdir()) == [slots] and slots.stat().st_size == 0:
        slots.unlink()
        if folder.resolve() != Path.cwd():
            folder.rmdir()
