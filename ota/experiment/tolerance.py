"""Turn keys and values as people write them into what a section's fields expect."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from ota.experiment.problems import fold, nearest, shown
from ota.experiment.quantities import parse_integers, parse_number

Location = tuple[str | int, ...]

_TRUTH = {"true": True, "yes": True, "on": True, "enabled": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "disabled": False, "0": False}
_SYNONYMS = (
    ("uplink", "ul", "pusch", "up"),
    ("downlink", "dl", "pdsch", "down"),
    ("type1", "1"),
    ("type2", "2"),
    ("etype1", "enhancedtype1"),
    ("etype2", "enhancedtype2"),
    ("a", "typea"),
    ("b", "typeb"),
    ("qam64", "64qam"),
    ("qam256", "256qam"),
    ("qam64lowse", "64qamlowse"),
)
_NUMBERED = re.compile(r"(?:pos|len|offset(?=[01]{2}$))(\d+)")


class Tidier:
    """Walks a document beside its model, and collects what cannot be understood.

    A key or value that is refused is left out, so that the rest can still be validated.
    """

    def __init__(self, model: type[BaseModel], folder: Path) -> None:
        self.problems: list[tuple[Location, str]] = []
        self.tables: list[tuple[Location, str]] = []
        """The CSV files that the document names."""
        self._model = model
        self._folder = folder

    def section(self, model: type[BaseModel], table: Mapping[Any, Any], at: Location = ()) -> dict[str, Any]:
        fields = {field.alias or name: field for name, field in model.model_fields.items()}
        by_letters = {_letters(name): name for name in fields}
        tidy: dict[str, Any] = {}
        for written, value in table.items():
            key = by_letters.get(_letters(written))
            if key is None:
                name = fold(written)
                name = name if name.isprintable() and 0 < len(name) < 60 else shown(written)
                self.problems.append(((*at, name), f"unknown key. {self._hint(name, list(fields))}"))
            elif key in tidy:
                self.problems.append(((*at, key), "is given twice, in different spellings. Keep one."))
            else:
                try:
                    tidy[key] = self._value(fields[key].annotation, value, key, (*at, key))
                except ValueError as error:
                    self.problems.append(((*at, key), str(error)))
        return tidy

    def _hint(self, name: str, siblings: list[str]) -> str:
        homes = [".".join(path) for path in _key_paths(self._model) if path[-1] == name]
        near = nearest(name, siblings, cutoff=0.8 if homes else 0.6)
        if near or homes:
            return f"Did you mean {near or ' or '.join(homes[:3])}?"
        elsewhere = {path[-1]: ".".join(path) for path in reversed(list(_key_paths(self._model)))}
        if near := nearest(name, elsewhere, cutoff=0.75):
            return f"Did you mean {elsewhere[near]}?"
        return f"The keys here are {', '.join(siblings)}."

    def _value(self, annotation: Any, value: Any, key: str, at: Location) -> Any:
        options = list(_options(annotation))
        if value is None or isinstance(value, BaseModel):
            return value
        if Any in options or object in options:
            return _untyped(value) if isinstance(value, Typed) else value
        if isinstance(value, Mapping):
            return self._table(options, value, key, at)
        if isinstance(value, list):
            return self._list(options, value, key, at)
        return self._scalar(options, value, key, at)

    def _table(self, options: list[Any], table: Mapping[Any, Any], key: str, at: Location) -> Any:
        if models := [option for option in options if _is_model(option)]:
            return self.section(models[0], table, at)
        for option in options:
            if get_origin(option) in (dict, Mapping):
                kind = get_args(option)[1]
                return {name: self._value(kind, item, str(name), (*at, name)) for name, item in table.items()}
        if any(_is_model(item) for item in _options(_item_type(options))):
            return self._list(options, [table], key, at)
        return table

    def _list(self, options: list[Any], items: list[Any], key: str, at: Location) -> Any:
        kind = _item_type(options)
        if kind is None:
            return self._value(_union(options), items[0], key, at) if len(items) == 1 else items
        if kind is int and any(isinstance(item, str) for item in items):
            return _integers(",".join(map(str, items)))
        return [self._value(kind, item, key, (*at, index)) for index, item in enumerate(items)]

    def _scalar(self, options: list[Any], value: Any, key: str, at: Location) -> Any:
        choices = [
            choice for option in options if get_origin(option) is Literal for choice in get_args(option)
        ]
        word = _letters(value) if isinstance(value, str | int) and not isinstance(value, bool) else None
        for choice in choices:
            if isinstance(choice, str) and word and _same_word(word, _letters(choice)):
                return choice
        if isinstance(value, str) and word in ("none", "null") and NoneType in options:
            return None
        if isinstance(value, bool):
            if bool in options or any(choice is value for choice in choices):
                return value
            if any(map(_is_model, options)) and NoneType in options:
                return {} if value else None
            raise ValueError(f"cannot be {shown(value)}. {_wanted(options, choices)}")
        if isinstance(value, str) and (str in options or Path in options):
            if value.lower().endswith(".csv") and at[0] not in ("name", "description", "files"):
                self.tables.append((at, value))
            return str(locate(value, self._folder)) if Path in options else str(value)
        numeric = (
            int in options or float in options or any(type(choice) in (int, float) for choice in choices)
        )
        if word in _TRUTH and not numeric and (bool in options or any(map(_is_model, options))):
            return self._scalar(options, _TRUTH[word], key, at)
        kind = _item_type(options)
        if isinstance(value, str) and numeric:
            try:
                if numbered := _NUMBERED.fullmatch(word or ""):
                    return int(numbered[1], 2 if numbered[0].startswith("offset") else 10)
                if kind is None or "," not in value:
                    return parse_number(value, key)
            except ValueError:
                if choices == ["auto"] and value.isalpha():
                    raise ValueError(f'cannot be {shown(value)}. Give a number, or "auto".') from None
                if kind is None:
                    raise
        if kind is not None and (isinstance(value, str) or not numeric):
            if kind is int and isinstance(value, str):
                return _integers(value)
            parts = re.split("[,;]", value.strip("[] ")) if isinstance(value, str) else [value]
            return self._list(options, [p.strip() if isinstance(p, str) else p for p in parts], key, at)
        if choices and all(get_origin(option) is Literal or option is NoneType for option in options):
            if value not in choices:
                near = nearest(str(value), map(str, choices)) if isinstance(value, str) else None
                hint = f"Did you mean {near}? " if near else ""
                raise ValueError(f"cannot be {shown(value)}. {hint}{_wanted(options, choices)}")
            return choices[choices.index(value)]
        if isinstance(value, int | float) and str in options and not numeric:
            return str(value)
        return value


def locate(name: str, folder: Path) -> Path:
    """Return the file that a document in `folder` names. One from the command line is sought here first."""
    folders = [Path(), folder] if isinstance(name, Typed) else [folder]
    paths = [base / spelling for base in folders for spelling in (str(name), name.replace("\\", "/"))]
    return next((path for path in paths if os.path.exists(path)), paths[0]).absolute()  # noqa: PTH110


class Typed(str):
    """Text from the command line, whose type the field decides."""


def _untyped(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return str(text)


def _integers(text: str) -> list[int]:
    try:
        return parse_integers(text)
    except ValueError as error:
        try:
            return [int(part) for part in text.split(",")]
        except ValueError:
            raise error from None


def _wanted(options: list[Any], choices: list[Any]) -> str:
    if choices:
        return f"Use one of {', '.join(map(str, choices))}."
    if any(map(_is_model, options)):
        return "It is a section, with keys of its own."
    return "Give text." if str in options else "Give a number."


def _letters(word: object) -> str:
    return re.sub(r"[\s_/-]", "", unicodedata.normalize("NFKC", str(word)).lower())


def _same_word(written: str, choice: str) -> bool:
    return written == choice or any(choice == group[0] and written in group for group in _SYNONYMS)


def _options(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _options(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for member in get_args(annotation):
            yield from _options(member)
    else:
        yield annotation


def _union(options: Sequence[Any]) -> Any:
    return Union[tuple(options)]  # noqa: UP007


def _item_type(options: list[Any]) -> Any:
    """Return what the lists among the options hold, or None if none is a list."""
    lists = [option for option in options if get_origin(option) in (tuple, list, Sequence, frozenset)]
    kinds = [
        kind for option in lists for item in get_args(option) if item is not ... for kind in _options(item)
    ]
    return _union(kinds) if kinds else None


def _is_model(option: Any) -> bool:
    return get_origin(option) is None and isinstance(option, type) and issubclass(option, BaseModel)


def _key_paths(model: type[BaseModel], depth: int = 4) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        yield (name,)
        options = list(_options(field.annotation))
        for inner in filter(_is_model, [*options, *_options(_item_type(options))] if depth else []):
            yield from ((name, *path) for path in _key_paths(inner, depth - 1))
