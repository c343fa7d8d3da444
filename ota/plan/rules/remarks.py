"""What a user should know of a waveform: its proposed designs, and the keys that do less than they seem."""

from collections.abc import Iterable, Iterator, Sequence

from ota.errors import InputError
from ota.nr.coding.segmentation import is_self_decodable, segment
from ota.nr.dmrs import power_db
from ota.plan.carrier import slots_with_room
from ota.plan.frame import Plan
from ota.plan.grant import Grant, UePlan

_HIGHEST_DECODED_RATE = 0.95
_SAFE_RATE = 0.7
"""Below it, redundancy version 0 decodes at every size."""
_POWER_TOLERANCE_DB = 0.02


def designs(ue: UePlan) -> Iterator[str]:
    if ue.pattern.is_custom:
        ports, groups = len(ue.pattern.codes), ue.pattern.cdm_groups
        yield (
            f"{ue.dmrs_key('custom')}: a design of {ports} port{'s' * (ports > 1)} in {groups} CDM "
            f"group{'s' * (groups > 1)} replaces the standard's DMRS."
        )
    if ue.dmrs.symbols is not None or ue.dmrs.positions != "standard":
        key = ue.dmrs_key("positions" if ue.dmrs.symbols is None else "symbols")
        positions = _listed(position for hop in ue.hops[0] for position in hop.dmrs_positions)
        yield f"{key}: DMRS is put on symbols {positions}, instead of by the standard's tables."
    if (ue.transform_precoding or ue.pattern.is_custom) and ue.dmrs.sequence != "standard":
        yield f"{ue.dmrs_key('sequence')}: the {ue.dmrs.sequence} sequences replace the standard's."
    given_db, standard_db = ue.dmrs.power_db, power_db(ue.cdm_groups_without_data)
    if given_db is not None and abs(given_db - standard_db) > _POWER_TOLERANCE_DB:
        yield f"{ue.dmrs_key('power_db')}: DMRS is {given_db:g} dB over data, not {standard_db:.3g} dB."
    if ue.experiment.ssb and ue.experiment.ssb.collision == "puncture":
        yield "ssb.collision: DMRS that meets an SS block is punctured, a proposed design."


def notes(plan: Plan, ue: UePlan) -> Iterator[str]:
    where, section = ue.name, ue.section
    grants = plan.grants_of(ue.index)
    offered = slots_with_room(plan.experiment, plan.ofdm, plan.experiment.symbols_of(ue.index))
    if skipped := sorted(set(offered) - {grant.slot for grant in grants}):
        yield (
            f"{where} is not scheduled in slot {_listed(skipped)} of each frame, where "
            + (
                "SRS leaves it too few symbols."
                if ue.uplink
                else "its DMRS would meet an SS block (TS 38.214 5.1.4)."
            )
        )
    yield from _decoding_notes(plan, ue, grants)
    if section.pi2bpsk and section.transform_precoding and not ue.is_pi2bpsk:
        yield (
            f"{where}.pi2bpsk has no effect at MCS {ue.ports.mcs[0]}: only indices 0 and 1 of qam64, and "
            "0 to 5 of qam64lowse, are pi/2-BPSK (TS 38.214 6.1.4.1)."
        )
    yield from _position_notes(ue)


def _decoding_notes(plan: Plan, ue: UePlan, grants: Sequence[Grant]) -> Iterator[str]:
    sent = {(codeword.transport, codeword.rv) for grant in grants for codeword in grant.layout.codewords}
    rates = {each: segment(each).blocks * segment(each).block_size / each.coded_bits for each, _ in sent}
    rate = max(rates.values())
    # A short block loses so many bits to puncturing that it can fail below the standard's limit.
    stuck = any(rates[each] > _SAFE_RATE and not is_self_decodable(each, 0) for each, _ in sent)
    if rate > _HIGHEST_DECODED_RATE or stuck:
        yield (
            f"{ue.name}.mcs: the effective code rate reaches {rate:.2f} with the CRCs, so a first "
            "transmission may fail at any SNR (TS 38.214 5.1.3)."
        )
    if plan.experiment.receiver.harq_transmissions == 1:
        if {1, 2} & set(ue.ports.rv):
            yield f"{ue.name}.rv: versions 1 and 2 are mostly parity, and decode alone only at a low rate."
        elif any(rv and not is_self_decodable(each, rv) for each, rv in sent):
            yield f"{ue.name}.rv: version 3 does not decode alone at a code rate of {rate:.2f}."


