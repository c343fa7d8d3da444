"""Slot results added up into a summary."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np

from ota.arrays import Real
from ota.plan.frame import Plan
from ota.radio.base import RadioStatus
from ota.results.header import FORMAT_VERSION, RunHeader, describe
from ota.results.statistics import BlockCounts, Mean, decibels, number
from ota.rx.result import SlotResult

Summary = dict[str, Any]
Nmse = tuple[Real, Real]
"""The energy of a slot's estimation error and that of its true channel, each [port]."""

NON_STANDARD = "non-standard"
BATCH_SLOTS = 128


class Tally:
    """Averages in linear power, in constant memory, with no I/O."""

    def __init__(self, plan: Plan | RunHeader) -> None:
        self.header = plan if isinstance(plan, RunHeader) else describe(plan, radio="")
        self.slots_received = 0
        ports = len(self.header.ports)
        self._pending: list[tuple[Any, ...]] = []
        self._cfo, self._noise, self._error = Mean(), Mean(), Mean()
        self._port_error, self._port_disturbance = Mean(ports), Mean(ports)
        self._port_power, self._port_delay, self._port_nmse = Mean(ports), Mean(ports), Mean(ports)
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
                self._port_nmse.add(error / energy, energy)
        self._pending.append(
            (
                result.cfo_hz,
                result.noise_power,
                result.evm_percent,
                result.port_evm_percent,
                result.port_sinr_db,
                result.port_power_db,
                result.port_delay_s,
            )
        )
        if len(self._pending) == BATCH_SLOTS:
            self._absorb_pending()

    @property
    def block_errors(self) -> int:
        return sum(counts.errors for counts in self._codewords.values())

    @property
    def all_blocks_failed(self) -> bool:
        return 0 < self.block_errors == sum(counts.blocks for counts in self._codewords.values())

    def summary(self, radio: str, slots_lost: int, status: RadioStatus | None = None) -> Summary:
        """Return the measurements of summary.json. What was not measured is None."""
        self._absorb_pending()
        header, status = self.header, status or RadioStatus()
        slots = self.slots_received + slots_lost
        air_time_s, share = slots / header.scheduled_slots_per_s, self.slots_received / max(slots, 1)
        references = sorted(self._evm_references)
        with np.errstate(invalid="ignore"):
            nmse = self._port_nmse.total.sum() / self._port_nmse.weight.sum()
        return {
            "format_version": FORMAT_VERSION,
            "ota_version": header.ota_version,
            "name": header.name,
            "radio": radio,
            "labels": labels_of(header, status),
            "slots_received": self.slots_received,
            "slots_lost": int(slots_lost),
            "cfo_hz": number(self._cfo.value),
            "clock_ppm": number(self._clock_ppm),
            "noise_power_db": number(decibels(self._noise.value)),
            "evm_percent": number(np.sqrt(self._error.value)),
            "evm_reference": "mixed" if len(references) > 1 else next(iter(references), None),
            "nmse_db": number(decibels(nmse)),
            **BlockCounts.total(self._codewords.values()).rates(air_time_s, share),
            "ports": self._ports(),
            "codewords": [
                {"ue": int(ue), "codeword": int(codeword), **counts.rates(air_time_s, share)}
                for (ue, codeword), counts in sorted(self._codewords.items())
            ],
            "notes": list(header.notes),
            "non_standard": list(header.non_standard),
            "warnings": list(status.warnings),
            "radio_counters": dict(status.counters),
            "radio_settings": dict(status.settings),
        }

    def _absorb_pending(self) -> None:
        if not self._pending:
            return
        cfo, noise, evm, port_evm, sinr_db, power_db, delay = (
            np.array(column, dtype=float) for column in zip(*self._pending, strict=True)
        )
        self._pending.clear()
        power = 10 ** (power_db / 10)
        self._cfo.add(cfo)
        self._noise.add(noise)
        self._error.add(evm**2)
        self._port_error.add(port_evm**2)
        # A mean of SINR itself would follow the best slots, and flatter a fading channel beside its EVM.
        self._port_disturbance.add(10 ** (-sinr_db / 10))
        self._port_power.add(power)
        self._port_delay.add(delay, power)

    def _ports(self) -> list[dict[str, Any]]:
        measures = {
            "sinr_db": -decibels(self._port_disturbance.value),
            "evm_percent": np.sqrt(self._port_error.value),
            "power_db": decibels(self._port_power.value),
            "delay_ns": 1e9 * self._port_delay.value,
            "nmse_db": decibels(self._port_nmse.value),
        }
        return [
            asdict(layer) | {key: number(values[index]) for key, values in measures.items()}
            for index, layer in enumerate(self.header.ports)
        ]


def labels_of(header: RunHeader, status: RadioStatus) -> list[str]:
    """Return what every output must say about how its numbers came about."""
    return list(dict.fromkeys([*status.labels, *([NON_STANDARD] if header.non_standard else [])]))
