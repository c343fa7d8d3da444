"""NMSE of the channel estimate after 40 slots, against the Wiener bound, on 24 PRBs and two antennas.

With --picture it also draws curves beside Sionna's estimators, which needs `sionna-no-rt` and `torch`.
"""

import argparse
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from bound import wiener_bound_db
from cases import received

from ota.channel.truth import Truth
from ota.pipeline.setup import load_plan
from ota.plan.frame import Plan
from ota.rx.receiver import Receiver

GAP_TARGET_DB = 2
LEARNING_SLOTS, SLOTS, EVERY, DROPS = 40, 80, 4, 4
DESIGNS = {
    "type1, 2 ports": ("type1", 1, [0, 1]),
    "type1, 4 ports": ("type1", 2, [0, 1, 4, 5]),
    "type2, 2 ports": ("type2", 1, [0, 1]),
    "type2, 4 ports": ("type2", 2, [0, 1, 6, 7]),
    "etype1, 2 ports": ("etype1", 1, [0, 8]),
    "etype1, 4 ports": ("etype1", 1, [0, 1, 8, 9]),
    "etype2, 2 ports": ("etype2", 1, [0, 12]),
    "etype2, 4 ports": ("etype2", 1, [0, 1, 12, 13]),
}
MODELS, DOPPLERS_HZ, SNRS_DB = ("TDLA30", "TDLB100", "TDLC300"), (10, 100, 400), (0, 10, 20, 30)
DRAWN = "type1, 2 ports", "type1, 4 ports", "etype1, 4 ports"
Point = tuple[str, str, float, float]


def point_plan(point: Point, seed: int = 0, estimator: str = "joint") -> Plan:
    design, model, doppler_hz, snr_db = point
    dmrs_type, length, ports = DESIGNS[design]
    return load_plan(
        {
            "seed": seed,
            "carrier": {"prbs": 24, "phase_compensation": False},
            "dmrs": {
                "type": dmrs_type,
                "length": length,
                "additional_position": 1,
                "cdm_groups_without_data": 2,
            },
            "ue": [{"ports": ports}],
            "channel": {"model": model, "doppler_hz": doppler_hz, "snr_db": snr_db, "rx_antennas": 2},
            "receiver": {"decode": False, "estimator": estimator},
            "record": {"channel_every": EVERY},
        }
    )


def our_energies(plan: Plan, samples: np.ndarray) -> np.ndarray:
    """Return the energy of the error, and the expected energy of the channel."""
    receiver, truth, energies = Receiver(plan, threads=1), Truth(plan), np.zeros(2)
    results = receiver.push(samples) + receiver.flush()
    if len(results) < 0.9 * SLOTS:
        sys.exit(f"Only {len(results)} of {SLOTS} slots were found.")
    for result in (result for result in results[LEARNING_SLOTS:] if result.detail):
        true = truth.channel(result.slot, result.start_sample, result.cfo_hz, result.detail.dmrs_positions)
        energies += _energies(result.detail.h, true)
    return energies


def sionna_energies(plan: Plan, samples: np.ndarray) -> dict[str, np.ndarray]:
    import torch
    from sionna_receiver import SionnaReceiver

    ofdm, first, receiver = plan.ofdm, plan.slots[0][0], SionnaReceiver(plan)
    counts, symbols = range(LEARNING_SLOTS, SLOTS, EVERY), list(first.layout.dmrs_symbols)
    slots, starts = [count % ofdm.slots_per_frame for count in counts], list(map(ofdm.slot_start, counts))
    grids = receiver.demodulate(receiver.slots(samples, starts, ofdm.slot_lengths[0])).numpy()
    for grid, slot in zip(grids, slots, strict=True):
        # Sionna is set up for slot 0, so each slot's sequence is exchanged for that one's.
        ours, theirs = plan.slots[slot][0].dmrs_sequence[0], first.dmrs_sequence[0]
        grid[:, :, symbols] *= theirs / np.where(ours == 0, 1, ours)
    positions, length = first.layout.parts[0].dmrs_positions, first.ue.dmrs_length
    true = np.array([Truth(plan).channel(*each, 0.0, positions) for each in zip(slots, starts, strict=True)])
    energies = {}
    for name, estimator in ("Sionna LS", receiver.least_squares), ("Sionna LMMSE", receiver.lmmse()):
        h = receiver.estimate(torch.tensor(grids), estimator)[:, :, :, symbols]
        energies[name] = _energies(h.reshape(*true.shape[:4], length, -1).mean(axis=4), true)
    return energies


