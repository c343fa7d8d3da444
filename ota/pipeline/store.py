"""A link's results, written to a run folder as they come."""

import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, Protocol

from ota.analysis.inspection import Inspection
from ota.errors import RunError
from ota.experiment.adaptation import Steering
from ota.pipeline.failure import describe_failure
from ota.pipeline.link import Link, Scored
from ota.pipeline.loop import ClosedLoop
from ota.pipeline.precompile import compile_ahead
from ota.pipeline.progress import Progress
from ota.plan.schedule import GrantChange
from ota.radio.base import Block
from ota.results import folder as names
from ota.results.tally import labels_of
from ota.results.writer import RunWriter
from ota.tail import Tail

RECORDING = "recording.sigmf-meta"
CHECKPOINT_S = 0.2


class Interruption(Protocol):
    def check(self) -> None:
        """Raise `KeyboardInterrupt` if the run is to end early."""

    def interruptible(self) -> AbstractContextManager[None]:
        """Mark code in which it may also be raised at any point."""


class StoredLink:
    """Runs a link to its end. However it ends, the transmitter is muted and the folder gets its summary."""

    def __init__(
        self, link: Link, folder: Path, radio: str, profile: Mapping[str, Any], record: bool
    ) -> None:
        compile_ahead(link.plan.experiment.receiver.decode)
        self._link = link
        status = link.source.status()
        self._writer = RunWriter(folder, link.plan, radio, profile, status, inspector=Inspection(link.plan))
        self._recording = None
        if record:
            from ota.recordings.writer import RecordingWriter

            labels = labels_of(self._writer.tally.header, status)
            self._recording = RecordingWriter(
                folder / RECORDING, link.plan, link.rx_antennas, labels, feedback=link.feedback
            )
        self._wishes = Tail(folder / names.STEERING)
        if link.loop:
            link.loop.on_change = self._note_grants

    def run(self, stop: Interruption, progress: Progress) -> None:
        try:
            with stop.interruptible():
                self._receive(stop, progress)
        except BaseException as error:
            self._close(error)
            raise
        self._close(None)
        progress(self._link.slots_received, self._link.slots_lost)

    def _receive(self, stop: Interruption, progress: Progress) -> None:
        link, next_checkpoint = self._link, 0.0
        progress(0, 0)
        while not (link.finished or link.source.ended or link.is_silent):
            try:
                stop.check()
                block = link.receive()
            except (RunError, KeyboardInterrupt):
                self._store(link.flush())
                raise
            if block is None:
                continue
            self._record(link.reported(block))
            if link.loop:
                self._follow_presenter(link.loop)
            lost = link.slots_lost
            self._store(link.push(block))
            if link.slots_lost != lost or time.monotonic() >= next_checkpoint:
                self._writer.checkpoint(link.slots_lost, link.source.status(), link.locked, link.report)
                progress(link.slots_received, link.slots_lost)
                next_checkpoint = time.monotonic() + CHECKPOINT_S
        self._store(link.flush())
        if link.slots_received == 0 or link.slots_received + link.slots_lost < link.slots:
            raise link.no_signal()

    def _follow_presenter(self, loop: ClosedLoop) -> None:
        """The live view has checked each wish and told of any fault, so a bad line is passed over."""
        with suppress(OSError, ValueError):
            for wish in self._wishes.new_records()[-1:]:
                loop.steer(Steering.model_validate(wish))

    def _note_grants(self, change: GrantChange) -> None:
        self._writer.note_grants(change)
        if self._recording is not None:
            self._recording.note_grants(change)

    def _record(self, block: Block) -> None:
        self._writer.note_block(block)
        if self._recording is not None:
            self._recording.write(block)

    def _store(self, results: list[Scored]) -> None:
        for result, nmse in results:
            self._writer.add(result, nmse)

    def _close(self, failure: BaseException | None) -> None:
        error = describe_failure(failure)
        status = None
        try:
            status = self._link.source.conclude(self._writer.tally.summary("", 0)["cfo_hz"], error)
            status = self._link.with_warnings(status)
            if self._recording is not None:
                self._recording.close(self._writer.tally.slots_received, status, self._link.slots_lost)
        except RunError as second:
            error = error or str(second)
            if failure is None:
                raise
        finally:
            self._writer.close(self._link.slots_lost, status, error, self._link.report)
