"""Where each layer of an experiment goes, from its codeword to the radio's channels."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from enum import IntEnum
from math import log10
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Complex
from ota.experiment.dmrs import MAX_PORTS
from ota.nr.codebooks import COHERENCE_NAMES
from ota.nr.port_tables import format_ports
from ota.nr.srs import SrsResource
from ota.plan.dci import dci_fields
from ota.plan.frame import Plan
from ota.plan.grant import Grant, UePlan
from ota.radio.profile import Profile, load_profile
from ota.results.folder import PROFILE
from ota.results.run import Run

Mapping = dict[str, Any]
MODULATIONS = {1: "pi/2-BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}
FIRST_PORT = 1000
"""Of PUSCH and SRS ports. DMRS ports count from 0."""


class Use(IntEnum):
    """What a resource element carries. Where UEs differ, the highest is shown."""

    NOTHING = 0
    NO_DATA = 1
    DATA = 2
    DMRS_0 = 3
    """CDM group g is DMRS_0 + g."""
    PTRS_0 = DMRS_0 + MAX_PORTS
    PTRS_1 = PTRS_0 + 1
    SS_BLOCK = PTRS_1 + 1
    SRS = SS_BLOCK + 1
    CSI_RS = SRS + 1


_SIGNAL_USES = {"ssb": Use.SS_BLOCK, "srs": Use.SRS, "csi-rs": Use.CSI_RS}


def describe(plan: Plan, profile: Profile | None = None) -> Mapping:
    """Return the mapping as plain values, as `ota show --json` prints it."""
    experiment, ues = plan.experiment, plan.ues
    return {
        "format_version": 1,
        "name": experiment.name,
        "link": experiment.link,
        "radio": profile.name if profile else None,
        "carrier": {
            "scs_khz": experiment.carrier.scs_khz,
            "prbs": plan.ofdm.prbs,
            "fft_size": plan.ofdm.fft_size,
            "sample_rate_hz": plan.ofdm.sample_rate_hz,
            "frequency_hz": experiment.carrier.frequency_hz,
        },
        "ports": [port for ue in ues for port in _ports(plan, ue)],
        "antennas": _antennas(plan, ues, profile),
        "ues": [_ue(plan, ue) for ue in ues if ue.layers],
        "srs": [_srs(plan, ue, ue.srs) for ue in ues if ue.srs],
        "notes": list(plan.notes),
        "non_standard": list(plan.non_standard),
    }


def profile_of(run: Run) -> Profile | None:
    """Return the radio profile of a run; the analysis of a recording has none."""
    return load_profile(run.path / PROFILE) if (run.path / PROFILE).is_file() else None


def first_grant(plan: Plan, ue: int) -> Grant:
    """Return the first of a UE's longest grants: one that SRS has not shortened, if there is any."""
    return max(plan.grants_of(ue), key=lambda grant: grant.layout.parts[-1].symbols.stop)


