"""`ota analyze`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ota.cli.common import JsonOption, OutFolderOption, SetOption, console, print_json, print_notes, printable
from ota.cli.running import BaselineOption, JunitOption, print_outcome, showing_progress
from ota.errors import InputError


def _about_the_file(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(
        name, metavar=metavar, help=text, show_default=False, rich_help_panel="About the file"
    )


RecordingsArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="RECORDING",
        help="SigMF, WAV, raw, CSV, MATLAB, NumPy or R&S; a run folder; or a file for each channel.",
        show_default=False,
    ),
]
FormatOption = Annotated[
    str | None, _about_the_file("--format", "TYPE", "A raw file's sample type, such as cf32_le or ci16_le.")
]
RateOption = Annotated[str | None, _about_the_file("--rate", "HZ", "The sample rate, such as 25e6 or 25MHz.")]
ChannelsOption = Annotated[
    int | None, _about_the_file("--channels", "N", "Channels interleaved in a raw file.")
]
CenterOption = Annotated[
    str | None, _about_the_file("--center", "HZ", "The frequency the recorder was tuned to.")
]
VariableOption = Annotated[
    str | None,
    _about_the_file("--variable", "NAME", "The array in a .mat or .npz, or recording in an archive."),
]
HeaderBytesOption = Annotated[
    int | None, _about_the_file("--header-bytes", "N", "Bytes to skip before a raw file's samples.")
]
ConjugateOption = Annotated[bool, _about_the_file("--conjugate", None, "Undo an inverted spectrum.")]
SkipNansOption = Annotated[bool, _about_the_file("--skip-nans", None, "Treat NaN samples as gaps.")]


def command(
    recording: RecordingsArgument,
    experiment: Annotated[
        str | None,
        typer.Option(
            "--experiment",
            metavar="EXPERIMENT",
            help="What was sent. Default: the experiment that the recording carries.",
            show_default=False,
        ),
    ] = None,
    sample_type: FormatOption = None,
    rate: RateOption = None,
    channels: ChannelsOption = None,
    center: CenterOption = None,
    variable: VariableOption = None,
    header_bytes: HeaderBytesOption = None,
    conjugate: ConjugateOption = False,
    skip_nans: SkipNansOption = False,
    ssb: Annotated[
        bool, typer.Option("--ssb", help="Search for SS blocks, as is done when there is no experiment.")
    ] = False,
    out: OutFolderOption = None,
    overrides: SetOption = None,
    baseline: BaselineOption = None,
    junit: JunitOption = None,
    as_json: JsonOption = False,
) -> None:
    """Receive a recording. With no experiment, search it for SS blocks."""
    from ota.pipeline.outcome import Gate
    from ota.recordings.reader import open_recording
    from ota.recordings.recording import Hints

    gate = Gate(baseline, junit)
    with open_recording(
        recording, Hints.parse(sample_type, rate, channels, center, variable, header_bytes)
    ) as opened:
        if ssb or (experiment is None and opened.origin is None):
            if baseline or junit:
                raise InputError(
                    f"{'--baseline' if baseline else '--junit'}: a search for SS blocks has no limits. "
                    "Say what was sent with --experiment."
                )
            if experiment or overrides:
                given = "--experiment" if experiment else "--set"
                way_out = "Leave it out" if ssb else "Name the experiment to change with --experiment"
                raise InputError(f"{given}: a search for SS blocks uses no experiment. {way_out}.")
            from ota.pipeline.cell_search import CellSearch

            summary = CellSearch(opened, conjugate, skip_nans).carry_out(out)
            print_notes(summary["warnings"], "Warning")
            if as_json:
                print_json(summary)
            else:
                _print_blocks(summary, opened.name)
            return
        from ota.pipeline.analyze import Analysis, plan_for

        analysis = Analysis(opened, plan_for(opened, experiment, overrides or ()), conjugate, skip_nans)
        with showing_progress(analysis.expected_slots) as progress:
            outcome = analysis.carry_out(out, progress)
    print_outcome(gate.apply(outcome), as_json)


def _print_blocks(summary: dict[str, Any], name: str) -> None:
    from ota.cli.tables import print_table

    def megahertz(block: dict[str, Any]) -> str:
        hertz = block["ssb_frequency_hz"]
        return f"{block['offset_hz'] / 1e6:+.4f}" if hertz is None else f"{hertz / 1e6:.4f}"

    place = "MHz off centre" if summary["ssb_frequency_hz"] is None else "MHz"
    rows = [
        [
            str(block["cell_id"]),
            str(block["scs_khz"]),
            str(block["pss_start_sample"]),
            megahertz(block),
            " or ".join(str(point["gscn"]) for point in block["gscn_candidates"]) or "-",
            "-" if block["cfo_hz"] is None else f"{block['cfo_hz']:+z.0f}",
            f"{block['correlation']:.2f}",
        ]
        for block in summary["ss_blocks"]
    ]
    labels = "".join(f" ({label})" for label in summary["labels"])
    console().print(printable(f"SS blocks in {name}{labels}"), style="bold", soft_wrap=True)
    print_table(["Cell ID", "kHz", "PSS sample", place, "GSCN", "Offset Hz", "Correlation"], rows)
