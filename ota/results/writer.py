"""Appends to a run folder as the run goes."""

import contextlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Protocol

import tomli_w

from ota.errors import RunError
from ota.experiment.loader import dump_experiment
from ota.files import AppendedFile, json_document, json_line, parse_object, replacing
from ota.plan.frame import Plan
from ota.plan.schedule import GrantChange, change_record
from ota.radio.base import Block, RadioStatus
from ota.results import folder as names
from ota.results.advice import verdict_keys
from ota.results.findings import Doubt, RunFindings
from ota.results.header import FORMAT_VERSION, describe
from ota.results.records import detail_record, slot_record
from ota.results.run import Run
from ota.results.soundings import SoundingKeeper, sounding_record
from ota.results.tally import Nmse, Summary, Tally
from ota.rx.result import SlotResult, StreamReport

SUMMARY_RESERVE_BYTES = 128 << 10
SRS_FILES = names.SRS_INDEX, names.SRS_ARRAYS
OF_SYNCHRONIZATION = ["evm_percent", "measured_sinr_db", "sinr_db", "cfo_hz"]
"""The metrics that a warning of the stream puts in doubt."""


class Inspector(Protocol):
    """Checks a run as it goes."""

    def add(self, result: SlotResult) -> None:
        """Take in a slot."""

    def findings(self, tally: Tally, status: RadioStatus, final: bool) -> dict[str, Any]:
        """Return what is known so far of the fields of `RunFindings`."""


class RunWriter:
    """Each slot reaches the operating system before `add` returns, so a killed process loses none."""

    def __init__(
        self,
        folder: Path,
        plan: Plan,
        radio: str,
        profile: Mapping[str, Any] | None = None,
        status: RadioStatus | None = None,
        recording: str = "",
        inspector: Inspector | None = None,
    ) -> None:
        self.folder = folder
        self.tally = Tally(describe(plan, radio, recording))
        self._experiment = plan.experiment
        self._status = status or RadioStatus()
        self._inspector = inspector
        self._findings = RunFindings()
        self._stream: StreamReport | None = None
        self._state = b""
        self._in_step = True
        self._soundings = SoundingKeeper(plan)
        try:
            (folder / names.EXPERIMENT).write_text(dump_experiment(plan.experiment), encoding="utf-8")
            if profile is not None:
                stored = {"format_version": FORMAT_VERSION, **_without_none(profile)}
                (folder / names.PROFILE).write_text(tomli_w.dumps(stored), encoding="utf-8")
            # Room is set aside now, so that a run which fills the disk still gets its summary.
            (folder / names.SUMMARY_RESERVE).write_bytes(b" " * SUMMARY_RESERVE_BYTES)
            self._slots = AppendedFile(folder / names.SLOTS)
            self._index = AppendedFile(folder / names.DETAIL_INDEX)
            self._arrays = AppendedFile(folder / names.DETAIL_ARRAYS)
            self._srs = [AppendedFile(folder / name) for name in SRS_FILES if plan.srs_ports]
            self.checkpoint(slots_lost=0, locked=False)
            self._replace(names.HEADER, json_document(self.tally.header.model_dump()))
        except OSError as error:
            raise self._failure(error) from error

    def add(self, result: SlotResult, nmse: Nmse | None = None) -> None:
        index = self.tally.slots_received
        try:
            self._in_step = False
            self._slots.append(json_line(slot_record(result, nmse)))
            self.tally.add(result, nmse)
            self._in_step = True
            if result.detail is not None:
                record, arrays = detail_record(result, result.detail, index, self._arrays.size)
                self._arrays.append(arrays)
                self._index.append(json_line(record))
            kept = [sounding for sounding in result.soundings if self._soundings.keeps_next()]
            for sounding in kept:
                record, arrays = sounding_record(sounding, index, self._srs[1].size)
                self._srs[1].append(arrays)
                self._srs[0].append(json_line(record))
        except OSError as error:
            raise self._failure(error) from error
        if self._inspector is not None:
            self._inspector.add(replace(result, soundings=tuple(kept)) if result.soundings else result)

    def note_block(self, block: Block) -> None:
        """Store where a capture begins, and when."""
        if block.new_capture or block.time_s is not None:
            self._append(names.CAPTURES, {"start_sample": block.start, "time_s": block.time_s})

    def note_grants(self, change: GrantChange) -> None:
        self._append(names.GRANTS, change_record(change))

    def _append(self, name: str, record: Mapping[str, Any]) -> None:
        try:
            with contextlib.closing(AppendedFile(self.folder / name)) as file:
                file.append(json_line(record))
        except OSError as error:
            raise self._failure(error) from error

    def checkpoint(
        self,
        slots_lost: int,
        status: RadioStatus | None = None,
        locked: bool = True,
        stream: StreamReport | None = None,
    ) -> None:
        """Store what no slot's line tells, for the live view and in case the run is killed."""
        self._status = status or self._status
        self._inspect(self.tally, stream, final=False)
        self._store_state(slots_lost, locked)

    def _inspect(self, tally: Tally, stream: StreamReport | None, final: bool) -> None:
        self._stream = stream = stream or self._stream
        found = {} if self._inspector is None else self._inspector.findings(tally, self._status, final)
        if stream is not None:
            doubts = [
                Doubt(kind="synchronization", metrics=OF_SYNCHRONIZATION, message=text)
                for text in stream.warnings
            ]
            found = (
                asdict(stream) | {"warnings": []} | found | {"doubts": [*found.get("doubts", ()), *doubts]}
            )
        self._findings = RunFindings.model_validate(found)

    def _store_state(self, slots_lost: int, locked: bool) -> None:
        findings = self._findings.model_dump()
        state = json_line(
            {"slots_lost": slots_lost, "locked": locked, "status": self._status, "findings": findings}
        )
        if state != self._state:
            try:
                self._replace(names.STATE, state)
            except PermissionError:
                return  # Windows refuses while a reader has the file open; the next call tries again.
            except OSError as error:
                raise self._failure(error) from error
            self._state = state

    def close(
        self,
        slots_lost: int,
        status: RadioStatus | None = None,
        error: str | None = None,
        stream: StreamReport | None = None,
    ) -> Summary:
        """Write and return summary.json. `error` says why the run ended early."""
        for file in (self._slots, self._index, self._arrays, *self._srs):
            file.close()
        self._status = status or self._status
        # Ctrl-C can land between a slot's line and its count.
        tally = self.tally if self._in_step else Run(self.folder).recount()
        self._inspect(tally, stream, final=True)
        with contextlib.suppress(RunError):
            self._store_state(slots_lost, locked=False)
        summary = tally.summary(tally.header.radio, slots_lost, self._status, self._findings)
        summary["error"] = error and error.encode(errors="replace").decode()
        summary |= verdict_keys(self._experiment, summary)
        try:
            _write_summary(self.folder, summary)
        except OSError as failure:
            if error is None:
                raise self._failure(failure) from failure
        return summary

    def _replace(self, name: str, content: bytes) -> None:
        partial = self.folder / f".{name}"
        partial.write_bytes(content)
        partial.replace(self.folder / name)

    def _failure(self, error: OSError) -> RunError:
        return RunError(
            f"{self.folder}: writing failed: {error.strerror}. "
            f"The {self.tally.slots_received} slots so far are kept.\n"
            "Free some space, choose another folder with --out, or raise record.channel_every."
        )


