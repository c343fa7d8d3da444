"""`ota measure` on a 100 MHz carrier: the time for 10 ms once warm, page included, and its peak memory.

The signal is 273 PRBs of filtered 256QAM with noise 40 dB down. Time is CPU time.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

import ota

TARGET_S = 3.0
FLAT_MB = 5
"""The most that memory may grow and still count as flat."""
CASES = {
    "Uplink at 122.88 MS/s": ("uplink", 1, 122.88e6, True),
    "With another's payload": ("uplink", 1, 122.88e6, False),
    "At 307.2 MS/s, for ACLR": ("uplink", 1, 307.2e6, True),
    "Two layers": ("uplink", 2, 122.88e6, True),
    "Downlink at 122.88 MS/s": ("downlink", 1, 122.88e6, True),
}


def record(path: Path, link: str, layers: int, rate_hz: float, ours: bool, frames: int = 1) -> dict[str, Any]:
    """Write a raw file, and return the arguments that measure it."""
    ue = {"ports": list(range(layers)), "mcs": 22, "mcs_table": "qam256"}
    experiment = {"link": link, "carrier": {"prbs": 273}, "ue": [ue], "transmitter": {"filter": True}}
    sent = ota.compile_plan(experiment, {"carrier.sample_rate_hz": rate_hz, "seed": 1 if ours else 2})
    frame = ota.Transmitter(sent).frame()
    noise = np.random.default_rng(0).standard_normal((*frame.shape, 2)) @ [1, 1j] * 0.01 / np.sqrt(2)
    with path.open("wb") as file:
        file.writelines([(frame + noise).T.astype("<c8").tobytes()] * frames)
    return {"recording": path, "experiment": experiment, "rate": rate_hz, "channels": layers}


def seconds(folder: Path, arguments: dict[str, Any]) -> float:
    start = time.process_time()
    summary = ota.measure(**arguments, out=tempfile.mkdtemp(dir=folder)).summary
    elapsed = time.process_time() - start
    if summary["measurement"]["slots"] % 20 or not 0.93 < summary["transmitter"][0]["evm_percent"] < 1.05:
        sys.exit(f"The measurement is wrong: {summary['measurement']}, {summary['transmitter']}")
    return elapsed


def peak_mb(folder: Path, frames: int) -> float:
    arguments = record(folder / "long.cf32", "uplink", 1, 122.88e6, True, frames)
    tracemalloc.start()
    seconds(folder, arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=15, help="of the long recording; the short has 3")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    times = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for case, keys in CASES.items():
            arguments = record(folder / "short.cf32", *keys)
            times[case] = statistics.median([seconds(folder, arguments) for _ in range(4)][1:])
        peaks = {10 * frames: peak_mb(folder, frames) for frames in (3, options.frames)}
    if options.json:
        print(json.dumps({"seconds": times, "peak_mb_by_ms": peaks}))
    else:
        print("| Measurement | Cost |\n|---|--:|")
        print(*(f"| {case} | {each:.1f} s |" for case, each in times.items()), sep="\n")
        print(*(f"| Most memory allocated for {ms} ms | {mb:.0f} MB |" for ms, mb in peaks.items()), sep="\n")
    short, long = peaks.values()
    return int(max(times.values()) > TARGET_S or long - short > FLAT_MB)


if __name__ == "__main__":
    sys.exit(main())
