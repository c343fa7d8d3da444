"""SigMF recordings that carry their experiment."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ota.errors import RunError
from ota.experiment.loader import dump_experiment
from ota.files import AppendedFile, json_document, json_line, replacing
from ota.plan.frame import Plan
from ota.plan.schedule import GrantChange, change_record
from ota.radio.base import Block, RadioStatus
from ota.recordings.recording import FORMAT_VERSION

_ENDING = b"\n  ]\n}\n"


class RecordingWriter:
    """Writes NAME.sigmf-meta and NAME.sigmf-data, which are a whole recording at every moment.

    `feedback` says that HARQ followed the receiver's acknowledgements instead of the fixed sequence.
    """

    def __init__(
        self, path: str | Path, plan: Plan, channels: int, labels: Sequence[str] = (), feedback: bool = False
    ) -> None:
        self.meta_path = Path(path).with_suffix(".sigmf-meta")
        self.data_path = Path(path).with_suffix(".sigmf-data")
        self._frequency_hz = plan.experiment.carrier.frequency_hz
        self._global: dict[str, Any] = {
            "core:version": "1.2.0",
            "core:datatype": "cf32_le",
            "core:sample_rate": plan.ofdm.sample_rate_hz,
            "core:num_channels": channels,
            "core:description": plan.experiment.description or plan.experiment.name,
            "core:recorder": f"ota {version('ota')}",
            "core:extensions": [{"name": "ota", "version": f"{FORMAT_VERSION}.0.0", "optional": True}],
            "ota:format_version": FORMAT_VERSION,
            "ota:experiment": dump_experiment(plan.experiment),
            "ota:labels": list(labels),
            "ota:harq_feedback": feedback,
        }
        self._captures: list[bytes] = []
        self._grants: list[dict[str, Any]] = []
        self._samples = 0
        self._has_paused = False
        self._next_start: int | None = None
        try:
            self._write_metadata()
            self.data_path.write_bytes(b"")
            self._data = AppendedFile(self.data_path)
        except OSError as error:
            raise self._failure(error) from error

    def write(self, block: Block) -> None:
        """Append samples; a gap before them begins a capture segment."""
        if not block.samples.size:
            return
        interleaved = np.ascontiguousarray(block.samples.T, dtype="<c8")
        try:
            if block.new_capture or block.start != self._next_start or self._grants:
                self._begin_capture(block)
            self._data.append(interleaved.reshape(-1).view(np.uint8).data)  # type: ignore[arg-type]
        except OSError as error:
            raise self._failure(error) from error
        self._samples += len(interleaved)
        self._next_start = block.start + len(interleaved)

    def note_grants(self, change: GrantChange) -> None:
        """Keep a closed loop's new grants. They begin a capture segment, ahead of the samples they govern.

        Beams are left out: no receiver is told them, and they would outgrow the metadata.
        """
        self._grants.append(change_record(replace(change, beams=())))

    def close(
        self, slots: int | None = None, status: RadioStatus | None = None, slots_lost: int | None = None
    ) -> None:
        """Finish. `slots` is how many the run reported: a radio's recording goes on a little beyond them."""
        self._data.close()
        if slots is None and status is None:
            return
        self._global["ota:run"] = {
            "samples": self._samples,
            "slots_received": slots,
            "slots_lost": slots_lost,
        }
        if status is not None:
            self._global["ota:labels"] = list(dict.fromkeys([*self._global["ota:labels"], *status.labels]))
            self._global["ota:radio"] = {
                "counters": status.counters,
                "warnings": status.warnings,
                "settings": status.settings,
            }
        self._write_metadata()

    def _begin_capture(self, block: Block) -> None:
        # After a pause of unknown length, core:global_index would claim that nothing is missing.
        self._has_paused |= block.new_capture and bool(self._captures)
        capture: dict[str, Any] = {
            "core:sample_start": self._samples,
            "ota:start" if self._has_paused else "core:global_index": block.start,
            "core:frequency": self._frequency_hz,
        }
        if block.time_s is not None or block.new_capture or not self._captures:
            moment = datetime.now(UTC) if block.time_s is None else datetime.fromtimestamp(block.time_s, UTC)
            capture["core:datetime"] = f"{moment:%Y-%m-%dT%H:%M:%S.%f}Z"
        if block.new_capture:
            capture["ota:new_capture"] = True
        if self._grants:
            capture["ota:grants"], self._grants = self._grants, []
        entry = b"," * bool(self._captures) + b"\n    " + json_line(capture).rstrip()
        # The list of captures ends the file, so one write adds to it however long it has grown.
        with self.meta_path.open("r+b", buffering=0) as file:
            end = file.seek(-len(_ENDING), 2)
            try:
                if file.write(entry + _ENDING) < len(entry + _ENDING):
                    raise OSError(0, "the disk is full")
            except OSError:
                with contextlib.suppress(OSError):
                    file.seek(end)
                    file.write(_ENDING)
                    file.truncate()
                raise
        self._captures.append(entry)

    def _write_metadata(self) -> None:
        head = json_document({"global": self._global, "annotations": [], "captures": []})
        with replacing(self.meta_path) as partial:
            partial.write_bytes(head[: head.rindex(b"]")] + b"".join(self._captures) + _ENDING)

    def _failure(self, error: OSError) -> RunError:
        return RunError(
            f"{self.data_path}: writing failed: {error.strerror}. "
            f"The {self._samples:,} samples so far are kept.\n"
            "Free some space, or choose another place with --out."
        )
