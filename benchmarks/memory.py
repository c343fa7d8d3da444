"""Peak memory of a short and a long run, and of `ota analyze` on a small and a large recording.

The case is 51 PRBs at 30 kHz, 2x2, with decoding off. Each figure is the most that any one process of the
whole command held, the report included. The large recording is written to the temporary folder (TMPDIR).
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tables import WHOLE_RUNS

FLAT_MB = 20
"""The most that memory may grow and still count as flat."""
SLOT_BYTES = 2 * 15360 * 8
EXPERIMENT = """
[carrier]
prbs = 51
[[ue]]
ports = [0, 1]
mcs = 20
[receiver]
decode = false
"""


def peak_mb(folder: Path, slots: int, *arguments: str) -> float:
    out = Path(tempfile.mkdtemp(dir=folder))
    command = [sys.executable, "-m", "ota", *arguments, "--out", str(out)]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    assert process.stderr
    log = process.stderr.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    if status or json.loads((out / "summary.json").read_text())["slots_received"] != slots:
        sys.exit(f"`ota {' '.join(arguments)}` did not receive its {slots} slots:\n{log}")
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def run_mb(folder: Path, slots: int) -> float:
    return peak_mb(folder, slots, "run", "case.toml", f"--slots={slots}")


def analyze_mb(folder: Path, gigabytes: float) -> float:
    """The recording is one frame over and over, as from a cyclic buffer."""
    generate = [sys.executable, "-m", "ota", "generate", "case.toml", "--slots=20", "--out=frame.cf32"]
    subprocess.run(generate, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    frame, frames = (folder / "frame.cf32").read_bytes(), round(gigabytes * 1e9 / (20 * SLOT_BYTES))
    with (folder / "long.cf32").open("wb") as file:
        file.writelines([frame] * frames)
    return peak_mb(folder, 20 * frames, "analyze", "long.cf32", "--experiment=case.toml", "--channels=2")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=20_000, help="of the long run; the short has a tenth")
    parser.add_argument("--gigabytes", type=float, default=10, help="of the large recording, likewise")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "case.toml").write_text(EXPERIMENT)
        run_mb(folder, 100)  # Compiling takes more memory than any run.
        peaks = {
            "run": {f"{n} slots": run_mb(folder, n) for n in (options.slots // 10, options.slots)},
            "analyze": {
                f"{n:g} GB": analyze_mb(folder, n) for n in (options.gigabytes / 10, options.gigabytes)
            },
        }
    growth = max(long - short for short, long in (sizes.values() for sizes in peaks.values()))
    if options.json:
        print(json.dumps({"peak_memory_mb": peaks, "met": growth < FLAT_MB}))
    else:
        print(WHOLE_RUNS)
        for command, sizes in peaks.items():
            what = f"The largest process of `ota {command}`, on {' and on '.join(sizes)}"
            result = " and ".join(f"{megabytes:.0f}" for megabytes in sizes.values())
            print(f"| {what} | {result} MB | Within {FLAT_MB} MB |")
    return growth >= FLAT_MB


if __name__ == "__main__":
    sys.exit(main())
