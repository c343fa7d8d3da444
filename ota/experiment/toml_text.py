"""TOML as it comes out of editors, word processors and chat windows."""

import re
import tomllib
from typing import Any

from ota.errors import InputError
from ota.experiment.overrides import MAX_NESTING
from ota.experiment.problems import raise_problems, shown

_MAX_FAULTY_LINES = 20
_MAX_PARSED_CHARACTERS = 2_000_000
_FAULTY = "faulty line "
_HEADER = re.compile(r"([ \t]*\[\[?[\w. -]+\]\]?[ \t]*)(#.*)?")
_LOOK_ALIKES = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u2018": "'", "\u2019": "'", "\u2212": "-"}
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
_ASSIGNMENT = re.compile(r"([ \t]*[\w.-]+[ \t]*=[ \t]*)([^\s\"'\[{#=][^\"'#=]*)(#.*)?")
_DEEP_KEY = re.compile(rf"^[ \t\[]*(?:[\w\"' -]+\.){{{MAX_NESTING}}}", re.MULTILINE)


def parse_toml(text: str, where: str, faults: list[str] | None = None) -> dict[str, Any]:
    """Return a document's tables. Lines that are not TOML are added to `faults`, or else raised together.

    A line that fails is tried again with typographic quotes and spaces made plain, then with its value
    quoted, so that `link = UL` and `decode = False` mean what they say.
    """
    too_deep = InputError(f"{where}: is nested deeper than the limit of {MAX_NESTING} levels.")
    if _DEEP_KEY.search(text):
        raise too_deep
    lines = _with_uniform_headers(text.split("\n"))
    problems: list[str] = []
    for _ in range(max(3, _MAX_PARSED_CHARACTERS // (len(text) + 1))):
        try:
            document = tomllib.loads("\n".join(lines))
        except RecursionError:
            raise too_deep from None
        except ValueError as error:
            reason, index = _fault(error, lines)
        else:
            if faults is None:
                raise_problems(where, problems)
            else:
                faults += problems
            return {key: value for key, value in document.items() if not key.startswith(_FAULTY)}
        mended = _mend(lines[index])
        if mended == lines[index]:
            problems.append(f"line {index + 1}: {shown(mended.strip())} is not TOML: {_explain(reason)}")
            if not mended or "Unclosed" in reason or len(problems) == _MAX_FAULTY_LINES:
                break
            # Under a faulty header, keys would clash with those of the table before it.
            mended = f'["{_FAULTY}{index}"]' if mended.lstrip().startswith("[") else ""
        lines[index] = mended
    raise_problems(where, problems)
    raise InputError(f"{where}: has too many lines that are not TOML. Put text values in plain quotes.")


def _with_uniform_headers(lines: list[str]) -> list[str]:
    """Spell each table's name as it first was, or [[ue]] and [[UE]] would be two separate lists."""
    spellings: dict[str, str] = {}
    uniform, open_quotes = [], ""
    for line in lines:
        if not open_quotes and (header := _HEADER.fullmatch(line)):
            name = re.sub(r"[\w-]+", lambda word: spellings.setdefault(word[0].lower(), word[0]), header[1])
            line = name + (header[2] or "")
        for quotes in re.findall("\"{3}|'{3}", line):
            open_quotes = "" if quotes == open_quotes else open_quotes or quotes
        uniform.append(line)
    return uniform


def _fault(error: ValueError, lines: list[str]) -> tuple[str, int]:
    """Return the parser's reason and the index of the line."""
    if not isinstance(error, tomllib.TOMLDecodeError):
        return "a number is too long", max(range(len(lines)), key=lambda index: len(lines[index]))
    reason, _, place = str(error).rpartition(" (at ")
    numbered = re.match(r"line (\d+)", place)
    return reason, int(numbered[1]) - 1 if numbered else "\n".join(lines).rstrip().count("\n")


def _mend(line: str) -> str:
    plain = "" if line.startswith("```") else line.translate(_LOOK_ALIKES)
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
        return "a backslash in double quotes is an escape. Use single quotes, and save the file as UTF-8."
    return f"{reason[:1].lower()}{reason[1:100]}. Lines read key = value, or [section]."
