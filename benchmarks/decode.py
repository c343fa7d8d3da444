"""What a slot costs from samples to CRC, beside scipy.fft and real time."""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import scipy.fft
from cases import SLOT_S, analyze, case_plan, received, record, seconds

from ota.pipeline.setup import load_plan
from ota.rx.receiver import Receiver

WIDE = {
    "carrier": {"prbs": 273},
    "ue": [{"ports": [0], "mcs": 27, "mcs_table": "qam256"}],
    "channel": {"model": "AWGN", "rx_antennas": 4, "snr_db": 15},
    "receiver": {"ldpc_iterations": 2},
}
MOST_FFTS = 3
LIVE = (51, 2, True), (51, 4, False), (24, 8, False)
"""(PRBs, layers, with decoding): what two cores should receive in real time."""
WIDE_SLOTS, LIVE_SLOTS, ROUNDS = 240, 2000, 5


def wide_carrier() -> bool:
    plan = load_plan(WIDE)
    frame = np.hstack([block.samples for block in received(plan, 20)])[:, : plan.ofdm.frame_samples]
    symbols = np.ones((4, plan.ofdm.symbols_per_slot, plan.ofdm.fft_size), np.complex64)
    receiver = Receiver(plan, threads=1)
    for _ in range(5):
        receiver.push(frame)
    ours, ffts = [], []
    for _ in range(ROUNDS):
        began = time.process_time()
        results = [result for _ in range(WIDE_SLOTS // 20) for result in receiver.push(frame)]
        ours.append((time.process_time() - began) / len(results))
        ffts.append(seconds(lambda: scipy.fft.fft(symbols), WIDE_SLOTS))
        if any(block.crc_ok for result in results for block in result.blocks) or results[-1].evm_percent > 20:
            sys.exit(
                "The outputs are wrong: a block passed, so it took fewer iterations, or the EVM is poor."
            )
    slot, fft = median(ours), median(ffts)
    case = "273 PRBs, one layer of 256QAM, 4 antennas, 2 LDPC iterations"
    print(f"| {case} | {1e3 * slot:.2f} | | {slot / fft:.1f} times `scipy.fft` | {MOST_FFTS} |", flush=True)
    return slot / fft <= MOST_FFTS


def live(prbs: int, layers: int, decode: bool, folder: Path) -> bool:
    plan = case_plan(prbs, layers, decode)
    recording = record(plan, LIVE_SLOTS, folder / "case")
    rounds = [[analyze(plan, recording, LIVE_SLOTS, threads)[0] for threads in (1, 2)] for _ in range(ROUNDS)]
    one, two = np.median(rounds, axis=0)
    case = f"{prbs} PRBs, {layers}x{layers}, decoding {'on' if decode else 'off'}"
    print(
        f"| {case} | {1e3 * one:.2f} | {1e3 * two:.2f} | {SLOT_S / two:.2f} times real time | 1 |", flush=True
    )
    return two <= SLOT_S


def main() -> int:
    print("| Work | One thread | Two threads | Result | Target |\n|---|--:|--:|---|--:|")
    with tempfile.TemporaryDirectory() as folder:
        met = [wide_carrier(), *(live(*case, Path(folder)) for case in LIVE)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
