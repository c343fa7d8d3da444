"""TOML as it comes out of editors, word processors and chat windows."""

import re
import tomllib
from typing import Any

from ota.errors import InputError
from ota.experiment.overrides import MAX_NESTING
from ota.experiment.problems import raise_problems, shown

_MAX_FAULTY_LINES = 20
_LOOK_ALIKES = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u2018": "'", "\u2019": "'", "\u2212": "-"}
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
_ASSIGNMENT = re.compile(r"([ \t]*[\w.-]+[ \t]*=[ \t]*)([^\s\"'\[{#=][^\"'#=]*)(#.*)?")
_DEEP_KEY = re.compile(rf"^[ \t\[]*(?:[\w\"' -]+\.){{{MAX_NESTING}}}", re.MULTILINE)


def parse_toml(text: str, where: str) -> dict[str, Any]:
    """Return a document's tables, or list each line that is not TOML.

    A line that fails is tried again with typographic quotes and spaces made plain, then with its value
    quoted, so that `link = UL` and `decode = False` mean what they say.
    """
    if _DEEP_KEY.search(text):
        raise InputError(f"{where}: is nested deeper than the limit of {MAX_NESTING} levels.")
    lines = text.split("\n")
    problems: list[str] = []
    budget = max(3, 4_000_000 // (len(text) + 1))
    for _ in range(budget):
        try:
            document = tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(f"{where}: is nested deeper than the limit of {MAX_NESTING} levels.") from None
        except ValueError as error:
            reason, _, place = str(error).partition(" (at ")
            numbered = re.match(r"line (\d+)", place)
            index = int(numbered[1]) - 1 if numbered else len(text.rstrip().split("\n")) - 1
            mended = _mend(lines[index])
            if mended == lines[index]:
                problems.append(
                    f"line {index + 1}: {shown(lines[index].strip())} is not TOML: {_explain(reason)}"
                )
                if not mended or "Unclosed" in reason or len(problems) == _MAX_FAULTY_LINES:
                    break
                # Under a faulty header, keys would clash with those of the table before it.
                mended = f"[faulty-{index}]" if mended.lstrip().startswith("[") else ""
            lines[index] = mended
        else:
            raise_problems(where, problems)
            return document
    raise_problems(where, problems)
    raise InputError(f"{where}: has too many lines that are not TOML. Put text values in plain quotes.")


def _mend(line: str) -> str:
    plain = line.translate(_LOOK_ALIKES)
    if plain != line:
        return plain
    if bare := _ASSIGNMENT.fullmatch(line):
        try:
            tomllib.loads(f"value = {bare[2]}")
        except ValueError:
            return f"{bare[1]}'{bare[2].strip()}'"
    return line


def _explain(reason: str) -> str:
    if "overwrite" in reason or "twice" in reason:
        return "it is given twice. Keep one, or write [[ue]] for each of several UEs."
    if "Unescaped" in reason or "hex value" in reason:
        return "a backslash in double quotes is an escape. Use single quotes or forward slashes."
    return f"{reason[:1].lower()}{reason[1:100]}. Lines read key = value, or [section]."
