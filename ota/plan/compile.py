"""From an experiment to the plan of its frame."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

from ota.arrays import Complex
from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.plan import carrier
from ota.plan.beams import check_zero_forcing
from ota.plan.frame import Plan, without_channel
from ota.plan.grant import Grant, Layout, Signal, UePlan
from ota.plan.grid.csi_rs import csi_rs_signals
from ota.plan.grid.layout import build_layout
from ota.plan.grid.pilots import Pilots
from ota.plan.grid.sounding import hops_before_sounding, srs_signals
from ota.plan.grid.ss_collisions import clear_of_blocks, reserved_cells
from ota.plan.resolve import adaptive
from ota.plan.resolve.allocation import Hop, check_prbs, check_symbols
from ota.plan.resolve.ports import resolve_ports
from ota.plan.resolve.precoding import resolve_precoding
from ota.plan.rules import check as rules
from ota.plan.ue import assign_antennas, resolve_ue


def compile_plan(experiment: Experiment) -> Plan:
    """Check an experiment and return what each slot of its frame carries.

    Where keys are "auto", that is the grant with the most layers that the closed loop can choose.
    """
    if not experiment.is_adaptive:
        return compile_fixed(experiment, {})
    for widest in adaptive.widest_first(experiment):
        try:
            plan = compile_fixed(widest, {})
        except InputError as error:
            failure = error
        else:
            notes = (*adaptive.notes(experiment, [ue.rank for ue in plan.ues]), *plan.notes)
            plan = replace(plan, experiment=experiment, notes=notes)
            check_zero_forcing(plan)
            return plan
    raise failure


def compile_fixed(experiment: Experiment, shared: dict[Hashable, Complex]) -> Plan:
    """Compile an experiment with no "auto". Plans on one carrier can keep their DMRS values in `shared`."""
    indices = range(len(experiment.ue))
    with _Problems() as problems:
        with problems.noted():
            ofdm = carrier.numerology(experiment.carrier)
        for ue in indices:
            for check in (check_prbs, check_symbols):
                with problems.noted():
                    check(experiment, ue)
    sent = without_channel(experiment)
    with _Problems() as problems:
        ues = []
        with problems.noted():
            ports = resolve_ports(sent)
            precodings = resolve_precoding(sent, ports)
            for ue, antennas in enumerate(assign_antennas(sent, precodings)):
                with problems.noted():
                    ues.append(resolve_ue(sent, ofdm, ue, ports[ue], precodings[ue], antennas))
        with problems.noted():
            signals = carrier.ss_blocks(experiment, ofdm)

    for sounded in *map(srs_signals, ues), csi_rs_signals(experiment, ofdm, ues[-1].antennas.stop):
        signals = tuple((*own, sounded[slot]) if slot in sounded else own for slot, own in enumerate(signals))
    by_ue = [_grants(ue, Pilots(ue, shared), signals) if ue.hops[0] else [] for ue in ues]
    ues = [ue if own else replace(ue, layers=()) for ue, own in zip(ues, by_ue, strict=True)]
    grants = [grant for own in by_ue for grant in own]
    slots = tuple(tuple(g for g in grants if g.slot == slot) for slot in range(ofdm.slots_per_frame))
    return rules.check(Plan(experiment, ofdm, ues[-1].antennas.stop, tuple(ues), slots, signals))


class _Problems:
    """Gathers the errors of independent checks, and raises them as one."""

    def __enter__(self) -> Self:
        self._messages: list[str] = []
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None and self._messages:
            raise InputError("\n".join(dict.fromkeys(self._messages)))

    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._messages.append(str(error))


def _grants(ue: UePlan, pilots: Pilots, signals: Sequence[Sequence[Signal]]) -> list[Grant]:
    experiment, symbols = ue.experiment, ue.experiment.symbols_of(ue.index)
    layouts: dict[tuple[tuple[Hop, ...], bytes], Layout] = {}
    grants = []
    for slot in carrier.slots_with_room(experiment, ue.ofdm, symbols):
        reserved = reserved_cells(ue, signals[slot])
        if hops := clear_of_blocks(ue, hops_before_sounding(ue, slot, signals[slot]), slot, reserved):
            key = hops, reserved.tobytes()
            if key not in layouts:
                layouts[key] = build_layout(ue, hops, reserved)
            layout = layouts[key]
            grants.append(Grant(ue, slot, layout, pilots.dmrs(slot, hops), pilots.ptrs(slot, hops, layout)))
    if not grants and not ue.srs:
        key_name = (
            "tdd.pattern" if experiment.tdd else "ssb.indices" if experiment.ssb else f"{ue.name}.symbols"
        )
        raise InputError(
            f"{key_name}: no slot is left for symbols {symbols[0]} to {symbols[-1]} of {ue.name}.\n"
            f"Give the {experiment.link} a whole slot in which no SS block meets the DMRS, "
            "and no SRS or CSI-RS starts early."
        )
    return grants
