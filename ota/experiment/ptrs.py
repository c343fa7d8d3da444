"""The [ue.ptrs] section."""

from typing import Annotated, Literal

from pydantic import Field

from ota.experiment.carrier import MAX_PRBS
from ota.experiment.section import Section

McsThreshold = Annotated[int, Field(ge=0, le=29)]
PrbThreshold = Annotated[int, Field(ge=1, le=276)]
AssociationScheme = Literal["standard", "higher-mcs", "any-port", "four-bit", "borrowed-bits"]


class PtrsSection(Section):
    time_density: int | None = Field(None, ge=1, le=14)
    """L. Absent: from `mcs_thresholds`, or else the standard's default."""
    frequency_density: int | None = Field(None, ge=1, le=MAX_PRBS)
    """K. Absent: from `prb_thresholds`, or else the standard's default."""
    mcs_thresholds: tuple[McsThreshold, McsThreshold, McsThreshold] | None = None
    """ptrs-MCS1 to ptrs-MCS3."""
    prb_thresholds: tuple[PrbThreshold, ...] | None = Field(None, min_length=2, max_length=5)
    """N_RB0 and N_RB1; with transform precoding, N_RB0 to N_RB4."""
    re_offset: int = Field(0, ge=0, le=3)
    offset_table: Literal["standard", "example1", "example2"] = "standard"
    max_ports: Literal[1, 2] = 1
    association: int = Field(0, ge=0, le=15)
    """The PTRS-DMRS association field of the uplink DCI."""
    association_scheme: AssociationScheme = "standard"
    borrowed_bits: int | None = Field(None, ge=0, le=3)
    """What the antenna-ports field lends to PTRS port 1 under the `borrowed-bits` scheme."""
    layer_ports: tuple[Literal[0, 1], ...] | None = Field(None, min_length=1, max_length=8)
    """Without a codebook: the ptrs-PortIndex of each layer's SRS resource."""
    boost: bool = True
    power_state: Literal[0, 1] = 0
    """ptrs-Power 00 or 01, uplink only."""
    groups: int | None = Field(None, ge=2, le=MAX_PRBS)
    """With transform precoding: groups of samples in a symbol."""
    samples_per_group: Literal[2, 4] | None = None
