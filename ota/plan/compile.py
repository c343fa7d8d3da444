"""From an experiment to the plan of its frame."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from ota.arrays import Complex
from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.plan import carrier
from ota.plan.frame import Plan, without_channel
from ota.plan.grant import Grant, Layout, Signal, UePlan
from ota.plan.grid.layout import build_layout
from ota.plan.grid.pilots import Pilots
from ota.plan.grid.ss_collisions import clear_of_blocks, reserved_cells
from ota.plan.resolve.allocation import Hop, check_prbs, check_symbols
from ota.plan.resolve.ports import resolve_ports
from ota.plan.resolve.precoding import resolve_precoding
from ota.plan.rules import check as rules
from ota.plan.ue import assign_antennas, resolve_ue


def compile_plan(experiment: Experiment) -> Plan:
    """Check an experiment and return what each slot of its frame carries."""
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

    shared: dict[Hashable, Complex] = {}
    grants = [grant for ue in ues for grant in _grants(ue, Pilots(ue, shared), signals)]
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
        if hops := clear_of_blocks(ue, slot, reserved):
            key = hops, reserved.tobytes()
            if key not in layouts:
                layouts[key] = build_layout(ue, hops, reserved)
            layout = layouts[key]
            grants.append(Grant(ue, slot, layout, pilots.dmrs(slot, hops), pilots.ptrs(slot, hops, layout)))
    if not grants:
        key_name = "tdd.pattern" if experiment.tdd else "ssb.indices"
        raise InputError(
            f"{key_name}: no slot is left for symbols {symbols[0]} to {symbols[-1]} of {ue.name}.\n"
            f"Give the {experiment.link} a whole slot in which no SS block meets the DMRS."
        )
    return grants