def _energies(estimate: np.ndarray, true: np.ndarray) -> np.ndarray:
    # The mean power of every path is one. Its power in a few slow fades would only add scatter.
    return np.array([np.sum(np.abs(estimate - true) ** 2), true.size])


def measure(point: Point, with_rivals: bool = False) -> dict[str, float]:
    """Return the NMSE in dB of each estimator, on the same samples, and the bounds."""
    drops = []
    for seed in range(DROPS):
        plan = point_plan(point, seed)
        samples = np.hstack([block.samples for block in received(plan, SLOTS)])
        drops.append({"joint": our_energies(plan, samples)})
        if with_rivals:
            drops[-1]["despread"] = our_energies(point_plan(point, seed, "despread"), samples)
            drops[-1] |= {} if point[0].startswith("e") else sionna_energies(plan, samples)
    totals = {name: sum(drop[name] for drop in drops) for name in drops[0]}
    nmse = {name: float(10 * np.log10(error / energy)) for name, (error, energy) in totals.items()}
    return nmse | {
        "bound": wiener_bound_db(plan),
        "ideal": wiener_bound_db(plan, with_self_interference=False),
    }


def print_gaps(pool: ProcessPoolExecutor) -> float:
    print("Gap to the bound in dB: mean / worst over Doppler and SNR\n")
    print(f"| DMRS | {' | '.join(MODELS)} |\n|---|---|---|---|")
    everything = {}
    for design in DESIGNS:
        cells = []
        for model in MODELS:
            points = list(itertools.product([design], [model], DOPPLERS_HZ, SNRS_DB))
            everything |= dict(zip(points, pool.map(measure, points), strict=True))
            gaps = [everything[point]["joint"] - everything[point]["bound"] for point in points]
            cells.append(f"{np.mean(gaps):.1f} / {max(gaps):.1f}")
        print(f"| {design} | {' | '.join(cells)} |", flush=True)
    print(f"\n| Bound | Mean gap | Worst gap | Points over {GAP_TARGET_DB} dB |\n|---|--:|---|--:|")
    for bound, name in ("bound", "With the leakage, as above"), ("ideal", "Without it"):
        gaps = {point: nmse["joint"] - nmse[bound] for point, nmse in everything.items()}
        design, model, doppler_hz, snr_db = max(gaps, key=gaps.get)
        worst = f"{max(gaps.values()):.1f} dB: {design}, {model}, {doppler_hz} Hz, {snr_db} dB"
        over = sum(gap > GAP_TARGET_DB for gap in gaps.values())
        print(f"| {name} | {np.mean(list(gaps.values())):.1f} dB | {worst} | {over} of {len(gaps)} |")
    return max(nmse["joint"] - nmse["bound"] for nmse in everything.values())


def draw(pool: ProcessPoolExecutor, path: Path) -> None:
    from matplotlib.figure import Figure

    styles = {
        "despread": "C1s-",
        "Sionna LS": "C2x--",
        "Sionna LMMSE": "C4^--",
        "joint": "C0o-",
        "bound": "k:",
    }
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, len(DRAWN), sharex=True, sharey=True)
    for axes, (model, design) in zip(panels.flat, itertools.product(MODELS[::2], DRAWN), strict=True):
        points = [(design, model, 100, snr_db) for snr_db in SNRS_DB]
        curves = list(pool.map(measure, points, itertools.repeat(True)))
        for name in filter(curves[0].__contains__, styles):
            axes.plot(SNRS_DB, [each[name] for each in curves], styles[name], label=name, markersize=4)
        print(model, design, "at 30 dB:", {name: round(nmse, 1) for name, nmse in curves[-1].items()})
        axes.set_title(f"{model}, {design}", fontsize=10)
        axes.grid(alpha=0.3)
    figure.suptitle("Channel estimation error (simulated, 100 Hz, 24 PRBs, one CDM group)", fontsize=11)
    figure.supxlabel("SNR (dB)", fontsize=10)
    figure.supylabel("NMSE (dB)", fontsize=10)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="draw the curves to this PNG instead")
    picture = parser.parse_args().picture
    with ProcessPoolExecutor() as pool:
        if picture:
            draw(pool, picture)
            return 0
        return int(print_gaps(pool) > GAP_TARGET_DB)


if __name__ == "__main__":
    sys.exit(main())
