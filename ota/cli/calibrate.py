from pathlib import Path
from typing import Annotated

import typer

from ota.cli.common import JsonOption, console, print_json, print_notes, printable


def command(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="The folder of a cabled run.", show_default=False)
    ],
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="The TOML file to make.", show_default=False)
    ],
    as_json: JsonOption = False,
) -> None:
    """Measure each RF chain's delay, gain and phase from a cabled run."""
    from rich import box
    from rich.table import Table

    from ota.results.chains import measure_chains, write_calibration
    from ota.results.run import open_run

    calibration = measure_chains(open_run(run))
    write_calibration(calibration, out)
    if calibration.wiring == "one-to-one":
        print_notes(
            [
                "With a cable for each pair, TX and RX cannot be told apart: both are corrected at the "
                "receiver. For coherent precoding, measure through a combiner."
            ]
        )
    if as_json:
        print_json(calibration.model_dump(mode="json"))
        return
    table = Table("Chain", box=box.SIMPLE_HEAD)
    for heading in ("Delay (ns)", "Gain (dB)", "Phase (deg)"):
        table.add_column(heading, justify="right")
    for side, chains in (("TX", calibration.tx), ("RX", calibration.rx)):
        for chain in chains:
            table.add_row(
                f"{side} {chain.channel}",
                f"{chain.delay_ns:.1f}",
                f"{chain.gain_db:.2f}",
                f"{chain.phase_deg:.1f}",
            )
    console().print(table)
    console().print(printable(f"Apply it with --set radio.calibration={out}"), soft_wrap=True)
