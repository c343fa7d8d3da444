"""From an experiment to the plan of its frame."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.nr import dmrs
from ota.plan import carrier
from ota.plan.frame import Plan, SsBlock
from ota.plan.grant import Grant, Layer, Layout, UePlan
from ota.plan.grid.layout import build_layout
from ota.plan.grid.pilots import Pilots
from ota.plan.grid.ss_collisions import clear_of_blocks
from ota.plan.resolve.allocation import Hop, check_prbs, check_symbols
from ota.plan.resolve.ue import UeSetup, resolve_ue
from ota.plan.rules import check as rules
from ota.plan.rules.remarks import with_remarks

MAX_TOTAL_ANTENNAS = 256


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
    with _Problems() as problems:
        setups = []
        for ue in indices:
            with problems.noted():
                setups.append(resolve_ue(experiment, ue, ofdm))
        with problems.noted():
            blocks = carrier.ss_blocks(experiment, ofdm)

    shared: dict[Hashable, Complex] = {}
    ues, grants = [], []
    for setup, antennas in zip(setups, _antennas(setups), strict=True):
        pilots = Pilots(setup, shared)
        ues.append(_ue_plan(setup, antennas, pilots))
        grants += _grants(setup, ues[-1], pilots, blocks)
    slots = tuple(tuple(g for g in grants if g.slot == slot) for slot in range(ofdm.slots_per_frame))
    plan = Plan(experiment, ofdm, ues[-1].antennas.stop, tuple(ues), slots, ss_blocks=blocks)
    return rules.check(with_remarks(plan, setups))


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


def _antennas(setups: list[UeSetup]) -> list[range]:
    counts = [setup.precoding.matrix.shape[1] * len(setup.hops[0][0].shares) for setup in setups]
    if setups[0].experiment.link == "downlink":
        return [range(max(counts))] * len(setups)
    if sum(counts) > MAX_TOTAL_ANTENNAS:
        raise InputError(
            f"ue: the UEs have {sum(counts)} antennas in all, and the limit is {MAX_TOTAL_ANTENNAS}.\n"
            "Use fewer UEs, or a lower precoding.antenna_ports."
        )
    return [range(sum(counts[:ue]), sum(counts[: ue + 1])) for ue in range(len(setups))]


def _ue_plan(setup: UeSetup, antennas: range, pilots: Pilots) -> UePlan:
    ports = setup.ports
    ptrs_ports = setup.ptrs.layer_ports if setup.ptrs else (None,) * len(ports.ports)
    layers = tuple(
        Layer(setup.index, layer, port, dmrs.cdm_group(setup.dmrs.type, port), codeword, ptrs_port)
        for layer, (port, codeword, ptrs_port) in enumerate(
            zip(ports.ports, ports.layer_codewords, ptrs_ports, strict=True)
        )
    )
    precoder, oscillators = _precoder(setup, len(antennas))
    return UePlan(
        index=setup.index,
        layers=layers,
        antennas=antennas,
        precoder=precoder,
        antenna_oscillators=oscillators,
        port_patterns=pilots.port_patterns(),
        dmrs_length=ports.length,
        dmrs_amplitude=dmrs.amplitude(ports.cdm_groups_without_data),
        cdm_groups_without_data=ports.cdm_groups_without_data,
        shared_cdm_groups=ports.shared_cdm_groups,
        transform_precoding=setup.section.transform_precoding,
        shaping=setup.shaping,
    )


def _precoder(setup: UeSetup, antennas: int) -> tuple[Complex, tuple[int, ...]]:
    """Return the precoder and oscillators. Under an FDM scheme a second TRP's antennas follow."""
    matrix, own = setup.precoding.matrix, tuple(setup.precoding.oscillators)
    prbs, count, layers = matrix.shape
    precoder = np.zeros((prbs, antennas, layers), np.complex64)
    precoder[:, :count] = matrix
    shares = setup.hops[0][0].shares
    if len(shares) == 2:
        second = list(shares[1])
        precoder[second] = np.roll(precoder[second], count, axis=1)
    second_oscillators = tuple(oscillator + max(own) + 1 for oscillator in own)
    return precoder, own if antennas == count else own + second_oscillators


def _grants(setup: UeSetup, ue: UePlan, pilots: Pilots, blocks: tuple[SsBlock, ...]) -> list[Grant]:
    experiment, symbols = setup.experiment, setup.experiment.symbols_of(setup.index)
    layouts: dict[tuple[tuple[Hop, ...], tuple[range, ...]], Layout] = {}
    grants = []
    for slot in carrier.slots_with_room(experiment, setup.ofdm, setup.index):
        hops = setup.hops[slot % 2]
        met = [block for block in blocks if block.slot == slot and _meets(block, hops[0])]
        hops = clear_of_blocks(
            experiment, setup.index, hops, setup.ports.length, setup.precoding.prg_size, met
        )
        if not hops:
            continue
        key = hops, tuple(block.symbols for block in met)
        if key not in layouts:
            layouts[key] = build_layout(setup, hops, met)
        layout = layouts[key]
        grants.append(Grant(ue, slot, layout, pilots.dmrs(slot, hops), pilots.ptrs(slot, hops, layout)))
    if not grants:
        key_name = "tdd.pattern" if experiment.tdd else "ssb.indices"
        raise InputError(
            f"{key_name}: no slot is left for symbols {symbols[0]} to {symbols[-1]} of ue.{setup.index}.\n"
            f"Give the {experiment.link} a whole slot in which no SS block meets the DMRS."
        )
    return grants


def _meets(block: SsBlock, hop: Hop) -> bool:
    return bool(set(block.symbols) & set(hop.symbols) and set(block.prbs) & set(hop.prbs))
