"""How often the receiver locks at low SNR, whether it locks on noise or a tone, and what searching costs.

The subcarrier spacing is 30 kHz. Each trial draws the fading, the noise, the first slot, a delay, a frequency
offset within 200 kHz and a clock offset within 50 ppm. It passes if slots are reported, each with the right
number, its start within half a prefix, and its frequency offset within 2% of a subcarrier.
"""

import argparse
import sys
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import ota
from ota.arrays import Complex
from ota.radio.loopback import Loopback
from ota.rx.sync.acquisition import LOCK_SCORE

CHANNELS = [
    ("AWGN", 0, 1),
    ("TDLA30", 10, 1),
    ("TDLC300", 100, 1),
    ("TDLA30", 10, 2),
    ("TDLB100", 400, 2),
    ("TDLC300", 100, 2),
]
"""Model, Doppler in Hz and receive antennas."""
SEARCH_TARGETS = {"ul-1layer": 1, "demo": 3}
"""Times real time, on one core."""
SEARCH_ROUNDS, WARM_UP_SLOTS = 3, 20


@dataclass(frozen=True)
class Outcome:
    right: int
    wrong: int


def plan_of(seed: int, channel: dict[str, Any]) -> ota.Plan:
    carrier, receiver = {"scs_khz": 30, "prbs": 24}, {"decode": False}
    return ota.compile_plan({"seed": seed, "carrier": carrier, "channel": channel, "receiver": receiver})


def received(plan: ota.Plan, first: int, slots: int) -> Complex:
    transmitter, radio = ota.Transmitter(plan), Loopback(plan)
    for count in range(first, first + slots):
        radio.send(transmitter.samples(count % len(plan.slots)))
    radio.finish()
    return np.concatenate([block.samples for block in iter(radio.receive, None)], axis=1)


def trial(seed: int, channel: dict[str, Any], slots: int) -> Outcome:
    random = np.random.default_rng(seed)
    delay_ns, cfo_hz, clock_ppm = random.uniform([0, -200e3, -50], [500e3, 200e3, 50]).tolist()
    plan = plan_of(seed, channel | {"delay_ns": delay_ns, "cfo_hz": cfo_hz, "clock_ppm": clock_ppm})
    ofdm, first = plan.ofdm, int(random.integers(len(plan.slots)))
    receiver = ota.Receiver(plan)
    results = receiver.push(received(plan, first, slots)) + receiver.flush()
    right = 0
    for result in results:
        sent_at = (result.start_sample - delay_ns * 1e-9 * ofdm.sample_rate_hz) / (1 + clock_ppm * 1e-6)
        late = sent_at + ofdm.slot_start(first) - ofdm.slot_start(result.slot)
        late -= ofdm.frame_samples * round(late / ofdm.frame_samples)
        right += abs(late) < ofdm.short_cp / 2 and abs(result.cfo_hz - cfo_hz) < 0.02 * ofdm.scs_hz
    return Outcome(right, len(results) - right)


def false_locks(slots: int, tone_db: float | None) -> tuple[int, float]:
    """Return the slots reported in noise on two antennas, with or without a tone, and the best score."""
    plan, random = plan_of(1, {}), np.random.default_rng(1)
    receiver, length = ota.Receiver(plan), int(plan.ofdm.slot_lengths[0])
    found = 0
    for count in range(slots):
        samples = random.standard_normal((2, 2 * length), np.float32).view(np.complex64) / np.sqrt(2)
        if tone_db is not None:
            samples += 10 ** (tone_db / 20) * np.exp(0.4321j * (count * length + np.arange(length)))
        found += len(receiver.push(samples))
    return found + len(receiver.flush()), receiver.best_score


def search_cost(preset: str, slots: int) -> float:
    """Return the CPU time spent searching noise over its duration, as the best of several rounds."""
    plan = ota.compile_plan(preset)
    antennas, length = Loopback(plan).rx_antennas, int(plan.ofdm.slot_lengths[0])
    noise = np.random.default_rng(1).standard_normal((antennas, 2 * slots * length), np.float32)
    blocks = np.split(noise.view(np.complex64), slots, axis=1)
    costs = []
    for _ in range(SEARCH_ROUNDS):
        receiver = ota.Receiver(plan, threads=1)
        for block in blocks[-WARM_UP_SLOTS:]:
            receiver.push(block)
        began = time.process_time()
        for block in blocks:
            receiver.push(block)
        costs.append((time.process_time() - began) * plan.ofdm.sample_rate_hz / (slots * length))
    return min(costs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--slots", type=int, default=10, help="in each trial")
    parser.add_argument("--snr-db", type=float, default=0)
    parser.add_argument("--noise-slots", type=int, default=1000)
    options = parser.parse_args()
    print(f"24 PRBs, one layer, {options.snr_db:g} dB, {options.trials} trials of {options.slots} slots\n")
    print("| Channel | Antennas | Locked | Locked wrongly | Slots found |\n|---|---|---|---|---|")
    for model, doppler_hz, antennas in CHANNELS:
        channel = {
            "model": model,
            "doppler_hz": doppler_hz,
            "rx_antennas": antennas,
            "snr_db": options.snr_db,
        }
        outcomes = [trial(seed, channel, options.slots) for seed in range(options.trials)]
        locked = np.mean([each.right > 0 and not each.wrong for each in outcomes])
        wrong = np.mean([each.wrong > 0 for each in outcomes])
        found = np.mean([each.right for each in outcomes]) / options.slots
        name = f"{model}, {doppler_hz} Hz" if doppler_hz else model
        print(f"| {name} | {antennas} | {locked:.1%} | {wrong:.1%} | {found:.1%} |", flush=True)
    print("\n| With no signal | Result | Target |\n|---|---|--:|")
    for name, tone_db in (("Noise", None), ("A tone 30 dB over the noise", 30)):
        found, score = false_locks(options.noise_slots, tone_db)
        result = f"{found} of {options.noise_slots:,} slots reported"
        print(f"| {name} | {result}; the best score is {score:.0f}, and {LOCK_SCORE:.0f} locks | 0 |")
    costs = {preset: search_cost(preset, options.noise_slots) for preset in SEARCH_TARGETS}
    for preset, cost in costs.items():
        result = f"{cost:.1f} times the samples' duration"
        print(f"| Searching for `{preset}` on one core | {result} | {SEARCH_TARGETS[preset]} |")
    return int(any(cost > SEARCH_TARGETS[preset] for preset, cost in costs.items()))


if __name__ == "__main__":
    sys.exit(main())
