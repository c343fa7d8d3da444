"""A run's SRS estimates: which are kept, how they are stored, and the run as they show it."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ota.errors import InputError
from ota.files import damaged, read_lines
from ota.plan.frame import Plan
from ota.plan.sounded import sounded_view
from ota.results import folder as names
from ota.results.header import describe
from ota.results.records import MALFORMED, KeptSlot
from ota.results.run import Run
from ota.results.statistics import decibels, number
from ota.results.tally import Summary
from ota.rx.result import Sounding

_AVERAGED_SOUNDINGS = 200


class SoundingKeeper:
    """Keeps about one SRS in `record.channel_every` slots, in whole rounds of all UEs and hops."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._every = plan, plan.experiment.record.channel_every * bool(plan.srs_ports)
        resources = [ue.srs for ue in plan.ues if ue.srs]
        slots = len(plan.sounded_slots)
        period = max((srs.period_slots * srs.hops for srs in resources), default=1)
        self._round = max(slots * min(period, len(plan.slots)) // len(plan.slots), 1)
        self._rounds = max(self._every // period, 1)
        self._count = 0

    def keeps_next(self) -> bool:
        self._count += 1
        return self._every > 0 and (self._count - 1) // self._round % self._rounds == 0


def sounding_record(sounding: Sounding, index: int, offset: int) -> tuple[dict[str, Any], bytes]:
    """Return a line of srs.jsonl, and the bytes that go at `offset` in srs.bin."""
    keys = "slot", "start_sample", "cfo_hz", "noise_power", "error_power"
    record = {"index": index, **{key: getattr(sounding, key) for key in keys}}
    return record | {"offset": offset, "shape": sounding.h.shape}, sounding.h.astype("<c8").tobytes()


def as_detail(sounding: Sounding, index: int = 0) -> KeptSlot:
    """Return a sounding as the detail of a slot of `sounded_view`, with one position."""
    ports, subcarriers = sounding.h.shape[1:]
    return KeptSlot(
        h=sounding.h[:, :, None],
        dmrs_positions=(0,),
        grid_power=np.full((14, subcarriers), np.nan),
        constellation=np.zeros((ports, 0), np.complex64),
        leakage=None,
        noise_power=sounding.noise_power,
        index=index,
        slot=sounding.slot,
        start_sample=sounding.start_sample,
        cfo_hz=sounding.cfo_hz,
    )


def load_sounding(record: dict[str, Any], path: Path) -> KeptSlot:
    """Undo `sounding_record`, reading h from the file at `path`."""
    try:
        rx, ports, subcarriers = map(int, record["shape"])
        offset, count = int(record["offset"]), rx * ports * subcarriers
        if not 0 <= offset < offset + 8 * count <= path.stat().st_size:
            raise damaged(path, "it is shorter than its index says")
        h = np.fromfile(path, "<c8", count, offset=offset).reshape(rx, ports, subcarriers)
        noise, errors = (
            np.array(record["noise_power"], float).reshape(rx),
            np.array(record["error_power"], float),
        )
        when = int(record["slot"]), int(record["start_sample"]), float(record["cfo_hz"])
        return as_detail(Sounding(*when, h, noise, errors), int(record["index"]))
    except OSError as error:
        raise damaged(path, f"it cannot be read ({error.strerror})") from None
    except InputError:
        raise
    except MALFORMED as error:
        raise damaged(path, f"its index does not describe it ({error!r})") from None


class SoundedRun(Run):
    """A run whose ports are its SRS ports, and whose kept slots are its kept soundings."""

    def __init__(self, run: Run) -> None:
        self.path, self._run = run.path, run
        self.experiment, self.plan = run.experiment, sounded_view(run.plan)
        seen = describe(self.plan, run.header.radio)
        self.header = run.header.model_copy(
            update={key: getattr(seen, key) for key in ("ports", "allocated_prbs", "antennas")}
        )

    @cached_property
    def summary(self) -> Summary:
        powers = np.array([np.abs(kept.h[:, :, 0]) ** 2 for kept in self.details(_AVERAGED_SOUNDINGS)])
        with np.errstate(invalid="ignore"):
            means = np.nansum(powers, axis=(0, 1, 3), dtype=float) / np.isfinite(powers).sum(axis=(0, 1, 3))
        ports = [
            {"ue": layer.ue, "port": layer.port, "power_db": number(decibels(mean))}
            for layer, mean in zip(self.header.ports, means, strict=True)
        ]
        return self._run.summary | {"ports": ports}

    def details(self, at_most: int | None = None) -> Iterator[KeptSlot]:
        shape = len(self.header.ports), 1, 12 * self.header.prbs
        for record in self._spread_lines(names.SRS_INDEX, at_most):
            kept = load_sounding(record, self.path / names.SRS_ARRAYS)
            if kept.h.shape[1:] != shape:
                raise damaged(self.path / names.SRS_INDEX, "its shapes are not those of the experiment")
            yield kept


@lru_cache(maxsize=1)  # So that the figures of one run are worked out once.
def sounded(run: Run) -> SoundedRun | None:
    """Return the run as its SRS shows it, or None if it kept none."""
    index = run.path / names.SRS_INDEX
    return SoundedRun(run) if index.exists() and next(read_lines(index), None) else None
