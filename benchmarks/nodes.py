"""Speed and memory of the three-process run, and how long `ota run` takes to give its first result.

The steady case is 51 PRBs at 30 kHz, 2x2, 64QAM and two DMRS positions, through a loopback that only adds
noise, with decoding off. Its speed leaves out start-up and the report.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from tables import WHOLE_RUNS

EXPERIMENT = """
[carrier]
scs_khz = 30
prbs = 51
[dmrs]
additional_position = 1
[[ue]]
ports = [0, 1]
mcs = 20
[channel]
model = "AWGN"
rx_antennas = 2
snr_db = 30
[receiver]
decode = false
"""
OTA_RUN = [sys.executable, "-m", "ota", "run"]
NODES = "rx", "radio", "tx"
SLOT_MS = 0.5
MEMORY_LIMIT_MB = 500
MOST_WARM_RUNS = 4


class SlotCounter:
    """Counts the lines of a growing slots.jsonl."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset, self._lines = path, 0, 0

    def count(self) -> int:
        if self._path.exists():
            with self._path.open("rb") as file:
                file.seek(self._offset)
                self._lines += file.read().count(b"\n")
                self._offset = file.tell()
        return self._lines


def measure(slots: int, overrides: list[str]) -> dict:
    """Time the steady case from a tenth of its slots to just before its end."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "case.toml").write_text(EXPERIMENT)
        # A node that compiles its kernels holds far more memory than in any later run.
        subprocess.run(
            [*OTA_RUN, "case.toml", "--slots", "100"], cwd=scratch, capture_output=True, check=True
        )
        command = [*OTA_RUN, "case.toml", "--out", "run", "--slots", str(slots), "--json"]
        command += [part for override in overrides for part in ("--set", override)]
        parent = psutil.Popen(command, cwd=scratch, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        counter, marks, memory = SlotCounter(Path(scratch, "run", "slots.jsonl")), [], {}
        while parent.poll() is None and (done := counter.count()) < 0.95 * slots:
            now = time.perf_counter()
            with suppress(psutil.Error, IndexError):
                nodes = {child.cmdline()[-1]: child for child in parent.children()} | {"supervisor": parent}
                for name, node in nodes.items():
                    memory[name] = max(memory.get(name, 0), node.memory_info().rss / 1e6)
                if done >= 0.1 * slots:
                    marks.append(
                        (done, now, {name: sum(node.cpu_times()[:2]) for name, node in nodes.items()})
                    )
            time.sleep(0.2)
        summary = json.loads(parent.communicate()[0])
    if parent.returncode or summary["slots_received"] != slots or not summary["evm_percent"] < 5:
        sys.exit(
            f"The run did not give {slots} clean slots: {summary.get('error') or summary['evm_percent']}"
        )
    if len(marks) < 2:
        sys.exit("The run was too short to time. Raise --slots.")
    (first, began, cpu_before), (last, ended, cpu_after) = marks[0], marks[-1]
    wall_ms = 1e3 * (ended - began) / (last - first)
    return {
        "slots": slots,
        "evm_percent": summary["evm_percent"],
        "ms_per_slot": wall_ms,
        "real_time_factor": SLOT_MS / wall_ms,
        "cpu_ms_per_slot": {
            name: 1e3 * (cpu_after[name] - cpu_before[name]) / (last - first) for name in cpu_after
        },
        "peak_memory_mb": {name: memory[name] for name in cpu_after},
    }


def first_results() -> dict[str, dict[str, float]]:
    """Time `ota run` with no arguments, first with no compiled kernels and then with those that it left."""
    with tempfile.TemporaryDirectory() as scratch:
        return {state: _time_demo(scratch) for state in ("cold", "warm")}


def _time_demo(scratch: str) -> dict[str, float]:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(scratch, "kernels"))}
    began = time.perf_counter()
    with subprocess.Popen(
        OTA_RUN, cwd=scratch, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as run:
        printed = {line.partition(b" ")[0]: time.perf_counter() - began for line in run.stdout}
    if run.returncode:
        sys.exit(f"ota run exited with status {run.returncode}.")
    return {"table_s": printed[b"EVM"], "exit_s": time.perf_counter() - began}


def _print_rows(result: dict, firsts: dict[str, dict[str, float]]) -> None:
    cpu = ", ".join(f"{result['cpu_ms_per_slot'][node]:.2f}" for node in NODES)
    memory = ", ".join(f"{result['peak_memory_mb'][node]:.0f}" for node in NODES)
    speed = f"{result['ms_per_slot']:.2f} ms a slot, {result['real_time_factor']:.1f} times real time"
    print(WHOLE_RUNS)
    print(f"| Three processes: 51 PRBs, 2x2, noise only, decoding off | {speed} | 1 |")
    print(f"| Its rx, radio and tx nodes | {cpu} ms of CPU a slot; {memory} MB | {MEMORY_LIMIT_MB} MB |")
    if firsts:
        cold, warm = firsts["cold"]["exit_s"], firsts["warm"]["exit_s"]
        print(f"| `ota run` with no arguments, to its report | {warm:.1f} s | |")
        print(
            f"| The same the first time, which compiles the kernels | {cold:.0f} s, {cold / warm:.1f} times "
            f"as long | {MOST_WARM_RUNS} |"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=20_000)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--steady-only", action="store_true", help="do not time `ota run` cold and warm")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    result = measure(arguments.slots, arguments.set)
    met = result["real_time_factor"] >= 1 and max(result["peak_memory_mb"].values()) < MEMORY_LIMIT_MB
    firsts = {} if arguments.steady_only else first_results()
    if firsts:
        met &= firsts["cold"]["exit_s"] < MOST_WARM_RUNS * firsts["warm"]["exit_s"]
    if arguments.json:
        print(json.dumps(result | {"targets_met": met, "first_result": firsts}, indent=2))
    else:
        _print_rows(result, firsts)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
