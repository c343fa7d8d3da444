"""The live view of a closed loop: its mapping as it is now, and the presenter's changes to it."""

import contextlib
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from ota.analysis import profiles
from ota.analysis.mapping import MODULATIONS, first_grant
from ota.channel.scene import Scene
from ota.errors import InputError
from ota.experiment.adaptation import Steering
from ota.files import AppendedFile, json_line
from ota.plan.dci import dci_fields
from ota.plan.frame import Plan
from ota.plan.resolve.adaptive import allowed_tpmis
from ota.plan.schedule import UNSTEERED, Schedule, grant_of, parse_change, steered, with_steered_channel
from ota.report.live.feed import HISTORY_POINTS, Feed
from ota.results import folder as names
from ota.results.run import Run
from ota.results.soundings import load_sounding
from ota.results.statistics import decibels
from ota.tail import Tail

SMOOTHED_SLOTS = 40
"""The throughput and the BLER on the page are over so many of the last slots, and five times as many."""


class Desk(Feed):
    """Wishes go into the run folder, where the receiver finds them. Nothing else reaches the run."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, details=1)
        self._changes, self._soundings = Tail(folder / names.GRANTS), Tail(folder / names.SRS_INDEX)
        self._schedule: Schedule | None = None
        self._sounding: dict[str, Any] | None = None
        self._wanted = UNSTEERED
        self._blocks_by_slot: deque[list[dict[str, Any]]] = deque(maxlen=5 * SMOOTHED_SLOTS)
        self._throughput: deque[tuple[float, float]] = deque(maxlen=HISTORY_POINTS)

    def steer(self, wish: dict[str, Any]) -> None:
        """Add to the earlier wishes. Raises `InputError`, and changes nothing, if that is not allowed."""
        run = self._run
        if run is None or (self._folder / names.SUMMARY).exists():
            raise InputError("The run has not begun, or is over.")
        try:
            wanted = Steering.model_validate(self._wanted.model_dump() | wish)
        except ValidationError as error:
            problem = error.errors()[0]
            why = "cannot be steered" if problem["type"] == "extra_forbidden" else problem["msg"]
            raise InputError(f"{problem['loc'][0]}: {why}.") from None
        schedule = self._schedule_of(run)
        schedule.plan_of(schedule.safest(wanted), wanted)
        if wanted.channel != self._wanted.channel:
            if not _is_simulated(run):
                raise InputError("Only the loopback's SNR, speed and cables can be steered.")
            Scene(with_steered_channel(run.plan, wanted))
        with contextlib.closing(AppendedFile(self._folder / names.STEERING)) as file:
            file.append(json_line(wanted.model_dump(mode="json", exclude_none=True)))
        self._wanted = wanted

    def snapshot(self) -> dict[str, Any]:
        state = super().snapshot()
        if self._run is None:
            return state
        state["settings"] = self._settings(self._run)
        if not self._recent:
            return state
        last, schedule = self._recent[-1], self._schedule_of(self._run)
        plan = schedule.plan_at(last["start_sample"], last["slot"])
        blocks = [block["crc_ok"] for blocks in self._blocks_by_slot for block in blocks]
        return state | {
            "mapping": _mapping(plan),
            "sounded_db": self._sounded_db(),
            "throughput": [(round(when - self._last_slot, 2), mbps) for when, mbps in self._throughput],
            "recent_bler": 1 - float(np.mean(blocks)) if blocks else None,
        }

    def _take(self, run: Run, records: list[dict[str, Any]]) -> None:
        super()._take(run, records)
        schedule = self._schedule_of(run)
        with contextlib.suppress(FileNotFoundError):
            for record in self._changes.new_records():
                schedule.add(parse_change(record, names.GRANTS))
        schedule.forget_before(records[0]["start_sample"] - run.plan.ofdm.frame_samples)
        self._sounding = [self._sounding, *self._soundings.new_records()][-1]
        self._blocks_by_slot.extend(record["blocks"] for record in records)
        slots = list(self._blocks_by_slot)[-SMOOTHED_SLOTS:]
        bits = sum(block["size"] for blocks in slots for block in blocks if block["crc_ok"])
        self._throughput.append((self._now, bits / len(slots) * run.header.scheduled_slots_per_s / 1e6))

    def _schedule_of(self, run: Run) -> Schedule:
        self._schedule = self._schedule or Schedule(run.plan)
        return self._schedule

    def _settings(self, run: Run) -> dict[str, Any]:
        experiment = steered(with_steered_channel(run.plan, self._wanted).experiment, self._wanted)
        ue, channel = experiment.ue[0], experiment.channel
        assert ue.precoding is not None
        anything = ue.precoding.model_copy(update={"tpmi": "auto"})
        tpmis = allowed_tpmis(ue.model_copy(update={"precoding": anything}))
        return {
            "rank": ue.rank or len(ue.ports or (0,)),
            "tpmi": "auto" if ue.precoding.tpmi is None else ue.precoding.tpmi,
            "tpmis": sorted({tpmi for own in tpmis.values() for tpmi in own}),
            "mcs": ue.mcs,
            "codebook": ue.precoding.codebook,
            "dmrs_type": experiment.dmrs_of(0).type,
            "ptrs_ports": ue.ptrs.max_ports if ue.ptrs else 0,
            "antennas": run.plan.antennas,
            "simulated": _is_simulated(run),
            "snr_db": channel.snr_db,
            "speed_kmh": channel.speed_kmh,
            "dead_tx": channel.dead_tx,
            "swap_tx": channel.swap_tx,
        }

    def _sounded_db(self) -> list[list[float]] | None:
        """Return each antenna's SNR at each receive antenna, [rx, port]."""
        if self._sounding is None:
            return None
        kept = load_sounding(self._sounding, self._folder / names.SRS_ARRAYS)
        gains = profiles.antenna_gains(kept.h) / kept.noise_power[:, None]
        return list(decibels(np.maximum(gains, 1e-3)).round(1).tolist())


def _is_simulated(run: Run) -> bool:
    return "simulated" in run.state().status.labels


def _mapping(plan: Plan) -> dict[str, Any]:
    ue = plan.ues[0]
    carriers = {sent.layer: sent.port for sent in ue.ptrs.ports} if ue.ptrs else {}
    weights, codewords = ue.precoder[0].T, first_grant(plan, 0).layout.codewords
    return asdict(grant_of(ue)) | {
        "layers": [asdict(layer) | {"carries_ptrs": carriers.get(layer.layer)} for layer in ue.layers],
        "codewords": [
            {"mcs": mcs, "modulation": MODULATIONS[order], "rate": rate, "bits": codeword.transport.size}
            for mcs, (order, rate), codeword in zip(ue.ports.mcs, ue.schemes, codewords, strict=True)
        ],
        # Every weight of the standard's codebooks is 0 or a power of j, times one amplitude.
        "quarter_turns": [
            [round(2 * np.angle(w) / np.pi) % 4 if w else None for w in row] for row in weights
        ],
        "power": float(np.sum(np.abs(weights) ** 2)),
        "groups": ue.antenna_oscillators,
        "dci": [asdict(field) for field in dci_fields(ue) if not field.field.startswith("rv_")],
    }
