"""What the receiver's shortcuts cost: the SNR for 10% BLER with each, less that without, on the same samples.

The carrier has 24 PRBs and two DMRS positions. The interference is Gaussian, and weak enough for the noise
screen to miss it at times.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.fft
from cases import received, snr_at_ten_percent

from ota.pipeline.setup import load_plan
from ota.plan.frame import Plan
from ota.rx.decoding import llr, noise_screen
from ota.rx.equalization import equalizer
from ota.rx.receiver import Receiver

MOST_DB = 0.1
MCS = {(4, "qam64"): -1, (20, "qam64"): 12, (28, "qam64"): 20, (22, "qam256"): 21, (27, "qam256"): 26}
"""With an SNR in dB from which to search."""
INTERFERENCE = {
    "no interference": (0, 0),
    "interference on one PRB": (1, 14),
    "interference on half of the PRBs": (12, 14),
    "interference on one symbol": (24, 1),
    "interference on 4 PRBs of 3 symbols": (4, 3),
}
"""PRBs and symbols."""
INRS_DB, DOPPLERS_HZ = (3, 6, 9), (30, 100, 300)
STEADY_SLOTS, FADING_SLOTS = 300, 1500

without_screen = partial(
    patch.object, llr, "expected_distances", lambda bits: noise_screen.expected_distances(bits) * np.nan
)
without_sharing = partial(patch.object, equalizer, "_COHERENCE_LOSS", 0)


def signal(mcs: tuple[int, str], layers: int, slots: int, **channel: object) -> tuple[Plan, np.ndarray]:
    experiment = {
        "carrier": {"prbs": 24},
        "dmrs": {"additional_position": 1},
        "ue": [{"ports": list(range(layers)), "mcs": mcs[0], "mcs_table": mcs[1]}],
        "channel": {"snr_db": 100} | channel,
    }
    plan = load_plan(experiment)
    return plan, np.hstack([block.samples for block in received(plan, slots)])


def white(shape: tuple[int, ...], seed: int) -> np.ndarray:
    parts = np.random.default_rng(seed).standard_normal((shape[0], 2 * shape[1]), np.float32)
    return parts.view(np.complex64) * 0.5**0.5


def interference(plan: Plan, shape: tuple[int, ...], prbs: int, symbols: int) -> np.ndarray:
    """Return unit power on the lowest PRBs of some symbols, which begin after the first DMRS."""
    ofdm, length = plan.ofdm, plan.ofdm.slot_lengths[0]
    subcarrier = scipy.fft.fftfreq(shape[1]) * ofdm.fft_size + (ofdm.subcarriers + 1) / 2
    narrow = scipy.fft.ifft(scipy.fft.fft(white(shape, 2)) * ((subcarrier >= 0) & (subcarrier < 12 * prbs)))
    return narrow * ((np.arange(shape[1]) * 14 // length - 4) % 14 < symbols)


def cost_db(
    plan: Plan,
    samples: np.ndarray,
    noise: np.ndarray,
    without: Callable[[], AbstractContextManager],
    snr_db: float,
    step_db: float,
) -> float:
    def failures(snr_db: float) -> np.ndarray:
        receiver = Receiver(plan, threads=1)
        results = receiver.push(samples + noise * 10 ** (-float(snr_db) / 20)) + receiver.flush()
        passed = sum(block.crc_ok for result in results for block in result.blocks)
        return np.arange(samples.shape[1] // plan.ofdm.slot_lengths[0]) >= passed

    snr_db = snr_at_ten_percent(failures, snr_db, 5 * step_db)
    tuned = snr_at_ten_percent(failures, snr_db, step_db)
    with without():
        return tuned - snr_at_ten_percent(failures, snr_db, step_db)


def row(name: str, costs: list[float]) -> float:
    print(f"| {name} | {len(costs)} | {np.mean(costs):z.2f} | {max(costs):z.2f} |", flush=True)
    return max(costs)


def main() -> int:
    print("| Shortcut | Cases | Mean cost | Worst |\n|---|--:|--:|--:|")
    steady, worst = {mcs: signal(mcs, 1, STEADY_SLOTS, model="AWGN", rx_antennas=1) for mcs in MCS}, []
    for name, area in INTERFERENCE.items():
        costs = []
        for mcs, (plan, samples) in steady.items():
            noise, extra = white(samples.shape, 1), interference(plan, samples.shape, *area)
            for inr_db in INRS_DB if any(area) else (0,):
                both = noise + extra * 10 ** (inr_db / 20)
                costs.append(cost_db(plan, samples, both, without_screen, MCS[mcs], 0.2))
        worst.append(row(f"The noise screen, with {name}", costs))
    fading = {"The noise screen": (without_screen, []), "A shared equalizer": (without_sharing, [])}
    for mcs in list(MCS)[:2]:
        for doppler_hz in DOPPLERS_HZ:
            plan, samples = signal(mcs, 2, FADING_SLOTS, model="TDLA30", doppler_hz=doppler_hz, rx_antennas=4)
            for without, costs in fading.values():
                costs.append(cost_db(plan, samples, white(samples.shape, 1), without, MCS[mcs], 0.5))
    worst += [row(f"{name}, with two layers in TDLA30", costs) for name, (_, costs) in fading.items()]
    return int(max(worst) > MOST_DB)


if __name__ == "__main__":
    sys.exit(main())
