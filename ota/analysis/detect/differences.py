"""Where an experiment differs from the grant that was found."""

from typing import Any

from ota.analysis.detect.describe import MODULATIONS, are_slots_numbered, spread_choices
from ota.analysis.detect.search import FoundGrant
from ota.analysis.detect.settings import Settings, toml_value
from ota.nr.dmrs import power_db
from ota.plan.frame import Plan
from ota.plan.grant import UePlan

_POWER_TOLERANCE_DB = 0.5
_POSITION_KEYS = ("ue.0.mapping", "dmrs.type_a_position", "dmrs.additional_position", "dmrs.symbols")


def differences(plan: Plan, grant: FoundGrant, found: Settings) -> list[str]:
    """Return a sentence for each setting of the first UE that the samples contradict."""
    ue, carrier, burst = plan.ues[0], plan.experiment.carrier, grant.burst
    sentences = []

    def say(key: str, own: Any, seen: Any) -> None:
        sentences.append(f"{key} is {own}, and the samples show {seen}.")

    for key, own in _resolved(ue, grant).items():
        if key in found and found[key].source == "found" and found[key].value != own:
            say(key, toml_value(own), toml_value(found[key].value))
    if carrier.scs_khz != burst.grid.ofdm.scs_khz:
        return sentences
    centre = grant.centres[0][0]
    if centre.frequency_hz != carrier.frequency_hz and centre.is_compensated and carrier.phase_compensation:
        say(
            "carrier.frequency_hz",
            f"{carrier.frequency_hz:.0f}",
            f"symbol phases that fit {centre.frequency_hz:.0f}",
        )
    if (
        centre.is_compensated != carrier.phase_compensation
        and found["carrier.phase_compensation"].source != "found"
    ):
        say(
            "carrier.phase_compensation",
            toml_value(carrier.phase_compensation),
            "phases that fit the opposite, or another carrier.frequency_hz",
        )
    hop = ue.hops[0][0]
    if (
        not ue.transform_precoding
        and not spread_choices(grant)
        and found.get("ue.0.first_prb", found.get("ue.0.prb_set"))
    ):
        first = found["ue.0.first_prb"].value if "ue.0.first_prb" in found else found["ue.0.prb_set"].value[0]
        own, seen = carrier.first_crb - ue.dmrs.reference_crb, burst.outline.prbs[0] - first
        if own != seen and found["carrier.prbs"].value == carrier.prbs:
            say("carrier.first_crb less dmrs.reference_crb", own, seen)
    if list(hop.dmrs_positions) != burst.positions:
        keys = ", ".join(f"{key} = {toml_value(found[key].value)}" for key in _POSITION_KEYS if key in found)
        say("The DMRS", f"on symbols {list(hop.dmrs_positions)}", f"it on {burst.positions} ({keys})")
    seen_db = power_db(grant.ports.cdm_groups_without_data) if grant.power_db is None else grant.power_db
    own_db = power_db(grant.ports.cdm_groups_without_data) if ue.dmrs.power_db is None else ue.dmrs.power_db
    if abs(seen_db - own_db) > _POWER_TOLERANCE_DB:
        say("dmrs.power_db", f"{own_db:g}", f"{seen_db:g}")
    if (choices := spread_choices(grant)) and ue.pusch_identity not in dict(choices):
        say("dmrs.pusch_identity", ue.pusch_identity, f"{choices[0][0]}, or another with the same sequence")
    for (order, _), modulation in zip(ue.schemes, grant.modulations, strict=False):
        if order != modulation.order and (modulation.is_seen or order < modulation.order):
            say(
                "The modulation of ue.0.mcs",
                MODULATIONS[order],
                MODULATIONS[modulation.order] + " or higher" * (not modulation.is_seen),
            )
    if found.get("ue.0.ptrs") and found["ue.0.ptrs"].source == "found" and ue.ptrs:
        say("[ue.ptrs]", "set", "no PTRS")
    elif grant.ptrs and not ue.ptrs:
        say(
            "[ue.ptrs]",
            "absent",
            "PTRS with " + ", ".join(f"{k} = {v}" for k, v in grant.ptrs[0].keys.items()),
        )
    elif grant.ptrs and ue.rnti % grant.ptrs[0].rnti_modulus != grant.ptrs[0].rnti_remainder:
        say(
            "ue.0.rnti",
            ue.rnti,
            f"PTRS for {grant.ptrs[0].rnti_remainder} modulo {grant.ptrs[0].rnti_modulus}",
        )
    numbers = set(burst.grid.slot_numbers[list(burst.outline.slots)].tolist())
    if are_slots_numbered(grant) and (idle := sorted(slot for slot in numbers if not plan.slots[slot])):
        sentences.append(f"tdd.pattern leaves out slots {idle[:10]}, and the samples show the grant in them.")
    return sentences


def _resolved(ue: UePlan, grant: FoundGrant) -> dict[str, Any]:
    """Return the UE's settings, spelt as a found grant's are."""
    carrier, hop, n_scid = ue.experiment.carrier, ue.hops[0][0], ue.ports.n_scid
    is_enhanced = grant.ports.ports[-1] >= len(grant.burst.pattern.codes)
    keys: dict[str, Any] = {
        "link": ue.experiment.link,
        "carrier.scs_khz": carrier.scs_khz,
        "carrier.cyclic_prefix": carrier.cyclic_prefix,
        "ue.0.transform_precoding": ue.transform_precoding,
        "dmrs.type": ue.pattern.name if is_enhanced else ue.pattern.name.removeprefix("e"),
        "dmrs.length": ue.dmrs_length,
        "dmrs.scrambling_ids": [ue.scrambling_ids[n_scid]] * 2,
        "dmrs.n_scid": n_scid,
        "dmrs.low_papr_r16": ue.dmrs.low_papr_r16,
        "dmrs.hopping": ue.dmrs.hopping,
        "dmrs.cdm_groups_without_data": ue.cdm_groups_without_data,
        "ue.0.ports": sorted(ue.ports.ports),
        "ue.0.first_symbol": hop.symbols.start,
        "ue.0.symbols": len(hop.symbols),
        "ue.0.prbs": len(hop.prbs),
    }
    if ue.dmrs.low_papr_r16 and ue.cdm_groups == {1}:
        keys |= {"dmrs.scrambling_ids": [ue.scrambling_ids[1 - n_scid]] * 2, "dmrs.n_scid": 1 - n_scid}
    if carrier.scs_khz == grant.burst.grid.ofdm.scs_khz:
        keys |= {"carrier.phase_compensation": carrier.phase_compensation}
        keys |= {"ue.0.first_prb": hop.prbs[0], "ue.0.prb_set": hop.prbs}
    if ue.ptrs and ue.section.ptrs:
        keys |= {
            "ue.0.ptrs.time_density": ue.ptrs.time_density,
            "ue.0.ptrs.frequency_density": ue.ptrs.frequency_density,
            "ue.0.ptrs.re_offset": ue.section.ptrs.re_offset,
            "ue.0.ptrs.groups": ue.ptrs.groups,
            "ue.0.ptrs.samples_per_group": ue.ptrs.samples_per_group,
        }
    return keys
