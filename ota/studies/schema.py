"""The sweep file: which experiments are measured, for how long, and what is drawn."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ota.experiment.section import Section

Measure = Literal[
    "link", "required-snr", "retransmission", "transmitter", "peaks", "ptrs-collisions", "sequences"
]
Family = Literal[
    "qpsk", "pi2bpsk", "gold-pi2bpsk", "type1", "type1-shaped", "type2", "best-zc", "best-zc-shaped"
]
Name = Annotated[str, Field(max_length=200)]
Keys = dict[str, Any]


class StopSection(Section):
    """A point is measured in drops: short runs, each with a seed of its own, that all points share."""

    slots: int | None = Field(None, ge=1, le=10**9)
    """Absent: the experiment's."""
    errors: int | None = Field(None, ge=1)
    """Stop sooner, after the drop in which this many block errors are reached."""
    drop_slots: int = Field(50, ge=1, le=100_000)
    settle_slots: int = Field(0, ge=0, le=100_000)
    """Sent before each drop and not counted, while the receiver learns the channel's statistics."""


class DesignSection(Section):
    """A named group of keys that change together."""

    name: Name
    set: Keys = Field(default_factory=dict)
    retransmit: Keys = Field(default_factory=dict)
    """For the measure retransmission: the keys that change for a block's second transmission."""
    against: Name | None = None
    """The design from which its differences are taken. Absent: the first."""


class PlotSection(Section):
    y: Name
    x: Name | None = None
    """A varied key. Absent: a row for each design."""
    split: Name | None = None
    """A varied key, each value of which gets axes of its own."""
    ue: int | None = Field(None, ge=0)
    codeword: int | None = Field(None, ge=0, le=1)
    """With `ue`, draws one codeword instead of the whole link."""
    title: Name = ""

    @property
    def one_codeword(self) -> tuple[int, int] | None:
        return None if self.ue is None and self.codeword is None else (self.ue or 0, self.codeword or 0)


class SequencesSection(Section):
    family: Family
    lengths: tuple[Annotated[int, Field(ge=6, le=1650, multiple_of=6)], ...] = Field(
        min_length=1, max_length=16
    )


class PartSection(Section):
    """Each design at each combination of the varied keys."""

    name: Name = ""
    description: str = Field("", max_length=10_000)
    measure: Measure = "link"
    throughput_target: float | None = Field(None, gt=0, lt=1)
    """For required-snr. Absent: 0.7."""
    sequences: tuple[SequencesSection, ...] = Field((), max_length=32)
    set: Keys = Field(default_factory=dict)
    vary: Keys = Field(default_factory=dict)
    design: tuple[DesignSection, ...] = Field((), max_length=1000)
    compare: bool = True
    """False where the designs are separate cases and no rivals."""
    stop: StopSection | None = None
    plot: tuple[PlotSection, ...] = Field((), max_length=32)


class Sweep(PartSection):
    """One part, or several that share the experiment, `set` and `stop`."""

    experiment: str | Keys | None = None
    """A preset, a file beside this one, or the experiment's own tables. Absent: the demo."""
    part: tuple[PartSection, ...] = Field((), max_length=64)
