"""The rules on SRS and CSI-RS: against the UE's precoder, against every grant, and against other signals."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ota.nr import csi_rs
from ota.nr.srs import PERIODS
from ota.plan.frame import Plan
from ota.plan.grant import Signal, UePlan
from ota.plan.rules.base import ORTHOGONAL, Violation


def violations(plan: Plan) -> Iterator[Violation]:
    yield from _against_csi_rs(plan)
    for ue in plan.ues:
        if (srs := ue.srs) is None:
            continue
        if srs.period_slots not in PERIODS:
            remedy = f"Use one of {', '.join(map(str, PERIODS[:8]))}"
            yield Violation(
                f"{ue.name}.srs.period_slots", f"{srs.period_slots} is no period", "TS 38.331", remedy
            )
        entries = ue.precoding.entries
        if len(entries) == 1 and len(entries[0].matrix) != srs.ports:
            problem = f"the TPMI is for {len(entries[0].matrix)} ports, but the SRS has {srs.ports}"
            yield Violation(f"{ue.name}.srs.ports", problem, "TS 38.214 6.1.1.1", "Remove the key")
        yield from _against_pusch(plan, ue)
    for ue, other, correlation in _meetings(plan):
        if correlation > 1 - ORTHOGONAL:
            yield Violation(
                f"{ue.name}.srs",
                f"a port has the elements, sequence and cyclic shift of one of {other.name}",
                "TS 38.211 4.4.1",
                "Give each UE its own comb_offset, cyclic_shift, first_symbol or offset_slots",
            )


def _against_csi_rs(plan: Plan) -> Iterator[Violation]:
    if (section := plan.experiment.csi_rs) and section.period_slots not in csi_rs.PERIODS:
        problem = f"{section.period_slots} is no period"
        yield Violation("csi_rs.period_slots", problem, "TS 38.331", "Use 4, 5, 10 or 20")
    for slot, signal in plan.csi_rs.items():
        cells, first = signal.cells(plan.ofdm), signal.elements[0] // plan.ofdm.subcarriers
        if any((cells & other.cells(plan.ofdm)).any() for other in plan.signals[slot] if other is not signal):
            problem = f"the CSI-RS meets an SS block in slot {slot}"
            yield Violation("csi_rs.offset_slots", problem, "TS 38.214 5.1.6.1.2", "Use another offset")
        for grant in plan.slots[slot]:
            if grant.layout.parts[-1].symbols.stop > first:
                yield Violation(
                    f"{grant.ue.name}.symbols",
                    f"the PDSCH lies on the CSI-RS, which starts on symbol {first}",
                    "the rate matching of TS 38.211 7.3.1.5 is not supported",
                    "Use fewer symbols, or remove the key so that the PDSCH ends before the CSI-RS",
                )


def _against_pusch(plan: Plan, ue: UePlan) -> Iterator[Violation]:
    assert ue.srs is not None
    for slot, signal in plan.srs_of(ue.index).items():
        cells = signal.cells(plan.ofdm).repeat(12, axis=1)
        for grant in plan.slots[slot]:
            parts = grant.layout.parts
            if grant.ue is ue and parts[-1].symbols.stop > ue.srs.first_symbol:
                problem = (
                    f"the PUSCH must end before the UE's SRS, which starts on symbol {ue.srs.first_symbol}"
                )
                clause = "TS 38.214 6.2.1"
            elif any(cells[np.ix_(part.symbols, part.subcarriers)].any() for part in parts):
                problem, clause = (
                    f"the PUSCH lies on the SRS of {ue.name}",
                    "no PUSCH is rate-matched round SRS",
                )
            else:
                continue
            remedy = "Use fewer symbols, or remove the key so that the PUSCH ends before any SRS"
            yield Violation(f"{grant.ue.name}.symbols", problem, clause, remedy)


def _meetings(plan: Plan) -> Iterator[tuple[UePlan, UePlan, float]]:
    """Yield the UEs whose SRS are not orthogonal in a slot, with the highest correlation of their ports."""
    sounding = [(ue, plan.srs_of(ue.index)) for ue in plan.ues if ue.srs]
    for slot in range(len(plan.slots)) if len(sounding) > 1 else ():
        sent = [(ue, signals[slot]) for ue, signals in sounding if slot in signals]
        rows = _unit_rows([signal for _, signal in sent]) if len(sent) > 1 else []
        for later, ours in enumerate(rows):
            for earlier, theirs in enumerate(rows[:later]):
                if (correlation := float(np.abs(ours @ theirs.conj().T).max())) > ORTHOGONAL:
                    yield sent[later][0], sent[earlier][0], correlation


def _unit_rows(signals: Sequence[Signal]) -> list[np.ndarray]:
    """Return each signal's ports at unit energy, over the elements of all: [port, element]."""
    elements = reduce(np.union1d, (signal.elements for signal in signals))
    rows = [np.zeros((len(signal.ports), len(elements)), np.complex64) for signal in signals]
    for own, signal in zip(rows, signals, strict=True):
        norms = np.linalg.norm(signal.values, axis=1, keepdims=True)
        own[:, np.searchsorted(elements, signal.elements)] = signal.values / norms
    return rows


def notes(plan: Plan) -> Iterator[str]:
    for ue, other, _ in _meetings(plan):
        yield f"The SRS of {other.name} and {ue.name} share elements, and are not orthogonal."
    for ue in plan.ues:
        if not ue.layers and ue.section.symbols != 0:
            yield f"{ue.name} sends only SRS: no slot has room for its PUSCH."
        if ue.srs and ue.srs.ports < len(ue.antennas):
            yield f"{ue.name}.srs.ports: {ue.srs.ports} of {len(ue.antennas)} antennas are sounded."
        if ue.srs and ue.srs.hopping == "sequence" and 12 * ue.srs.prbs // ue.srs.comb < 72:
            yield f"{ue.name}.srs.hopping has no effect here: sequence hopping needs 72 subcarriers."


def designs(plan: Plan) -> Iterator[str]:
    """The frame repeats, while the standard's SRS counter runs on from frame to frame."""
    for ue in plan.ues:
        if (srs := ue.srs) is None:
            continue
        occasions, rest = divmod(len(plan.slots), srs.period_slots)
        if rest:
            yield (
                f"{ue.name}.srs.period_slots: {srs.period_slots} does not divide the frame's "
                f"{len(plan.slots)} slots, so the SRS is the standard's in only the first frame."
            )
        elif (hops := occasions * srs.symbols // srs.symbols_per_hop) % srs.hops:
            yield (
                f"{ue.name}.srs.b_hop: a frame has {hops} hops and the pattern {srs.hops}, so the SRS is the "
                "standard's in only the first frame."
            )
