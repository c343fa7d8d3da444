"""What `ota analyze` costs for each slot with decoding off, on one thread, beside Sionna and scipy.fft.

Ours reads a SigMF file, and includes tracking, PTRS, EVM and the run folder. Sionna's samples are in memory
and it is given the timing; it has no PTRS, and for 8x8 it gets two UEs on a double-symbol DMRS.
Needs `sionna-no-rt` and `torch`.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import scipy.fft
from cases import CHANNEL, MCS, MOST_EVM_PERCENT, analyze, case_plan, received, record, seconds
from sionna_receiver import SionnaReceiver

from ota.pipeline.setup import load_plan
from ota.plan.frame import Plan
from ota.plan.harq import scheduled
from ota.plan.payload import Payload

TARGETS = {(51, 2): (30, 4), (51, 4): (25, 4.5), (24, 8): (40, 7)}
"""(PRBs, layers): times as fast as Sionna, and times as long as scipy.fft."""
SLOTS, ROUNDS, FFT_REPEATS = 3000, 7, 5000
BATCHES = 1, 2, 4, 8, 16


def sionna_work(prbs: int, layers: int) -> tuple[dict[int, Callable[[], object]], float]:
    """Return Sionna's receiver at each batch size, and its EVM in percent."""
    ports = [list(range(first, min(first + 4, layers))) for first in range(0, layers, 4)]
    plan = load_plan(
        {
            "carrier": {"prbs": prbs, "phase_compensation": False},
            "dmrs": {"length": len(ports), "additional_position": 1, "cdm_groups_without_data": 2},
            "ue": [{"ports": own, "mcs": MCS} for own in ports],
            "channel": CHANNEL,
        }
    )
    frames, ofdm = max(BATCHES), plan.ofdm
    samples = np.hstack([block.samples for block in received(plan, frames * ofdm.slots_per_frame)])
    receiver = SionnaReceiver(plan)
    slots = receiver.slots(samples, [n * ofdm.frame_samples for n in range(frames)], ofdm.slot_lengths[0])
    evm = 100 * np.sqrt(np.mean(np.abs(receiver.receive(slots) - sent_symbols(plan)) ** 2))
    return {batch: partial(receiver.receive, slots[:batch]) for batch in BATCHES}, float(evm)


def sent_symbols(plan: Plan) -> np.ndarray:
    payload = Payload(plan)
    return np.vstack(
        [
            payload.symbols(grant, grant.layout.codewords[0], scheduled(plan, grant)[0])
            for grant in plan.slots[0]
        ]
    )


def compare(prbs: int, layers: int, folder: Path) -> bool:
    plan = case_plan(prbs, layers)
    recording = record(plan, SLOTS, folder / "case")
    theirs, their_evm = sionna_work(prbs, layers)
    symbols = np.ones((layers, plan.ofdm.symbols_per_slot, plan.ofdm.fft_size), np.complex64)
    # Taking turns lets all see the same state of the machine.
    ones, ffts, others = [], [], {batch: [] for batch in theirs}
    for _ in range(ROUNDS):
        ones.append(analyze(plan, recording, SLOTS, threads=1))
        ffts.append(seconds(lambda: scipy.fft.fft(symbols), FFT_REPEATS))
        for batch, work in theirs.items():
            others[batch].append(seconds(work, max(BATCHES) // batch) / batch)
    (one, evm), fft = median(ones), median(ffts)
    twos = [analyze(plan, recording, SLOTS, threads=2)]
    other = min(map(median, others.values()))
    if (
        not (evm < MOST_EVM_PERCENT and their_evm < MOST_EVM_PERCENT)
        or len({evm for _, evm in ones + twos}) > 1
    ):
        sys.exit(f"The outputs are wrong: EVM {ones + twos} for ota, {their_evm:.1f}% for Sionna.")

    speedup, multiple = TARGETS[prbs, layers]
    times = f"{1e3 * one:.2f} | {1e3 * other:.1f}"
    ratios = f"{other / one:.1f} ({speedup}) | {one / fft:.1f} ({multiple})"
    print(
        f"| {prbs} PRBs, {layers}x{layers} | {times} | {ratios} | {evm:.1f}% / {their_evm:.1f}% |", flush=True
    )
    return other / one >= speedup and one / fft <= multiple


def main() -> int:
    print(
        "| Case | ota | Sionna | Times as fast (target) | Times `scipy.fft` (most) "
        "| EVM, ours / Sionna's |\n|---|--:|--:|--:|--:|--:|"
    )
    with tempfile.TemporaryDirectory() as folder:
        met = [compare(prbs, layers, Path(folder)) for prbs, layers in TARGETS]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
