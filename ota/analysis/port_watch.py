"""The port check on every kept slot, so that a fault which begins in mid-run is seen, and placed."""

from dataclasses import dataclass

import numpy as np

from ota.analysis.port_check import Finding, PortCheck
from ota.arrays import Complex, Real
from ota.results.findings import Incident
from ota.rx.result import SlotDetail

MAX_FAULTS = 50
LASTING_SHARE = 0.25
LASTING_SLOTS = 10
"""Through the air, one slot's fade can look like any fault. There it must last this many kept slots in a
row, or show in LASTING_SHARE of them and more than once."""
STEADY = 0.2
"""A slot is checked anew if a product of two ports' channels has changed by this share of its most."""
_SUBCARRIER_STEP = 12
_CHECKED_TOGETHER = 8
"""Kept slots. Checks in a row take half as long as those between which the receiver empties the caches."""


@dataclass
class _Sighting:
    finding: Finding
    start_sample: int
    """Of the first kept slot that showed it."""
    last_slot: int = -2
    slots: int = 0
    streak: int = 0
    longest_streak: int = 0


class PortWatch:
    def __init__(self, check: PortCheck) -> None:
        self._check = check
        self._slots = self._cabled_slots = 0
        self._sightings: dict[str, _Sighting] = {}
        self._checked: tuple[Complex, Real] | None = None
        """The products of the last slot checked, and how far they may move."""
        self._last: tuple[list[Finding], bool] = [], False
        self._waiting: list[tuple[SlotDetail, int]] = []

    def add(self, detail: SlotDetail, start_sample: int) -> None:
        self._waiting.append((detail, start_sample))
        if len(self._waiting) == _CHECKED_TOGETHER:
            self._check_waiting()

    def _check_waiting(self) -> None:
        while self._waiting:
            self._check_slot(*self._waiting.pop(0))

    def _check_slot(self, detail: SlotDetail, start_sample: int) -> None:
        if self._has_changed(detail):
            self._last = self._check([detail])
        findings, cabled = self._last
        self._cabled_slots += cabled
        for finding in findings:
            if finding.fault:
                seen = self._sightings.setdefault(finding.text, _Sighting(finding, start_sample))
                seen.streak = seen.streak + 1 if seen.last_slot == self._slots - 1 else 1
                seen.longest_streak = max(seen.longest_streak, seen.streak)
                seen.last_slot, seen.slots = self._slots, seen.slots + 1
        self._slots += 1

    def _has_changed(self, detail: SlotDetail) -> bool:
        h = detail.h[..., ::_SUBCARRIER_STEP].reshape(*detail.h.shape[:2], -1)
        h = np.where(np.isfinite(h), h, 0)
        products = h.conj() @ h.mT
        # Data on the wrong layer leaves the channel as it was.
        mixed_up = detail.leakage is not None and detail.leakage.diagonal().min() < 0.5
        if self._checked and not (mixed_up or (np.abs(products - self._checked[0]) > self._checked[1]).any()):
            return False
        sizes = np.sqrt(products.diagonal(axis1=1, axis2=2).real + h.shape[2] * detail.noise_power[:, None])
        self._checked = None if mixed_up else (products, STEADY * sizes[:, :, None] * sizes[:, None])
        return True

    def faults(self, overall: list[Finding], first_sample: int) -> list[tuple[Finding, Incident]]:
        """Return each fault once, in order of time. `overall` is the check of several slots together."""
        self._check_waiting()
        on_cables = 2 * self._cabled_slots >= self._slots
        confirmed = {finding.text: finding for finding in overall if finding.fault}
        found = [
            (finding, first_sample) for text, finding in confirmed.items() if text not in self._sightings
        ]
        found += [
            (seen.finding, seen.start_sample)
            for text, seen in self._sightings.items()
            if on_cables
            or text in confirmed
            or seen.longest_streak >= LASTING_SLOTS
            or seen.slots >= max(LASTING_SHARE * self._slots, 2)
        ]
        return [
            (
                finding,
                Incident(
                    kind=finding.fault,
                    start_sample=start,
                    message=finding.text + f" First seen at sample {start:,}." * (start > first_sample),
                ),
            )
            for finding, start in sorted(found, key=lambda each: each[1])[:MAX_FAULTS]
        ]
