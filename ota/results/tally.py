"""Slot results added up into a summary."""

from collections import defaultdict
from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ota.arrays import Real
from ota.nr.port_tables import format_ports
from ota.plan.frame import Plan
from ota.radio.base import RadioStatus
from ota.results.findings import Findings, RunFindings
from ota.results.header import FORMAT_VERSION, RunHeader, describe
from ota.results.metrics import METRICS, PORT_SOUNDING, RUN_SOUNDING, sinr_from_evm
from ota.results.statistics import BlockCounts, Mean, Median, decibels, number
from ota.rx.result import SlotResult

Summary = dict[str, Any]
Nmse = tuple[Real, Real]
"""The energy of a slot's estimation error and that of its true channel, each [port]."""

NON_STANDARD = "non-standard"
TRUE_CHANNEL = "ideal estimator: the loopback's true channel"
GROSS_LEAKAGE_DBC = -20
LEAKAGE_APART_HZ = 200
"""With less CFO, a radio that takes off each capture's mean takes the carrier leakage with it."""
BATCH_SLOTS = 128
_PORT_MEANS = ("sinr_db", "evm_percent", "power_db", "delay_ns", "nmse_db")


class Tally:
    """Averages in linear power, in constant memory, with no I/O."""

    def __init__(self, plan: Plan | RunHeader) -> None:
        self.header = plan if isinstance(plan, RunHeader) else describe(plan, radio="")
        self.slots_received = 0
        self._pending: list[SlotResult] = []
        self._run = {
            name: Mean() for name in ("cfo_hz", "noise_power_db", "evm_percent", "carrier_leakage_dbc")
        }
        self._port = {name: Mean(len(self.header.ports)) for name in _PORT_MEANS}
        self._median_evm = Median()
        self._clock_ppm = float("nan")
        self._evm_references: set[str] = set()
        self._codewords: dict[tuple[int, int], BlockCounts] = defaultdict(BlockCounts)

    def add(self, result: SlotResult, nmse: Nmse | None = None) -> None:
        self.slots_received += 1
        self._clock_ppm = result.clock_ppm
        if result.evm_percent >= 0:
            self._evm_references.add(result.evm_reference)
        for block in result.blocks:
            self._codewords[block.ue, block.codeword].add(block)
        if nmse is not None:
            error, energy = np.array(nmse, dtype=float)[:, None]
            with np.errstate(divide="ignore", invalid="ignore"):
                self._port["nmse_db"].add(error / energy, energy)
        self._pending.append(result if result.detail is None else replace(result, detail=None))
        if len(self._pending) == BATCH_SLOTS:
            self._absorb_pending()

    @property
    def block_errors(self) -> int:
        return sum(counts.errors for counts in self._codewords.values())

    @property
    def all_blocks_failed(self) -> bool:
        return 0 < self.block_errors == sum(counts.blocks for counts in self._codewords.values())

    def summary(
        self,
        radio: str,
        slots_lost: int,
        status: RadioStatus | None = None,
        findings: RunFindings | None = None,
    ) -> Summary:
        """Return the measurements of summary.json. What was not measured is None."""
        if self._pending:
            # On a copy, so that the moments at which a run is looked at do not regroup its sums.
            whole = deepcopy(self, {id(self.header): self.header, id(self._pending): list(self._pending)})
            whole._absorb_pending()
            return whole.summary(radio, slots_lost, status, findings)
        header, status, findings = self.header, status or RadioStatus(), findings or RunFindings()
        doubts = [doubt.message for doubt in findings.doubts or ()]
        slots = self.slots_received + slots_lost
        air_time_s, share = slots / header.scheduled_slots_per_s, self.slots_received / max(slots, 1)
        means = {name: number(values) for name, values in _averages(self._run).items()}
        if status.settings.get("dc_removed") == "true" and abs(means["cfo_hz"] or 0) < LEAKAGE_APART_HZ:
            means["carrier_leakage_dbc"] = None
        references = sorted(self._evm_references)
        with np.errstate(invalid="ignore"):
            nmse = self._port["nmse_db"].total.sum() / self._port["nmse_db"].weight.sum()
        return {
            "format_version": FORMAT_VERSION,
            "ota_version": header.ota_version,
            "name": header.name,
            "radio": radio,
            "labels": labels_of(header, status),
            "estimator": header.estimator,
            "equalizer": header.equalizer,
            "slots_received": self.slots_received,
            "slots_lost": int(slots_lost),
            **means,
            "evm_median_percent": number(self._median_evm.value),
            "clock_ppm": number(self._clock_ppm),
            "evm_reference": "mixed" if len(references) > 1 else next(iter(references), None),
            "nmse_db": number(decibels(nmse)),
            **BlockCounts.total(self._codewords.values()).rates(air_time_s, share),
            "ports": self._ports(findings.arrived),
            "codewords": [
                {"ue": int(ue), "codeword": int(codeword), **counts.rates(air_time_s, share)}
                for (ue, codeword), counts in sorted(self._codewords.items())
            ],
            **findings.model_dump(include=set(Findings.model_fields)),
            **dict.fromkeys(RUN_SOUNDING),
            "notes": list(header.notes),
            "non_standard": list(header.non_standard),
            "warnings": [
                *doubts,
                *findings.warnings,
                *_leakage_warning(means["carrier_leakage_dbc"]),
                *status.warnings,
            ],
            "radio_counters": dict(status.counters),
            "radio_settings": dict(status.settings),
        }

    def _absorb_pending(self) -> None:
        if not self._pending:
            return
        results, self._pending = self._pending, []

        def column(field: str) -> Real:
            return np.array([getattr(result, field) for result in results], dtype=float)

        def linear(name: str, prefix: str = "") -> Real:
            return METRICS[name].average.linear(column(prefix + name))

        self._median_evm.add(column("evm_percent"))
        self._run["noise_power_db"].add(column("noise_power"))
        for name in "cfo_hz", "evm_percent", "carrier_leakage_dbc":
            self._run[name].add(linear(name))
        for name in "evm_percent", "sinr_db", "power_db":
            self._port[name].add(linear(name, "port_"))
        self._port["delay_ns"].add(1e9 * column("port_delay_s"), linear("power_db", "port_"))

    def _ports(self, arrived: list[bool | None]) -> list[dict[str, Any]]:
        measures, antennas = _averages(self._port), self.header.antennas
        return [
            asdict(layer)
            | {
                "antennas": antennas and format_ports(antennas[index]),
                "arrived": dict(enumerate(arrived)).get(index),
            }
            | {key: number(values[index]) for key, values in measures.items()}
            | {"measured_sinr_db": sinr_from_evm(number(measures["evm_percent"][index]))}
            | dict.fromkeys(PORT_SOUNDING)
            for index, layer in enumerate(self.header.ports)
        ]


def _leakage_warning(dbc: float | None) -> list[str]:
    if dbc is None or dbc <= GROSS_LEAKAGE_DBC:
        return []
    return [
        f"Carrier leakage is {dbc:.1f} dBc. It is removed, and is no part of EVM. With no CFO it may as well "
        "be the receiver's DC."
    ]


def _averages(means: dict[str, Mean]) -> dict[str, Real]:
    return {name: METRICS[name].average.back(mean.value) for name, mean in means.items()}


def labels_of(header: RunHeader, status: RadioStatus) -> list[str]:
    """Return what every output must say about how its numbers came about."""
    own = [NON_STANDARD] * bool(header.non_standard) + [TRUE_CHANNEL] * (header.estimator == "ideal")
    return list(dict.fromkeys([*status.labels, *own]))
