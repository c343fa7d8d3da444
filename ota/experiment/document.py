"""TOML documents to checked sections, and back."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError

from ota.errors import InputError
from ota.experiment.overrides import MAX_NESTING, Overrides, apply_override, parse_overrides
from ota.experiment.problems import fold, raise_problems, shown
from ota.experiment.quantities import MAX_LIST_LENGTH
from ota.experiment.text import read_text
from ota.experiment.tolerance import Location, Tidier, Typed, locate
from ota.experiment.toml_text import parse_toml

FORMAT_VERSION = 1
MAX_TABLE_BYTES = 1 << 20
MAX_VALUES = 200_000

Model = TypeVar("Model", bound=BaseModel)


def read_document(path: str | Path) -> dict[str, Any]:
    """Return the tables of a TOML file, not yet checked."""
    return parse_toml(read_text(path), str(path))


def load_sections(
    model: type[Model],
    source: str | Path | Mapping[str, Any] | BaseModel,
    overrides: Overrides = (),
    where: str | None = None,
    *,
    folder: Path | None = Path(),
) -> Model:
    """Return a TOML file, a mapping or a model as a checked `model`, or list all that is wrong with it.

    A model with the key `files` gets the text of each CSV file that is named. They are sought beside a
    TOML file, or else in `folder`; with None the document must carry them itself.
    """
    problems: list[str] = []
    if isinstance(source, str | Path):
        where, folder = where or str(source), folder and Path(source).parent
        source = parse_toml(read_text(source), where, problems)
    where = where or model.__name__.lower()
    document = _plain(source, where, [MAX_VALUES])
    _take_version(document, model, where)

    for key, value in parse_overrides(overrides).items():
        if isinstance(value, str) and value.lower().endswith(".csv"):
            value = Typed(value)
        try:
            apply_override(document, key, _plain(value, key, [MAX_VALUES]))
        except InputError as error:
            problems.append(str(error))

    tidier = Tidier(model, folder or Path())
    tidy = tidier.section(model, document)
    problems += [_line(at, text) for at, text in tidier.problems]
    if "files" in model.model_fields:
        problems += _attach_tables(tidy, tidier.tables, folder)
    try:
        loaded = model.model_validate(tidy)
    except ValidationError as error:
        problems += _validation_problems(error, tidy, {at for at, _ in tidier.problems})
    raise_problems(where, problems)
    return loaded


def dump_sections(sections: BaseModel) -> str:
    """Return TOML that loads to the same sections, with the defaults written out."""
    return tomli_w.dumps({"format_version": FORMAT_VERSION} | _stored(sections))


def _stored(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return {
            field.alias or name: _stored(getattr(value, name))
            for name, field in type(value).model_fields.items()
            if getattr(value, name) is not None or field.default is not None
        }
    if isinstance(value, Mapping):
        return {str(key): _stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_stored(item) for item in value]
    if isinstance(value, Path | complex):
        return str(value)
    return "none" if value is None else value


def _plain(value: Any, where: str, budget: list[int], depth: int = 0) -> Any:
    """Return a copy made of dicts and lists, within the limits on size and nesting."""
    budget[0] -= 1
    if depth > MAX_NESTING:
        raise InputError(f"{where}: is nested deeper than the limit of {MAX_NESTING} levels.")
    if budget[0] < 0:
        raise InputError(f"{where}: is over the limit of {MAX_VALUES:,} values.")
    if isinstance(value, BaseModel):
        value = value.model_dump(by_alias=True, exclude_unset=True)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping | list | tuple | range) and len(value) > MAX_LIST_LENGTH:
        raise InputError(f"{where}: has a list or table over the limit of {MAX_LIST_LENGTH:,} entries.")
    if isinstance(value, Mapping):
        return {key: _plain(item, where, budget, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, where, budget, depth + 1) for item in value]
    if isinstance(value, int) and value.bit_length() > 64:
        raise InputError(f"{where}: has a whole number over the limit of 64 bits.")
    return str(value) if isinstance(value, Path) else value


def _attach_tables(
    document: dict[str, Any], tables: list[tuple[Location, str]], folder: Path | None
) -> list[str]:
    problems = []
    for at, name in tables:
        files = document.setdefault("files", {})
        if not isinstance(files, dict) or name in files:
            continue
        try:
            if folder is None:
                raise InputError(f"{shown(name)} is not carried in [files], and no outside file is read.")
            files[str(name)] = read_text(locate(name, folder), MAX_TABLE_BYTES)
        except InputError as error:
            problems.append(_line(at, str(error)))
    return problems


def _take_version(document: dict[str, Any], model: type[BaseModel], where: str) -> None:
    for key in [key for key in document if fold(key) == "format_version"]:
        version = document[key] if "format_version" in model.model_fields else document.pop(key)
        if str(version) not in (str(FORMAT_VERSION), f"{FORMAT_VERSION}.0"):
            raise InputError(
                f"{where}: format_version: is {shown(version)}, and this ota reads version {FORMAT_VERSION}. "
                "Upgrade ota if a newer one wrote the file."
            )


def _line(at: Location, text: str) -> str:
    return f"{'.'.join(map(str, at))}: {text}" if at else text


def _validation_problems(error: ValidationError, document: Any, refused: set[Location]) -> list[str]:
    """Return one sentence for each key, though a key that takes several types fails once for each."""
    by_key: dict[Location, list[Any]] = {}
    for failure in error.errors(include_url=False):
        by_key.setdefault(_location(failure, document), []).append(failure)
    lines = []
    for at, failures in by_key.items():
        telling = [failure for failure in failures if not re.search("_type$|_parsing$", failure["type"])]
        has_deeper = any(other[: len(at)] == at and other != at for other in by_key)
        if (
            at in refused
            or (has_deeper and not telling)
            or (has_deeper and telling[0]["type"] == "too_short")
        ):
            continue
        lines.append(_line(at, _sentence((telling or failures)[0])))
    return lines


def _location(failure: Any, node: Any) -> Location:
    """Return the failure's place in the document, without the names of union members."""
    at: list[str | int] = []
    for step in failure["loc"]:
        if (isinstance(node, dict) and step in node) or (
            isinstance(node, list) and isinstance(step, int) and step < len(node)
        ):
            at.append(step)
            node = node[step]
    return (*at, failure["loc"][-1]) if failure["type"] == "missing" else tuple(at)


def _sentence(failure: Any) -> str:
    kind, message = failure["type"], failure["msg"]
    if kind == "missing":
        return "is missing."
    if kind in ("value_error", "assertion_error"):
        return message.partition(", ")[2].rstrip(".") + "."
    if kind == "model_type":
        return f"is a section with keys of its own, so it cannot be {shown(failure['input'])}."
    for pydantic_words, ours in (
        ("greater than or equal to", "at least"),
        ("less than or equal to", "at most"),
        ("a valid integer", "a whole number"),
        ("a valid boolean", "true or false"),
        ("a valid tuple", "a list"),
        ("a valid string", "text"),
        ("a valid ", "a "),
        (" after validation", ""),
    ):
        message = message.replace(pydantic_words, ours)
    message = re.sub(r"^\w+ should|, (unable|got) .*", lambda found: "" if found[1] else "It must", message)
    return f"cannot be {shown(failure['input'])}. {message}."
