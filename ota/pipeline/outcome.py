"""What is left when a run has ended, however it ended."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ota.errors import InputError, OtaError, RunError
from ota.pipeline.failure import describe_failure
from ota.plan.frame import Plan
from ota.results.folder import HEADER, discard_if_unused
from ota.results.run import Run, open_run
from ota.results.writer import RunWriter, mark_failed


class RunFailed(RunError):
    """A run ended early or missed a limit. `run` holds what it measured."""

    def __init__(self, message: str, run: Run) -> None:
        super().__init__(message)
        self.run = run


@dataclass(frozen=True)
class Outcome:
    run: Run
    failure: OtaError | KeyboardInterrupt | None
    """Why the run ended early, or else the limits that it missed."""

    def write_report(self) -> None:
        from ota.report.run_page import write_report

        # On a full disk, the first failure has said it all.
        with contextlib.suppress(*([OtaError] if self.failure else [])):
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
    run = open_run(folder)
    return Outcome(run, failure or _missed_limits(run))


def _missed_limits(run: Run) -> RunError | None:
    missed = run.summary["limits_missed"]
    return RunError("\n".join(missed)) if missed else None
