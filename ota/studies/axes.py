"""The keys that a sweep sets and varies, as people write them."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from ota.errors import InputError
from ota.experiment.overrides import Overrides, parse_overrides
from ota.experiment.problems import fold, shown
from ota.experiment.quantities import parse_number
from ota.experiment.tolerance import Typed

MAX_POINTS = 10_000
_RANGE = re.compile(r"(.+?) to (.+?)(?: by (.+))?", re.IGNORECASE)
_UNITS = {"db": "dB", "hz": "Hz", "khz": "kHz", "ns": "ns", "ppm": "ppm", "deg": "degrees", "kmh": "km/h"}
_NAMES = "SNR CFO MCS PRBs DMRS PTRS PRG TRP UE RNTI TPMI Doppler RE SCS INR"
_CAPITALS = {word.lower(): word for word in _NAMES.split()}

Axes = dict[str, list[Any]]


def dotted(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of nested tables by dotted key, so that `a.b = 1` and `"a.b" = 1` are the same."""
    for name, value in tables.items():
        if isinstance(value, Mapping) and value:
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield fold(f"{prefix}{name}"), value


def parse_axes(varied: Overrides) -> Axes:
    """Return the values of each key, given as a list, as "0,10,20", or as "0 to 20 by 5"."""
    return {key: _values(key, written) for key, written in dotted(parse_overrides(varied, "--vary"))}


def _values(key: str, written: Any) -> list[Any]:
    if hasattr(written, "tolist"):
        written = written.tolist()
    if isinstance(written, str):
        found = _RANGE.fullmatch(written[:200].strip())
        written = _range(key, *found.groups("1")) if found else [Typed(x.strip()) for x in written.split(",")]
    if not isinstance(written, list | tuple | range):
        written = [written]
    if not 0 < len(written) <= MAX_POINTS:
        raise InputError(f"vary.{key}: has {len(written)} values. Give 1 to {MAX_POINTS:,}.")
    values = list(written)
    if len({label(key, value) for value in values}) < len(values):
        raise InputError(f"vary.{key}: has a value twice. Keep one.")
    return values


def _range(key: str, *ends_and_step: str) -> list[float]:
    try:
        first, last, step = (parse_number(text, key) for text in ends_and_step)
        steps = (last - first) / step
    except (ValueError, ArithmeticError):
        steps = -1
    if not 0 <= steps < MAX_POINTS:
        raise InputError(
            f"vary.{key}: {shown('{} to {} by {}'.format(*ends_and_step))} is not a range of 1 to "
            f'{MAX_POINTS:,} numbers. Write it like "0 to 20 by 5".'
        )
    return [round(first + index * step, 9) for index in range(int(steps + 1e-9) + 1)]


def label(key: str, value: Any) -> int | float | str:
    """Return a value as a table or an axis shows it: a number in the key's unit if it is one."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return value
    if isinstance(value, list | tuple):
        return " ".join(f"[{label(key, x)}]" if isinstance(x, list) else str(label(key, x)) for x in value)
    with contextlib.suppress(ValueError):
        return parse_number(str(value), key)
    return str(value)


def is_numeric(key: str, values: list[Any]) -> bool:
    return not any(isinstance(label(key, value), str) for value in values)


def axis_title(key: str) -> str:
    """Turn channel.snr_db into SNR (dB)."""
    steps = key.split(".")
    *words, last = (
        steps[-1].split("_")
        if not steps[-1].isdigit()
        else (*steps[-2].split("_")[:-1], steps[-1], steps[-2].split("_")[-1])
    )
    owner = [f"UE {steps[1]}"] if steps[0] == "ue" and len(steps) > 2 and steps[1].isdigit() else []
    unit = _UNITS.get(last) if words else None
    title = " ".join([*owner, *(_CAPITALS.get(word, word) for word in words + [last] * (not unit))])
    return title[:1].upper() + title[1:] + (f" ({unit})" if unit else "")
