"""A check, from the received signal alone, that each port is where the mapping says.

A finding is good or an error only on evidence. What the signal cannot show gets a note that says so.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Mask, Real
from ota.nr.port_tables import format_ports
from ota.plan.frame import Plan
from ota.plan.schedule import has_one_precoder
from ota.results.run import Run
from ota.results.soundings import sounded
from ota.rx.result import SlotDetail

SLOTS_USED = 8
DEAD_DB = 20
"""A chain this far below the strongest of its kind is dead. Half will do for one lost in the noise."""
LONE_DEAD_DB = 30
"""The same for a receive chain with a single port to go by, which fading alone often puts 20 dB down."""
ISOLATION_DB = 15
"""A receive antenna that hears one transmit antenna this far above the rest is taken to be cabled to it."""
_LOST_IN_NOISE_DB = 15
_MAX_CONDITION = 10
_SUBCARRIER_STEP = 6

Fault = Literal["missing-port", "wrong-layer", "dead-tx", "dead-rx", "dead-path", "swapped"]
Matrix = NDArray[np.complex128]


@dataclass(frozen=True)
class Finding:
    kind: Literal["good", "note", "error"]
    text: str
    fault: Fault | None = None
    antennas: tuple[int, ...] = ()
    ports: tuple[int, ...] = ()
    """The entries of `Plan.received_layers` that it finds missing, or cannot confirm."""


def check_ports(run: Run) -> list[Finding]:
    """Check a run against its mapping. There are no findings if it kept no channel estimate."""
    views = [*([run] if has_one_precoder(run.plan) else []), *filter(None, [sounded(run)])]
    findings = [each for view in views for each in check_details(view.plan, list(view.details(SLOTS_USED)))]
    if len(views) > 1:
        # What the precoder hides from the DMRS, the SRS shows.
        unique = {each.text: each for each in findings if each.kind != "note" or each.ports}
        findings = list(unique.values())
    if not run.summary["port_faults"]:
        return findings
    # Slots from before and after a change average to a picture that is true of neither.
    overall = {finding.text: finding for finding in findings}
    faults = [
        overall.get(fault["message"], Finding("error", fault["message"], fault["kind"]))
        for fault in run.summary["port_faults"]
    ]
    return findings if faults == [each for each in findings if each.fault] else faults


def check_details(plan: Plan, details: Sequence[SlotDetail]) -> list[Finding]:
    return PortCheck(plan)(details)[0] if details else []


def arrivals(plan: Plan, findings: Sequence[Finding]) -> list[bool | None]:
    """Return whether each received layer arrived; None where the signal cannot show it."""
    kinds = [
        {each.kind for each in findings if port in each.ports} for port in range(len(plan.received_layers))
    ]
    return [False if "error" in own else None if own else True for own in kinds]


class PortCheck:
    """Checks channel estimates, which are the propagation channel times the precoder."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.ports = plan, list(_ports(plan))
        self.indices = [port.index for port in self.ports]
        self.inside = np.array([port.subcarriers for port in self.ports])[:, None]
        self.sent = np.array([(np.abs(port.weights) ** 2).sum(axis=1).mean() for port in self.ports])
        """The power that each port's precoder gives it."""
        self.idle: Mask = np.count_nonzero(np.vstack([port.weights for port in self.ports]), axis=0) == 0
        """The transmit antennas that carry none of the received layers."""
        self.weights: Matrix | None = None
        """[antenna, port], if the precoder is the same in every PRB."""
        self.inverse: Matrix | None = None
        if all(np.allclose(port.weights, port.weights[0]) for port in self.ports):
            self.weights = np.array([port.weights[0] for port in self.ports]).T
            self.inverse = _inverse(self.weights[~self.idle])

    def __call__(self, details: Sequence[SlotDetail]) -> tuple[list[Finding], bool]:
        """Return the findings, and whether the antennas are seen to be cabled."""
        heard = _Heard(self, details)
        findings = [*_port_findings(heard), *_wrong_layers(self.plan, details)]
        sources = _cabled_sources(heard)
        if sources is not None:
            return [*findings, *_cable_findings(heard, sources)], True
        findings += [*_receive_findings(heard), *_transmit_findings(heard)]
        if self.plan.antennas > 1:
            text = (
                "The order of the cables is not checked. That needs several layers, a wideband precoder, and "
                f"each receive antenna to hear a transmit antenna of its own, {ISOLATION_DB} dB above the "
                "rest."
            )
            findings.append(Finding("note", text))
        return findings, False


