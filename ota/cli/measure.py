"""`ota measure`."""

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
from ota.cli.common import JsonOption, OutFolderOption, SetOption, print_notes
from ota.cli.printing import Summary, print_incidents, print_summary
from ota.cli.running import BaselineOption, JunitOption, SlotsOption, print_outcome, showing_progress
from ota.cli.tables import print_table, say

# Two tables, so that each fits 80 columns.
MODULATION_KEYS = (
    "evm_percent",
    "dmrs_evm_percent",
    "frequency_error_hz",
    "flatness_db",
    "delay_ns",
    "aclr_db",
)
MODULATOR_KEYS = ("power_db", "carrier_leakage_dbc", "iq_image_db", "iq_gain_db", "iq_phase_deg", "papr_db")


def command(
    recording: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="RECORDING",
            help="As for `ota analyze`, with a channel for each connector; or a run made with --record.",
            show_default=False,
        ),
    ] = None,
    experiment: Annotated[
        str | None,
        typer.Option(
            "--experiment",
            metavar="EXPERIMENT",
            help="What was sent, or is to be. Default: what the recording carries, or clean-source.",
            show_default=False,
        ),
    ] = None,
    radio: Annotated[
        str | None,
        typer.Option(
            "--radio", metavar="PROFILE", help="Send through this cabled radio.", show_default=False
        ),
    ] = None,
    slots: SlotsOption = None,
    sample_type: FormatOption = None,
    rate: RateOption = None,
    channels: ChannelsOption = None,
    center: CenterOption = None,
    variable: VariableOption = None,
    header_bytes: HeaderBytesOption = None,
    conjugate: ConjugateOption = False,
    skip_nans: SkipNansOption = False,
    out: OutFolderOption = None,
    overrides: SetOption = None,
    baseline: BaselineOption = None,
    junit: JunitOption = None,
    one_process: Annotated[
        bool, typer.Option("--one-process", help="With --radio, do all the work in this process.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Measure a transmitter as a signal analyzer does, against TS 38.101-1 or TS 38.104."""
    from ota.nodes.measure import check_source, load_source, measure_radio, measure_recording
    from ota.pipeline.analyze import Analysis, plan_for
    from ota.pipeline.outcome import Gate
    from ota.recordings.reader import open_recording
    from ota.recordings.recording import Hints

    hints, gate = (
        Hints.parse(sample_type, rate, channels, center, variable, header_bytes),
        Gate(baseline, junit),
    )
    check_source(recording or None, radio, slots, hints != Hints() or conjugate or skip_nans)
    if radio is not None:
        plan, profile = load_source(experiment, radio, slots, overrides or ())
        with showing_progress(plan.experiment.slots) as progress:
            outcome = measure_radio(plan, profile, out, not one_process, progress)
    else:
        with open_recording(recording or [], hints) as opened:
            analysis = Analysis(opened, plan_for(opened, experiment, overrides or ()), conjugate, skip_nans)
            with showing_progress(analysis.expected_slots) as progress:
                outcome = measure_recording(analysis, out, progress)
    print_outcome(gate.apply(outcome), as_json, _print_measurement)


def _print_measurement(summary: Summary) -> None:
    from ota.report import transmitter_tables as tables

    if "transmitter" not in summary:
        print_summary(summary)
        return
    labels = f" ({'; '.join(summary['labels'])})" if summary["labels"] else ""
    slots = f"{summary['measurement']['slots']} slot" + "s" * (summary["measurement"]["slots"] != 1)
    say(f"{summary['name'] or 'Transmitter'} on {summary['radio']}{labels}, {slots}\n", "bold")
    verdicts = tables.conformance_table(summary)
    rows = [[str(row[0]).split()[-1], *row[1:-1]] for row in verdicts.rows]
    standard = " ".join(str(verdicts.rows[0][0]).split()[:-1]) if rows else ""
    print_table([standard, *verdicts.columns[1:-1]], rows, left=[standard, *verdicts.columns[1:3]])
    for table in tables.layer_table(summary, MODULATION_KEYS), tables.chain_table(summary, MODULATOR_KEYS):
        print_table(table.columns, table.rows, left=[""])
    say(tables.verdict(summary).text, "bold")
    if summary["coherence"]:
        say(tables.coherence_text(summary["coherence"]))
    print_notes([*summary["notes"], *summary["measurement"]["notes"]])
    print_notes(summary["non_standard"], "Non-standard")
    print_notes(tables.warnings(summary), "Warning")
    print_incidents(summary)