def _position_notes(ue: UePlan) -> Iterator[str]:
    name, hops = ue.dmrs.positions, len(ue.hops[0]) == 2
    late, three = ue.section.mapping == "A" and ue.section.first_symbol > 0, ue.dmrs.additional_position == 3
    needs = {
        "wide": "with additional_position = 3",
        "late-start": "with mapping A and a start after symbol 0",
    }
    differs = {"standard": True, "wide": three or hops, "late-start": late, "proposed": three or hops or late}
    if not differs[name]:
        need = needs.get(name, ", or ".join(needs.values()))
        yield f"{ue.name}: the {name} DMRS positions differ from the standard's only {need}."
    if name == "proposed" and late and three:
        yield f'{ue.dmrs_key("positions")}: "proposed" mixes two proposals here: "wide" and "late-start".'


def unread_keys(ues: Sequence[UePlan]) -> Iterator[str]:
    """Name the DMRS keys that are set and that no UE reads. A key that one UE reads may pass another by."""
    given: dict[str, str] = {}
    read = set()
    for ue in ues:
        for name, (is_read, needs) in _conditional_keys(ue).items():
            key = ue.dmrs_key(name)
            if getattr(ue.dmrs, name) != type(ue.dmrs).model_fields[name].default:
                given[key] = needs
            if is_read:
                read.add(key)
    for key, needs in given.items():
        if key not in read and key.endswith(".sequence"):
            raise InputError(
                f"{key}: only DFT-s-OFDM takes another sequence, or with a set [dmrs.custom].\n"
                "Use one of them, or remove the key."
            )
        if key not in read:
            yield f"{key} has no effect here: it needs {needs}."


def _conditional_keys(ue: UePlan) -> dict[str, tuple[bool, str]]:
    """Return, for each DMRS key that only some waveforms read, whether this UE's does and what it takes."""
    dmrs, spread = ue.dmrs, ue.transform_precoding
    prbs, rel16 = len(ue.experiment.prbs_of(ue.index)), dmrs.low_papr_r16 and ue.is_pi2bpsk
    gold = dmrs.sequence == "gold-pi2bpsk" or (dmrs.sequence == "standard" and rel16 and prbs >= 5)
    own_set = ue.pattern.is_custom and dmrs.sequence not in ("standard", "gold-pi2bpsk")
    grouped = (spread and not gold) or own_set
    hops = grouped and (dmrs.hopping != "sequence" or (prbs >= 12 and not rel16))
    scrambled = (
        not (spread or own_set) or gold or rel16,
        "the standard's CP-OFDM sequence, or pi/2-BPSK with low_papr_r16",
    )
    return {
        "type": (not ue.pattern.is_custom, "no [dmrs.custom]"),
        "additional_position": (
            dmrs.symbols is None and not (ue.dmrs_length == len(ue.hops[0]) == 2),
            "no list of symbols, and with a hop single-symbol DMRS",
        ),
        "type_a_position": (
            dmrs.symbols is None and ue.section.mapping == "A",
            "mapping A and no list of symbols",
        ),
        "scrambling_ids": scrambled,
        "n_scid": scrambled,
        "low_papr_r16": (not spread or ue.is_pi2bpsk, "CP-OFDM or pi/2-BPSK"),
        "reference_crb": (not spread, "CP-OFDM"),
        "pusch_identity": (
            (grouped and not rel16) or (spread and ue.ptrs is not None),
            "transform precoding, with PTRS or a sequence that scrambling_ids does not choose",
        ),
        "hopping": (hops, "transform precoding and no Gold sequence, and 12 PRBs for sequence hopping"),
        "sequence": (spread or own_set, "transform precoding"),
    }


def _listed(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))
