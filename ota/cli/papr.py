"""`ota papr`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ota.cli.common import JsonOption, SetOption, print_json, print_notes
from ota.cli.tables import print_table, say
from ota.errors import InputError

_ANTENNA_COLUMNS = {
    "antenna": "Antenna",
    "papr_db": "PAPR",
    "level_1e-2_db": "1% above",
    "level_1e-4_db": "0.01% above",
    "cubic_metric_db": "Cubic metric",
    "data_symbol_median_db": "Median data symbol",
    "dmrs_symbol_median_db": "Median DMRS symbol",
}
_SET_COLUMNS = {
    "family": "Family",
    "length": "Length",
    "mean_papr_db": "Mean PAPR",
    "max_papr_db": "Max PAPR",
    "mean_cubic_metric_db": "Mean cubic metric",
}
_CORRELATION_COLUMNS = {
    "family": "Family",
    "other": "Against",
    "length": "Length",
    "mean_correlation": "Mean",
    "p50_correlation": "50%",
    "p95_correlation": "95%",
    "p99_correlation": "99%",
    "max_correlation": "Max",
}


def command(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="WAVEFORM", help="An experiment, a preset or a recording.", show_default=False
        ),
    ] = None,
    sequences: Annotated[
        str | None,
        typer.Option(
            metavar="SET",
            help="Measure DMRS sequences instead: qpsk, pi2bpsk, type1, type2, lte or a CSV file.",
        ),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="SET", help="Also correlate --sequences with this set.")
    ] = None,
    slots: Annotated[int | None, typer.Option(metavar="N", help="How many slots of an experiment.")] = None,
    sample_type: Annotated[
        str | None,
        typer.Option("--format", metavar="TYPE", help="A raw recording's samples, such as cf32_le."),
    ] = None,
    channels: Annotated[int | None, typer.Option(metavar="N", help="A raw recording's channels.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The CCDF as .csv, .png, .svg or .pdf; each sequence as .csv."),
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure PAPR, its CCDF and the cubic metric."""
    from ota.pipeline import papr
    from ota.pipeline.setup import load_plan
    from ota.recordings.reader import open_recording
    from ota.recordings.recording import Hints
    from ota.results.tables import write_csv

    suffixes = (".csv",) if sequences else (".csv", ".png", ".svg", ".pdf")
    if out is not None and out.suffix.lower() not in suffixes:
        raise InputError(f"{out}: the name does not say what to write.\nEnd it in {', '.join(suffixes)}.")
    experiment_options = {"--slots": slots, "--set": overrides or None}
    recording_options = {"--format": sample_type, "--channels": channels}
    if against and not sequences:
        raise InputError("--against: compares two sets of sequences.\nName the first with --sequences.")
    if sequences:
        _refuse({"WAVEFORM": source} | experiment_options | recording_options, "--sequences")
        report = papr.sequences_report(sequences, against)
    elif source is not None and _is_recording(Path(source)):
        _refuse(experiment_options, "a recording")
        with open_recording(source, Hints(sample_type, channels=channels)) as recording:
            report = papr.recording_report(recording)
    else:
        _refuse(recording_options, "an experiment")
        report = papr.experiment_report(load_plan(source, overrides or (), slots))

    if out is not None and out.suffix.lower() == ".csv":
        write_csv(out, papr.sequence_rows(report) if sequences else papr.ccdf_rows(report))
    elif out is not None:
        papr.save_plot(report, out)
    print_notes(report.get("notes", ()))
    print_notes(report.get("non_standard", ()), "Non-standard")
    if as_json:
        print_json(report)
    elif sequences:
        shaping = " pi/2-BPSK sets are shaped." * any(measured["shaped"] for measured in report["sets"])
        _print_table(report["sets"], _SET_COLUMNS, 4, f"PAPR and cubic metric in dB.{shaping}")
        say()
        pairs = [measured | {"other": "itself"} for measured in report["sets"]] + report.get("against", [])
        _print_table(pairs, _CORRELATION_COLUMNS, 4, "Cross-correlation, over all pairs and cyclic shifts.")
        for measured in report["sets"]:
            print_notes(measured["misprints"], f"Misprint at length {measured['length']}")
    else:
        _print_table(report["antennas"], _ANTENNA_COLUMNS, 2, f"In dB, from {report['method']}.")


def _is_recording(path: Path) -> bool:
    if path.suffix:
        return path.suffix.lower() != ".toml"
    return path.is_dir()


def _refuse(options: dict[str, Any], subject: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}: does not go with {subject}.\nRemove it.")


def _print_table(
    rows: Sequence[dict[str, Any]], columns: dict[str, str], decimals: int, caption: str
) -> None:
    def cell(value: object) -> object:
        return f"{value:.{decimals}f}" if isinstance(value, float) else value

    print_table(list(columns.values()), ([cell(row.get(key)) for key in columns] for row in rows))
    say(caption)
