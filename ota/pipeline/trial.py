"""Tries a detected experiment on a few of its slots, with the receiver that `ota analyze` uses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ota.analysis.detect.describe import MCS_TABLES, MODULATIONS, carrier_offset_hz, mcs_indices
from ota.analysis.detect.search import FoundGrant
from ota.analysis.detect.settings import Setting, Settings, document_of
from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.nr.coding.mcs import mcs_entry
from ota.pipeline.excerpt import at_rate
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.rx.receiver import Receiver
from ota.rx.result import SlotResult

SI_RNTI = 0xFFFF
_DECODED_SLOTS = 2
_MISFIT_RATIO, _MIN_MISFIT_PERCENT = 2.0, 3.0


def plan_of(settings: Settings) -> Plan:
    return compile_plan(load_experiment(document_of(settings)))


def receive(grant: FoundGrant, settings: Settings, slots: int) -> list[SlotResult]:
    """Receive the grant's first slots, with the others blanked."""
    plan = plan_of(settings | {"receiver.max_cfo_hz": Setting(0, "assumed")})
    grid, margin = grant.burst.grid, grant.burst.grid.ofdm.fft_size // 2
    starts, length = grid.slot_starts[list(grant.burst.outline.slots[:slots])], grid.ofdm.slot_lengths.max()
    first = starts[0] - margin
    samples = np.zeros((len(grid.samples), starts[-1] + length + margin - first), np.complex64)
    for start in starts:
        kept = grid.samples[:, max(start - margin, 0) : start + length + margin]
        samples[:, max(start - margin, 0) - first :][:, : kept.shape[1]] = kept
    rate_hz = grid.ofdm.sample_rate_hz
    samples *= np.exp(-2j * np.pi * carrier_offset_hz(grant) / rate_hz * np.arange(samples.shape[1]))
    receiver = Receiver(plan, threads=1)
    return receiver.push(at_rate(samples, rate_hz, plan.ofdm.sample_rate_hz)) + receiver.flush()


def evm_and_prediction(results: Sequence[SlotResult]) -> tuple[float, float]:
    """Return the median EVM and what the DMRS's SINR predicts, in percent."""
    predicted = np.median([np.mean(10 ** (-result.port_sinr_db / 10)) for result in results])
    return float(np.median([result.evm_percent for result in results])), 100 * float(np.sqrt(predicted))


def is_misfit(results: Sequence[SlotResult]) -> bool:
    """Whatever the settings miss shows as an EVM that the DMRS does not predict."""
    evm, predicted = evm_and_prediction(results)
    return evm > max(_MIN_MISFIT_PERCENT, _MISFIT_RATIO * predicted)


def with_mcs(grant: FoundGrant, settings: Settings) -> Settings | None:
    """Return the settings with the MCS under which a CRC passes for each codeword, or None."""
    trial = settings | {"receiver.decode": Setting(True, "found", "a CRC has passed")}
    links = [settings["link"].value, {"uplink": "downlink", "downlink": "uplink"}[settings["link"].value]]
    for link in links[: 1 + (settings["link"].source == "assumed")]:
        trial["link"] = replace(settings["link"], value=link)
        if link != links[0] and (tdd := settings.get("tdd.pattern")):
            trial["tdd.pattern"] = replace(tdd, value=tdd.value.translate(str.maketrans("UD", "DU")), note="")
        if link != links[0]:
            trial["link"] = Setting(link, "found", "only its rate matching passes the CRC")
        if found := _search(grant, trial):
            return found
    return None


def _search(grant: FoundGrant, trial: Settings) -> Settings | None:
    is_spread = trial["ue.0.transform_precoding"].value
    outcomes: dict[tuple[int, tuple[int, float]], bool] = {}
    for table in [trial["ue.0.mcs_table"].value] if trial["ue.0.mcs_table"].source == "given" else MCS_TABLES:
        passed: list[list[int]] = [[] for _ in grant.modulations]
        for indices in _choices(grant, trial, table):
            schemes = [
                (n, mcs_entry(table, mcs, is_spread, "ue.0.pi2bpsk" in trial))
                for n, mcs in enumerate(indices)
            ]
            if not all(scheme in outcomes for scheme in schemes):
                keys = {"ue.0.mcs_table": Setting(table, "found"), "ue.0.mcs": Setting(indices, "found")}
                try:
                    blocks = [
                        b for result in receive(grant, trial | keys, _DECODED_SLOTS) for b in result.blocks
                    ]
                except InputError:  # Not every MCS fits every allocation.
                    blocks = []
                outcomes |= {(n, s): any(b.crc_ok and b.codeword == n for b in blocks) for n, s in schemes}
            for scheme, mcs in zip(schemes, indices, strict=True):
                passed[scheme[0]] += [mcs] * (outcomes[scheme] and mcs not in passed[scheme[0]])
        if all(passed):
            return trial | _passing(trial, table, passed)
    return None


def _choices(grant: FoundGrant, trial: Settings, table: str) -> Iterator[list[int]]:
    """Yield an MCS for each codeword. Each passes its CRC by itself, so they are tried side by side."""
    if trial["ue.0.mcs"].source == "given":
        yield np.resize(trial["ue.0.mcs"].value, len(grant.modulations)).tolist()
        return
    is_spread = trial["ue.0.transform_precoding"].value
    options = [
        [
            index
            for order in MODULATIONS
            if order == modulation.order or (order > modulation.order and not modulation.is_seen)
            for index in mcs_indices(table, order, is_spread)
        ]
        for modulation in grant.modulations
    ]
    for turn in range(max(map(len, options)) if all(options) else 0):
        yield [indices[turn % len(indices)] for indices in options]


def _passing(trial: Settings, table: str, passed: list[list[int]]) -> Settings:
    mcs, others = [indices[0] for indices in passed], [index for indices in passed for index in indices[1:]]
    keys = {
        "ue.0.mcs_table": Setting(table, "found", "with this MCS; another table may have the same entry"),
        "ue.0.mcs": Setting(
            mcs if len(mcs) > 1 else mcs[0],
            "found",
            "a CRC has passed" + f"; {others} give the same block size" * bool(others),
        ),
    }
    keys |= {
        key: Setting(trial[key].value, "found", "a CRC has passed")
        for key in ("ue.0.rnti", "carrier.cell_id")
        if key in trial
    }
    if "ue.0.data_scrambling_id" in trial:
        keys.pop("carrier.cell_id", None)
    return {key: setting for key, setting in keys.items() if trial[key].source != "given"}
