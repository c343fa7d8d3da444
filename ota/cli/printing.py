"""A run's summary in the terminal."""

from collections.abc import Mapping
from typing import Any

from ota.cli.common import console, print_notes, printable


def print_summary(summary: Mapping[str, Any]) -> None:
    """Print the table of ports and the totals."""
    from rich.table import Table

    table = Table("UE", "Layer", "DMRS port", "CDM group", "Codeword", "PTRS port", "SINR dB", "EVM %")
    for port in summary["ports"]:
        keys = ("ue", "layer", "port", "cdm_group", "codeword", "ptrs_port", "sinr_db", "evm_percent")
        table.add_row(*(printable(str(port[key])) for key in keys))
    console().print(table)
    print_notes(summary.get("notes", ()))
