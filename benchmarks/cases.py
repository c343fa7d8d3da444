"""The receive cases that the benchmarks share: 30 kHz, two DMRS positions, 64QAM, PTRS, and decoding off."""

import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ota.experiment.loader import load_experiment
from ota.pipeline.analyze import Analysis
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.radio.base import Block
from ota.radio.loopback import Loopback
from ota.results.recordings.reader import open_recording
from ota.results.recordings.recording import Hints
from ota.results.recordings.writer import RecordingWriter
from ota.results.run import Run
from ota.tx.transmitter import Transmitter

SLOT_S = 0.5e-3
MCS = 20
CHANNEL = {"model": "TDLA30", "doppler_hz": 10, "snr_db": 30}


def case_plan(prbs: int, layers: int, **channel: object) -> Plan:
    experiment = {
        "carrier": {"prbs": prbs},
        "dmrs": {"type": "etype1" if layers > 4 else "type1", "additional_position": 1},
        "ue": [{"ports": [0, 1, 2, 3, 8, 9, 10, 11][:layers], "mcs": MCS, "ptrs": {}}],
        "channel": CHANNEL | {"cfo_hz": 1000} | channel,
        "receiver": {"decode": False},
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


def analyze(plan: Plan, recording: Path, clock: Callable[[], float], skipped: int) -> tuple[float, dict]:
    """Do what `ota analyze` does up to its report; return seconds a slot after `skipped`, and the summary."""
    folder, marks = recording.with_suffix(".run"), []
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with open_recording(recording, Hints()) as opened:
        Analysis(opened, plan).store(folder, lambda slots, _: marks.append((slots, clock())))
    ended, summary = clock(), Run(folder).summary
    first, began = next(mark for mark in marks if mark[0] >= skipped)
    return (ended - began) / (summary["slots_received"] - first), summary


def seconds(work: Callable[[], object], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats
