"""A found grant as an experiment's keys. A key counts as found only if no other value fits the samples."""

from collections.abc import Iterable, Mapping
from typing import Any

from ota.analysis.detect.centre import MAX_CFO_HZ, Tuned, period_hz
from ota.analysis.detect.low_papr import LowPaprDmrs
from ota.analysis.detect.ptrs import can_show_ptrs
from ota.analysis.detect.search import FoundGrant
from ota.analysis.detect.settings import Setting, Settings
from ota.analysis.detect.timetable import slot_pattern, table_rows
from ota.errors import InputError
from ota.experiment.carrier import MAX_PRBS
from ota.experiment.schema import FIRST_RNTI
from ota.nr.coding.mcs import mcs_entry
from ota.nr.dmrs import power_db

MODULATIONS = {1: "pi/2-BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}
MCS_TABLES = ("qam64", "qam256", "qam64lowse")
MAX_CELL_ID, MAX_FIRST_CRB, MAX_LAYERS = 1007, 2199, 8
_BOOSTED = 1.2
"""An amplitude between PTRS at the data's power and 3 dB over it."""


def _known(value: Any, is_found: bool, doubt: str, note: str = "") -> Setting:
    return Setting(value, "found", note) if is_found else Setting(value, "assumed", doubt)


def _chosen(values: Iterable[Any]) -> Setting:
    """Return the first of the values that fit."""
    first, *others = dict.fromkeys(values)
    listed = ", ".join(map(str, others[:4])) + f" and {len(others) - 4} more" * (len(others) > 4)
    return _known(first, not others, f"{listed} would fit equally")


def mcs_indices(table: str, order: int, is_spread: bool) -> list[int]:
    indices = []
    for index in range(32):
        try:
            indices += [index] * (mcs_entry(table, index, is_spread, order == 1)[0] == order)
        except InputError:
            break
    return indices


def spread_choices(grant: FoundGrant) -> list[tuple[int, int]]:
    """Return the identities of DFT-s-OFDM that fit, each with the symbols to add to the grid's numbers."""
    dmrs = grant.sighting.dmrs
    return dmrs.choices if isinstance(dmrs, LowPaprDmrs) else []


def are_slots_numbered(grant: FoundGrant) -> bool:
    return not any(shift for _, shift in spread_choices(grant))


def describe(grant: FoundGrant, tuned: Tuned, given: Mapping[str, Any]) -> Settings:
    """`given` only chooses among what fits equally."""
    outline = grant.burst.outline
    rows = table_rows(outline.dmrs_symbols, outline.symbols)
    is_boosted = bool(grant.ptrs) and grant.ptrs[0].amplitude > _BOOSTED
    links = [grant.link] if grant.link else [row.link for row in rows] or ["uplink", "downlink"]
    links.sort(key=lambda link: (link != given.get("link"), is_boosted and link == "uplink"))
    settings = {"link": _chosen(links)}
    carrier, first_prb = _carrier(grant, tuned, given)
    settings |= carrier | _tdd(grant, links[0]) | _dmrs(grant)
    rows = [row for row in rows if row.link == links[0]]
    if rows:
        rows.sort(key=lambda row: row.mapping != given.get("ue.0.mapping", "A"))
        alike = [row for row in rows if row.mapping == rows[0].mapping]
        if rows[0].mapping == "A":
            settings["dmrs.type_a_position"] = _chosen(row.type_a_position for row in alike)
        settings["dmrs.additional_position"] = _chosen(row.additional_position for row in alike)
    else:
        settings["dmrs.symbols"] = Setting(
            grant.burst.positions, "found", "no table of the standard has these"
        )
    settings |= _allocation(grant, first_prb)
    settings["ue.0.mapping"] = _chosen(row.mapping for row in rows) if rows else Setting("B", "assumed")
    if settings["ue.0.first_symbol"].source == "assumed":
        for key in settings.keys() & {"ue.0.mapping", "dmrs.type_a_position", "dmrs.additional_position"}:
            settings[key] = Setting(settings[key].value, "assumed", "it follows from first_symbol")
    return settings | _data(grant) | _ptrs(grant, links[0]) | _receiver(grant, tuned)


def _carrier(grant: FoundGrant, tuned: Tuned, given: Mapping[str, Any]) -> tuple[Settings, int]:
    """Return the keys, and where the carrier begins among the outline's PRBs."""
    burst, ofdm, is_spread = grant.burst, grant.burst.grid.ofdm, bool(spread_choices(grant))
    (centre, *alike), *later = grant.centres
    middle = centre.offset + ofdm.fft_size // 2 - burst.outline.origin
    prbs = int(max(middle - burst.k[0], burst.k[-1] + 1 - middle)) // 6
    why = "the narrowest carrier round this centre that holds the grant"
    if tuned.prbs and tuned.prbs >= prbs and (tuned.prbs - prbs) % 2 == 0:
        prbs = tuned.prbs
    elif not is_spread and prbs <= middle // 6 <= min(MAX_PRBS, ofdm.fft_size // 12):
        prbs, why = middle // 6, "a carrier that begins where the DMRS sequence does"
    start = (middle - 6 * prbs) // 12
    first_crb = max(given.get("carrier.first_crb", 0), start + given.get("dmrs.reference_crb", 0))

    if centre.is_stated:
        scs_hz = ofdm.scs_hz
        shifts = [
            other.frequency_hz - centre.frequency_hz - (other.offset - centre.offset) * scs_hz
            for other in alike
        ]
        listed = ", ".join(f"{hertz / 1e3:+g}" for hertz in shifts[:3])
        doubt = f"the grant could also lie {listed} kHz from where this puts it"
        frequency = _known(centre.frequency_hz, not alike, doubt, "as stated, and the symbols' phases agree")
    elif tuned.recording_hz or tuned.carrier_hz:
        frequency = Setting(
            centre.frequency_hz,
            "assumed",
            "the nearest that fits the symbols' phases; the stated one does not",
        )
    else:
        known = (
            f"the phases tell it modulo {period_hz(burst) / 1e6:g} MHz at best"
            if centre.is_compensated
            else "nothing tells it"
        )
        frequency = Setting(
            centre.frequency_hz, "assumed", f"a stand-in: {known}; give the recording's with --center"
        )
    rivals = [
        other for others in later[:1] for other in others if other.is_compensated != centre.is_compensated
    ]
    is_clear = not any(other.is_stated for other in rivals) and (
        centre.is_stated or (centre.is_compensated and not (tuned.recording_hz or tuned.carrier_hz))
    )
    settings = {
        "carrier.scs_khz": Setting(ofdm.scs_khz, "found"),
        "carrier.cyclic_prefix": Setting("extended" if ofdm.extended_cp else "normal", "found"),
        "carrier.prbs": Setting(prbs, "assumed", why),
        "carrier.frequency_hz": frequency,
        "carrier.phase_compensation": _known(
            centre.is_compensated, is_clear, "the opposite may fit too: at some frequencies both are alike"
        ),
    }
    if 12 * prbs <= ofdm.fft_size:
        settings["carrier.sample_rate_hz"] = Setting(
            ofdm.sample_rate_hz, "assumed", "any that holds the carrier serves"
        )
    if not is_spread:
        lowest = f"what was found is the grant's first PRB, {burst.outline.prbs[0]} from r(0)"
        settings["carrier.first_crb"] = Setting(min(first_crb, MAX_FIRST_CRB), "assumed", lowest)
        if first_crb > start:
            settings["dmrs.reference_crb"] = Setting(first_crb - start, "assumed", lowest)
    return settings, start


def _tdd(grant: FoundGrant, link: str) -> Settings:
    pattern = slot_pattern(grant.burst.grid, grant.burst.outline)
    exceptions = f"the grant is missing from {pattern.exceptions} of the recorded slots that this schedules"
    doubt = exceptions if pattern.exceptions else "the recording is too short to show it twice"
    if all(pattern.used):
        return {"tdd": _known(None, pattern.is_repeated, doubt, "the grant is in every slot")}
    own, other = "UD" if link == "uplink" else "DU"
    letters = "".join(own if is_used else other for is_used in pattern.used)
    if not are_slots_numbered(grant):
        return {
            "tdd.pattern": Setting(
                letters, "assumed", "any rotation fits, as this DMRS does not number the slots"
            )
        }
    return {
        "tdd.pattern": _known(
            letters, pattern.is_repeated, doubt, f"{other} marks any slot without this grant"
        )
    }


def _dmrs(grant: FoundGrant) -> Settings:
    burst, ports, dmrs = grant.burst, grant.ports, grant.sighting.dmrs
    is_enhanced = ports.ports[-1] >= len(burst.pattern.codes)
    standard_db = power_db(ports.cdm_groups_without_data)
    settings = {
        "dmrs.type": Setting(
            "e" * is_enhanced + burst.dmrs_type,
            "found",
            f"e{burst.dmrs_type} is the same on these ports" * (not is_enhanced),
        ),
        "dmrs.length": Setting(burst.length, "found"),
        "dmrs.cdm_groups_without_data": _known(
            ports.cdm_groups_without_data, burst.outline.is_group_certain, "as the ports are"
        ),
        "dmrs.power_db": _known(
            grant.power_db,
            bool(burst.data_symbols) and not grant.is_paired,
            "the grant's data cannot be measured alone",
            f"the standard's {standard_db:g} dB" * (grant.power_db is None),
        ),
    }
    if isinstance(dmrs, LowPaprDmrs):
        identity = _chosen(identity for identity, _ in dmrs.choices)
        is_seen = dmrs.hopping != "neither" or (
            len(burst.outline.prbs) >= 12 and burst.t.shape[0] * len(burst.positions) >= 8
        )
        hopping = _known(dmrs.hopping, is_seen, "under 12 PRBs or over few symbols, hopping may not show")
        settings |= {"dmrs.pusch_identity": identity, "dmrs.hopping": hopping}
        cell_id = identity.value
    else:
        cell_id, n_scid = divmod(dmrs.low, 2)
        n_scid ^= grant.is_rel16 and burst.outline.cdm_group % 2
        settings["dmrs.scrambling_ids"] = Setting(
            [cell_id, cell_id], "found", "only that of n_scid is sent" * (not grant.is_rel16)
        )
        groups = burst.pattern.groups_of(port % len(burst.pattern.codes) for port in ports.ports)
        settings["dmrs.n_scid"] = Setting(
            n_scid, "found", "or the other, with low_papr_r16" * (groups == {1})
        )
        if grant.is_rel16:
            settings["dmrs.low_papr_r16"] = Setting(True, "found")
    if cell_id <= MAX_CELL_ID:
        settings["carrier.cell_id"] = Setting(cell_id, "assumed", "the DMRS's identity, as it is by default")
    return settings


def _allocation(grant: FoundGrant, first_prb: int) -> Settings:
    outline, ports = grant.burst.outline, grant.ports.ports
    prbs, is_sharp = [prb - first_prb for prb in outline.prbs], not outline.has_faded_edge
    faded = "an edge of the grant is near the noise, so it may be wider"
    settings = {"ue.0.prb_set": _known(prbs, is_sharp, faded)}
    if prbs[-1] - prbs[0] < len(prbs):
        settings = {
            "ue.0.first_prb": _known(prbs[0], is_sharp, faded),
            "ue.0.prbs": _known(len(prbs), is_sharp, faded),
        }
    doubt = ""
    if len(ports) > MAX_LAYERS:
        doubt = f"the first {MAX_LAYERS} of {list(ports)}, which must be several UEs'"
    elif not outline.is_group_certain:
        doubt = "the grant's edges do not show, so another CDM group would fit equally"
    elif not grant.is_time_code_certain:
        doubt = "with another frequency or phase compensation, the other time code would fit equally"
    order = "in any order, and perhaps of several UEs" * (len(ports) > 1)
    return settings | {
        "ue.0.first_symbol": _chosen(
            (outline.symbols.start + shift) % grant.burst.t.shape[1]
            for _, shift in spread_choices(grant) or [(0, 0)]
        ),
        "ue.0.symbols": Setting(len(outline.symbols), "found"),
        "ue.0.ports": _known(list(ports[:MAX_LAYERS]), not doubt, doubt, order),
    }


def _data(grant: FoundGrant) -> Settings:
    is_spread, orders = bool(spread_choices(grant)), [modulation.order for modulation in grant.modulations]
    table = "qam256" if 8 in orders else "qam64"
    names = " and ".join(MODULATIONS[order] for order in orders)
    if not orders:
        note = "the modulation cannot be seen, for lack of data or of an antenna for each layer"
    elif all(modulation.is_seen for modulation in grant.modulations):
        note = f"{names} was found, and any MCS with it fits"
    else:
        note = f"the noise hides the constellation; {names} is the lowest that it does not rule out"
    indices = [mcs_indices(table, order, is_spread) for order in orders or [2]]
    mcs = [options[len(options) // 2] for options in indices]
    settings = {
        "ue.0.transform_precoding": Setting(is_spread, "found"),
        "ue.0.mcs_table": _known(
            table,
            8 in orders and all(each.is_seen for each in grant.modulations),
            "any with this modulation fits",
        ),
        "ue.0.mcs": Setting(mcs if len(mcs) > 1 else mcs[0], "assumed", note),
        "ue.0.rnti": Setting(None, "assumed", "give it, to find the MCS and to decode"),
    }
    return settings | ({"ue.0.pi2bpsk": Setting(True, "found")} if orders == [1] else {})


def _ptrs(grant: FoundGrant, link: str) -> Settings:
    if not grant.ptrs:
        is_sure = bool(grant.modulations) and can_show_ptrs(grant.burst)
        return {
            "ue.0.ptrs": _known(None, is_sure, "too little was recorded, or too few antennas, to rule it out")
        }
    first, rank = grant.ptrs[0], len(grant.ports.ports)
    settings = {f"ue.0.ptrs.{key}": Setting(value, "found") for key, value in first.keys.items()}
    if first.rnti_modulus > 1:
        rnti = FIRST_RNTI + (first.rnti_remainder - FIRST_RNTI) % first.rnti_modulus
        note = f"PTRS shows it to be {first.rnti_remainder} modulo {first.rnti_modulus}; give it, to decode"
        settings["ue.0.rnti"] = Setting(rnti, "assumed", note)
    if (rank > 1 and link == "downlink") or (first.choices and grant.modulations[0].order > 2):
        settings["ue.0.ptrs.boost"] = Setting(
            first.amplitude > (1.15 if first.choices else _BOOSTED), "found"
        )
    if link == "uplink" and rank == len(grant.ptrs) == 2:
        settings["ue.0.ptrs.max_ports"] = Setting(2, "found")
        settings["ue.0.ptrs.layer_ports"] = Setting([0, 1], "assumed", "[1, 0] would fit equally")
    elif link == "uplink" and 1 < rank <= 4:
        settings["ue.0.ptrs.association"] = _known(
            first.layer, len(grant.ptrs) == 1, "a second PTRS port was seen, and is left out"
        )
    return settings


def _receiver(grant: FoundGrant, tuned: Tuned) -> Settings:
    settings = {
        "receiver.decode": Setting(False, "assumed", "no CRC has passed"),
        "receiver.evm_reference": Setting("nearest", "assumed", "the payload is not known"),
    }
    if grant.ptrs and getattr(grant.sighting.dmrs, "hopping", "") == "neither":
        why = "PTRS depends on the slot's number, which the receiver cannot tell from this DMRS"
        settings["receiver.use_ptrs"] = Setting(False, "assumed", why)
    if abs(cfo_hz := carrier_cfo_hz(grant, tuned)) > 0.9 * MAX_CFO_HZ:
        settings["receiver.max_cfo_hz"] = Setting(
            min(round(1.2 * abs(cfo_hz), -4), 10e6), "found", "enough for the CFO"
        )
    return settings


def carrier_offset_hz(grant: FoundGrant) -> float:
    """Return where the carrier's centre was seen, from the recording's."""
    grid = grant.burst.grid
    return grant.centres[0][0].offset * grid.ofdm.scs_hz + grid.prefixes.cfo_hz


def carrier_cfo_hz(grant: FoundGrant, tuned: Tuned) -> float:
    stated_hz = grant.centres[0][0].frequency_hz - tuned.recording_hz if tuned.recording_hz else 0
    return carrier_offset_hz(grant) - stated_hz
