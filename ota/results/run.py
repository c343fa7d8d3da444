"""A run folder, opened for reading. It may be finished, still growing, or what a killed run left."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from ota.arrays import Complex
from ota.errors import InputError
from ota.experiment.document import load_sections, read_document
from ota.experiment.schema import Experiment
from ota.files import damaged, json_line, read_json, read_lines
from ota.plan.frame import Plan
from ota.plan.schedule import GrantChange, parse_change
from ota.radio.base import RadioStatus
from ota.results import folder as names
from ota.results.advice import verdict_keys
from ota.results.findings import RunFindings
from ota.results.header import FORMAT_VERSION, RunHeader
from ota.results.metrics import sinr_from_evm
from ota.results.records import MALFORMED, KeptSlot, load_detail, parse_slot
from ota.results.summary_file import SummaryFile
from ota.results.tally import Nmse, Summary, Tally
from ota.results.timeline import Point, reduce_run
from ota.rx.result import SlotResult

UNFINISHED = (
    "The run has not written its summary: it was killed, or is still going. These are the slots so far."
)


class RunState(BaseModel):
    """The content of state.json."""

    slots_lost: int = 0
    locked: bool = False
    status: RadioStatus = RadioStatus()
    findings: RunFindings = RunFindings()


class Run:
    """The results of one run. Files are read when first asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header = _read_header(path / names.HEADER)

    @cached_property
    def summary(self) -> Summary:
        """summary.json, added up again from the slots if the run did not write it."""
        path = self.path / names.SUMMARY
        return _read_summary(path, self.header) if path.exists() else self.rebuild_summary()

    def rebuild_summary(self, slots_lost: int | None = None) -> Summary:
        state = self.state()
        lost = max(state.slots_lost, slots_lost or 0)
        summary = self.recount().summary(self.header.radio, lost, state.status, state.findings)
        return summary | {"error": UNFINISHED} | verdict_keys(self.experiment, summary)

    def recount(self) -> Tally:
        tally = Tally(self.header)
        for result, nmse in self.results():
            tally.add(result, nmse)
        return tally

    @cached_property
    def experiment(self) -> Experiment:
        return load_sections(Experiment, self.path / names.EXPERIMENT)

    @cached_property
    def plan(self) -> Plan:
        from ota.plan.compile import compile_plan

        return compile_plan(self.experiment)

    @cached_property
    def slots(self) -> list[dict[str, Any]]:
        """Every line of slots.jsonl. `results` reads a long run in constant memory."""
        return [record for _, record in self._slot_lines()]

    def results(self) -> Iterator[tuple[SlotResult, Nmse | None]]:
        """Yield each slot as the receiver reported it, less its detail, and its score against the truth."""
        for where, record in self._slot_lines():
            yield parse_slot(record, self.header, where)

    def details(self, at_most: int | None = None) -> Iterator[KeptSlot]:
        """Yield the kept slots in order: all, or `at_most` of them spread over the run up to the last."""
        for record in self._spread_lines(names.DETAIL_INDEX, at_most):
            yield load_detail(record, self.path / names.DETAIL_ARRAYS, self.header)

    def _spread_lines(self, name: str, at_most: int | None) -> Iterator[dict[str, Any]]:
        index = self.path / name
        count = sum(1 for _ in read_lines(index))
        wanted = None if at_most is None else set(np.linspace(count - 1, 0, at_most).round().tolist())
        for position, (_, record) in zip(range(count), read_lines(index), strict=False):
            if wanted is None or position in wanted:
                yield record

    def grant_changes(self) -> list[GrantChange]:
        """Return a closed loop's changes of grant, with what a presenter had steered by then."""
        path = self.path / names.GRANTS
        return [parse_change(line, where) for where, line in read_lines(path)] if path.exists() else []

    def channel(self) -> Complex:
        """Return the kept estimates over the allocation, [slot, rx, port, DMRS position, subcarrier].

        It is NaN where a port was not sent. `details` tells which slots these are.
        """
        kept = [detail.h[..., self.header.allocated_subcarriers] for detail in self.details()]
        if not kept:
            raise self.no_channel()
        positions = max(h.shape[2] for h in kept)
        return np.stack([pad_positions(h, positions) for h in kept])

    def captures(self) -> list[tuple[int, float | None]]:
        """Return the first sample of each of a radio's captures, and its time in seconds since 1970."""
        path = self.path / names.CAPTURES
        try:
            lines = [line for _, line in read_lines(path)] if path.exists() else []
            return [(int(line["start_sample"]), line["time_s"] and float(line["time_s"])) for line in lines]
        except InputError:
            raise
        except MALFORMED as error:
            raise damaged(path, f"a line is not a capture ({error!r})") from None

    def no_channel(self) -> InputError:
        return InputError(
            f"{self.path}: holds no channel estimate: no slot was received, or record.channel_every was 0.\n"
            "Repeat the run with --set record.channel_every=1 to keep that of every slot."
        )

    def state(self) -> RunState:
        path = self.path / names.STATE
        try:
            return RunState.model_validate(read_json(path)) if path.exists() else RunState()
        except ValidationError as error:
            raise damaged(path, _first_problem(error)) from None

    def timeline(self) -> list[Point]:
        """Return the slots as the few hundred points of a curve."""
        try:
            return reduce_run((record for _, record in self._slot_lines()), self.summary["slots_received"])
        except InputError:
            raise
        except MALFORMED as error:
            raise damaged(self.path / names.SLOTS, f"a line is not a slot's result ({error!r})") from None

    def _slot_lines(self) -> Iterator[tuple[str, dict[str, Any]]]:
        path, count = self.path / names.SLOTS, 0
        expected = self.summary["slots_received"] if (self.path / names.SUMMARY).exists() else 0
        for line in read_lines(path):
            count += 1
            yield line
        if count < expected:
            raise InputError(
                f"{path}: damaged: it has {count} lines, and {names.SUMMARY} counts {expected} slots.\n"
                f"Copy the folder again, or remove {names.SUMMARY} to use the slots that are there."
            )

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from ota.report.overview import overview
        from ota.report.pages import render

        return render(
            "notebook.html", page=replace(overview(self.header, self.summary), footer=str(self.path))
        )


