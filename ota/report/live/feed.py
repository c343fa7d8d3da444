"""What the live view shows, read from a run folder as it grows."""

import time
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ota.analysis import profiles
from ota.arrays import Real
from ota.errors import InputError
from ota.report.overview import notices, setting
from ota.results import folder as names
from ota.results.metrics import EVM_REFERENCES
from ota.results.records import KeptSlot, load_detail, parse_slot
from ota.results.run import Run
from ota.results.statistics import decibels
from ota.results.tally import Summary, Tally
from ota.results.timeline import reduce_slots
from ota.tail import Tail

POINT_S = 0.1
HISTORY_POINTS = 600
RECENT_SLOTS = 20
RECENT_DETAILS = 3
SILENT_S = 2.0
"""With no slot for this long, the page stops saying that the receiver is locked."""
MAX_CURVE_POINTS = 300
MAX_CONSTELLATION_POINTS = 1200


class Feed:
    """`poll` keeps up with the run cheaply; the costly part waits until `snapshot` is asked for."""

    def __init__(self, folder: Path, details: int = RECENT_DETAILS) -> None:
        self._folder = folder
        self._run: Run | None = None
        self._slots, self._index = Tail(folder / names.SLOTS), Tail(folder / names.DETAIL_INDEX)
        self._recent: deque[dict[str, Any]] = deque(maxlen=RECENT_SLOTS)
        self._kept: deque[dict[str, Any]] = deque(maxlen=details)
        self._history: deque[tuple[float, float, float]] = deque(maxlen=HISTORY_POINTS)
        self._drawn: dict[str, Any] | None = None
        self._received = self._blocks = self._block_errors = 0
        self._now = self._last_slot = -float("inf")
        self._caught_up = False

    def poll(self, now: float) -> None:
        if now - self._now < POINT_S:
            return
        self._now = now
        try:
            self._run = self._run or Run(self._folder)
            finished = (self._folder / names.SUMMARY).exists()
            kept, records = self._index.new_records(), self._slots.new_records()
        except (InputError, OSError):
            return  # The run has not begun, or its folder is gone.
        self._caught_up = finished and not (records or kept)
        if kept:
            self._kept.extend(kept)
            self._drawn = None
        if records:
            self._take(self._run, records)

    def _take(self, run: Run, records: list[dict[str, Any]]) -> None:
        point = reduce_slots(records)
        self._history.append((self._now, point.evm_percent, point.bler))
        self._recent.extend(records)
        self._received += point.slots
        self._blocks += point.blocks
        self._block_errors += point.block_errors
        self._last_slot = self._now

    def last_snapshot(self) -> dict[str, Any]:
        """Return the state of a run that is over, however far behind the feed has fallen."""
        self._now = min(self._now, time.monotonic() - 2 * POINT_S)
        self.poll(time.monotonic())
        self._caught_up = self._run is not None
        return self.snapshot() if self._caught_up else {"phase": "stopped"}

    def snapshot(self) -> dict[str, Any]:
        if self._run is None:
            return {"phase": "waiting"}
        header = self._run.header
        phase, summary = self._standing(self._run)
        if self._drawn is None and self._kept:
            kept = [load_detail(record, self._folder / names.DETAIL_ARRAYS, header) for record in self._kept]
            self._drawn = _pictures(kept, header.scs_khz)
        end = self._last_slot if phase in ("ended", "stopped") else self._now
        return {
            "phase": phase,
            "title": header.name or "Run",
            "subtitle": setting(header),
            "labels": summary["labels"],
            "notices": [asdict(notice) for notice in notices(summary) if notice.kind != "note"],
            "slots_received": summary["slots_received"] if self._caught_up else self._received,
            "slots_lost": summary["slots_lost"],
            "blocks": summary["blocks"] if self._caught_up else self._blocks,
            "block_errors": summary["block_errors"] if self._caught_up else self._block_errors,
            **{key: summary[key] for key in ("cfo_hz", "clock_ppm", "evm_percent", "ports")},
            "timing_offset": self._recent[-1]["timing_offset"] if self._recent else None,
            "evm_reference": EVM_REFERENCES[summary["evm_reference"]],
            "port_names": header.port_names,
            "history": [(round(when - end, 2), evm, bler) for when, evm, bler in self._history],
            "pictures": self._drawn,
        }

    def _standing(self, run: Run) -> tuple[str, Summary]:
        """Return the phase, and the summary of the last few slots, or of all once the run is over."""
        if self._caught_up:
            return "stopped" if run.summary["error"] else "ended", run.summary
        state, tally = run.state(), Tally(run.header)
        for record in self._recent:
            tally.add(*parse_slot(record, run.header, names.SLOTS))
        summary = tally.summary(run.header.radio, state.slots_lost, state.status, state.findings)
        locked = self._now - self._last_slot < (SILENT_S if state.locked else SILENT_S / 4)
        return "locked" if locked else "searching", summary | {
            "error": None,
            "limits_missed": [],
            "advice": [],
        }


def _pictures(kept: list[KeptSlot], scs_khz: int) -> dict[str, Any]:
    last = kept[-1]
    subcarriers = last.h.shape[-1]
    group = next(size for size in (1, 2, 3, 4, 6, 12) if subcarriers <= size * MAX_CURVE_POINTS)

    def curve(power: Real) -> Real:
        return _short(decibels(profiles.known_mean(power.reshape(*power.shape[:-1], -1, group), axis=-1)), 2)

    points = np.concatenate([slot.constellation for slot in kept], axis=1)[:, -MAX_CONSTELLATION_POINTS:]
    leakages = [slot.leakage for slot in kept if slot.leakage is not None and slot.leakage.size > 1]
    leakage = profiles.relative_leakage(profiles.known_mean(leakages, axis=0)) if leakages else None
    return {
        "index": last.index,
        "megahertz": _short(
            profiles.frequencies_hz(subcarriers, scs_khz).reshape(-1, group).mean(1) / 1e6, 4
        ),
        "spectrum_db": curve(profiles.known_mean([slot.grid_power for slot in kept], axis=(0, 1))),
        "noise_db": decibels(last.noise_power.mean()),
        "magnitude_db": curve(profiles.frequency_response(last.h)),
        "in_phase": _short(points.real, 3),
        "quadrature": _short(points.imag, 3),
        "leakage_db": None if leakage is None else _short(decibels(leakage), 0),
        "antenna_gains_db": _short(decibels(profiles.antenna_gains(last.h)), 0),
    }


def _short(values: Real, decimals: int) -> Real:
    return np.ascontiguousarray(values.round(decimals), np.float32)
