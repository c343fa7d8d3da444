"""A whole `ota sweep` command on one core and on two, by the wall clock. It needs an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tables import WHOLE_RUNS

SPEEDUP_TARGET = 1.7
SWEEP = "ul-2layer", "--vary", "channel.snr_db=10 to 21.5 by 0.5"
SLOTS = 1000


def run(out: Path, cores: list[int], slots: int) -> float:
    command = [sys.executable, "-m", "ota", "sweep", *SWEEP, "--slots", str(slots), "--out", str(out)]
    os.sched_setaffinity(0, cores)
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> int:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("This needs two cores.")
    with tempfile.TemporaryDirectory() as folder:
        warm, one, two = (Path(folder, name) for name in ("warm", "one", "two"))
        run(warm, cores, 20)
        # The first and the last are least likely to be two threads of one core.
        one_s, two_s = run(one, cores[:1], SLOTS), run(two, [cores[0], cores[-1]], SLOTS)
        if (one / "results.csv").read_bytes() != (two / "results.csv").read_bytes():
            sys.exit("One core and two give different numbers.")
    result = f"{one_s / two_s:.2f} times as fast on two cores as on one, with equal results"
    print(f"{WHOLE_RUNS}\n| A sweep of 24 points of {SLOTS:,} slots | {result} | {SPEEDUP_TARGET} |")
    return int(one_s / two_s < SPEEDUP_TARGET)


if __name__ == "__main__":
    sys.exit(main())
