"""A transmitter's figures as tables and sentences, for its page and for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from ota.analysis.transmitter.names import chain_names, layer_names
from ota.report.pages import Notice, Table, shown
from ota.results.metrics import METRICS

Entry = Mapping[str, Any]
LAYER_KEYS = (
    "evm_percent",
    "dmrs_evm_percent",
    "frequency_error_hz",
    "carrier_leakage_dbc",
    "iq_image_db",
    "iq_gain_db",
    "iq_phase_deg",
    "flatness_db",
    "aclr_db",
    "delay_ns",
)
CHAIN_KEYS = (
    "power_db",
    "evm_percent",
    "frequency_error_hz",
    "delay_ns",
    "carrier_leakage_dbc",
    "iq_image_db",
    "occupied_bandwidth_hz",
    "aclr_db",
    "papr_db",
)
FORMS = {"delay_ns": ".1f", "papr_db": ".2f"}
COHERENCE_NAMES = {
    "full": "the fully coherent precoders",
    "partial": "the partially coherent precoders",
    "none": "only the non-coherent precoders",
    "codebook1": "codebook1, the fully coherent 8Tx codebook",
    "codebook2": "codebook2, with two coherent groups of four",
    "codebook3": "codebook3, with four coherent pairs",
    "codebook4": "only codebook4, the non-coherent 8Tx codebook",
}


def conformance_table(summary: Entry) -> Table:
    rows = [
        [
            row["clause"],
            METRICS[row["quantity"]].label,
            row["where"],
            *(_with_unit(row["quantity"], row[key]) for key in ("value", "limit")),
            "pass" if row["passed"] else "\N{BALLOT X} FAIL",
            _with_unit(row["quantity"], row["noise_floor"]),
        ]
        for row in summary["conformance"]
    ]
    return Table(["Clause", "Quantity", "Worst", "Value", "Limit", "Verdict", "Noise alone"], rows, 3)


def verdict(summary: Entry) -> Notice:
    rows, measurement = summary["conformance"], summary["measurement"]
    device = measurement["device_class"]
    device += (
        f" UE at {measurement['output_power_dbm']:g} dBm" if device.startswith("pc") else " base station"
    )
    if missed := [METRICS[row["quantity"]].label for row in rows if not row["passed"]]:
        return Notice(
            "error", f"As a {device}, it misses {len(missed)} of {len(rows)} limits: {', '.join(missed)}."
        )
    return Notice("good", f"As a {device}, it meets the {len(rows)} limits that could be measured.")


def warnings(summary: Entry) -> list[str]:
    """Mark those of the receiver that found the slots, and leave out its doubts about its own figures."""
    own = summary["measurement"]["warnings"]
    doubts = [doubt["message"] for doubt in summary["doubts"] or () if doubt["kind"] != "synchronization"]
    return [*own, *(f"Receiver: {text}" for text in summary["warnings"] if text not in [*own, *doubts])]


def layer_table(summary: Entry, keys: Sequence[str] = LAYER_KEYS) -> Table:
    return _table(layer_names(summary["transmitter"]), summary["transmitter"], keys)


def chain_table(summary: Entry, keys: Sequence[str] = CHAIN_KEYS) -> Table:
    antennas = [chain["antenna"] for chain in summary["chains"]]
    moved = len(set(antennas) - {None}) == len(antennas) and antennas != [
        c["channel"] for c in summary["chains"]
    ]
    names = [
        name + f" on channel {chain['channel']}" * (chain["channel"] is not None and moved)
        for name, chain in zip(chain_names(summary["chains"]), summary["chains"], strict=True)
    ]
    return _table(names, summary["chains"], keys)


def noise_table(summary: Entry) -> Table:
    floors = [layer["noise_floor"] for layer in summary["transmitter"]]
    return _table(
        layer_names(summary["transmitter"]),
        floors,
        [key for key in LAYER_KEYS if key in floors[0]],
        {"delay_ns": ".2f", "frequency_error_hz": ".2f"},
    )


def coherence_table(coherence: Entry) -> Table:
    antennas, groups = coherence["antennas"], coherence["groups"]
    rows = [
        [
            antenna,
            next(index for index, group in enumerate(groups) if antenna in group),
            *(
                f"{shown(phase, '.1f', '°')} / {shown(power, '.1f')}" * (other != antenna)
                for other, phase, power in zip(
                    antennas, phases or [None] * len(antennas), powers or [None] * len(antennas), strict=True
                )
            ),
        ]
        for antenna, phases, powers in zip(
            antennas, coherence["phase_deg"], coherence["power_db"], strict=True
        )
    ]
    return Table(["Antenna", "Group", *map(str, antennas)], rows, 2)


def coherence_text(coherence: Entry) -> str:
    groups = [", ".join(map(str, group)) for group in coherence["groups"] if len(group) > 1]
    text = f"Antennas {'; and antennas '.join(groups)} stay" if groups else "No two antennas stay"
    text += f" coherent over {coherence['observed_ms']:.3g} ms."
    if coherence["codebook"]:
        text += f" The transmitter supports {COHERENCE_NAMES[coherence['codebook']]}."
    if better := coherence["renumbered"]:
        order = ", ".join(map(str, better["antennas"]))
        text += f" With antennas {order} as ports 0 and up, "
        text += f"it would support {COHERENCE_NAMES[better['codebook']]}."
    return text


def _table(
    names: Sequence[str], entries: Sequence[Entry], keys: Sequence[str], forms: Mapping[str, str] = FORMS
) -> Table:
    def cell(key: str, value: Any) -> str:
        values = value if isinstance(value, list) else [value]
        return " / ".join(shown(each, forms.get(key, METRICS[key].form)) for each in values)

    rows = [
        [name, *(cell(key, entry[key]) for key in keys)] for name, entry in zip(names, entries, strict=True)
    ]
    return Table(["", *(METRICS[key].heading for key in keys)], rows, 1)


def _with_unit(key: str, value: float | None) -> str:
    if METRICS[key].unit == "Hz" and value is not None and value >= 1e6:
        return shown(value / 1e6, ".3f", " MHz")
    return shown(value, ".2f", f" {METRICS[key].unit}")
