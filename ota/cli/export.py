"""ota export."""

from pathlib import Path
from typing import Annotated

import typer

from ota.cli.common import JsonOption, console, print_json, print_notes, printable


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.", show_default=False)],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help=".h5, .npz or .mat for the channel, .csv for a row per slot and port.",
            show_default=False,
        ),
    ],
    raw: Annotated[bool, typer.Option("--raw", help="Add the least-squares estimates, as ls.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Export a run's channel estimates or its per-slot results."""
    from ota.analysis.sounding.figures import sound
    from ota.results.export import export
    from ota.results.run import open_run

    opened = open_run(run)
    content = export(opened, out.expanduser(), raw, lambda: sound(opened).curves())
    labels, error = opened.summary["labels"], opened.summary["error"]
    print_notes([error] if error else [], kind="The run ended early")
    if as_json:
        print_json({"out": out, "content": content, "labels": labels})
    else:
        labelled = f" ({', '.join(labels)})" if labels else ""
        console().print(printable(f"Wrote {out}: {content}{labelled}."), soft_wrap=True)
