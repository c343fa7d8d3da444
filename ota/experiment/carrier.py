"""The [carrier], [tdd] and [ssb] sections: the frame that the UEs share."""

from typing import Annotated, Literal

from pydantic import Field

from ota.experiment.section import Section

MAX_PRBS = 275


class CarrierSection(Section):
    scs_khz: Literal[15, 30, 60, 120] = 30
    prbs: int = Field(24, ge=1, le=MAX_PRBS)
    first_crb: int = Field(0, ge=0, le=2199)
    """Offset from point A."""
    cell_id: int = Field(1, ge=0, le=1007)
    frequency_hz: float = Field(2.44e9, ge=0, le=1e12)
    sample_rate_hz: float | None = Field(None, gt=0, le=2e9)
    """Absent: the smallest power-of-two FFT that fits."""
    phase_compensation: bool = True
    cyclic_prefix: Literal["normal", "extended"] = "normal"

    @property
    def symbols_per_slot(self) -> int:
        return 12 if self.cyclic_prefix == "extended" else 14


class TddSection(Section):
    pattern: str = Field("DDDSU", pattern="^[DSUdsu]+$", max_length=80)
    """A letter for each slot, repeated through the frame: downlink, special or uplink."""
    downlink_symbols: int = Field(10, ge=0, le=14)
    """At the start of a special slot."""
    uplink_symbols: int = Field(2, ge=0, le=14)
    """At the end of a special slot."""


class SsbSection(Section):
    indices: tuple[Annotated[int, Field(ge=0, le=63)], ...] = Field((0,), min_length=1, max_length=64)
    """The candidate blocks that are sent."""
    case: Literal["A", "B", "C", "D"] | None = None
    """The pattern of TS 38.213 4.1. Absent: A, C and D at 15, 30 and 120 kHz."""
    max_blocks: Literal[4, 8, 64] | None = None
    """L_max. Absent: follows from the carrier's frequency."""
    period_ms: Literal[5, 10] = 10
    first_prb: int | None = Field(None, ge=0, lt=MAX_PRBS)
    """Absent: the middle of the carrier."""
    subcarrier_offset: int = Field(0, ge=0, le=11)
    power_db: float = Field(0, ge=-40, le=40)
    """Over the data of one layer."""
    collision: Literal["avoid", "rate-match", "puncture"] = "avoid"
    """Where DMRS would meet a block: leave the UE out of that slot, refuse, or puncture as proposed."""


class CsiRsSection(Section):
    period_slots: int = Field(5, ge=1, le=640)
    offset_slots: int = Field(0, ge=0, le=639)
