"""A run's summary in the terminal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ota.cli.common import console, print_notes, printable

if TYPE_CHECKING:
    from rich.table import Table

Summary = Mapping[str, Any]

_EVM_REFERENCES = {
    "sent": "against the sent symbols",
    "nearest": "against the nearest constellation point",
    "mixed": "against the sent symbols in some slots and the nearest point in others",
}


def print_summary(summary: Summary) -> None:
    """Print the labels, the tables of ports and codewords, the totals, and every note and warning."""
    out = console()
    title = f"{summary['name'] or 'Run'} on {summary['radio']}"
    labels = f" ({'; '.join(summary['labels'])})" if summary["labels"] else ""
    out.print(printable(title + labels), style="bold", soft_wrap=True)
    several_ues = len({port["ue"] for port in summary["ports"]}) > 1
    if summary["slots_received"]:
        out.print(_ports_table(summary["ports"], several_ues))
    if summary["codewords"]:
        out.print(_codewords_table(summary["codewords"], several_ues))
    for line in _totals(summary):
        out.print(printable(line), soft_wrap=True)
    print_notes(summary["notes"])
    print_notes(summary["non_standard"], "Non-standard")
    print_notes(summary["warnings"], "Warning")


def _ports_table(ports: Sequence[Summary], several_ues: bool) -> "Table":
    columns = {"UE": ("ue", "d")} if several_ues else {}
    columns |= {
        "Layer": ("layer", "d"),
        "DMRS port": ("port", "d"),
        "CDM group": ("cdm_group", "d"),
        "Codeword": ("codeword", "d"),
        "PTRS port": ("ptrs_port", "d"),
        "SINR dB": ("sinr_db", ".1f"),
        "EVM %": ("evm_percent", ".2f"),
    }
    if all(port["evm_percent"] is None for port in ports):
        del columns["SINR dB"], columns["EVM %"]
        columns |= {"Power dB": ("power_db", ".1f"), "Delay ns": ("delay_ns", ".0f")}
    return table(
        list(columns), [[_cell(port[key], form) for key, form in columns.values()] for port in ports]
    )


def _codewords_table(codewords: Sequence[Summary], several_ues: bool) -> "Table":
    headers = ["UE", "Codeword", "Blocks", "BLER", "95% interval", "BER", "Mbit/s", "Of maximum"]
    rows = [
        [
            str(codeword["ue"]),
            str(codeword["codeword"]),
            str(codeword["blocks"]),
            _cell(codeword["bler"], ".3g"),
            " to ".join(f"{end:.2g}" for end in codeword["bler_interval"] or ()) or "-",
            _cell(codeword["ber"], ".2g"),
            _cell(codeword["throughput_mbps"], ".2f"),
            _cell(codeword["throughput_fraction"], ".1%"),
        ]
        for codeword in codewords
    ]
    first = 0 if several_ues else 1
    return table(headers[first:], [row[first:] for row in rows])


def _totals(summary: Summary) -> Iterator[str]:
    yield f"Slots: {summary['slots_received']} received, {summary['slots_lost']} lost."
    if summary["cfo_hz"] is not None:
        clock = _cell(summary["clock_ppm"], "+z.1f")
        yield f"Frequency offset {summary['cfo_hz']:+z.1f} Hz, sample clock {clock} ppm."
    if summary["evm_percent"] is not None:
        yield f"EVM {summary['evm_percent']:.2f}% {_EVM_REFERENCES[summary['evm_reference']]}."
    elif summary["slots_received"]:
        yield "No EVM: with fewer receive antennas than layers, the ports are only sounded."
    if summary["nmse_db"] is not None:
        yield f"Channel estimate: NMSE {summary['nmse_db']:.1f} dB against the true channel."
    counts = [
        f"{name.replace('_', ' ')} {count}" for name, count in summary["radio_counters"].items() if count
    ]
    if counts:
        yield f"Faults: {', '.join(counts)}."


def table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> "Table":
    from rich import box
    from rich.table import Column, Table

    columns = (Column(header, justify="right", overflow="fold") for header in headers)
    table = Table(*columns, box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    return table


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
