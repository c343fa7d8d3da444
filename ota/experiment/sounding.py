"""The [sounding] section, which only the analysis of a run reads."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from ota.errors import InputError
from ota.experiment.channel import MAX_ANTENNAS, Phase
from ota.experiment.section import Section

Position = Annotated[tuple[Annotated[float, Field(ge=-100, le=100)], ...], Field(min_length=2, max_length=2)]


class SoundingSection(Section):
    antennas_m: tuple[Position, ...] = Field((), max_length=MAX_ANTENNAS)
    """[x, y] of each receive antenna. An angle of arrival counts from x towards y."""
    rx_phase_deg: tuple[Phase, ...] = ()
    """How far each receive chain is ahead in phase, unless the radio's calibration has taken that out."""

    @model_validator(mode="after")
    def _is_an_array(self) -> Self:
        if self.antennas_m and len(set(self.antennas_m)) < 2:
            raise ValueError("antennas_m needs antennas at two places or more, such as [[0, 0], [0, 0.06]]")
        if self.rx_phase_deg and len(self.rx_phase_deg) != len(self.antennas_m):
            raise ValueError(f"rx_phase_deg needs {len(self.antennas_m)} values, as antennas_m has")
        return self

    def check(self, rx_antennas: int) -> None:
        if self.antennas_m and len(self.antennas_m) != rx_antennas:
            raise InputError(
                f"sounding.antennas_m: has {len(self.antennas_m)} positions for {rx_antennas} antennas.\n"
                "Give [x, y] in metres for each, in the order of the receive channels."
            )
