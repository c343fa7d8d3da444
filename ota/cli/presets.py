"""`ota presets`."""

import sys
from typing import Annotated

import typer

from ota.cli.common import JsonOption, print_json


def command(
    name: Annotated[
        str | None, typer.Argument(help="Print this one's file, to save and edit.", show_default=False)
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the shipped experiments, or print one."""
    from ota.cli.tables import print_table, say
    from ota.experiment.loader import find_file, load_experiment, presets
    from ota.experiment.text import read_text

    if name is not None and as_json:
        print_json(load_experiment(name).model_dump(mode="json"))
    elif name is not None:
        sys.stdout.write(read_text(find_file(name, presets(), "experiment")))
    else:
        descriptions = {key: load_experiment(path).description for key, path in presets().items()}
        if as_json:
            print_json([{"name": key, "description": text} for key, text in descriptions.items()])
            return
        headers = ["Preset", "What it sends"]
        print_table(headers, descriptions.items(), left=headers)
        say("Run one with `ota run NAME`, or copy it with `ota presets NAME > mine.toml`.")
