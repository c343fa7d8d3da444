"""A run's summary in the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

from ota.cli.common import print_notes
from ota.cli.tables import print_table, say

Summary = dict[str, Any]


def print_summary(summary: Summary) -> None:
    """Print the labels, the tables of ports and codewords, the totals, and every note and warning."""
    from ota.report.overview import codeword_table, port_table

    labels = f" ({'; '.join(summary['labels'])})" if summary["labels"] else ""
    say(f"{summary['name'] or 'Run'} on {summary['radio']}{labels}\n", "bold")
    metrics = ["sinr_db", "evm_percent", *["power_db", "delay_ns"] * (summary["evm_percent"] is None)]
    tables = [port_table(summary, metrics)] * bool(summary["slots_received"])
    tables += [codeword_table(summary)] * bool(summary["codewords"])
    first = 0 if any(port["ue"] for port in summary["ports"]) else 1
    for table in tables:
        print_table(table.columns[first:], ([_plain(cell) for cell in row[first:]] for row in table.rows))
    for line in _totals(summary):
        say(line)
    print_notes(summary["notes"])
    print_notes(summary["non_standard"], "Non-standard")
    print_notes(summary["warnings"], "Warning")
    print_incidents(summary)


def print_incidents(summary: Summary) -> None:
    from ota.report.overview import incidents

    print_notes(incidents(summary, "events"), "Event")
    print_notes(incidents(summary, "port_faults"), "Port check")


def fault_counts(counters: Mapping[str, int]) -> list[str]:
    return [f"{name.replace('_', ' ')} {count}" for name, count in counters.items() if count]


def _totals(summary: Summary) -> Iterator[str]:
    from ota.report.overview import blocks, slot_losses
    from ota.results.metrics import EVM_REFERENCES

    yield f"Slots: {summary['slots_received']} received, {slot_losses(summary)}."
    yield f"Receiver: {blocks(summary['estimator'], summary['equalizer'])}."
    if summary["cfo_hz"] is not None:
        clock = "" if summary["clock_ppm"] is None else f", sample clock {summary['clock_ppm']:+z.1f} ppm"
        yield f"Frequency offset {summary['cfo_hz']:+z.1f} Hz{clock}."
    if summary["evm_percent"] is not None:
        median = summary["evm_median_percent"]
        typical = "" if median is None else f"; the median slot has {median:.2f}%"
        yield f"EVM {summary['evm_percent']:.2f}% {EVM_REFERENCES[summary['evm_reference']]}{typical}."
    elif summary["slots_received"]:
        yield "No EVM: with fewer receive antennas than layers, the ports are only sounded."
    if summary["nmse_db"] is not None:
        yield f"Channel estimate: NMSE {summary['nmse_db']:.1f} dB against the true channel."
    if summary["carrier_leakage_dbc"] is not None:
        yield f"Carrier leakage {summary['carrier_leakage_dbc']:.1f} dBc, which is no part of EVM."
    if faults := fault_counts(summary["radio_counters"]):
        yield f"Faults: {', '.join(faults)}."


def _plain(cell: object) -> str:
    return str(cell).replace("\N{EN DASH}", "-").replace("\N{MINUS SIGN}", "-")
