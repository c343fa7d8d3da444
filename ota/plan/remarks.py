"""What a user should know of a waveform: its proposed designs, and the keys that do less than they seem."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ota.errors import InputError
from ota.plan.allocation import has_standard_positions
from ota.plan.carrier import link_symbols
from ota.plan.frame import Plan
from ota.plan.setup import UeSetup

_HIGHEST_DECODED_RATE = 0.95


def with_remarks(plan: Plan, setups: Sequence[UeSetup]) -> Plan:
    notes = [*_unused_keys(setups), *(note for setup in setups for note in _notes(plan, setup))]
    designs = [design for setup in setups for design in _designs(plan, setup)]
    return replace(plan, notes=tuple(notes), non_standard=tuple(dict.fromkeys(designs)))


def _designs(plan: Plan, setup: UeSetup) -> Iterator[str]:
    experiment = plan.experiment
    if not has_standard_positions(experiment, setup.index, setup.ports.length):
        positions = [position for hop in setup.hops[0] for position in hop.dmrs_positions]
        key = "positions" if setup.dmrs.symbols is None else "symbols"
        yield f"dmrs.{key}: DMRS on symbols {_listed(positions)}, which the standard's tables do not offer."
    if setup.section.transform_precoding and setup.dmrs.sequence != "standard":
        yield f"dmrs.sequence: the {setup.dmrs.sequence} sequences replace the standard's."
    if experiment.ssb and experiment.ssb.collision == "puncture":
        yield "ssb.collision: DMRS that meets an SS block is punctured, a proposed design."


def _notes(plan: Plan, setup: UeSetup) -> Iterator[str]:
    where, symbols = f"ue.{setup.index}", plan.experiment.symbols_of(setup.index)
    grants = [grant for grants in plan.slots for grant in grants if grant.ue.index == setup.index]
    offered = {
        slot
        for slot, usable in enumerate(link_symbols(plan.experiment, plan.ofdm))
        if symbols[0] in usable and symbols[-1] in usable
    }
    if skipped := sorted(offered - {grant.slot for grant in grants}):
        yield (
            f"{where} is not scheduled in slot {_listed(skipped)} of each frame, "
            "where its DMRS would meet an SS block (TS 38.214 5.1.4)."
        )
    rate = max(c.transport.size / c.transport.coded_bits for grant in grants for c in grant.layout.codewords)
    if rate > _HIGHEST_DECODED_RATE:
        yield (
            f"{where}.mcs: the effective code rate reaches {rate:.2f}, so a first transmission may fail "
            "at any SNR (TS 38.214 5.1.3)."
        )
    if setup.section.pi2bpsk and setup.section.transform_precoding and not setup.is_pi2bpsk:
        yield (
            f"{where}.pi2bpsk has no effect at MCS {setup.ports.mcs[0]}: only indices 0 and 1 of qam64, and "
            "0 to 5 of qam64lowse, are pi/2-BPSK (TS 38.214 6.1.4.1)."
        )
    if setup.dmrs.symbols is not None and setup.dmrs.additional_position is not None:
        yield f"dmrs.additional_position has no effect on {where}, since dmrs.symbols lists the positions."
    if setup.dmrs.positions == "proposed" and has_standard_positions(
        plan.experiment, setup.index, setup.ports.length
    ):
        yield (
            f"dmrs.positions has no effect on {where}: the proposal differs only with "
            "additional_position = 3, or with mapping A and a start after symbol 0."
        )


def _unused_keys(setups: Sequence[UeSetup]) -> Iterator[str]:
    """Name the [dmrs] keys that no UE reads. A key that one UE reads may pass another by."""
    spread = [setup for setup in setups if setup.section.transform_precoding]
    if spread:
        if len(spread) == len(setups) and any(setup.dmrs.reference_crb for setup in spread):
            yield "dmrs.reference_crb has no effect with transform precoding (TS 38.211 6.4.1.1.3)."
        if len(spread) == len(setups) and all(s.dmrs.low_papr_r16 and not s.is_pi2bpsk for s in spread):
            yield "dmrs.low_papr_r16 changes DFT-s-OFDM only with pi/2-BPSK (TS 38.211 6.4.1.1.1.2)."
        return
    if any(setup.dmrs.sequence != "standard" for setup in setups):
        raise InputError(
            "dmrs.sequence: only DFT-s-OFDM takes another sequence.\n"
            "Set transform_precoding = true for a UE, or remove the key."
        )
    if any(setup.dmrs.hopping != "neither" or setup.dmrs.pusch_identity is not None for setup in setups):
        yield "dmrs.hopping and dmrs.pusch_identity have no effect without transform precoding."


def _listed(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers))
