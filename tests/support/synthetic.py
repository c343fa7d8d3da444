"""Made-up receiver results, whose right summary is known without running a receiver."""

from dataclasses import replace
from functools import cache

import numpy as np

from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from ota.radio.base import RadioStatus
from ota.results.folder import create_run_folder
from ota.results.run import open_run
from ota.results.writer import RunWriter
from ota.rx.result import BlockResult, SlotDetail, SlotResult

SIMULATED = RadioStatus(labels=["simulated"])
PATH_DELAY_S = 400e-9


def make_plan(**experiment):
    return compile_plan(load_experiment({"carrier": {"prbs": 4}, "ue": [{"ports": [0, 1]}]} | experiment))


@cache
def two_layers():
    return make_plan()


def block(**changes):
    return replace(
        BlockResult(0, 0, True, "0" * 64, size=1000, bit_errors=0, transmission=0, final=True), **changes
    )


def slot_result(plan, count=0, **changes):
    ports = np.ones(len(plan.received_layers), np.float32)
    result = SlotResult(
        slot=count % plan.ofdm.slots_per_frame,
        start_sample=77 + plan.ofdm.slot_start(count),
        cfo_hz=1000.0,
        clock_ppm=2.0,
        timing_offset=0.0,
        noise_power=0.01,
        evm_reference="sent",
        evm_percent=5.0,
        port_evm_percent=5 * ports,
        port_sinr_db=26 * ports,
        port_power_db=0 * ports,
        port_delay_s=PATH_DELAY_S * ports,
        blocks=(block(),),
    )
    return replace(result, **changes)


def slot_detail(plan, count=0, antennas=None):
    """One path of unit power and a random phase from each port to each antenna."""
    random = np.random.default_rng(count)
    ports, subcarriers = len(plan.received_layers), plan.ofdm.subcarriers
    antennas = antennas or ports
    grants = plan.received_grants(count % plan.ofdm.slots_per_frame)
    positions = sorted({p for grant in grants for part in grant.layout.parts for p in part.dmrs_positions})
    turns = random.random((antennas, ports, 1, 1)) - np.arange(subcarriers) * plan.ofdm.scs_hz * PATH_DELAY_S
    h = np.full((antennas, ports, len(positions), subcarriers), np.nan, np.complex64)
    for grant in grants:
        rows = [row for row, layer in enumerate(plan.received_layers) if layer.ue == grant.ue.index]
        for part in grant.layout.parts:
            for position in part.dmrs_positions:
                span = slice(part.subcarriers.start, part.subcarriers.stop)
                h[:, rows, positions.index(position), span] = np.exp(2j * np.pi * turns[:, rows, 0, span])
    points = random.choice([-3, -1, 1, 3], (ports, 256, 2)) / np.sqrt(10) + random.normal(
        0, 0.035, (ports, 256, 2)
    )
    equalized = antennas >= ports
    return SlotDetail(
        h=h,
        dmrs_positions=tuple(positions),
        grid_power=random.exponential(1, (14, subcarriers)).astype(np.float32),
        constellation=(points @ [1, 1j]).astype(np.complex64)[:, : 256 * equalized],
        leakage=np.eye(ports) + 1e-3 * random.random((ports, ports)) if equalized else None,
        noise_power=np.full(antennas, 0.01),
    )


def start_run(folder, plan, status=SIMULATED):
    return RunWriter(create_run_folder(folder, ""), plan, "loopback", {"driver": "loopback"}, status)


def add_slots(writer, plan, counts, antennas=None, **changes):
    ports = len(plan.received_layers)
    if antennas is not None and antennas < ports:
        unknown = np.full(ports, np.nan)
        changes |= {"evm_percent": np.nan, "port_evm_percent": unknown, "blocks": ()}
    for count in counts:
        every = plan.experiment.record.channel_every
        detail = slot_detail(plan, count, antennas) if every and count % every == 0 else None
        nmse = None if detail is None else (np.full(ports, 0.01), np.ones(ports))
        writer.add(slot_result(plan, count, detail=detail, **changes), nmse)


def write_run(folder, plan, slots=41, status=SIMULATED, **changes):
    writer = start_run(folder, plan, status)
    add_slots(writer, plan, range(slots), **changes)
    writer.close(slots_lost=0)
    return open_run(folder)
