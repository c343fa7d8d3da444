from pathlib import Path
from typing import Annotated

import typer

from ota.cli.common import JsonOption, print_json, print_notes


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
    from ota.analysis.chains import measure_chains, write_calibration
    from ota.cli.tables import print_table, say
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
    rows = [
        (f"{side} {chain.channel}", f"{chain.delay_ns:.1f}", f"{chain.gain_db:.2f}", f"{chain.phase_deg:.1f}")
        for side, chains in (("TX", calibration.tx), ("RX", calibration.rx))
        for chain in chains
    ]
    print_table(("Chain", "Delay (ns)", "Gain (dB)", "Phase (deg)"), rows, left=("Chain",))
    say(f"Apply it with --set radio.calibration={out}")
