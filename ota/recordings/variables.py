"""Finding the samples, their rate and their centre frequency among a file's named arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ota.errors import InputError
from ota.experiment.problems import nearest, shown
from ota.recordings.recording import Hints, Recording, Samples, Segment, check_channels, real_valued

MAX_VARIABLES = 10_000
MAX_STRUCT_DEPTH = 8

_MIN_SAMPLES = 128
_RATE_NAMES = ("sampleratehz", "samplerate", "samprate", "samplingrate", "fs", "sr")
_CENTER_NAMES = (
    "centerhz",
    "centerfrequency",
    "centrefrequency",
    "centerfreq",
    "frequencyhz",
    "inputcenter",
    "fc",
)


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
    """Open the one complex array, or the one that `hints` names. Its shorter axis holds the channels."""
    if hints.sample_type is not None:
        raise InputError(f"{where}: states its own sample type. Leave --format out.")
    chosen = _choose(variables, where, hints.variable)
    axes = [size for size in chosen.shape if size != 1] or [1]
    if chosen.size == 0:
        raise InputError(f"{where}: {chosen.name} is empty: it holds no samples.")
    if len(axes) > 2:
        raise InputError(f"{where}: {chosen.name} has {len(axes)} axes. Save it as channels by samples.")
    channels = min(axes) if len(axes) == 2 else 1
    check_channels(where, channels)
    if hints.channels not in (None, channels):
        raise InputError(f"{where}: holds {channels} channels, not {hints.channels}. Leave --channels out.")
    samples = chosen.samples(channels, chosen.size // channels, channels == 1 or axes[1] < axes[0])
    period = _scalar(variables, ("xdelta",), chosen)
    rate = _scalar(variables, _RATE_NAMES, chosen) or (period and 1 / period)
    center = _scalar(variables, _CENTER_NAMES, chosen)
    return Recording(where, samples, rate or None, (Segment(0, samples.length, 0, center),))


def _choose(variables: Sequence[Variable], where: str, wanted: str | None) -> Variable:
    if not variables:
        raise InputError(
            f"{where}: is empty, or holds no numeric array. Save the samples as a complex array."
        )
    largest = max(variables, key=lambda variable: variable.size)
    if wanted is not None:
        candidates = [variable for variable in variables if variable.name == wanted]
        if not candidates:
            near = nearest(wanted, [variable.name for variable in variables]) or largest.name
            raise InputError(f"{where}: has no variable {shown(wanted)}. Did you mean {near}?")
    else:
        long = [variable for variable in variables if variable.is_complex and variable.size >= _MIN_SAMPLES]
        flat = [variable for variable in long if sum(size > 1 for size in variable.shape) <= 2]
        own = [variable for variable in flat if variable.name.rpartition(".")[2] == "waveform"]
        empty = [variable for variable in variables if variable.size == 0 and largest.size <= 1]
        candidates = own or flat or long or empty[:1] or [largest]
    if len(candidates) > 1:
        names = ", ".join(variable.name for variable in candidates[:20])
        raise InputError(f"{where}: holds several complex arrays: {names}. Choose one with --variable.")
    if not candidates[0].is_complex and candidates[0].size:
        raise real_valued(where, f"{candidates[0].name} is not complex")
    return candidates[0]


def _scalar(variables: Sequence[Variable], names: Sequence[str], samples: Variable) -> float | None:
    """Return the scalar with the first of `names`, preferring one in the same struct as the samples."""
    home = samples.name.rpartition(".")[0]
    scalars = [variable for variable in variables if variable.size == 1 and not variable.is_complex]
    for scope in ([scalar for scalar in scalars if scalar.name.rpartition(".")[0] == home], scalars):
        for name in names:
            for scalar in scope:
                if scalar.name.rpartition(".")[2].lower().replace("_", "") == name:
                    value = scalar.value()
                    return value if math.isfinite(value) and value > 0 else None
    return None
