"""Coded bits to samples beside Sionna, on one thread: 51 PRBs at 30 kHz, 4 layers on 4 antennas, 64QAM.

Both get the same bits and must give the same samples. ota makes one slot at a time, with no cached samples,
and scrambles too; Sionna gets its best batch size, and bits already scrambled.
Needs `sionna-no-rt` and `torch`.
"""

import sys
from collections.abc import Callable

import numpy as np
import torch
from cases import seconds
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
from sionna.phy.ofdm import OFDMModulator
from tables import BESIDE_SIONNA

from ota.experiment.loader import load_experiment
from ota.nr.mapper import map_codeword
from ota.nr.sequences import gold
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.tx.transmitter import Transmitter

SPEED_TARGET = 3
PRBS, LAYERS, MCS = 51, 4, 20
BATCHES = (1, 2, 4, 8, 16, 32)
ROUNDS = 8


def make_plan(tpmi: int | None) -> Plan:
    ue = {"ports": list(range(LAYERS)), "mcs": MCS}
    if tpmi is not None:
        ue["precoding"] = {"antenna_ports": LAYERS, "tpmi": tpmi}
    carrier = {"prbs": PRBS, "phase_compensation": False}
    return compile_plan(load_experiment({"carrier": carrier, "dmrs": {"additional_position": 1}, "ue": [ue]}))


def ours(plan: Plan, coded: np.ndarray) -> Callable[[], np.ndarray]:
    transmitter, codeword = Transmitter(plan), plan.slots[0][0].layout.codewords[0]
    seed, order = codeword.scrambling_seed, codeword.transport.modulation_order
    return lambda: transmitter.modulate(0, [[map_codeword(coded, seed, order, LAYERS)]])


def sionna(plan: Plan, tpmi: int | None, scrambled: np.ndarray, batch: int) -> Callable[[], torch.Tensor]:
    """Return the stages of Sionna's PUSCH transmitter that follow its encoder, with our FFT size."""
    config = PUSCHConfig(num_layers=LAYERS, num_antenna_ports=LAYERS)
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, PRBS
    config.dmrs.additional_position, config.tb.mcs_index = 1, MCS
    if tpmi is not None:
        config.precoding, config.tpmi = "codebook", tpmi
    whole = PUSCHTransmitter(config)
    stages = [whole._mapper, whole._layer_mapper, whole._resource_grid_mapper, whole._precoder]
    guard = (plan.ofdm.fft_size - plan.ofdm.subcarriers) // 2
    stages += [
        lambda grid: torch.nn.functional.pad(grid, (guard, guard)),
        OFDMModulator(plan.ofdm.cp_lengths[0]),
    ]
    bits = torch.tensor(scrambled, dtype=torch.float32).repeat(batch, 1, 1)

    @torch.no_grad()
    def transmit() -> torch.Tensor:
        values = bits
        for stage in filter(None, stages):
            values = stage(values)
        return values

    return transmit


def compare(name: str, tpmi: int | None) -> float:
    plan = make_plan(tpmi)
    codeword = plan.slots[0][0].layout.codewords[0]
    coded = np.random.default_rng(1).integers(0, 2, codeword.transport.coded_bits, np.uint8)
    scrambled = coded ^ gold(codeword.scrambling_seed, len(coded))
    mine, theirs = ours(plan, coded), {batch: sionna(plan, tpmi, scrambled, batch) for batch in BATCHES}
    for transmit in theirs.values():
        if np.abs(transmit()[-1, 0].numpy() - mine()).max() > 3e-3:
            sys.exit(f"{name}: the two transmitters differ")

    # Taking turns lets both see the same state of the machine.
    own_times, their_times = [], []
    for _ in range(ROUNDS):
        for batch, transmit in theirs.items():
            own_times.append(seconds(mine, 32))
            their_times.append(seconds(transmit, 32 // batch) / batch)
    own, other = min(own_times), min(their_times)
    times = f"{1e3 * own:.2f} ms a slot | {1e3 * other:.2f} ms"
    print(f"| {name} | {times} | {other / own:.1f} ({SPEED_TARGET}) |", flush=True)
    return other / own


def main() -> int:
    torch.set_num_threads(1)
    print(BESIDE_SIONNA)
    plain = compare(f"Coded bits to samples: {PRBS} PRBs, {LAYERS}x{LAYERS}, 64QAM", None)
    return int(min(plain, compare("The same with a coherent precoder", 4)) < SPEED_TARGET)


if __name__ == "__main__":
    sys.exit(main())
