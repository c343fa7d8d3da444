"""`ota generate`."""

from pathlib import Path
from typing import Annotated

import typer

from ota.cli.common import JsonOption, SetOption, print_json, print_notes
from ota.cli.tables import say


def command(
    experiment: Annotated[
        str,
        typer.Argument(metavar="EXPERIMENT", help="A TOML file or the name of a preset.", show_default=False),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="A .npz, .mat, .sigmf-meta, .cf32, .ci16, .wav or .wv file.",
            show_default=False,
        ),
    ],
    first_slot: Annotated[int, typer.Option(metavar="N", help="The first slot's number in the frame.")] = 0,
    slots: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many slots. Default: the experiment's.", show_default=False),
    ] = None,
    payload: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The first slot's transport blocks as packed bytes, first bit highest, codeword 0 first.",
            show_default=False,
        ),
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write an experiment's waveform to a file."""
    from ota.pipeline.generate import generate
    from ota.pipeline.setup import load_plan

    summary = generate(load_plan(experiment, overrides or (), slots), out, first_slot, payload)
    print_notes(summary["notes"])
    print_notes(summary["non_standard"], "Non-standard")
    if as_json:
        print_json(summary)
        return
    slots = summary["slots"]
    say(
        f"Wrote {', '.join(summary['files'])}: "
        f"{summary['antennas']} x {summary['samples']:,} samples "
        f"(antennas x time) at {summary['sample_rate_hz'] / 1e6:g} MS/s, "
        f"{slots:,} slot{'s' * (slots != 1)} from slot {first_slot}."
    )
