"""A port mapping in the terminal."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from string import ascii_lowercase, ascii_uppercase, digits
from typing import Any

from rich.text import Text

from ota.analysis.mapping import Use, shown_grid, weight_text
from ota.cli.common import console
from ota.cli.tables import print_table, say
from ota.nr.port_tables import format_ports
from ota.plan.frame import Plan

Values = Mapping[str, Any]
_GROUP_SIGNS = digits + ascii_lowercase + ascii_uppercase[:12]
_CELLS: dict[int, tuple[str, str, str]] = {
    Use.NOTHING: (" ", "", ""),
    Use.DATA: (".", "dim", "data"),
    Use.NO_DATA: ("-", "dim", "kept empty"),
    **{
        Use.DMRS_0 + group: (sign, f"bold {color}", f"CDM group {group}")
        for group, (sign, color) in enumerate(zip(_GROUP_SIGNS, cycle(("blue", "green", "magenta"))))
    },
    Use.PTRS_0: ("P", "bold yellow", "PTRS port 0"),
    Use.PTRS_1: ("Q", "bold red", "PTRS port 1"),
    Use.SS_BLOCK: ("S", "bold", "SS block"),
    Use.SRS: ("R", "bold cyan", "SRS"),
    Use.CSI_RS: ("R", "bold cyan", "CSI-RS"),
}
_FINDINGS = {"good": ("ok", "green"), "note": ("note", "dim"), "error": ("FAULT", "bold red")}


def print_mapping(plan: Plan, mapping: Values) -> None:
    carrier = mapping["carrier"]
    say(
        f"{mapping['name'] or 'Experiment'}: {mapping['link']}, {carrier['prbs']} PRBs at "
        f"{carrier['scs_khz']} kHz, {carrier['sample_rate_hz'] / 1e6:g} MS/s"
        + " (non-standard)"
        * bool(mapping["non_standard"]),
        "bold",
    )
    say()
    for ue in mapping["ues"]:
        _print_ue(ue, [port for port in mapping["ports"] if port["ue"] == ue["ue"]])
    for srs in mapping["srs"]:
        _print_srs(srs)
    keys = ("antenna", "ue", "pusch_port", "srs_resource", "srs_port", "oscillator", "radio_channel")
    print_table(
        ("Antenna", "UE", "PUSCH port", "SRS resource", "SRS port", "Oscillator", "Radio channel"),
        (
            [antenna[key] if key != "ue" or len(plan.ues) > 1 else None for key in keys]
            for antenna in mapping["antennas"]
        ),
    )
    _print_grid(plan)


def _print_ue(ue: Values, ports: Sequence[Values]) -> None:
    dmrs, ptrs, overhead, precoder = ue["dmrs"], ue["ptrs"], ue["overhead"], ue["precoder"]
    extras = ", DFT-s-OFDM" * ue["transform_precoding"] + f", {ue['multi_trp']}" * (ue["multi_trp"] != "none")
    say(
        f"UE {ue['ue']}: RNTI {ue['rnti']}, PRBs {ue['prbs']}, symbols {ue['symbols']}, mapping "
        f"{ue['mapping']}{extras}",
        "bold",
    )
    for block in ue["codewords"]:
        say(
            f"Codeword {block['codeword']}: TB{block['transport_block']} of {block['bits']:,} bits, MCS "
            f"{block['mcs']} ({block['modulation']}, rate {block['code_rate']:.3f}), RV {block['rv']}"
        )
    say(
        f"DMRS: {dmrs['type']} on symbols {format_ports(dmrs['symbols'])}, {dmrs['boost_db']:+g} dB, "
        f"CDM groups without data: {dmrs['cdm_groups_without_data']}"
    )
    if ptrs and ptrs["groups"]:
        say(
            f"PTRS: L = {ptrs['time_density']}, {ptrs['groups']} groups of {ptrs['samples_per_group']} "
            "samples before the DFT"
        )
    for sent in ptrs["ports"] if ptrs and not ptrs["groups"] else ():
        say(
            f"PTRS port {sent['ptrs_port']}: with DMRS port {sent['dmrs_port']} on subcarrier "
            f"{sent['subcarrier']}, L = {ptrs['time_density']}, K = {ptrs['frequency_density']}, "
            f"{sent['boost_db']:+g} dB"
        )
    weights = [list(map(complex, *pair)) for pair in zip(precoder["real"], precoder["imag"], strict=True)]
    scale = max(abs(weight) for row in weights for weight in row)
    say(f"Precoder: {precoder['description']}" + f"; weights times {scale:.4g}" * (abs(scale - 1) > 1e-6))
    shares = ", ".join(
        f"{overhead[key]} {name}"
        for key, name in (("dmrs", "DMRS"), ("ptrs", "PTRS"), ("empty", "empty"))
        if overhead[key]
    )
    say(f"Overhead: {overhead['percent']:.1f}% of {overhead['total']} resource elements ({shares})")
    say()
    print_table(
        (
            "Code-\nword",
            "Layer",
            "DMRS\nport",
            "CDM\ngroup",
            "Frequency\ncover",
            "Time\ncover",
            "PTRS\nport",
            "TRP",
            "Antennas",
            "Weights",
        ),
        (
            (
                *(port[key] for key in ("codeword", "layer", "port", "cdm_group")),
                " ".join(port["frequency_cover"]),
                " ".join(port["time_cover"]) if dmrs["length"] > 1 else None,
                f"{port['ptrs_port']}{' sent' * port['carries_ptrs']}" if ptrs else None,
                port["trp"],
                format_ports(port["antennas"]),
                " ".join(weight_text(row[port["layer"]] / scale) for row in weights if row[port["layer"]]),
            )
            for port in ports
        ),
        left=("Frequency\ncover", "PTRS\nport", "Antennas", "Weights"),
    )
    print_table(
        ("DCI field", "Value", "Bits", "Table", "Meaning"),
        (
            (f["field"], "none" if f["value"] is None else f["value"], f["bits"], f["table"], f["meaning"])
            for f in ue["dci"]
        ),
        left=("DCI field", "Table", "Meaning"),
    )


def _print_srs(srs: Values) -> None:
    say(f"SRS of UE {srs['ue']}: slots {format_ports(srs['slots'])}, PRBs {srs['prbs']}", "bold")
    say(
        f"C_SRS {srs['c_srs']}, {srs['prbs_per_hop']} PRBs at a time, comb {srs['comb']}, sequence ID "
        f"{srs['sequence_id']}" + f", {srs['hopping']} hopping" * (srs["hopping"] != "neither")
    )
    say()
    print_table(
        ("SRS port", "Antenna", "Comb offset", "Cyclic shift", "Symbols"),
        (
            (
                *(port[key] for key in ("port", "antenna", "comb_offset", "cyclic_shift")),
                format_ports(port["symbols"]),
            )
            for port in srs["ports"]
        ),
    )


def _print_grid(plan: Plan) -> None:
    slot, prbs, uses = shown_grid(plan)
    legend = [cell for use, cell in _CELLS.items() if use and (uses == use).any()]
    if len(legend) > len(uses):
        legend = [cell for cell in legend if cell[0] not in _GROUP_SIGNS] + [("0-9, a-z", "", "CDM groups")]
    say("Symbol " + "".join(f" {f'PRB {prb}, slot {slot}':24}" for prb in prbs).rstrip(), "bold")
    out = console()
    for symbol, row in enumerate(uses):
        line = Text(f"{symbol:6} ")
        for subcarrier, use in enumerate(row):
            letter, style, _ = _CELLS[use]
            line.append(" " * (subcarrier % 12 == 0) + letter + " ", style)
        if symbol < len(legend):
            line.append(f"  {legend[symbol][0]}", legend[symbol][1]).append(f" {legend[symbol][2]}")
        line.rstrip()
        out.print(line, soft_wrap=True)


def print_measured(mapping: Values) -> None:
    """Print what a run's received signal says."""
    labels = f" ({'; '.join(mapping['labels'])})" if mapping["labels"] else ""
    say(f"\nPort check{labels}", "bold")
    for finding in mapping["port_check"]:
        word, style = _FINDINGS[finding["kind"]]
        say(f"{word}: {finding['text']}", style)
    if not mapping["port_check"]:
        say("It needs kept channel estimates (record.channel_every), and beams that do not change.")
    elif mapping["sounding"]:
        say(f"\nBest rank and TPMI{labels}", "bold")
        print_table(
            ("UE", "Codebook", "Rank", "TPMI", "Bits per RE", "Lowest SINR dB"),
            (
                (
                    own["ue"],
                    own["codebook"],
                    best["rank"],
                    best["tpmi"],
                    f"{best['bits_per_element']:.1f}",
                    f"{best['lowest_sinr_db']:.1f}",
                )
                for own in mapping["sounding"]
                for best in [own["best"]]
            ),
            left=("Codebook",),
        )
    elif mapping["link"] == "uplink":
        say("For the best rank and TPMI, send as many layers as the UE has antenna ports: 2, 4 or 8.")