def open_run(path: str | Path) -> Run:
    """Open a run folder, given itself or one of its files."""
    path = Path(path).expanduser()
    try:
        folder = path.parent if path.is_file() else path
        found = (folder / names.HEADER).is_file()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if not found:
        why = (
            f"it has no {names.HEADER}"
            if path.is_dir()
            else "it is a file"
            if path.exists()
            else "it does not exist"
        )
        raise InputError(
            f"{path}: is not a run folder: {why}.\n"
            "Name a folder made by `ota run` or `ota analyze`; see captures/."
        )
    return Run(folder)


def pad_positions(h: Complex, positions: int) -> Complex:
    """Fill [rx, port, DMRS position, subcarrier] up with NaN, for a slot with fewer positions than others."""
    return np.pad(h, ((0, 0), (0, 0), (0, positions - h.shape[2]), (0, 0)), constant_values=np.nan)


def _read_versioned(path: Path) -> dict[str, Any]:
    content = read_json(path)
    if (found := content.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{path}: has format_version {found!r}, and this ota reads {FORMAT_VERSION}.\n"
            "Open it with the version of ota that wrote it, or a later one."
        )
    return content


def _read_header(path: Path) -> RunHeader:
    content = _read_versioned(path)
    if "estimator" not in content:
        content |= {"estimator": _stored_estimator(path.with_name(names.EXPERIMENT)), "equalizer": "mmse"}
    try:
        header = RunHeader.model_validate(content)
    except ValidationError as error:
        raise damaged(path, _first_problem(error)) from None
    if not header.allocated_prbs or not set(header.allocated_prbs) <= set(range(header.prbs)):
        raise damaged(path, "allocated_prbs lies outside the carrier")
    return header


def _stored_estimator(path: Path) -> Any:
    receiver = read_document(path).get("receiver")
    return receiver.get("estimator", "joint") if isinstance(receiver, dict) else "joint"


def _read_summary(path: Path, header: RunHeader) -> Summary:
    summary = _read_versioned(path)
    try:
        stored = SummaryFile.model_validate_json(json_line(summary))
        problem = None if len(stored.ports) == len(header.ports) else "its ports are not those of the run"
    except ValidationError as error:
        problem = _first_problem(error)
    if problem:
        raise InputError(f"{path}: damaged: {problem}.\nRemove it, and it is rebuilt from the slots.")
    complete: Summary = stored.model_dump(mode="json") | {
        "estimator": header.estimator,
        "equalizer": header.equalizer,
    }
    ports = [
        blank | {"measured_sinr_db": sinr_from_evm(port["evm_percent"])} | port
        for blank, port in zip(complete["ports"], summary["ports"], strict=True)
    ]
    return summary | {key: value for key, value in complete.items() if key not in summary} | {"ports": ports}


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    return f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
