"""Received grids, pilots and true channels from the loopback, for training an estimator."""

import base64
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
from pydantic import Field
from threadpoolctl import threadpool_limits

from ota.array_files import HDF5_SUFFIXES, Large, write_arrays
from ota.arrays import Complex
from ota.channel.simulator import Simulator
from ota.channel.snapshots import shaping_gains
from ota.channel.truth import Truth
from ota.errors import InputError
from ota.experiment.loader import dump_experiment
from ota.experiment.overrides import Overrides
from ota.experiment.schema import Experiment
from ota.experiment.section import Section
from ota.pipeline.setup import PlanSource, load_plan
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.radio.loopback import Loopback
from ota.studies import executors
from ota.studies.drops import drop_seed
from ota.tx.transmitter import Transmitter

FORMAT_VERSION = 1
BATCH_BYTES = 8 << 20
MAX_BATCH_DROPS = 64
WINDOW_ADVANCE = 1 / 8
"""The share of the cyclic prefix by which the FFT starts early, for the delay filters' precursors."""
AXES = {
    "grid": "drop rx symbol subcarrier",
    "dmrs": "drop layer symbol subcarrier",
    "h": "drop rx layer symbol subcarrier",
    "noise_variance": "drop",
    "slot": "drop",
}

Arrays = dict[str, np.ndarray]


class Batch(Section):
    """Consecutive drops. It travels to workers as JSON."""

    ota_version: str = Field(default_factory=lambda: version("ota"))
    experiment: Experiment
    first: int
    drops: int


@dataclass(frozen=True)
class _Job:
    task: Batch

    def __str__(self) -> str:
        return f"drops {self.task.first} to {self.task.first + self.task.drops - 1}"


def dataset(
    experiment: PlanSource,
    drops: int,
    out: str | Path,
    *,
    overrides: Overrides = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int, Path], None] = lambda *_: None,
) -> dict[str, Any]:
    """Write one slot of each of so many drops to a .npz or .h5 file, and return what --json prints.

    The drops are those of a sweep, and the file is the same whatever works them out.
    """
    out, plan = Path(out).expanduser(), load_plan(experiment, overrides)
    executors.check_options(workers, scheduler)
    if drops < 1:
        raise InputError(f"--drops: {drops} is too few. Ask for at least 1.")
    if out.suffix.lower() not in (".npz", *HDF5_SUFFIXES):
        raise InputError(f"{out}: the suffix must name the format, .npz or .h5.")
    if not plan.received_layers:
        raise InputError("ue.symbols: is 0, and a data set holds DMRS. Give the UE symbols for data.")
    if plan.experiment.channel.event:
        raise InputError(
            "channel.event: a drop of a data set is one slot, with no mid-run. Remove the events."
        )
    status = Loopback(plan).status()
    large = {name: Large((drops, *row.shape), row.dtype.str) for name, row in _drop(plan, 0).items()}
    size = min(max(BATCH_BYTES * drops // sum(array.bytes for array in large.values()), 1), MAX_BATCH_DROPS)
    jobs = (
        _Job(Batch(experiment=plan.experiment, first=first, drops=min(size, drops - first)))
        for first in range(0, drops, size)
    )
    workers = min(workers or executors.usable_cores(), -(-drops // size))

    def rows() -> Generator[tuple[int, Arrays], None, None]:
        progress(done := 0, drops, out)
        with closing(_simulated(jobs, large, workers, scheduler)) as batches:
            for batch, arrays in batches:
                yield batch.first, arrays
                progress(done := done + batch.drops, drops, out)

    described = {"experiment": dump_experiment(plan.experiment), "labels": "; ".join(status.labels)}
    with closing(rows()) as written:
        write_arrays(out, described | {"format_version": FORMAT_VERSION}, large, written, AXES)
    shapes = {name: array.shape for name, array in large.items()}
    return {
        "out": out,
        "drops": drops,
        "shapes": shapes,
        "labels": status.labels,
        "warnings": status.warnings,
    }


def simulate(batch: Batch) -> Arrays:
    # Threads would add up in an order of their own.
    with threadpool_limits(1):
        plan = compile_plan(batch.experiment)
        drops = [_drop(plan, batch.first + index) for index in range(batch.drops)]
    return {name: np.stack([drop[name] for drop in drops]) for name in AXES}


def packed(arrays: Arrays) -> dict[str, str]:
    return {name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()}


def _simulated(
    jobs: Iterator[_Job], large: dict[str, Large], workers: int, scheduler: str | None
) -> Generator[tuple[Batch, Arrays], None, None]:
    if scheduler is None and workers == 1:
        yield from ((job.task, simulate(job.task)) for job in jobs)
        return
    finished = (
        executors.on_cores(jobs, workers) if scheduler is None else executors.on_cluster(jobs, scheduler)
    )
    with closing(finished):
        for job, fields in finished:
            arrays = {
                name: np.frombuffer(base64.b64decode(fields[name]), dtype).reshape(-1, *shape[1:])
                for name, (shape, dtype) in large.items()
            }
            yield job.task, arrays


def _drop(plan: Plan, index: int) -> Arrays:
    """Send one slot alone, and receive it with the true timing and frequency. Drops take slots in turn."""
    seed, ofdm = drop_seed(plan.experiment.seed, index), plan.ofdm
    plan = replace(plan, experiment=plan.experiment.model_copy(update={"seed": seed}))
    scheduled = [slot for slot in range(ofdm.slots_per_frame) if plan.received_grants(slot)]
    slot, sender, simulator = scheduled[index % len(scheduled)], Transmitter(plan), Simulator(plan)
    keys = plan.experiment.channel
    start = round(
        ofdm.slot_start(slot) * simulator.scene.clock_ratio + keys.delay_ns * 1e-9 * ofdm.sample_rate_hz
    )
    simulator.skip(ofdm.slot_start(slot), start)
    simulator.push(sender.samples(slot))
    simulator.finish()
    pieces = list(iter(simulator.pull, None))
    received = np.concatenate([samples for _, samples in pieces], axis=1)[:, start - pieces[0][0] :]
    truth = Truth(plan, simulator.scene)
    dmrs = sender.reference_signals(slot)[0][[plan.layers.index(own) for own in plan.received_layers]]
    shaping = shaping_gains(plan)[:, None]
    return {
        "grid": _demodulate(plan, slot, received),
        "dmrs": dmrs / np.where(shaping, shaping, 1),
        "h": np.nan_to_num(truth.channel(slot, start, keys.cfo_hz), copy=False),
        "noise_variance": np.array(truth.noise_power, np.float32),
        "slot": np.array(slot),
    }


def _demodulate(plan: Plan, slot: int, samples: Complex) -> Complex:
    """Return [rx, symbol, subcarrier] of the slot with which the samples begin."""
    ofdm = plan.ofdm
    early, bins = round(WINDOW_ADVANCE * ofdm.short_cp), np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2
    numbers = ofdm.body_starts[slot][:, None] - early + np.arange(ofdm.fft_size)
    turns = np.exp(-2j * np.pi * plan.experiment.channel.cfo_hz / ofdm.sample_rate_hz * numbers)
    grid = scipy.fft.fft(samples[:, numbers] * turns.astype(np.complex64), norm="ortho")[..., bins]
    grid *= ofdm.symbol_phases[slot].conj()[:, None] * np.exp(2j * np.pi * bins * early / ofdm.fft_size)
    return np.asarray(grid)
