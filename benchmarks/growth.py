"""How the receiver's time for a slot grows with the bandwidth, the antennas, Doppler and decoding."""

import math
import sys
import tempfile
from pathlib import Path

from cases import SLOT_S, analyze, case_plan, record

from ota.plan.frame import Plan

PRBS, LAYERS = (24, 51, 106, 273), (1, 2, 4, 8)
BANDWIDTHS_MHZ = 10, 20, 40, 100
RECORDED_BYTES, FEWEST_SLOTS, ROUNDS = 400e6, 400, 2
HARDER = {
    "51 PRBs, 2x2, 300 Hz of Doppler": {"prbs": 51, "layers": 2, "doppler_hz": 300},
    "24 PRBs, 8x8, 300 Hz of Doppler": {"prbs": 24, "layers": 8, "doppler_hz": 300},
    "51 PRBs, 4x4, decoding on": {"prbs": 51, "layers": 4, "decode": True},
    "24 PRBs, 8x8, decoding on": {"prbs": 24, "layers": 8, "decode": True},
}


def one_and_two(plan: Plan, folder: Path) -> tuple[float, float]:
    """Return seconds a slot on one thread and on two."""
    frames = int(RECORDED_BYTES / (8 * plan.antennas * plan.ofdm.frame_samples))
    slots = FEWEST_SLOTS if plan.experiment.receiver.decode else max(20 * frames, FEWEST_SLOTS)
    recording = record(plan, slots, folder / "case")
    times = [[analyze(plan, recording, slots, threads)[0] for threads in (1, 2)] for _ in range(ROUNDS)]
    one, two = map(min, zip(*times, strict=True))
    return one, two


def cell(times: tuple[float, float]) -> str:
    marks = ["**" * (each <= SLOT_S) for each in times]
    return " / ".join(f"{mark}{1e3 * each:.2f}{mark}" for each, mark in zip(times, marks, strict=True))


def main() -> int:
    print("Milliseconds a slot on one thread / on two; bold keeps up with real time.\n")
    print(f"| PRBs at 30 kHz | {' | '.join(f'{n}x{n}' for n in LAYERS)} |\n|---{'|---' * len(LAYERS)}|")
    with tempfile.TemporaryDirectory() as name:
        folder, table = Path(name), []
        for prbs, mhz in zip(PRBS, BANDWIDTHS_MHZ, strict=True):
            table.append([one_and_two(case_plan(prbs, layers), folder) for layers in LAYERS])
            print(f"| {prbs} ({mhz} MHz) | {' | '.join(map(cell, table[-1]))} |", flush=True)
        print("\n| Harder case | One thread / two |\n|---|---|")
        for name, case in HARDER.items():
            print(f"| {name} | {cell(one_and_two(case_plan(**case), folder))} |", flush=True)
    allowed = PRBS[-1] * math.log(PRBS[-1]) / (PRBS[0] * math.log(PRBS[0]))
    growths = [wide[0] / narrow[0] for narrow, wide in zip(table[0], table[-1], strict=True)]
    listed = ", ".join(f"{growth:.1f}" for growth in growths)
    print(f"\nFrom {PRBS[0]} to {PRBS[-1]} PRBs the time grows {listed} times (target {allowed:.1f})")
    return int(max(growths) > allowed)


if __name__ == "__main__":
    sys.exit(main())
