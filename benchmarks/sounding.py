"""The sounding figures beside the truth, on channels of rays that the loopback did not make."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from ota.analysis.sounding.figures import sound
from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from tests.support import air

CASES = [
    # PRBs, slots, channel_every, SNR in dB, delay spread in ns, Doppler in Hz, K factor in dB
    (24, 400, 1, 30, 30, 100, None),
    (24, 400, 1, 30, 100, 30, None),
    (24, 200, 1, 30, 300, 100, None),
    (24, 200, 1, 20, 100, 400, None),
    (24, 200, 1, 10, 100, 100, None),
    (24, 400, 1, 30, 200, 100, 10),
    (24, 400, 1, 20, 100, 200, 3),
    (24, 400, 20, 30, 100, 200, None),
    (24, 400, 20, 30, 100, 20, None),
    (6, 400, 1, 30, 300, 100, None),
    (106, 100, 1, 25, 100, 200, None),
]
ERRORS = {
    "Path gain": "{:.2f} dB",
    "K factor of 3 or 10 dB": "{:.1f} dB",
    "Delay spread": "{:.0f}%",
    "Doppler shift": "{:.0f}%",
}


def measure(
    prbs: int,
    slots: int,
    every: int,
    snr_db: float,
    spread_ns: float,
    doppler_hz: float,
    k_db: float | None,
    seed: int,
) -> list[float]:
    """Return the errors of gain and K factor in dB and of spread and Doppler in percent, and the seconds."""
    rng, factor = np.random.default_rng(seed), 0 if k_db is None else 10 ** (k_db / 10)
    sections = {
        "carrier": {"prbs": prbs},
        "dmrs": {"additional_position": 1},
        "record": {"channel_every": every},
    }
    plan = compile_plan(load_experiment(sections | {"receiver": {"decode": False}}))
    taps = air.exponential(rng, spread_ns, doppler_hz, 1 / (1 + factor), rx=2)
    if factor:
        taps.append(air.fixed(0, np.sqrt(factor / (1 + factor)) * np.array([[1], [1j]]), 0.5 * doppler_hz))
    received = air.propagate(plan, taps, slots, -snr_db, cfo_hz=1234, seed=seed)
    gain_db = 10 * np.log10(
        (np.mean(np.abs(received) ** 2) - 10 ** (-snr_db / 10)) * plan.ofdm.fft_size / plan.ofdm.subcarriers
    )
    with tempfile.TemporaryDirectory() as folder:
        run = air.stored(Path(folder) / "run", plan, received)
        started = time.process_time()
        port = {key: np.nan if value is None else value for key, value in sound(run).ports[0].items()}
    return [
        port["path_gain_db"] - gain_db,
        np.nan if k_db is None else port["k_factor_db"] - k_db,
        100 * (port["delay_spread_ns"] / air.spread_ns(taps) - 1),
        100 * (port["doppler_hz"] / doppler_hz - 1),
        time.process_time() - started,
    ]


def main(seeds: int = 3) -> None:
    print(f"The worst error of {seeds} channels in each row")
    print("PRBs Slots Every   SNR    ns    Hz     K | Gain dB    K dB Spread % Doppler %  CPU s")
    by_stride: dict[int, list[np.ndarray]] = {1: [], 20: []}
    for case in CASES:
        errors = np.array([measure(*case, seed) for seed in range(seeds)])
        worst = errors[np.abs(errors).argmax(axis=0), range(errors.shape[1])]
        print(
            *(f"{'-' if value is None else value:>5}" for value in case),
            "|",
            *(f"{value:8.2f}" for value in worst),
            flush=True,
        )
        by_stride[case[2]].append(np.abs(worst))
    print("\n| Worst error | Every slot kept | Every 20th |\n|---|--:|--:|")
    for column, (name, form) in enumerate(ERRORS.items()):
        largest = (np.fmax.reduce(rows)[column] for rows in by_stride.values())
        print(
            "|", " | ".join([name, *("not tried" if np.isnan(x) else form.format(x) for x in largest)]), "|"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
