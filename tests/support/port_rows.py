"""Send one row of an antenna-port table through a loopback with a different channel on each port."""

import numpy as np

from ota.channel.truth import Truth
from ota.nr.port_tables import TABLE_SETS, row_fault, table_set
from ota.pipeline.link import run_link
from ota.radio.loopback import Loopback
from tests.support.plans import plan_of

MAX_NMSE_DB = -20
MAX_EVM_PERCENT = 12.5


def valid_rows(sets=TABLE_SETS):
    """A table that a proposed set takes over unchanged counts once, with the standard."""
    return [
        (name, table, row)
        for name in sets
        for table in table_set(name)
        if name == "standard" or table not in table_set("standard")
        for row in table.rows
        if row_fault(table, row) is None
    ]


def plan_of_row(name, table, row, seed=1):
    """Select a row as a DCI would: by its value, and by what picks its table."""
    rank, groups = len(row.ports), len(table.pattern.groups_of(row.ports))
    ue = {"dci_value": row.value, "mcs": 1}
    ue |= {"rank": rank} if table.link == "uplink" else {"codewords": table.codewords}
    dmrs = {"type": table.dmrs_type, "max_length": table.max_length, "port_tables": name}
    if table.kind in ("dft-s", "pi2bpsk"):
        ue |= {"transform_precoding": True, "pi2bpsk": table.kind == "pi2bpsk"}
        dmrs["low_papr_r16"] = table.kind == "pi2bpsk"
    elif table.kind == "two-panels" or (table.kind == "two-trps" and groups == 2):
        ue["multi_trp"] = "sdm"
    elif table.kind == "two-trps" and groups == 1 and rank <= 2:
        ue["multi_trp"] = "fdm-a"
    return plan_of(
        ue,
        link=table.link,
        seed=seed,
        dmrs=dmrs,
        carrier={"prbs": 8},
        channel={"model": "TDLA30", "rx_antennas": rank + 2, "snr_db": 40},
        record={"channel_every": 1},
    )


def receive(plan, slots):
    return [result for result, _ in run_link(plan, Loopback(plan), slots)]


def errors_against_truth(plan, result):
    """Return the error of estimated port i against true port j, in dB of the latter, [i, j]."""
    detail = result.detail
    true = Truth(plan).channel(result.slot, result.start_sample, result.cfo_hz, detail.dmrs_positions)
    error = np.nanmean(np.abs(detail.h[:, :, None] - true[:, None]) ** 2, axis=(0, 3, 4))
    return 10 * np.log10(error / np.nanmean(np.abs(true) ** 2, axis=(0, 2, 3)))


def send_row(name, table, row, seed=1):
    """Return what went wrong, the worst port's NMSE in dB, and the worst layer's EVM in percent."""
    plan = plan_of_row(name, table, row, seed)
    if tuple(layer.port for layer in plan.layers) != row.ports:
        return ["the value selects other ports"], np.nan, np.nan
    results = receive(plan, 1)
    if not results:
        return ["the slot is not found"], np.nan, np.nan
    (result,) = results
    errors, layers = errors_against_truth(plan, result), list(range(len(row.ports)))
    nmse_db, evm = float(np.diag(errors).max()), float(result.port_evm_percent.max())
    leakage = result.detail.leakage
    checks = {
        "a port has another's channel": errors.argmin(axis=1).tolist() == layers,
        "a layer has another's data": leakage is not None and leakage.argmax(axis=1).tolist() == layers,
        f"NMSE is {nmse_db:.1f} dB": nmse_db < MAX_NMSE_DB,
        f"EVM is {evm:.1f}%": result.evm_reference == "sent" and evm < MAX_EVM_PERCENT,
        "a block is wrong": [block.bit_errors for block in result.blocks] == [0] * table.codewords,
    }
    return [problem for problem, passed in checks.items() if not passed], nmse_db, evm
