"""A whole `ota sweep` command on one core and on two, by the wall clock. It needs an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SPEEDUP_TARGET = 1.7
SWEEP = "ul-2layer", "--vary", "channel.snr_db=10 to 21.5 by 0.5"
SLOTS = 1000


def run(out: Path, cores: list[int], slots: int) -> float:
    command = [sys.executable, "-m", "ota", "sweep", *SWEEP, "--slots", str(slots), "--out", str(out)]
    os.sched_setaffinity(0, cores)
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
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
    missed = ", missed" * (one_s / two_s < SPEEDUP_TARGET)
    print(f"24 points of {SLOTS} slots: {one_s:.1f} s on one core, {two_s:.1f} s on two, with equal results")
    print(f"Speed-up {one_s / two_s:.2f} (target {SPEEDUP_TARGET}{missed})")


if __name__ == "__main__":
    main()
