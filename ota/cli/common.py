"""Options and output that all commands share."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rich.console import Console

_json_is_owed = False


ExperimentArgument = Annotated[
    str | None,
    typer.Argument(metavar="EXPERIMENT", help="A TOML file or the name of a preset.", show_default=False),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key, such as ue.0.mcs=20. Repeatable.",
        show_default=False,
    ),
]
JsonOption = Annotated[
    bool,
    typer.Option("--json", help="Print one JSON document on standard output, and nothing else."),
]
OutFolderOption = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Where results go. Default: a new folder in captures/.",
        show_default=False,
    ),
]


def console(stderr: bool = False) -> "Console":
    """Return a console that prints text as it is, so that users' words are never read as markup."""
    from rich.console import Console

    made = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    made.on_broken_pipe = lambda: _silence(made.file)  # type: ignore[method-assign]
    return made


def _silence(stream: IO[str]) -> None:
    """A reader that has gone, such as `head`, must cost neither the run nor its report."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def printable(text: str) -> str:
    """Replace the control characters with which a name in a file could drive the terminal."""
    return "".join(c if c in "\n\t" or c.isprintable() or c == "\xa0" else "?" for c in text)


def owe_json(wanted: bool) -> None:
    """Say whether the command is to print a JSON document, however it ends."""
    global _json_is_owed
    _json_is_owed = wanted


def print_json(document: object) -> None:
    """Print the command's one JSON document. NaN becomes null; paths and NumPy values are converted."""
    import orjson

    owe_json(False)
    options = (
        orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS | orjson.OPT_APPEND_NEWLINE
    )
    text = orjson.dumps(document, default=lambda value: printable(str(value)), option=options)
    if sys.stdout is None:
        return
    try:
        sys.stdout.flush()
        sys.stdout.buffer.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        _silence(sys.stdout)


def print_notes(notes: Iterable[str], kind: str = "Note") -> None:
    """Print notes or warnings on standard error."""
    for note in notes:
        console(stderr=True).print(printable(f"{kind}: {note}"), style="yellow", soft_wrap=True)


def print_error(message: str, exit_status: int) -> None:
    console(stderr=True).print(printable(message), style="red", soft_wrap=True)
    print_json_error(message, exit_status)


def print_json_error(message: str, exit_status: int) -> None:
    """Let an error be the JSON document, if one was asked for and none has come."""
    if _json_is_owed:
        print_json({"error": printable(message), "exit_status": exit_status})
