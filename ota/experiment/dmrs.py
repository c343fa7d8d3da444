"""The [dmrs] section, and [ue.dmrs], which overrides it for one UE."""

from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from ota.experiment.section import Section

ScramblingId = Annotated[int, Field(ge=0, le=65535)]
Symbol = Annotated[int, Field(ge=0, le=13)]


class DmrsSection(Section):
    type: Literal["type1", "type2", "etype1", "etype2"] = "type1"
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
    cdm_groups_without_data: Literal[1, 2, 3] | None = None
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
    positions: Literal["standard", "proposed"] = "standard"
    sequence: Literal["standard", "qpsk", "pi2bpsk", "gold-pi2bpsk"] | str = "standard"
    """With transform precoding: a set by name, or a CSV file."""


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
