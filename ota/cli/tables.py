"""Lines and tables in the terminal, in which a user's words stay text."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Column, Table
from rich.text import Text

from ota.cli.common import console, printable


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], left: Iterable[str] = ()) -> None:
    """Print a table without the columns that hold only None. Those named in `left` hold words."""
    cells = [["-" if cell is None else printable(str(cell)) for cell in row] for row in rows]
    kept = [index for index in range(len(headers)) if any(row[index] != "-" for row in cells)]
    columns = (
        Column(headers[i], justify="left" if headers[i] in left else "right", overflow="fold") for i in kept
    )
    table = Table(*columns, box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False, show_edge=False)
    for row in cells:
        table.add_row(*(Text(row[index]) for index in kept))
    out = console()
    out.print(table)
    out.print()


def say(line: str = "", style: str = "") -> None:
    console().print(printable(line), style=style, soft_wrap=True)
