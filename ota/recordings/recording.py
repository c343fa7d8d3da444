"""A recording, whatever format it came in."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, Self

from ota.arrays import Complex
from ota.errors import InputError
from ota.experiment.quantities import parse_number
from ota.plan.schedule import GrantChange
from ota.radio.base import RadioStatus

FORMAT_VERSION = 1
MAX_CHANNELS = 64
MAX_SEGMENTS = 400_000
TAKEN_AS_IQ = "The file holds real numbers in pairs. The first of each was taken as I, and the second as Q."
INVERTED = "The spectrum is inverted, so the samples were conjugated, as --conjugate does."


class Samples(Protocol):
    """Stored samples, read a piece at a time."""

    @property
    def channels(self) -> int: ...

    @property
    def length(self) -> int: ...

    def read(self, first: int, count: int) -> Complex:
        """Return [channel, sample] in either memory order, with a converter's full scale as 1."""


@dataclass(frozen=True)
class Hints:
    """What the user says of a recording, for a file that does not say it or says it wrongly."""

    sample_type: str | None = None
    rate_hz: float | None = None
    channels: int | None = None
    center_hz: float | None = None
    variable: str | None = None
    header_bytes: int | None = None
    """The file is raw, and its samples begin after so many bytes."""

    @classmethod
    def parse(
        cls,
        sample_type: str | None,
        rate: float | str | None,
        channels: int | None,
        center: float | str | None,
        variable: str | None,
        header_bytes: int | None = None,
    ) -> Self:
        """Take frequencies as numbers, or as text like "25 MHz"."""
        return cls(
            sample_type, _hertz("--rate", rate), channels, _hertz("--center", center), variable, header_bytes
        )


def _hertz(option: str, value: float | str | None) -> float | None:
    if value is None:
        return None
    try:
        hertz = parse_number(str(value), "hz")
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if not 0 <= hertz <= 1e12:
        raise InputError(f"{option}: {hertz:g} Hz is outside the limit of 0 to 1000 GHz.")
    return hertz


@dataclass(frozen=True, slots=True)
class Segment:
    """Samples that were taken without a break."""

    first: int
    """Index of the first sample in the file."""
    count: int
    start: int
    """Index of the first sample in the stream, which also counts the samples of known gaps."""
    center_hz: float | None = None
    before: Literal["known", "gap", "unstated"] = "known"
    """Whether `start` tells the time since the last segment, a gap of unknown length does, or nothing."""
    time_s: float | None = None
    """When the first sample was taken, in seconds since 1970."""

    def part(self, skipped: int, count: int) -> "Segment":
        """Return up to `count` samples after the first `skipped`."""
        return Segment(
            self.first + skipped, min(count, self.count - skipped), self.start + skipped, self.center_hz
        )


@dataclass(frozen=True)
class Origin:
    """What a recording made by ota says of its run."""

    experiment: str
    """As TOML."""
    harq_feedback: bool = False
    status: RadioStatus = field(default_factory=RadioStatus)
    slots_received: int | None = None
    slots_lost: int | None = None
    grants: tuple[GrantChange, ...] = ()


@dataclass
class Recording:
    """An open recording. Use it in a `with` statement."""

    name: str
    samples: Samples
    rate_hz: float | None = None
    segments: tuple[Segment, ...] = ()
    origin: Origin | None = None
    notes: list[str] = field(default_factory=list)
    """What was amiss or had to be assumed."""
    files: ExitStack = field(default_factory=ExitStack, repr=False)

    def __post_init__(self) -> None:
        self.segments = self.segments or (Segment(0, self.samples.length, 0),)

    def set_center(self, center_hz: float) -> None:
        self.segments = tuple(replace(segment, center_hz=center_hz) for segment in self.segments)

    def unbroken(self) -> list[Segment]:
        """Return the segments, each joined to the one that it continues."""
        joined: list[Segment] = []
        for segment in self.segments:
            if joined and segment.before != "gap" and segment.start == joined[-1].start + joined[-1].count:
                joined[-1] = replace(joined[-1], count=joined[-1].count + segment.count)
            else:
                joined.append(segment)
        return joined

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.files.close()


def check_channels(name: str, channels: int) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"{name}: {channels} channels are outside the limit of 1 to {MAX_CHANNELS}.")


def real_valued(name: str, evidence: str) -> InputError:
    return InputError(
        f"{name}: holds real-valued data ({evidence}), and the receiver needs complex I/Q samples.\n"
        "Record I and Q: as one complex array, two columns, or two arrays (--variable I,Q). Interleaved in a "
        "raw file, they are read with --format, such as --format cf32_le."
    )
