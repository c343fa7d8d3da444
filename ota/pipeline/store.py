"""A link's results, written to a run folder as they come."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ota.errors import OtaError, RunError
from ota.pipeline.link import Link, Scored
from ota.pipeline.source import Offsets
from ota.radio.base import Block
from ota.results.tally import labels_of
from ota.results.writer import RunWriter

RECORDING = "recording.sigmf-meta"
CHECKPOINT_S = 0.2
INTERRUPTED = "The run was interrupted."

Progress = Callable[[int, int], None]
"""Is told the slots received and lost so far, whenever samples are flowing."""


class StoredLink:
    """Runs a link to its end. However it ends, the transmitter is muted and the folder gets its summary."""

    def __init__(
        self, link: Link, folder: Path, radio: str, profile: Mapping[str, Any], record: bool
    ) -> None:
        self._link = link
        status = link.source.status()
        self._writer = RunWriter(folder, link.plan, radio, profile, status)
        self._recording = None
        if record:
            from ota.results.recordings.writer import RecordingWriter

            labels = labels_of(self._writer.tally.header, status)
            self._recording = RecordingWriter(
                folder / RECORDING, link.plan, link.source.rx_antennas, labels, feedback=link.feedback
            )

    def run(self, check_stop: Callable[[], None], progress: Progress) -> None:
        """`check_stop` raises `KeyboardInterrupt` to end the run early."""
        try:
            self._receive(check_stop, progress)
        except BaseException as error:
            self._close(error)
            raise
        self._close(None)
        progress(self._link.slots_received, self._link.slots_lost)

    def _receive(self, check_stop: Callable[[], None], progress: Progress) -> None:
        link, next_checkpoint = self._link, 0.0
        while not (link.finished or link.source.ended or link.is_silent):
            try:
                check_stop()
                block = link.source.receive()
            except (RunError, KeyboardInterrupt):
                self._store(link.flush())
                raise
            if block is None:
                continue
            self._record(block)
            lost = link.slots_lost
            self._store(link.push(block))
            if link.slots_lost != lost or time.monotonic() >= next_checkpoint:
                self._writer.checkpoint(link.slots_lost, link.source.status(), link.locked)
                progress(link.slots_received, link.slots_lost)
                next_checkpoint = time.monotonic() + CHECKPOINT_S
        self._store(link.flush())
        if link.slots_received == 0 or link.slots_received + link.slots_lost < link.slots:
            raise link.no_signal()

    def _record(self, block: Block) -> None:
        if self._recording is not None:
            self._recording.write(block)

    def _store(self, results: list[Scored]) -> None:
        for result, nmse in results:
            self._writer.add(result, nmse)

    def _close(self, failure: BaseException | None) -> None:
        error = describe_failure(failure)
        status = None
        try:
            status = self._link.source.conclude(self._offsets(), error)
            if self._recording is not None:
                self._recording.close(self._writer.tally.slots_received, status)
        except RunError as second:
            error = error or str(second)
            if failure is None:
                raise
        finally:
            self._writer.close(self._link.slots_lost, status, error)

    def _offsets(self) -> Offsets | None:
        summary = self._writer.tally.summary("", 0)
        return None if summary["cfo_hz"] is None else (summary["cfo_hz"], summary["clock_ppm"] or 0.0)


def describe_failure(failure: BaseException | None) -> str | None:
    if failure is None:
        return None
    if isinstance(failure, KeyboardInterrupt):
        return str(failure) or INTERRUPTED
    return str(failure) if isinstance(failure, OtaError) else f"{type(failure).__name__}: {failure}"