@dataclass(frozen=True, eq=False)
class _Port:
    """A received DMRS port; under an FDM scheme, one TRP's share of it."""

    index: int
    """In `Plan.received_layers`."""
    ue: int
    name: str
    subcarriers: Mask
    weights: Matrix
    """[PRB on which it is sent, antenna]."""


def _ports(plan: Plan) -> Iterator[_Port]:
    for index, layer in enumerate(plan.received_layers):
        ue, name = plan.ues[layer.ue], _port_name(plan, index)
        weights = np.zeros((plan.ofdm.prbs, plan.antennas), complex)
        weights[:, ue.antennas] = ue.precoder[:, :, layer.layer]
        allocated = np.isin(np.arange(plan.ofdm.prbs), plan.experiment.prbs_of(ue.index))
        shares: dict[str, Mask] = {name: np.ones(plan.ofdm.prbs, bool)}
        if plan.experiment.ue[ue.index].multi_trp.startswith("fdm"):
            first = np.count_nonzero(weights[:, : len(ue.antennas) // 2], axis=1) > 0
            shares = {f"{name} of TRP 0": first, f"{name} of TRP 1": ~first}
        for title, prbs in shares.items():
            yield _Port(index, ue.index, title, prbs.repeat(12), weights[prbs & allocated])


class _Heard:
    """What each receive antenna heard of each port, averaged over the slots and the band."""

    def __init__(self, check: PortCheck, details: Sequence[SlotDetail]) -> None:
        self.check, self.plan, self.ports, self.idle = check, check.plan, check.ports, check.idle
        products, together = np.zeros((), complex), np.zeros(())
        for detail in details:
            h = detail.h[:, check.indices, :, ::_SUBCARRIER_STEP]
            known = np.isfinite(h[0]) & check.inside[..., ::_SUBCARRIER_STEP]
            h = np.where(known, h, 0).reshape(*h.shape[:2], -1).astype(complex)
            sent = known.reshape(len(known), -1).astype(float)
            products, together = products + h.conj() @ h.swapaxes(1, 2), together + sent @ sent.T
        self._together = together
        counts = np.diag(together)
        self.seen: Mask = counts > 0
        """The ports that were estimated at all."""
        self.covariances: Matrix = products / np.sqrt(np.outer(counts, counts)).clip(1)
        """The mean of conj(h_i) h_j, [rx, port i, port j]."""
        self.power: Real = np.einsum("rll->rl", self.covariances).real
        self.noise = fmean(noise for detail in details for noise in detail.noise_power.tolist())

    @cached_property
    def missing(self) -> Mask:
        """The ports that are far weaker than their precoders explain."""
        gains = self.power.max(axis=0) * self.check.sent.max() / self.check.sent
        return _weak_within_ues(gains, [port.ue for port in self.ports], self.noise) & self.seen

    @cached_property
    def deaf(self) -> Mask:
        """The receive antennas that are far behind the best on every port that arrives."""
        arriving = self.power.T[self.seen & ~self.missing]
        weak = _weak(arriving, self.noise, DEAD_DB if len(arriving) > 1 else LONE_DEAD_DB)
        return np.asarray(weak.all(axis=0) & bool(len(arriving)))

    @cached_property
    def weights(self) -> Matrix | None:
        """The precoder, [antenna, port]; None unless each antenna sends one mixture wherever it sends."""
        if (weights := self.check.weights) is None:
            return None
        share_an_antenna = np.abs(weights).T @ np.abs(weights) > 0
        sent_apart = self._together < np.diag(self._together)
        return weights if self.seen.all() and not (share_an_antenna & sent_apart).any() else None


def _weak(power: Real, noise: float, dead_db: float = DEAD_DB) -> Mask:
    top = power.max(axis=-1, keepdims=True)
    lost = (power < noise * 10 ** (-_LOST_IN_NOISE_DB / 10)) & (power < top * 10 ** (-dead_db / 20))
    return lost | (power <= top * 10 ** (-dead_db / 10))


def _weak_within_ues(power: Real, owners: Sequence[int], noise: float) -> Mask:
    """UEs may differ in power at will, so another UE sets the scale only for what is under the noise."""
    weak = _weak(power, noise)
    if len(set(owners)) == 1:
        return weak
    weak &= power < noise
    for owner in set(owners):
        own = np.equal(owners, owner)
        weak[own] |= _weak(power[own], noise)
    return weak


def _where(mask: Mask) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _listed(noun: str, numbers: Iterable[int]) -> str:
    listed = list(numbers)
    return f"{noun}{'s' * (len(listed) > 1)} {format_ports(listed)}"


def _port_name(plan: Plan, index: int) -> str:
    layer = plan.received_layers[index]
    if plan.estimated_from == "SRS":
        return f"SRS port {layer.port}" + f" of UE {layer.ue}" * (len(plan.ues) > 1)
    return f"DMRS port {layer.port} (" + f"UE {layer.ue}, " * (len(plan.ues) > 1) + f"layer {layer.layer})"


def _port_findings(heard: _Heard) -> Iterator[Finding]:
    count, signal = len(heard.plan.received_layers), heard.plan.estimated_from
    for index in _where(heard.missing):
        text = (
            f"{heard.ports[index].name} is missing, or far weaker than the others: its antennas are dead or "
            "in a deep fade, or it is not sent."
        )
        yield Finding("error", text, "missing-port", ports=(heard.ports[index].index,))
    for index in _where(~heard.seen):
        port = heard.ports[index]
        yield Finding("note", f"{port.name} is in none of the kept slots.", ports=(port.index,))
    # The estimate of a port that is not sent is noise, and may be nearly as strong as the noise.
    faint = heard.seen & ~heard.missing & (heard.power.max(axis=0) < heard.noise)
    if faint.any():
        indices = tuple(heard.ports[index].index for index in _where(faint))
        ports = _listed(
            f"{signal} port", sorted({heard.plan.received_layers[index].port for index in indices})
        )
        yield Finding("note", f"The noise is too strong to confirm {ports}.", ports=indices)
    elif heard.seen.all() and not heard.missing.any():
        ports = f"The {signal} port is" if count == 1 else f"All {count} {signal} ports are"
        place = (
            "on the comb and with the cyclic shift"
            if signal == "SRS"
            else "in the CDM group and with the cover code"
        )
        yield Finding("good", f"{ports} found, {place} that the mapping gives.")


def _wrong_layers(plan: Plan, details: Sequence[SlotDetail]) -> Iterator[Finding]:
    known = np.array([detail.leakage for detail in details if detail.leakage is not None])
    if not len(known):
        return
    leakage = np.where(np.isnan(known), 0, known).sum(axis=0) / len(known)
    for index, strongest in enumerate(leakage.argmax(axis=1).tolist()):
        # Layers that the channel does not part leak as well, but each then keeps its own data too.
        if leakage[index, index] < 0.1 and 0.5 < leakage[index, strongest] < 2:
            text = (
                f"{_port_name(plan, index)} carries the data of {_port_name(plan, strongest)}. Both ends "
                "need the same order of ports."
            )
            yield Finding("error", text, "wrong-layer")


def _cabled_sources(heard: _Heard) -> Mask | None:
    """Return the antennas that each receive antenna may be cabled to, [rx, antenna]; None without evidence.

    Behind a cable, a receive antenna sees the layers in the proportions of one row of the precoder.
    Receive antennas beyond the number of transmit antennas may repeat a source, as behind a splitter.
    """
    weights, live = heard.weights, ~heard.deaf
    if weights is None:
        return None
    count, layers = weights.shape
    if len(live) < count and layers < np.count_nonzero(~heard.idle):
        return None  # With few receive antennas and many rows to choose from, the air matches by chance.
    match = np.einsum("ai,rij,aj->ra", weights, heard.covariances, weights.conj()).real
    whole = np.outer(heard.power.sum(axis=1), (np.abs(weights) ** 2).sum(axis=1))
    sources = (match > (1 - 10 ** (-ISOLATION_DB / 10)) * whole) & live[:, None]
    paired = Counter(map(tuple, sources[:count][live[:count]].tolist()))
    crowded = any(receivers > sum(row) for row, receivers in paired.items())
    # One source alone looks the same through cables and through the air, so it is no evidence of a swap.
    rest_is_cut = layers > 1 and not live[:count].all() and np.array_equal(np.diag(sources), live[:count])
    telling = len(paired) > 1 or rest_is_cut
    return sources if telling and not crowded and sources[live].any(axis=1).all() else None


def _cable_findings(heard: _Heard, sources: Mask) -> Iterator[Finding]:
    """Hold the cables against the straight wiring, in which antenna n feeds receive antenna n."""
    count = min(sources.shape)
    straight = np.diag(sources)
    misplaced = _where(~straight & ~heard.deaf[:count])
    faults = list(_swaps(sources, misplaced))
    for rx in _where(heard.deaf[:count] & ~heard.idle[:count] & ~sources[misplaced, :count].any(axis=0)):
        text = (
            f"Antenna {rx} does not reach receive antenna {rx}. Check both chains and the cable between them."
        )
        faults.append(Finding("error", text, "dead-path", (rx,)))
    if not faults and not heard.idle.any():
        faults += (_dead_rx(rx) for rx in _where(heard.deaf) if rx >= count)
    yield from faults
    certain = straight & (sources[:count].sum(axis=1) == 1)
    if certain.any() and not faults:
        antennas = _listed("antenna", _where(certain))
        yield Finding("good", f"Each cable reaches the receive antenna of its own number: {antennas}.")
    for group in dict.fromkeys(tuple(_where(row)) for row in sources if row.sum() > 1):
        text = (
            f"The precoder gives {_listed('antenna', group)} the same signal, so a swap among them is unseen."
        )
        yield Finding("note", text)
    if unheard := [antenna for antenna in _where(~heard.idle & ~sources.any(axis=0)) if antenna >= count]:
        yield Finding("note", f"No receive antenna is cabled to {_listed('antenna', unheard)}.")


def _swaps(sources: Mask, misplaced: Sequence[int]) -> Iterator[Finding]:
    partners = {rx: [other for other in misplaced if sources[rx, other]] for rx in misplaced}
    for rx, others in partners.items():
        if len(others) == 1 and partners[others[0]] == [rx]:
            if rx < others[0]:
                text = (
                    f"Cables {rx} and {others[0]} are swapped, at one end: each receive antenna hears the "
                    "other's signal."
                )
                yield Finding("error", text, "swapped", (rx, others[0]))
        else:
            antennas = _where(sources[rx])
            text = (
                f"Cables are swapped: receive antenna {rx} hears antenna {' or '.join(map(str, antennas))}."
            )
            yield Finding("error", text, "swapped", (rx, *antennas))


def _dead_rx(rx: int) -> Finding:
    text = (
        f"Receive antenna {rx} hears next to nothing: its chain is dead, it is in a deep fade, or its cable "
        "comes from an antenna that sends nothing."
    )
    return Finding("error", text, "dead-rx", (rx,))


def _receive_findings(heard: _Heard) -> Iterator[Finding]:
    """Silence is no fault where cables would explain it: behind an antenna that the precoder leaves idle."""
    behind_idle = np.resize(heard.idle, len(heard.deaf))
    could_be_cables = np.count_nonzero(~heard.deaf) <= np.count_nonzero(~behind_idle)
    excused = heard.deaf & behind_idle & could_be_cables
    yield from map(_dead_rx, _where(heard.deaf & ~excused))
    if excused.any():
        text = (
            f"Nothing arrives at {_listed('receive antenna', _where(excused))}, as with cables from antennas "
            "that carry none of these layers."
        )
        yield Finding("note", text)
    elif len(heard.deaf) > 1 and not heard.deaf.any() and heard.power.sum(axis=1).min() > heard.noise:
        yield Finding("good", "Every receive chain is alive.")


def _transmit_findings(heard: _Heard) -> Iterator[Finding]:
    used = np.flatnonzero(~heard.idle)
    undo = None if heard.weights is None else heard.check.inverse
    if undo is None:
        text = (
            "The precoder hides the single transmit chains. To check them, send as many layers as antennas, "
            "all over the same PRBs."
        )
        yield Finding("note", text)
        return
    gains = np.einsum("ia,rij,ja->ra", undo.conj(), heard.covariances, undo).real.max(axis=0)
    noise = heard.noise * (np.abs(undo) ** 2).sum(axis=0)
    ues = heard.plan.received_ues
    owners = [next(ue.index for ue in ues if antenna in ue.antennas) for antenna in used.tolist()]
    dead = used[_weak_within_ues(gains, owners, float(noise.min()))].tolist()
    for antenna in dead:
        text = (
            f"Next to nothing arrives from antenna {antenna}: its transmit chain is dead, or its way to the "
            "receiver is cut or in a deep fade."
        )
        yield Finding("error", text, "dead-tx", (antenna,))
    if len(used) > 1 and not dead and (gains > noise).all():
        yield Finding("good", "Every transmit chain in use is alive.")


def _inverse(weights: Matrix) -> Matrix | None:
    """Return what takes the ports' channels back to the antennas', [port, antenna], if anything does."""
    unit_rows = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    if len(weights) > weights.shape[1] or np.linalg.cond(unit_rows) > _MAX_CONDITION:
        return None
    return np.linalg.pinv(weights).astype(complex)
