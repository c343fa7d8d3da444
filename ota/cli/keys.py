"""`ota keys`."""

from pathlib import Path
from typing import Annotated

import typer

from ota.cli.common import JsonOption, console, print_json, printable


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the keys go.")] = Path("ota-keys"),
    as_json: JsonOption = False,
) -> None:
    """Make the CURVE keys that a radio node needs to listen beyond its own host."""
    from ota.nodes.keys import KEY_FILES, make_keys

    make_keys(folder)
    if as_json:
        print_json({"folder": folder, "files": KEY_FILES})
        return
    console().print(
        printable(
            f"Keys are in {folder}. Copy that folder to each host, and give it to every node with --keys.\n"
            "Whoever has client.key_secret can key the transmitter."
        ),
        soft_wrap=True,
    )
