"""Lists of what is wrong with a file, and the nearest right name."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from ota.errors import InputError

MAX_PROBLEMS_SHOWN = 100


def fold(name: object) -> str:
    """Return a key or column name in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the known name that `name` most likely stands for."""
    by_folded = {fold(candidate): candidate for candidate in known}
    name = fold(name)[:100]
    close = difflib.get_close_matches(name, by_folded, n=1, cutoff=cutoff)
    longer = [candidate for candidate in by_folded if f"_{name}_" in f"_{candidate}_"]
    matches = longer if len(longer) == 1 else close or longer
    return by_folded[matches[0]] if matches else None


def shown(value: object) -> str:
    """Return a value as a message quotes it: short, and with no control characters."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and value.bit_length() > 128:
        return "a number of over 38 digits"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def raise_problems(where: str, problems: Sequence[str]) -> None:
    """Raise one error that lists all the problems, if there are any."""
    if problems:
        unique = list(dict.fromkeys(problems))
        lines = [f"{where}: {problem}" for problem in unique[:MAX_PROBLEMS_SHOWN]]
        if len(unique) > len(lines):
            lines.append(f"{where}: and {len(unique) - len(lines)} more problems.")
        raise InputError("\n".join(lines))


@contextmanager
def blame(where: object) -> Iterator[None]:
    """Put a file's name before each `key: problem` line of an input error raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{where}: "):
            raise
        keyed_line = re.compile(r"\A|^(?=[a-z_][a-z_0-9.]*: )", re.MULTILINE)
        raise InputError(keyed_line.sub(lambda _: f"{where}: ", str(error))) from None
