"""A run's summary in the terminal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ota.cli.common import print_notes
from ota.cli.tables import print_table, say

Summary = Mapping[str, Any]

_EVM_REFERENCES = {
    "sent": "against the sent symbols",
    "nearest": "against the nearest constellation point",
    "mixed": "against the sent symbols in some slots and the nearest point in others",
}


def print_summary(summary: Summary) -> None:
    """Print the labels, the tables of ports and codewords, the totals, and every note and warning."""
    labels = f" ({'; '.join(summary['labels'])})" if summary["labels"] else ""
    say(f"{summary['name'] or 'Run'} on {summary['radio']}{labels}\n", "bold")
    several_ues = len({port["ue"] for port in summary["ports"]}) > 1
    if summary["slots_received"]:
        _print_ports(summary["ports"], several_ues)
    if summary["codewords"]:
        _print_codewords(summary["codewords"], several_ues)
    for line in _totals(summary):
        say(line)
    print_notes(summary["notes"])
    print_notes(summary["non_standard"], "Non-standard")
    print_notes(summary["warnings"], "Warning")


def fault_counts(counters: Mapping[str, int]) -> list[str]:
    return [f"{name.replace('_', ' ')} {count}" for name, count in counters.items() if count]


def _print_ports(ports: Sequence[Summary], several_ues: bool) -> None:
    columns = {"UE": ("ue", "d")} if several_ues else {}
    columns |= {
        "Layer": ("layer", "d"),
        "DMRS port": ("port", "d"),
        "CDM group": ("cdm_group", "d"),
        "Codeword": ("codeword", "d"),
        "PTRS port": ("ptrs_port", "d"),
        "SINR dB": ("sinr_db", "z.1f"),
        "EVM %": ("evm_percent", ".2f"),
    }
    if all(port["evm_percent"] is None for port in ports):
        columns |= {"Power dB": ("power_db", "z.1f"), "Delay ns": ("delay_ns", "z.0f")}
    print_table(list(columns), ([_cell(port[key], form) for key, form in columns.values()] for port in ports))


def _print_codewords(codewords: Sequence[Summary], several_ues: bool) -> None:
    print_table(
        ["UE", "Codeword", "Blocks", "BLER", "95% interval", "BER", "Mbit/s", "Of maximum"],
        (
            [
                codeword["ue"] if several_ues else None,
                codeword["codeword"],
                codeword["blocks"],
                _cell(codeword["bler"], ".3g"),
                " to ".join(f"{end:.2g}" for end in codeword["bler_interval"] or ()) or None,
                _cell(codeword["ber"], ".2g"),
                _cell(codeword["throughput_mbps"], ".2f"),
                _cell(codeword["throughput_fraction"], ".1%"),
            ]
            for codeword in codewords
        ),
    )


def _totals(summary: Summary) -> Iterator[str]:
    yield f"Slots: {summary['slots_received']} received, {summary['slots_lost']} lost."
    if summary["cfo_hz"] is not None:
        clock = "" if summary["clock_ppm"] is None else f", sample clock {summary['clock_ppm']:+z.1f} ppm"
        yield f"Frequency offset {summary['cfo_hz']:+z.1f} Hz{clock}."
    if summary["evm_percent"] is not None:
        yield f"EVM {summary['evm_percent']:.2f}% {_EVM_REFERENCES[summary['evm_reference']]}."
    elif summary["slots_received"]:
        yield "No EVM: with fewer receive antennas than layers, the ports are only sounded."
    if summary["nmse_db"] is not None:
        yield f"Channel estimate: NMSE {summary['nmse_db']:.1f} dB against the true channel."
    if faults := fault_counts(summary["radio_counters"]):
        yield f"Faults: {', '.join(faults)}."


def _cell(value: float | None, form: str) -> str | None:
    return None if value is None else format(value, form)
