"""`ota detect`."""

from pathlib import Path
from typing import Annotated

import typer

from ota.cli.analyze import (
    CenterOption,
    ChannelsOption,
    ConjugateOption,
    FormatOption,
    HeaderBytesOption,
    RateOption,
    SkipNansOption,
    VariableOption,
)
from ota.cli.common import JsonOption, SetOption, print_json, print_notes
from ota.cli.tables import print_table, say


def command(
    recording: Annotated[
        list[Path], typer.Argument(metavar="RECORDING", help="As for `ota analyze`.", show_default=False)
    ],
    experiment: Annotated[
        str | None,
        typer.Option(
            "--experiment",
            metavar="PARTIAL",
            help="An experiment with the keys that are known.",
            show_default=False,
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOUND.toml", help="The experiment file to write.", show_default=False),
    ] = None,
    sample_type: FormatOption = None,
    rate: RateOption = None,
    channels: ChannelsOption = None,
    center: CenterOption = None,
    variable: VariableOption = None,
    header_bytes: HeaderBytesOption = None,
    conjugate: ConjugateOption = False,
    skip_nans: SkipNansOption = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the settings of a grant in a recording, and write them as an experiment."""
    from ota.analysis.detect.settings import toml_value
    from ota.analysis.detect.summary import sentences
    from ota.pipeline.detect import detect

    summary = detect(
        recording,
        experiment,
        format=sample_type,
        rate=rate,
        channels=channels,
        center=center,
        variable=variable,
        header_bytes=header_bytes,
        conjugate=conjugate,
        skip_nans=skip_nans,
        overrides=overrides or (),
        out=out,
    )
    if as_json:
        print_json(summary)
    else:
        for index, sentence in enumerate(sentences(summary)):
            say(sentence, "" if index else "bold")
        headers = ["Key", "Value", "Is", "Note"]
        rows = [
            [
                key,
                "none" if each["value"] is None else toml_value(each["value"]),
                each["source"],
                each["note"],
            ]
            for key, each in summary["settings"].items()
        ]
        print_table(headers, rows, left=headers)
        say(
            f"Wrote {out}, for --experiment."
            if out
            else "To keep these as an experiment, give --out FOUND.toml."
        )
    print_notes(summary["non_standard"], "Non-standard")
    print_notes(summary["warnings"], "Warning")
