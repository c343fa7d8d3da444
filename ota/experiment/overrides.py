"""`--set section.key=value`."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from ota.errors import InputError
from ota.experiment.problems import fold, raise_problems, shown
from ota.experiment.tolerance import Typed

Overrides = Mapping[str, object] | Sequence[str]

MAX_NESTING = 16


def parse_overrides(overrides: Overrides, flag: str = "--set") -> dict[str, object]:
    """Return overrides by dotted key. A later one replaces an earlier one."""
    if isinstance(overrides, Mapping):
        return dict(overrides)
    parsed: dict[str, object] = {}
    problems = []
    for item in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals):
            problems.append(f"{shown(item)} is not of the form section.key=value, as in ue.0.mcs=20.")
            continue
        parsed.pop(key, None)
        parsed[key] = Typed(text)
        if text.startswith(("[", "{", '"', "'")):
            try:
                parsed[key] = tomllib.loads(f"value = {text}")["value"]
            except (ValueError, RecursionError):
                continue
    raise_problems(flag, problems)
    return parsed


def apply_override(document: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key. In a list of tables a number picks one or adds the next, and no number means all."""
    steps = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if not all(steps) or len(steps) > MAX_NESTING:
        raise InputError(f"{shown(key)} is not a key. Write it like carrier.prbs or ue.0.mcs.")
    _assign(document, steps, value, key)


def _is_index(step: str) -> bool:
    return re.fullmatch(r"[0-9]{1,9}", step) is not None


def _assign(node: Any, steps: list[str], value: object, key: str) -> None:
    step, rest = steps[0], steps[1:]
    place: str | int
    if isinstance(node, list) and not _is_index(step):
        for item in node:
            _assign(item, steps, deepcopy(value), key)
        return
    if isinstance(node, list):
        place = int(step)
        if place > len(node):
            raise InputError(
                f"{key}: there is no entry {place}. They count from 0, and the next is {len(node)}."
            )
        if place == len(node):
            node.append(None)
    elif isinstance(node, dict):
        place = next((name for name in node if fold(name) == fold(step)), step)
        node.setdefault(place, None)
    else:
        raise InputError(f"{key}: {shown(node)} is a value, so it has no key {step}.")

    container: Any = node
    if not rest:
        container[place] = value
        return
    if _is_index(rest[0]) and not isinstance(container[place], list):
        container[place] = [{} if container[place] is None else container[place]]
    elif container[place] is None:
        container[place] = {}
    _assign(container[place], rest, value, key)
