"""What is left when a run has ended, however it ended."""

import contextlib
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ota.analysis.sounding.figures import sounding_summary
from ota.errors import InputError, OtaError, RunError
from ota.pipeline.failure import describe_failure
from ota.plan.frame import Plan
from ota.results.folder import HEADER, discard_if_unused
from ota.results.limits import BASELINE_METRICS
from ota.results.run import Run, open_run
from ota.results.writer import RunWriter, amend_summary, mark_failed


class RunFailed(RunError):
    """A run ended early or missed a limit. `run` holds what it measured."""

    def __init__(self, message: str, run: Run) -> None:
        super().__init__(message)
        self.run = run


@dataclass(frozen=True)
class Outcome:
    run: Run
    early_end: OtaError | KeyboardInterrupt | None

    @property
    def failure(self) -> OtaError | KeyboardInterrupt | None:
        """Why the run ended early, or else the limits that it missed."""
        missed = [*self.run.summary["limits_missed"], *self.run.summary["advice"]]
        return self.early_end or (RunError("\n".join(missed)) if missed else None)

    def amend(self, additions: Mapping[str, Any]) -> "Outcome":
        """Add keys to the summary, and judge the limits again."""
        with self._unless_failed():
            amend_summary(self.run, additions)
        return self

    def with_sounding(self) -> "Outcome":
        with self._unless_failed():
            amend_summary(self.run, sounding_summary(self.run))
        return self

    def _unless_failed(self) -> contextlib.suppress:
        # On a full disk, the first failure has said it all.
        return contextlib.suppress(*([OtaError] if self.early_end else []))

    def write_report(self) -> None:
        from ota.report.run_page import write_report

        with self._unless_failed():
            write_report(self.run)

    def run_or_raise(self) -> Run:
        """Write the report, then return the run or raise what ended it."""
        self.write_report()
        if isinstance(self.failure, KeyboardInterrupt):
            self.failure.add_note(f"What was measured is in {self.run.path}.")
            raise self.failure
        if self.failure is not None:
            raise RunFailed(str(self.failure), self.run)
        return self.run


class Gate:
    """--baseline and --junit. Make it before the run, so that a wrong path costs no measurement."""

    def __init__(self, baseline: str | Path | Run | None = None, junit: str | Path | None = None) -> None:
        self._baseline = None if baseline is None else _read_baseline(baseline)
        self._junit = None if junit is None else Path(junit).expanduser()
        if self._junit is not None:
            _clear_junit(self._junit)

    def apply(self, outcome: Outcome) -> Outcome:
        if self._baseline is not None:
            outcome.amend({"baseline": self._baseline})
        if self._junit is not None:
            from ota.results.junit import write_junit

            write_junit(outcome.run, self._junit)
        return outcome


def _read_baseline(source: str | Path | Run) -> dict[str, Any]:
    run = source if isinstance(source, Run) else open_run(source)
    if not run.summary["slots_received"]:
        raise InputError(f"{run.path}: received no slot, so it cannot be a baseline. Name a good run.")
    keys = ("ue", "port", *BASELINE_METRICS)
    return {
        "path": str(run.path).encode(errors="replace").decode(),
        "ports": [{key: port[key] for key in keys} for port in run.summary["ports"]],
        "doubts": run.summary["doubts"],
        "transmitter": run.summary.get("transmitter"),
    }


def _clear_junit(path: Path) -> None:
    """An earlier run's verdicts must not stand for one that never gets to write its own."""
    try:
        if path.exists() and not (path.is_file() and path.suffix.lower() == ".xml"):
            raise InputError(f"{path}: exists, and is no .xml file. Give --junit one, such as junit.xml.")
        path.unlink(missing_ok=True)
        # Folders are made only later, since one of them may be the run's own, which must be empty.
        existing = next(parent for parent in path.absolute().parents if parent.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Give --junit another place."
        ) from error


def settle(plan: Plan, radio: str, folder: Path, work: Callable[[], None]) -> Outcome:
    """Do the work of a run, and see that its folder has a summary.

    Bad input that shows before the first sample is raised, and leaves no folder.
    """
    failure: OtaError | KeyboardInterrupt | None = None
    try:
        work()
    except (OtaError, KeyboardInterrupt) as error:
        failure = error
    if not (folder / HEADER).exists():
        if isinstance(failure, InputError):
            discard_if_unused(folder)
            raise failure
        try:
            RunWriter(folder, plan, radio).close(0, error=describe_failure(failure))
        except RunError as unwritten:
            raise failure or unwritten from None
    if failure is not None:
        mark_failed(folder, describe_failure(failure) or "")
    return Outcome(open_run(folder), failure).with_sounding()
