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
    from ota.analysis.chains import calibrate
    from ota.cli.tables import print_table, say

    calibration = calibrate(run, out)
    if calibration["wiring"] == "one-to-one":
        print_notes(
            [
                "With a cable for each pair, TX and RX cannot be told apart: both are corrected at the "
                "receiver. For coherent precoding, measure through a combiner."
            ]
        )
    if as_json:
        print_json(calibration)
        return
    rows = [
        (
            f"{side.upper()} {c['channel']}",
            f"{c['delay_ns']:.1f}",
            f"{c['gain_db']:.2f}",
            f"{c['phase_deg']:.1f}",
        )
        for side in ("tx", "rx")
        for c in calibration[side]
    ]
    print_table(("Chain", "Delay (ns)", "Gain (dB)", "Phase (deg)"), rows, left=("Chain",))
    say(f"Apply it with --set radio.calibration={out}")
    if not (calibration["phases_repeat"] or calibration["reference"]):
        say("Its phases hold only until the radio is tuned again, as on a node that runs with --stay.")
