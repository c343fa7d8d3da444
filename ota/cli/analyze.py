"""`ota analyze`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ota.cli.common import JsonOption, OutFolderOption, SetOption, console, print_json, print_notes, printable
from ota.cli.running import print_outcome, showing_progress
from ota.errors import InputError

if TYPE_CHECKING:
    from ota.pipeline.cell_search import SsBlock
    from ota.results.recordings.recording import Recording


def _about_the_file(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(
        name, metavar=metavar, help=text, show_default=False, rich_help_panel="About the file"
    )


def command(
    recording: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDING...",
            help="SigMF, raw, .npy, .npz or .mat; a run folder; or one file for each channel.",
            show_default=False,
        ),
    ],
    experiment: Annotated[
        str | None,
        typer.Option(
            "--experiment",
            metavar="EXPERIMENT",
            help="What was sent. Default: the experiment that the recording carries.",
            show_default=False,
        ),
    ] = None,
    sample_type: Annotated[
        str | None,
        _about_the_file("--format", "TYPE", "A raw file's sample type, such as cf32_le or ci16_le."),
    ] = None,
    rate: Annotated[
        str | None, _about_the_file("--rate", "HZ", "The sample rate, such as 25e6 or 25MHz.")
    ] = None,
    channels: Annotated[
        int | None, _about_the_file("--channels", "N", "Channels interleaved in a raw file.")
    ] = None,
    center: Annotated[
        str | None, _about_the_file("--center", "HZ", "The frequency the recorder was tuned to.")
    ] = None,
    variable: Annotated[
        str | None,
        _about_the_file("--variable", "NAME", "The array in a .mat or .npz, or recording in an archive."),
    ] = None,
    conjugate: Annotated[bool, _about_the_file("--conjugate", None, "Undo an inverted spectrum.")] = False,
    skip_nans: Annotated[bool, _about_the_file("--skip-nans", None, "Treat NaN samples as gaps.")] = False,
    ssb: Annotated[
        bool, typer.Option("--ssb", help="Search for SS blocks, as is done when there is no experiment.")
    ] = False,
    out: OutFolderOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Receive a recording. With no experiment, search it for SS blocks."""
    from ota.results.recordings.reader import open_recording
    from ota.results.recordings.recording import Hints

    with open_recording(recording, Hints.parse(sample_type, rate, channels, center, variable)) as opened:
        if ssb or (experiment is None and opened.origin is None):
            if experiment or overrides:
                given = "--experiment" if experiment else "--set"
                way_out = "Leave it out" if ssb else "Name the experiment to change with --experiment"
                raise InputError(f"{given}: a search for SS blocks uses no experiment. {way_out}.")
            _search_cells(opened, conjugate, skip_nans, out, as_json)
            return
        from ota.pipeline.analyze import Analysis, plan_for

        analysis = Analysis(opened, plan_for(opened, experiment, overrides or ()), conjugate, skip_nans)
        with showing_progress(analysis.expected_slots) as progress:
            outcome = analysis.carry_out(out, progress)
    print_outcome(outcome, as_json)


def _search_cells(
    recording: "Recording", conjugate: bool, skip_nans: bool, out: Path | None, as_json: bool
) -> None:
    from ota.pipeline.cell_search import CellSearch
    from ota.results.files import json_document
    from ota.results.folder import SLOTS, SUMMARY, create_run_folder
    from ota.results.header import FORMAT_VERSION

    search = CellSearch(recording, conjugate, skip_nans)
    blocks = search.run()
    print_notes(recording.notes, "Warning")
    if not blocks:
        raise search.failure()
    if blocks[0].inverted and not conjugate:
        print_notes(
            ["The spectrum is inverted, so the samples were conjugated, as --conjugate does."], "Warning"
        )
    document = {
        "format_version": FORMAT_VERSION,
        **asdict(max(blocks, key=lambda block: block.correlation)),
        "ss_blocks": [asdict(block) for block in blocks],
        "labels": recording.origin.status.labels if recording.origin else [],
        "warnings": recording.notes,
    }
    if out is not None:
        folder = create_run_folder(out, "")
        (folder / SUMMARY).write_bytes(json_document(document))
        (folder / SLOTS).unlink()
    if as_json:
        print_json(document)
    else:
        labels = "".join(f" ({label})" for label in document["labels"])
        console().print(printable(f"SS blocks in {recording.name}{labels}"), style="bold", soft_wrap=True)
        _print_blocks(blocks)


def _print_blocks(blocks: list["SsBlock"]) -> None:
    from ota.cli.printing import table

    def cell(value: float | None, form: str, scale: float = 1) -> str:
        return "-" if value is None else format(value / scale, form)

    headers = ["Cell ID", "kHz", "PSS sample", "From centre, MHz", "MHz", "GSCN", "Offset, Hz", "Correlation"]
    rows = [
        [
            str(block.cell_id),
            str(block.scs_khz),
            str(block.pss_start_sample),
            cell(block.offset_hz, "+.6f", 1e6),
            cell(block.ssb_frequency_hz, ".6f", 1e6),
            cell(block.gscn, ".0f"),
            cell(block.cfo_hz, "+z.0f"),
            cell(block.correlation, ".2f"),
        ]
        for block in blocks
    ]
    console().print(table(headers, rows))
