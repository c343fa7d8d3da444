"""Finding the samples, their rate and their centre frequency among a file's named arrays."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ota.errors import InputError
from ota.experiment.problems import nearest, shown
from ota.recordings import names
from ota.recordings.recording import (
    TAKEN_AS_IQ,
    Hints,
    Recording,
    Samples,
    Segment,
    check_channels,
    real_valued,
)
from ota.recordings.storage import Split, Stacked, paired

MAX_VARIABLES = 10_000
MAX_STRUCT_DEPTH = 8

_MIN_SAMPLES = 128
_CHANNEL_NAME = re.compile(r"(.*\.)?(?:y(\d+)(?:_\d+)?|ch(\d+)_data)", re.IGNORECASE)
"""Keysight's Y1, Y2 or Y1_2, Y2_2, and Rohde & Schwarz's Ch1_Data."""


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file, not yet read."""

    name: str
    shape: tuple[int, ...]
    """With the axis that varies fastest in the file last."""
    is_complex: bool
    samples: Callable[[int, int, bool], Samples]
    """Takes the channels, the length, and whether the channels vary fastest."""
    value: Callable[[], float]
    """Reads a real scalar."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def recording_from(variables: Sequence[Variable], where: str, hints: Hints) -> Recording:
    """Open the array or arrays that hold the samples, or those that `hints` names."""
    if hints.sample_type is not None:
        raise InputError(f"{where}: states its own sample type. Leave --format out.")
    if not variables:
        raise InputError(
            f"{where}: is empty, or holds no numeric array. Save the samples as a complex array."
        )
    notes: list[str] = []
    chosen = _choose(variables, where) if hints.variable is None else _named(variables, where, hints.variable)
    check_channels(where, len(chosen))
    parts = [_open(variable, where) for variable in chosen]
    if len({(variable.shape, variable.is_complex) for variable in chosen}) > 1:
        raise InputError(f"{where}: {_listed(chosen)} differ in size or type. Choose one with --variable.")
    samples = parts[0] if len(parts) == 1 else Stacked(parts)
    if not chosen[0].is_complex:
        if len(parts) == 2 and not (_CHANNEL_NAME.fullmatch(chosen[0].name) and parts[0].channels == 2):
            samples = Split(*parts)
        elif parts[0].channels == 2 or samples.channels == 2 * (hints.channels or 0):
            samples = paired(samples)
            notes.append(TAKEN_AS_IQ)
        else:
            pairs = f"; if its columns are pairs of I and Q, give --channels {samples.channels // 2}"
            raise real_valued(where, f"{chosen[0].name} is not complex{pairs * (samples.channels % 2 == 0)}")
    check_channels(where, samples.channels)
    if hints.channels not in (None, samples.channels):
        raise InputError(
            f"{where}: holds {samples.channels} channels, not {hints.channels}. Leave --channels out."
        )
    period = _scalar(variables, names.PERIOD_FIELDS, chosen[0])
    rate = _scalar(variables, names.RATE_FIELDS, chosen[0]) or (period and 1 / period)
    center = _scalar(variables, names.CENTER_FIELDS, chosen[0])
    return Recording(where, samples, rate or None, (Segment(0, samples.length, 0, center),), notes=notes)


def _open(variable: Variable, where: str) -> Samples:
    """The shorter axis holds the channels."""
    axes = [size for size in variable.shape if size != 1] or [1]
    if variable.size == 0:
        raise InputError(f"{where}: {variable.name} is empty: it holds no samples.")
    if len(axes) > 2:
        raise InputError(f"{where}: {variable.name} has {len(axes)} axes. Save it as channels by samples.")
    channels = min(axes) if len(axes) == 2 else 1
    check_channels(where, channels if variable.is_complex else -(-channels // 2))
    return variable.samples(channels, variable.size // channels, channels == 1 or axes[1] < axes[0])


def _listed(variables: Sequence[Variable]) -> str:
    return ", ".join(variable.name for variable in variables[:20])


def _named(variables: Sequence[Variable], where: str, wanted: str) -> list[Variable]:
    """`wanted` is one name, or several with commas: I and Q if they are real, or else channels."""
    by_name = {variable.name: variable for variable in variables}
    listed = [wanted] if wanted in by_name else [name.strip() for name in wanted.split(",")]
    for name in listed:
        if name not in by_name:
            near = nearest(name, list(by_name)) or max(variables, key=lambda variable: variable.size).name
            raise InputError(f"{where}: has no variable {shown(name)}. Did you mean {near}?")
    return [by_name[name] for name in listed]


def _choose(variables: Sequence[Variable], where: str) -> list[Variable]:
    long = [variable for variable in variables if variable.size >= _MIN_SAMPLES]
    found = [variable for variable in long if variable.is_complex]
    flat = [variable for variable in found if sum(size > 1 for size in variable.shape) <= 2]
    own = [variable for variable in flat if variable.name.rpartition(".")[2] == "waveform"]
    candidates = own or flat or found
    if not candidates and (pairs := _iq_pairs(long)):
        if len(pairs) > 1:
            listed = " and ".join(f"{i.name},{q.name}" for i, q in pairs[:20])
            raise InputError(
                f"{where}: holds several pairs of I and Q: {listed}. Choose one with --variable."
            )
        return list(pairs[0])
    candidates = candidates or [variable for variable in long if _CHANNEL_NAME.fullmatch(variable.name)]
    candidates = candidates or [variable for variable in long if 2 in variable.shape]
    numbers = [_CHANNEL_NAME.fullmatch(variable.name) for variable in candidates]
    by_number = {int(found[2] or found[3]): v for found, v in zip(numbers, candidates, strict=True) if found}
    if len(by_number) == len(candidates) > 1:
        return [by_number[number] for number in sorted(by_number)]
    if len(candidates) > 1:
        raise InputError(
            f"{where}: holds several arrays of samples: {_listed(candidates)}. Choose one with --variable."
        )
    largest = max(variables, key=lambda variable: variable.size)
    empty = [variable for variable in variables if variable.size == 0 and largest.size <= 1]
    return candidates or empty[:1] or [largest]


def _iq_pairs(variables: Sequence[Variable]) -> list[tuple[Variable, Variable]]:
    """Return the arrays whose names differ as I and Q, rx_re and rx_im, or dataI and dataQ do."""
    by_words = {
        tuple(map(str.lower, re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", v.name))): v for v in variables
    }
    return [
        (variable, by_words[partner])
        for words, variable in by_words.items()
        for index, word in enumerate(words[:20])
        if (partner := (*words[:index], names.IQ_WORDS.get(word, ""), *words[index + 1 :])) in by_words
    ]


def _scalar(variables: Sequence[Variable], keys: Sequence[str], samples: Variable) -> float | None:
    """Return the scalar with the first of `keys`, preferring one in the same struct as the samples."""
    home = samples.name.rpartition(".")[0]
    scalars = [variable for variable in variables if variable.size == 1 and not variable.is_complex]
    for scope in ([scalar for scalar in scalars if scalar.name.rpartition(".")[0] == home], scalars):
        for key in keys:
            for scalar in scope:
                if names.field_key(scalar.name.rpartition(".")[2]) == key:
                    value = scalar.value()
                    return value if math.isfinite(value) and value > 0 else None
    return None
