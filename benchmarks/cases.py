"""The receive cases that the benchmarks share: 30 kHz, two DMRS positions, 64QAM, PTRS, and decoding off."""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import quantiles

import numpy as np

from ota.experiment.loader import load_experiment
from ota.pipeline.analyze import Analysis
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.radio.base import Block
from ota.radio.loopback import Loopback
from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints
from ota.recordings.writer import RecordingWriter
from ota.results.run import Run
from ota.rx.result import SlotResult
from ota.tx.transmitter import Transmitter

SLOT_S = 0.5e-3
MCS = 20
START_UP_SLOTS = 100
MOST_EVM_PERCENT = 35
"""A wrong result has 100% or more."""
CHANNEL = {"model": "TDLA30", "doppler_hz": 10, "snr_db": 30}


def case_plan(prbs: int, layers: int, decode: bool = False, **channel: object) -> Plan:
    experiment = {
        "carrier": {"prbs": prbs},
        "dmrs": {"type": "etype1" if layers > 4 else "type1", "additional_position": 1},
        "ue": [{"ports": [0, 1, 2, 3, 8, 9, 10, 11][:layers], "mcs": MCS, "ptrs": {}}],
        "channel": CHANNEL | {"cfo_hz": 1000} | channel,
        "receiver": {"decode": decode},
    }
    return compile_plan(load_experiment(experiment))


def received(plan: Plan, slots: int) -> Iterator[Block]:
    """Yield the loopback's output for a whole number of frames."""
    frame, radio = Transmitter(plan).frame(), Loopback(plan)
    for _ in range(slots // plan.ofdm.slots_per_frame):
        radio.send(frame)
        yield from iter(radio.receive, None)
    radio.finish()
    yield from iter(radio.receive, None)


def record(plan: Plan, slots: int, path: Path) -> Path:
    writer = RecordingWriter(path, plan, Loopback(plan).rx_antennas)
    for block in received(plan, slots):
        writer.write(block)
    writer.close()
    return writer.meta_path


def analyze(plan: Plan, recording: Path, slots: int, threads: int) -> tuple[float, float]:
    """Do what `ota analyze` does up to its report; return seconds a slot after start-up, and the EVM.

    One thread is timed by its CPU time, and several by the wall clock.
    """
    os.environ["OMP_NUM_THREADS"] = str(threads)
    clock, marks = time.process_time if threads == 1 else time.perf_counter, []
    folder = recording.with_suffix(".run")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()

    class Timed(Analysis):
        def _batches(self) -> Iterator[list[SlotResult]]:
            for results in super()._batches():
                yield results
                marks.append((self._received, clock()))

    with open_recording(recording, Hints()) as opened:
        Timed(opened, plan).store(folder)
    ended, run = clock(), Run(folder)
    # With a single antenna, one deep null can dominate the whole run's EVM.
    usual_evm = quantiles((slot["evm_percent"] for slot in run.slots), n=10)[-1]
    if len(run.slots) != slots or not usual_evm < MOST_EVM_PERCENT:
        sys.exit(f"{len(run.slots)} of {slots} slots came back, a tenth with EVM over {usual_evm:.1f}%.")
    first, began = next(mark for mark in marks if mark[0] >= START_UP_SLOTS)
    return (ended - began) / (slots - first), run.summary["evm_percent"]


def snr_at_ten_percent(failures: Callable[[float], np.ndarray], snr_db: float, step_db: float) -> float:
    """Step from `snr_db` until a tenth of the blocks fail, and interpolate the logarithm of the BLER."""

    def distance(snr_db: float) -> float:
        failed = failures(snr_db)
        return np.log(max(failed.sum(), 0.5) / len(failed) / 0.1)

    here = distance(snr_db)
    step_db = step_db if here > 0 else -step_db
    while ((there := distance(snr_db + step_db)) > 0) == (here > 0):
        snr_db, here = snr_db + step_db, there
    return snr_db + step_db * here / (here - there)


def seconds(work: Callable[[], object], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats
