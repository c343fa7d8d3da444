"""A check, from the received signal alone, that each port is where the mapping says."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Real
from ota.nr.port_tables import format_ports
from ota.plan.frame import Plan
from ota.results.run import Run
from ota.rx.result import SlotDetail

SLOTS_USED = 8
DEAD_DB = 20
"""A chain this far below the strongest of its kind is dead. Half will do for one lost in the noise."""
ISOLATION_DB = 15
"""A receive antenna that hears one transmit antenna this far above the rest is taken to be cabled to it."""
_BELOW_NOISE_DB = 15
_MAX_CONDITION = 10

Fault = Literal["missing-port", "wrong-layer", "dead-tx", "dead-rx", "dead-path", "swapped"]
Covariances = NDArray[np.complex128]


@dataclass(frozen=True)
class Finding:
    kind: Literal["good", "note", "error"]
    text: str
    fault: Fault | None = None
    antennas: tuple[int, ...] = ()


def check_ports(run: Run) -> list[Finding]:
    """Check a run against its mapping. There are no findings if it kept no channel estimate."""
    return check_details(run.plan, list(run.details(at_most=SLOTS_USED)))


def check_details(plan: Plan, details: Sequence[SlotDetail]) -> list[Finding]:
    """Check channel estimates, which are the propagation channel times the precoder."""
    if not details:
        return []
    covariances, seen = _covariances(details)
    power = np.einsum("rll->rl", covariances).real
    noise = float(np.mean([detail.noise_power for detail in details]))
    weights = _fixed_precoder(plan)
    missing = _missing_ports(plan, power, noise) & seen
    findings = [*_port_findings(plan, missing, seen), *_wrong_layers(plan, details)]
    deaf = _weak(power.sum(axis=1), noise)
    sources = None if weights is None else _cabled_sources(covariances, weights, deaf)
    if weights is not None and sources is not None:
        return [*findings, *_cable_findings(weights, sources, deaf)]
    for rx in np.flatnonzero(deaf).tolist():
        text = f"Receive antenna {rx} hears next to nothing of any port. Check its chain and its cable."
        findings.append(Finding("error", text, "dead-rx", (rx,)))
    return [*findings, *_transmit_findings(plan, covariances, weights, noise, all_hear=not deaf.any())]


def _covariances(details: Sequence[SlotDetail]) -> tuple[Covariances, NDArray[np.bool_]]:
    """Return the mean of conj(h_i) h_j, [rx, port i, port j], and which ports were estimated at all."""
    total, counts = np.zeros((), complex), np.zeros(())
    for detail in details:
        h = detail.h.reshape(*detail.h.shape[:2], -1)
        counts = counts + np.isfinite(h[0]).sum(axis=1)
        h = np.where(np.isfinite(h), h, 0).astype(complex)
        total = total + h.conj() @ h.swapaxes(1, 2)
    return total / np.sqrt(np.outer(counts, counts)).clip(1), counts > 0


def _fixed_precoder(plan: Plan) -> Covariances | None:
    """Return [antenna, received layer], or None if it changes with frequency."""
    blocks = []
    for ue in plan.received_ues:
        own = ue.precoder[list(plan.experiment.prbs_of(ue.index))]
        if not np.allclose(own, own[0]):
            return None
        blocks.append(np.zeros((plan.antennas, len(ue.layers)), complex))
        blocks[-1][ue.antennas.start : ue.antennas.stop] = own[0]
    return np.hstack(blocks)


def _weak(power: Real, noise: float, strongest: float | None = None) -> NDArray[np.bool_]:
    top = power.max() if strongest is None else strongest
    in_noise = power < noise * 10 ** (-_BELOW_NOISE_DB / 10)
    return (power <= top * 10 ** (-DEAD_DB / 10)) | (in_noise & (power < top * 10 ** (-DEAD_DB / 20)))


def _weak_within_ues(power: Real, owners: Sequence[int], noise: float) -> NDArray[np.bool_]:
    """UEs may differ in power at will, so another UE sets the scale only for what is under the noise."""
    weak = _weak(power, noise) & (power < noise)
    for owner in set(owners):
        own = np.equal(owners, owner)
        weak[own] |= _weak(power[own], noise)
    return weak


def _missing_ports(plan: Plan, power: Real, noise: float) -> NDArray[np.bool_]:
    sent = np.concatenate([(np.abs(ue.precoder) ** 2).sum(axis=1).max(axis=0) for ue in plan.received_ues])
    gains = power.max(axis=0) * sent.max() / sent
    return _weak_within_ues(gains, [layer.ue for layer in plan.received_layers], noise)


def _port_name(plan: Plan, index: int) -> str:
    layer = plan.received_layers[index]
    return f"DMRS port {layer.port} (" + f"UE {layer.ue}, " * (len(plan.ues) > 1) + f"layer {layer.layer})"


def _port_findings(plan: Plan, missing: NDArray[np.bool_], seen: NDArray[np.bool_]) -> Iterator[Finding]:
    for index in np.flatnonzero(missing).tolist():
        text = (
            f"{_port_name(plan, index)} is missing: its antennas are dead or in a deep fade, or it is not "
            "sent."
        )
        yield Finding("error", text, "missing-port")
    for index in np.flatnonzero(~seen).tolist():
        yield Finding("note", f"{_port_name(plan, index)} is in none of the kept slots.")
    if seen.all() and not missing.any():
        ports = "The DMRS port is" if len(seen) == 1 else f"All {len(seen)} DMRS ports are"
        yield Finding(
            "good", f"{ports} found, in the CDM group and with the cover code that the mapping gives."
        )


def _wrong_layers(plan: Plan, details: Sequence[SlotDetail]) -> Iterator[Finding]:
    known = [np.nan_to_num(detail.leakage) for detail in details if detail.leakage is not None]
    if not known:
        return
    leakage = np.mean(known, axis=0)
    for index, heard in enumerate(leakage.argmax(axis=1).tolist()):
        if leakage[index, heard] > max(0.25, 4 * leakage[index, index]):
            text = (
                f"{_port_name(plan, index)} carries the data of {_port_name(plan, heard)}. Both ends need "
                "the same order of ports."
            )
            yield Finding("error", text, "wrong-layer")


def _cabled_sources(
    covariances: Covariances, weights: Covariances, deaf: NDArray[np.bool_]
) -> NDArray[np.bool_] | None:
    """Return which antennas each receive antenna may be cabled to, [rx, antenna]; None if it is not cables.

    Behind a cable, a receive antenna sees the layers in the proportions of one row of the precoder.
    """
    sent = (np.abs(weights) ** 2).sum(axis=1)
    if len(covariances) != len(weights) or len(weights) == 1:
        return None
    heard = np.einsum("rll->r", covariances).real
    match = np.einsum("ai,rij,aj->ra", weights, covariances, weights.conj()).real
    sources = (match > (1 - 10 ** (-ISOLATION_DB / 10)) * np.outer(heard, sent)) & ~deaf[:, None]
    # One layer looks the same through cables and through the air, unless an antenna is silent at both ends.
    telling = weights.shape[1] > 1 or (deaf.any() and (sent == 0).any())
    crowded = any((sources == row).all(axis=1).sum() > row.sum() for row in sources[~deaf])
    return sources if telling and not crowded and sources[~deaf].any(axis=1).all() else None


def _cable_findings(
    weights: Covariances, sources: NDArray[np.bool_], deaf: NDArray[np.bool_]
) -> Iterator[Finding]:
    from scipy.optimize import linear_sum_assignment

    count, idle = len(weights), ~weights.any(axis=1)
    fits = sources | np.outer(deaf, idle)
    _, wiring = linear_sum_assignment(2 * count * fits + np.eye(count), maximize=True)
    faults = 0
    for rx, antenna in enumerate(wiring.tolist()):
        if not fits[rx, antenna]:
            text = (
                f"Antenna {antenna} does not reach receive antenna {rx}. Check both chains and the cable "
                "between them."
            )
            yield Finding("error", text, "dead-path", (antenna, rx))
        elif antenna != rx and wiring[antenna] == rx:
            if antenna > rx:
                text = (
                    f"Cables {rx} and {antenna} are swapped, at one end: each receive antenna hears the "
                    "other's signal."
                )
                yield Finding("error", text, "swapped", (rx, antenna))
        elif antenna != rx and not deaf[rx]:
            text = f"Cables are swapped: receive antenna {rx} hears antenna {antenna}."
            yield Finding("error", text, "swapped", (rx, antenna))
        else:
            continue
        faults += 1
    if not faults:
        yield Finding(
            "good", "Each antenna in use reaches the receive antenna of its own number, as cables should."
        )
    if alike := np.flatnonzero(sources.sum(axis=1) > 1).tolist():
        text = (
            f"The precoder gives antennas {format_ports(alike)} signals that are partly alike, so a swap "
            "among them can go unseen."
        )
        yield Finding("note", text)


def _transmit_findings(
    plan: Plan, covariances: Covariances, weights: Covariances | None, noise: float, all_hear: bool
) -> Iterator[Finding]:
    used = np.zeros(0, int) if weights is None else np.flatnonzero(weights.any(axis=1))
    if (
        weights is None
        or len(used) > weights.shape[1]
        or np.linalg.cond(_unit_rows(weights[used])) > _MAX_CONDITION
    ):
        text = (
            "The precoder hides the single transmit chains. To check them, send as many layers as antennas."
        )
        yield Finding("note", text)
        return
    undo = np.linalg.pinv(weights[used])
    gains = np.einsum("ia,rij,ja->ra", undo.conj(), covariances, undo).real.max(axis=0)
    owners = [
        next(ue.index for ue in plan.received_ues if antenna in ue.antennas) for antenna in used.tolist()
    ]
    dead = used[
        _weak_within_ues(gains, owners, noise * float((np.abs(undo) ** 2).sum(axis=0).min()))
    ].tolist()
    for antenna in dead:
        text = (
            f"Nothing arrives from antenna {antenna}: its transmit chain or cable is dead, or in a deep fade."
        )
        yield Finding("error", text, "dead-tx", (antenna,))
    if all_hear and not dead:
        yield Finding("good", "Every transmit chain in use and every receive chain is alive.")
    if len(used) > 1 and len(covariances) > 1:
        yield Finding("note", "The antennas are not cabled one to one, so their order cannot be checked.")


def _unit_rows(matrix: Covariances) -> Covariances:
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
