"""The [ue.srs] section: a periodic SRS resource, in the fields of TS 38.331."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from ota.experiment.section import Section


def _refused(feature: str) -> AfterValidator:
    def refuse(value: object) -> None:
        if value:
            raise ValueError(f"{feature} (TS 38.211 6.4.1.4) is not supported. Remove the key")

    return AfterValidator(refuse)


class SrsSection(Section):
    ports: Literal[1, 2, 4, 8] | None = None
    """Absent: one for each of the UE's antennas."""
    tdm: bool = False
    """ports8tdm: half of the 8 ports in each of two symbols."""
    comb: Literal[2, 4, 8] = 2
    comb_offset: int = Field(0, ge=0, le=7)
    cyclic_shift: int = Field(0, ge=0, le=11)
    first_symbol: int | None = Field(None, ge=0, le=13)
    """Absent: so that the SRS ends with the slot."""
    symbols: Literal[1, 2, 4, 8, 10, 12, 14] | None = None
    """Absent: as few as `tdm` and `repetition` need."""
    repetition: int = Field(1, ge=1, le=14)
    c_srs: int | None = Field(None, ge=0, le=63)
    """Absent: the widest that fits."""
    b_srs: int = Field(0, ge=0, le=3)
    b_hop: int = Field(0, ge=0, le=3)
    frequency_position: int = Field(0, ge=0, le=67)
    frequency_shift: int = Field(0, ge=0, le=268)
    hopping: Literal["neither", "group", "sequence"] = "neither"
    sequence_id: int | None = Field(None, ge=0, le=65535)
    """Absent: the cell ID."""
    period_slots: int = Field(5, ge=1, le=2560)
    offset_slots: int = Field(0, ge=0, le=2559)

    freq_scaling_factor: Annotated[Any, _refused("partial sounding")] = None
    cyclic_shift_hopping: Annotated[Any, _refused("cyclic-shift hopping")] = None
    comb_offset_hopping: Annotated[Any, _refused("comb-offset hopping")] = None