def shown_grid(plan: Plan) -> tuple[int, range, NDArray[np.int8]]:
    """Return a slot and two PRBs that show the patterns, and the `Use` of their elements.

    The slot is the first that is sounded, or else the first UE's first. The PRBs are where its PTRS begins.
    """
    busy = [slot for slot, grants in enumerate(plan.slots) if grants]
    sounded = [slot for slot in plan.sounded_slots if slot in busy or not busy]
    slot = min(sounded or [grant.slot for grant in plan.grants_of(plan.layers[0].ue)])
    uses = resource_uses(plan, slot, plan.slots[slot])
    if plan.slots[slot]:
        prbs = plan.experiment.prbs_of(plan.slots[slot][0].ue.index)
    else:
        prbs = tuple(np.unique(np.nonzero(uses)[1] // 12).tolist())
    with_ptrs = np.nonzero(np.isin(uses, (Use.PTRS_0, Use.PTRS_1)))[1] // 12
    first = min(set(prbs).intersection(with_ptrs.tolist()), default=prbs[0])
    first = max(prbs[0], min(first, prbs[-1] - 1))
    stop = min(first + 2, prbs[-1] + 1)
    return slot, range(first, stop), uses[:, 12 * first : 12 * stop]


def resource_uses(plan: Plan, slot: int, grants: Iterable[Grant]) -> NDArray[np.int8]:
    """Return the `Use` of each element in a slot with these grants, [symbol, subcarrier]."""
    shape = plan.ofdm.symbols_per_slot, plan.ofdm.subcarriers
    uses = np.zeros(shape, np.int8)
    for grant in grants:
        own, layout = np.zeros(shape, np.int8), grant.layout
        pilots = np.full(shape[1], Use.NO_DATA.value)
        for group in grant.ue.cdm_groups:
            pilots[grant.ue.combs[group]] = Use.DMRS_0 + group
        for part in layout.parts:
            symbols = [symbol for symbol in layout.dmrs_symbols if symbol in part.symbols]
            own[np.ix_(symbols, part.subcarriers)] = pilots[part.subcarriers]
        for codeword in layout.codewords:
            own.flat[codeword.elements] = Use.DATA
        for ptrs in layout.ptrs:
            own.flat[ptrs.elements] = Use.PTRS_0 + ptrs.port
        uses = np.maximum(uses, own)
    for signal in plan.signals[slot]:
        uses.flat[signal.elements] = _SIGNAL_USES[signal.kind]
    return uses


def shown_precoder(plan: Plan, ue: UePlan) -> Complex:
    """Return [antenna, layer] on the UE's first PRB; under an FDM scheme, on the first PRB of each TRP."""
    weights = ue.precoder[list(plan.experiment.prbs_of(ue.index))]
    first_used = np.argmax(np.abs(weights).sum(axis=2) > 0, axis=0)
    if not plan.experiment.ue[ue.index].multi_trp.startswith("fdm"):
        first_used[:] = 0
    return weights[first_used, np.arange(weights.shape[1])]


def weight_text(weight: complex) -> str:
    """Write a weight as the standard's tables do, or as a size and an angle."""
    if abs(weight) < 1e-4:
        return "0"
    size = "" if abs(abs(weight) - 1) < 1e-4 else f"{abs(weight):.2g}"
    for sign, unit, direction in (("+", "", 1), ("+", "j", 1j), ("-", "", -1), ("-", "j", -1j)):
        if abs(weight / abs(weight) - direction) < 1e-4:
            return sign + (size + unit or "1")
    return f"{size}\N{ANGLE}{np.angle(weight, deg=True):.0f}"


def _ports(plan: Plan, ue: UePlan) -> list[Mapping]:
    weights = shown_precoder(plan, ue)
    carriers = {sent.layer for sent in ue.ptrs.ports} if ue.ptrs else set()
    ports = []
    for layer in ue.layers:
        code = ue.pattern.codes[layer.port]
        ports.append(
            asdict(layer)
            | {
                "frequency_cover": [weight_text(weight) for weight in code.frequency],
                "time_cover": [weight_text(weight) for weight in code.time[: ue.ports.length]],
                "carries_ptrs": layer.layer in carriers,
                "trp": ue.precoding.layer_trps[layer.layer] if ue.precoding.layer_trps else None,
                "antennas": [ue.antennas[row] for row in np.flatnonzero(weights[:, layer.layer])],
            }
        )
    return ports


def _antennas(plan: Plan, ues: Sequence[UePlan], profile: Profile | None) -> list[Mapping]:
    antennas: list[Mapping] = []
    for ue in ues if plan.experiment.link == "uplink" else ues[:1]:
        precoding = ue.precoding
        first_oscillator = 1 + max((antenna["oscillator"] for antenna in antennas), default=-1)
        per_panel = len(ue.antennas) // max(1, len(precoding.entries))
        # A user's matrix or beam lies behind the PUSCH ports, which are then the layers themselves.
        has_ports = ue.uplink and precoding.source in ("", "tpmi", "srs_resources")
        for row, antenna in enumerate(ue.antennas):
            port = (
                FIRST_PORT + row % per_panel
                if has_ports and ue.layers and row < precoding.matrix.shape[1]
                else None
            )
            srs_port, resource = (
                port,
                None if port is None else row // per_panel if precoding.entries else row,
            )
            if ue.srs:
                srs_port, resource = (FIRST_PORT + row, 0) if row < ue.srs.ports else (None, None)
            antennas.append(
                {
                    "antenna": antenna,
                    "ue": ue.index if ue.uplink else None,
                    "pusch_port": port,
                    "srs_port": srs_port,
                    "srs_resource": resource,
                    "oscillator": first_oscillator + ue.antenna_oscillators[row],
                    "radio_channel": _radio_channel(antenna, profile),
                }
            )
    return antennas


def _radio_channel(antenna: int, profile: Profile | None) -> int | None:
    """An antenna has no channel of its own in a virtual array, or beyond the radio's last."""
    if profile is None or not profile.is_hardware:
        return antenna
    return None if profile.virtual or antenna >= len(profile.tx_channels) else profile.tx_channels[antenna]


def _ue(plan: Plan, ue: UePlan) -> Mapping:
    grant = first_grant(plan, ue.index)
    parts = grant.layout.parts
    weights, entries = shown_precoder(plan, grant.ue), ue.precoding.entries
    return {
        "ue": ue.index,
        "rnti": ue.experiment.rnti_of(ue.index),
        "prbs": format_ports(ue.experiment.prbs_of(ue.index)),
        "symbols": format_ports(range(parts[0].symbols.start, parts[-1].symbols.stop)),
        "mapping": ue.section.mapping,
        "multi_trp": ue.section.multi_trp,
        "transform_precoding": ue.section.transform_precoding,
        "dmrs": {
            "type": ue.pattern.name,
            "length": ue.ports.length,
            "symbols": list(grant.layout.dmrs_symbols),
            "cdm_groups_without_data": ue.ports.cdm_groups_without_data,
            "groups_open_to_others": ue.ports.shared_cdm_groups,
            "boost_db": round(20 * log10(grant.ue.dmrs_amplitude), 2),
        },
        "codewords": [
            {
                "codeword": codeword.index,
                "transport_block": ue.ports.blocks[codeword.transport_block] + 1,
                "layers": list(codeword.layers),
                "mcs": ue.ports.mcs[codeword.transport_block],
                "modulation": MODULATIONS[codeword.transport.modulation_order],
                "code_rate": codeword.transport.code_rate,
                "bits": codeword.transport.size,
                "rv": codeword.rv,
            }
            for codeword in grant.layout.codewords
        ],
        "precoder": {
            "description": _precoder_text(ue),
            "codebook": ue.section.precoding.codebook if ue.section.precoding else None,
            "tpmi": [entry.tpmi for entry in entries],
            "prg_size": ue.precoding.prg_size,
            "antennas": list(grant.ue.antennas),
            "real": weights.real.astype(float).round(7).tolist(),
            "imag": weights.imag.astype(float).round(7).tolist(),
        },
        "ptrs": _ptrs(ue),
        "overhead": _overhead(plan, grant),
        "dci": [asdict(field) for field in dci_fields(ue)],
    }


def _srs(plan: Plan, ue: UePlan, srs: SrsResource) -> Mapping:
    slots, symbols = list(plan.srs_of(ue.index)), range(srs.first_symbol, srs.first_symbol + srs.symbols)
    firsts = {srs.first_prb(slot, symbol) for slot in slots for symbol in symbols}
    return {
        "ue": ue.index,
        "slots": slots,
        "comb": srs.comb,
        "c_srs": srs.c_srs,
        "prbs": format_ports(sorted(first + prb for first in firsts for prb in range(srs.prbs))),
        "prbs_per_hop": srs.prbs,
        "sequence_id": srs.sequence_id,
        "hopping": srs.hopping,
        "ports": [
            {
                "port": FIRST_PORT + port,
                "antenna": ue.antennas[port],
                "symbols": list(srs.port_symbols(port)),
                **dict(zip(("cyclic_shift", "comb_offset"), srs.port_code(port), strict=True)),
            }
            for port in range(srs.ports)
        ],
    }


def _precoder_text(ue: UePlan) -> str:
    section, entries, source = ue.section.precoding, ue.precoding.entries, ue.precoding.source
    if entries:
        ports = f"{len(entries[0].matrix)} ports" + " on each panel" * (len(entries) > 1)
        name = entries[0].codebook if len(entries[0].matrix) == 8 else ports
        text = f"{name}, TPMI {' and '.join(str(entry.tpmi) for entry in entries)}"
        text += f", {COHERENCE_NAMES[entries[0].coherence]}" * ue.uplink
    elif source == "beams" and section:
        text = "DFT beams" if section.beams == "dft" else "DFT beams, cycling"
    else:
        text = {"": "a layer on each antenna", "srs_resources": "non-codebook"}.get(source, f"given {source}")
    return text + (f", in groups of {ue.precoding.prg_size} PRBs" if ue.precoding.prg_size else "")


def _ptrs(ue: UePlan) -> Mapping | None:
    ptrs = ue.ptrs
    if ptrs is None:
        return None
    spread = ue.section.transform_precoding
    return {
        "time_density": ptrs.time_density,
        "frequency_density": ptrs.frequency_density or None,
        "groups": ptrs.groups or None,
        "samples_per_group": ptrs.samples_per_group or None,
        "ports": [
            {
                "ptrs_port": sent.port,
                "layer": sent.layer,
                "dmrs_port": ue.ports.ports[sent.layer],
                "subcarrier": None if spread else sent.subcarrier,
                "boost_db": None if spread else round(20 * log10(sent.amplitude), 2),
            }
            for sent in ptrs.ports
        ],
    }


def _overhead(plan: Plan, grant: Grant) -> Mapping:
    """Count the resource elements of the UE's first slot."""
    counts = np.bincount(resource_uses(plan, grant.slot, [grant]).ravel(), minlength=len(Use))
    total = sum(len(part.symbols) * len(part.subcarriers) for part in grant.layout.parts)
    shares = {
        "data": int(counts[Use.DATA]),
        "dmrs": int(counts[Use.DMRS_0 : Use.PTRS_0].sum()),
        "ptrs": int(counts[Use.PTRS_0 : Use.SS_BLOCK].sum()),
    }
    return shares | {
        "empty": total - sum(shares.values()),
        "total": total,
        "percent": 100 * (1 - shares["data"] / total),
    }
