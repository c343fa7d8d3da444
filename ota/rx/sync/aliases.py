"""Telling a slot from its aliases: other timings and CFOs at which its DMRS looks much the same.

The CDM groups share one sequence, so a shift by the distance between two groups lays one on the other, and
a delay turns one FD-OCC into another (TS 38.211 6.4.1.1.3, 7.4.1.1.2).
"""

import numpy as np

from ota.arrays import Complex
from ota.plan.frame import Plan
from ota.rx.sync.excerpt import Excerpt, Position
from ota.rx.sync.signature import LOCK_SCORE, KnownPayload, Signature, match


class AliasResolver:
    """The payload decides when it is the experiment's own; else the prefixes, all CDM groups and the band."""

    def __init__(self, plan: Plan, dmrs: Signature, payload: KnownPayload) -> None:
        self._plan, self._ofdm, self._dmrs, self._payload = plan, plan.ofdm, dmrs, payload
        ue = plan.received_ues[0]
        offsets = {
            int(np.flatnonzero(pattern.frequency_cover)[0])
            for pattern in ue.port_patterns.values()
            if pattern.cdm_group < max(each.cdm_groups_without_data for each in plan.received_ues)
        }
        self._shifts = sorted({one - other for one in offsets for other in offsets}, key=abs)

    def rivals(self, excerpt: Excerpt, found: Position) -> list[Position]:
        """Return `found` and its aliases, the nearest first."""
        ofdm, lag = self._ofdm, self._dmrs.lag
        turns = sorted(range(-(lag // 2), lag // 2 + 1), key=abs)
        starts = [found.start + round(turn * ofdm.fft_size / lag) for turn in turns]
        rivals = []
        for rival in excerpt.likely([found._replace(start=start) for start in starts]):
            cfo_hz, _ = excerpt.prefix_evidence(rival)
            rivals += [rival._replace(cfo_hz=cfo_hz + shift * ofdm.scs_hz) for shift in self._shifts]
        return rivals

    def by_payload(self, excerpt: Excerpt, rivals: list[Position]) -> Position | None:
        """Return the rival that carries the experiment's payload, under the slot number that this shows."""
        best, best_score = None, LOCK_SCORE
        for rival in rivals:
            grid = excerpt.grid(rival)
            for slot in self._dmrs.alike(rival.slot):
                streams = self._payload.streams(slot)
                score = match(grid, streams, self._dmrs.reach(self._ofdm)).score if streams else 0.0
                if score > best_score:
                    longer = self._ofdm.body_starts[slot, 0] - self._ofdm.body_starts[rival.slot, 0]
                    best, best_score = Position(slot, rival.start - int(longer), rival.cfo_hz), score
            # Only a rival on another timing can also see the payload.
            if best and all(other.start == rival.start for other in rivals):
                break
        return best

    def by_dmrs(self, excerpt: Excerpt, rivals: list[Position]) -> Position:
        """Return the likeliest rival when the payload is unknown."""
        scores, merits = [], []
        for rival in rivals:
            grid = excerpt.grid(rival)
            own = match(grid, self._dmrs.slots[rival.slot], self._dmrs.reach(self._ofdm))
            scores.append(own.score)
            # A paired UE may be the stronger, so power counts for little. But an empty comb holds a faint
            # copy of its neighbour.
            power_db = 10 * np.log10(np.vdot(own.peaks, own.peaks).real + 1e-30)
            merits.append(
                2 * power_db
                + excerpt.prefix_evidence(rival._replace(cfo_hz=rivals[0].cfo_hz))[1]
                + excerpt.band_evidence(grid, rival.slot)
                + self._group_evidence(grid, rival.slot)
            )
        own_ports_seen = np.array(scores) >= min(max(scores) / 2, LOCK_SCORE)
        return rivals[int(np.argmax(np.where(own_ports_seen, merits, -np.inf)))]

    def _group_evidence(self, grid: Complex, slot: int) -> float:
        """Return a log-likelihood that grows with each CDM group that holds the sequence, under any cover."""
        lag, evidence = self._dmrs.lag, 0.0
        for grant in self._plan.received_grants(slot):
            received = grid[:, grant.layout.dmrs_symbols, : self._ofdm.subcarriers]
            for sequence in grant.dmrs_sequence[: grant.ue.cdm_groups_without_data]:
                pilots = received * sequence.conj()
                products = (pilots[..., lag:] * pilots[..., :-lag].conj()).sum(axis=0, dtype=np.complex128)
                evidence += abs(products.sum()) ** 2 / max(np.vdot(products, products).real, 1e-300)
        return evidence