def mark_failed(folder: Path, error: str, slots_lost: int | None = None) -> None:
    """Give a summary to a run whose writer was killed, unless it has one or never began."""
    if (folder / names.SUMMARY).exists() or not (folder / names.HEADER).exists():
        return
    summary = Run(folder).rebuild_summary(slots_lost) | {"error": error.encode(errors="replace").decode()}
    with contextlib.suppress(OSError):
        _write_summary(folder, summary)


def amend_summary(run: Run, additions: Mapping[str, Any]) -> None:
    """Add keys to a finished run's summary, and judge its limits again. `warnings` join those it has."""
    summary = run.summary | dict(additions)
    summary["warnings"] = [*run.summary["warnings"], *additions.get("warnings", ())]
    # Through JSON, so that the limits see, and the run holds, just what a later reader gets.
    summary = parse_object(json_line(summary), names.SUMMARY)
    run.summary = summary | verdict_keys(run.experiment, summary)
    with replacing(run.path / names.SUMMARY) as partial:
        partial.write_bytes(json_document(run.summary))


def _write_summary(folder: Path, summary: Summary) -> None:
    reserve = folder / names.SUMMARY_RESERVE
    reserve.touch()
    with reserve.open("r+b") as file:
        file.write(json_document(summary))
        file.truncate()
    reserve.replace(folder / names.SUMMARY)


def _without_none(value: Any) -> Any:
    """TOML has no null, and an absent key means the same."""
    if isinstance(value, Mapping):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_without_none(item) for item in value]
    return str(value) if isinstance(value, Path) else value
