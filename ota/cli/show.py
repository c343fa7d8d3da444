"""ota show"""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ota.cli.common import JsonOption, SetOption, console, print_json, print_notes, printable
from ota.errors import InputError

if TYPE_CHECKING:
    from ota.plan.frame import Plan
    from ota.radio.profile import Profile

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def command(
    experiment: Annotated[
        str | None,
        typer.Argument(
            metavar="EXPERIMENT",
            help="A TOML file, the name of a preset, or a run folder.",
            show_default=False,
        ),
    ] = None,
    radio: Annotated[
        str | None,
        typer.Option(
            metavar="PROFILE", help="Show this radio's channels. It is not opened.", show_default=False
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also draw the picture, as .png, .svg or .pdf.", show_default=False
        ),
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Explain where each layer goes, without running. Of a run, also check the ports and rank the TPMIs."""
    from ota.analysis.mapping import describe, profile_of
    from ota.channel.power import snr_reference
    from ota.cli.mapping_text import print_mapping, print_measured
    from ota.pipeline.setup import load_plan, load_radio

    if out is not None and out.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(
            f"{out}: is not the name of a picture.\nGive --out a file that ends in .png, .svg or .pdf."
        )
    profile: Profile | None
    if experiment and _is_run_folder(experiment):
        from ota.analysis.port_check import check_ports
        from ota.analysis.precoder_choice import best_precoder
        from ota.results.run import open_run

        if overrides or radio:
            raise InputError(
                f"{experiment}: is a finished run, which --set and --radio cannot change.\nRemove them."
            )
        run = open_run(experiment)
        plan, profile = run.plan, profile_of(run)
        measured = {
            "labels": run.summary["labels"],
            "port_check": [asdict(finding) for finding in check_ports(run)],
            "sounding": [asdict(ranking) for ranking in best_precoder(run)],
        }
    else:
        plan, profile = (
            load_plan(experiment, overrides or ()),
            load_radio(radio or "loopback", overrides or ()),
        )
        measured = {}
    mapping = describe(plan, profile) | measured
    simulated = measured.get("sounding") and "simulated" in measured["labels"]
    if simulated and snr_reference(plan.experiment) == "received":
        mapping["notes"].append(
            'The loopback gives these SINRs only with channel.snr_reference = "transmit", in the sounding '
            "and when the TPMI is sent."
        )
    if profile and profile.is_hardware and not profile.virtual and plan.antennas > len(profile.tx_channels):
        mapping["notes"].append(
            f"{profile.name} has {len(profile.tx_channels)} of the {plan.antennas} transmit channels needed."
        )
    if out is not None and not plan.layers:
        raise InputError(
            "--out: the picture follows each layer, and this experiment sends only SRS.\nRemove --out."
        )
    if out is not None:
        _draw(plan, profile, out)
    if as_json:
        print_json(mapping)
        return
    print_mapping(plan, mapping)
    if measured:
        print_measured(mapping)
    print_notes(mapping["notes"])
    print_notes(mapping["non_standard"], "Non-standard")
    if out is not None:
        console().print(printable(f"Picture: {out}"), soft_wrap=True)


def _is_run_folder(name: str) -> bool:
    """A folder that only shares a preset's name does not hide the preset."""
    from ota.experiment.loader import presets
    from ota.results.folder import HEADER

    try:
        return Path(name).is_dir() and (name not in presets() or (Path(name) / HEADER).is_file())
    except (OSError, ValueError):
        return False


def _draw(plan: "Plan", profile: "Profile | None", path: Path) -> None:
    from ota.files import replacing
    from ota.report.mapping_figure import mapping_figure
    from ota.report.style import plot_style

    with plot_style(), replacing(path) as partial:
        mapping_figure(plan, profile).savefig(partial, format=path.suffix[1:].lower(), dpi=130)
