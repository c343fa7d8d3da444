"""The [dmrs] section, and [ue.dmrs], which overrides it for one UE."""

from math import lcm
from typing import Annotated, Any, Literal, Self

from pydantic import Field, create_model, model_validator

from ota.experiment.precoding import Weight, parse_weight
from ota.experiment.section import Section

MAX_PORTS = 48
MAX_PERIOD = 96
WEIGHT_TOLERANCE = 0.02
"""Lets weights be written with two digits."""

ScramblingId = Annotated[int, Field(ge=0, le=65535)]
Symbol = Annotated[int, Field(ge=0, le=13)]
Offsets = Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1, max_length=MAX_PERIOD)]
FrequencyCode = Annotated[tuple[Weight, ...], Field(min_length=1, max_length=MAX_PORTS)]
TimeCode = Annotated[tuple[Weight, ...], Field(min_length=1, max_length=2)]


class CustomDmrsSection(Section):
    """A user's own design. Port p is row p of each list."""

    period: int = Field(ge=1, le=MAX_PERIOD)
    """Subcarriers after which the pattern repeats."""
    offsets: tuple[Offsets, ...] = Field(min_length=1, max_length=MAX_PORTS)
    """Each port's subcarriers within the period."""
    frequency_codes: tuple[FrequencyCode, ...] | None = None
    """Weights that repeat along a port's subcarriers. Absent: none."""
    time_codes: tuple[TimeCode, ...] | None = None
    """Weights over the front-loaded symbols. Absent: none."""

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        for port, row in enumerate(self.offsets):
            if max(row) >= self.period or len(set(row)) < len(row):
                raise ValueError(
                    f"port {port} has the offsets {list(row)}. List each once, from 0 to {self.period - 1}, "
                    "or lengthen the period"
                )
        for key, rows in (("frequency_codes", self.frequency_codes), ("time_codes", self.time_codes)):
            if rows is not None and len(rows) != len(self.offsets):
                raise ValueError(
                    f"{key} has {len(rows)} rows, and offsets {len(self.offsets)}. "
                    "Give each a row for every port"
                )
            for port, code in enumerate(rows or ()):
                if any(abs(abs(parse_weight(weight)) - 1) > WEIGHT_TOLERANCE for weight in code):
                    raise ValueError(
                        f"{key} of port {port} has a weight whose size is not 1. A cover code only turns "
                        "phases: leave a subcarrier out with offsets, and set the power with dmrs.power_db"
                    )
        if lcm(*map(len, self.frequency_codes or ())) > MAX_PORTS:
            raise ValueError(
                f"the frequency codes do not repeat together within {MAX_PORTS} pilots. Use one length"
            )
        return self


class DmrsSection(Section):
    type: Literal["type1", "type2", "etype1", "etype2"] = "type1"
    custom: CustomDmrsSection | None = None
    """In place of `type`."""
    length: Literal[1, 2] | None = None
    """Front-loaded symbols. Absent: as few as the ports need."""
    max_length: Literal[1, 2] | None = None
    """The RRC maxLength, which picks the antenna-port table. Absent: `length`."""
    port_tables: str = Field("standard", max_length=4096)
    """The antenna-port tables: standard, a proposed set by name, or a CSV file."""
    port_subset: tuple[Annotated[int, Field(ge=0, le=1023)], ...] | None = Field(
        None, min_length=1, max_length=1024
    )
    """The table's values that a UE is given. `dci_value` then counts along this list."""
    unrestricted_scheduling: bool = False
    """The UE reports the capability that waives the eType1 orphan rule for its scheme."""
    fd_occ_disabled: bool = False
    """dmrs-FD-OCC-DisabledForRank1-PDSCH."""
    additional_position: Literal[0, 1, 2, 3] | None = None
    """Absent: 1, or what the standard sets before RRC configuration."""
    type_a_position: Literal[2, 3] = 2
    cdm_groups_without_data: int | None = Field(None, ge=1, le=MAX_PORTS)
    """Absent: follows from the ports."""
    power_db: float | None = Field(None, ge=-20, le=20)
    """DMRS over data, on one resource element of a layer. Absent: the standard's."""
    scrambling_ids: tuple[ScramblingId, ...] | None = Field(None, min_length=1, max_length=2)
    """Absent: the cell ID. One value serves both n_SCID."""
    n_scid: Literal[0, 1] | None = None
    """Absent: what the antenna-port row says, or 0."""
    low_papr_r16: bool = False
    """The Rel-16 sequence: per CDM group with CP-OFDM, low-PAPR type 2 with pi/2-BPSK."""
    reference_crb: int = Field(0, ge=0, le=2473)
    pusch_identity: int | None = Field(None, ge=0, le=1007)
    hopping: Literal["neither", "group", "sequence"] = "neither"
    before_rrc: bool = False
    """Use the defaults that hold before RRC configuration and for fallback DCI."""
    symbols: tuple[Symbol, ...] | None = Field(None, min_length=1, max_length=14)
    """The first symbol of each DMRS, counted from the slot's start, in place of the standard's table."""
    positions: Literal["standard", "wide", "late-start", "proposed"] = "standard"
    """Two proposed rules for the PUSCH; "proposed" is both at once."""
    sequence: Literal["standard", "qpsk", "pi2bpsk", "gold-pi2bpsk"] | str = "standard"
    """With transform precoding or a custom design: a set by name, or a CSV file."""


def _optional_fields(section: type[Section]) -> dict[str, Any]:
    return {
        name: (Annotated[(field.annotation, *field.metadata)] | None, None)
        if field.metadata
        else (field.annotation | None, None)  # type: ignore[operator]
        for name, field in section.model_fields.items()
    }


UeDmrsSection = create_model(
    "UeDmrsSection",
    __base__=Section,
    __module__=__name__,
    __doc__="The keys of [dmrs], each absent unless this UE differs.",
    **_optional_fields(DmrsSection),
)
