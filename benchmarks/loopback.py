"""The loopback's cost for each slot beside the receiver's, on one thread, with decoding off."""

import sys
import time
from statistics import median

from threadpoolctl import threadpool_limits

from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from ota.radio.loopback import Loopback
from ota.rx.receiver import Receiver
from ota.tx.transmitter import Transmitter

RATIO_TARGET = 3.0
ROUNDS, WARM_ROUNDS = 7, 2
ROUND_FRAMES = 16
"""A round spans several of the receiver's batches, whose results come in bursts."""
SIZES = (51, 2), (51, 4), (24, 8)
CHANNELS = ("AWGN", 0), ("TDLA30", 10), ("TDLB100", 400), ("TDLC300", 100), ("CDL-C", 100)
CDL_TARGET = 3.0
"""CDL-C over TDLC300."""


def measure(prbs: int, layers: int, model: str, doppler_hz: float) -> tuple[float, float]:
    """Return the median CPU milliseconds a slot of the loopback and of the receiver."""
    experiment = {
        "carrier": {"prbs": prbs},
        "dmrs": {"type": "etype1" if layers > 4 else "type1", "additional_position": 1},
        "ue": [{"ports": [0, 1, 2, 3, 8, 9, 10, 11][:layers], "mcs": 20}],
        "channel": {"model": model, "doppler_hz": doppler_hz, "snr_db": 35, "cfo_hz": 1000},
        "receiver": {"decode": False},
    }
    plan = compile_plan(load_experiment(experiment))
    frame, radio, receiver = Transmitter(plan).frame(), Loopback(plan), Receiver(plan, threads=1)
    frame.flags.writeable = False
    slots = ROUND_FRAMES * plan.ofdm.slots_per_frame
    simulating, receiving, found = [], [], 0
    for _ in range(ROUNDS):
        loopback_s, receiver_s, results = 0.0, 0.0, 0
        for _ in range(ROUND_FRAMES):
            started = time.process_time()
            radio.send(frame)
            blocks = list(iter(radio.receive, None))
            simulated = time.process_time()
            results += sum(len(receiver.push(block.samples, block.start)) for block in blocks)
            loopback_s += simulated - started
            receiver_s += time.process_time() - simulated
        simulating.append(loopback_s / slots)
        receiving.append(receiver_s / max(results, 1))
        found += results
    # The last slot is still in the loopback.
    if (found := found + len(receiver.flush())) < ROUNDS * slots - 1:
        sys.exit(f"The receiver found only {found} of {ROUNDS * slots} slots on {model}")
    return median(simulating[WARM_ROUNDS:]) * 1e3, median(receiving[WARM_ROUNDS:]) * 1e3


def main() -> int:
    names = [f"{model}, {doppler_hz} Hz" if doppler_hz else model for model, doppler_hz in CHANNELS]
    print(f"| Loopback | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    met = True
    for prbs, layers in SIZES:
        costs = {model: measure(prbs, layers, model, doppler_hz) for model, doppler_hz in CHANNELS}
        cells = " | ".join(f"{own:.2f} ({own / receiver:.1f})" for own, receiver in costs.values())
        print(f"| {prbs} PRBs, {layers}x{layers} | {cells} |", flush=True)
        met &= all(own <= RATIO_TARGET * receiver for own, receiver in costs.values())
        met &= costs["CDL-C"][0] <= CDL_TARGET * costs["TDLC300"][0]
    return int(not met)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
