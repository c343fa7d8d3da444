"""The [[ue]] section: one UE's grant."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from ota.experiment.adaptation import Auto
from ota.experiment.carrier import MAX_PRBS
from ota.experiment.channel import UeChannelSection
from ota.experiment.dmrs import UeDmrsSection
from ota.experiment.precoding import PrecodingSection
from ota.experiment.ptrs import PtrsSection
from ota.experiment.section import Section
from ota.experiment.srs import SrsSection

Prb = Annotated[int, Field(ge=0, lt=MAX_PRBS)]
Mcs = Annotated[int, Field(ge=0, le=31)]
Rv = Annotated[int, Field(ge=0, le=3)]


class UeSection(Section):
    rnti: int | None = Field(None, ge=0, le=65535)
    """Absent: 17921 plus the UE's index."""
    first_prb: Prb = 0
    prbs: int | None = Field(None, ge=1, le=MAX_PRBS)
    """Absent: up to the carrier's edge."""
    prb_set: tuple[Prb, ...] | None = Field(None, min_length=1, max_length=MAX_PRBS)
    """PRBs with gaps, in place of `first_prb` and `prbs`."""
    first_symbol: int = Field(0, ge=0, le=13)
    symbols: int | None = Field(None, ge=0, le=14)
    """Absent: up to the slot's end, or to its first SRS. 0: only SRS is sent."""
    mapping: Literal["A", "B"] = "A"
    frequency_hopping: Literal["none", "intra-slot", "inter-slot"] = "none"
    hop_offset_prbs: Prb | None = None
    """RB_offset of TS 38.214 6.3. Absent: half the carrier."""

    ports: tuple[Annotated[int, Field(ge=0, le=1023)], ...] | None = Field(None, min_length=1, max_length=24)
    """DMRS ports in layer order. Absent: from `dci_value`, or assigned for `rank` layers."""
    dci_value: int | None = Field(None, ge=0, le=1023)
    """The antenna-ports field, in place of `ports`."""
    rank: Annotated[int, Field(ge=1, le=8)] | Auto | None = None
    codewords: Literal[1, 2] | None = None
    """Which half of a downlink table `dci_value` is read in. Absent: from `rank`, or else from `mcs`."""
    multi_trp: Literal["none", "sdm", "fdm-a", "fdm-b"] = "none"
    """Two TRPs or panels: split by layers (sdm), or by PRBs under FDM scheme A or B."""

    mcs: Mcs | Annotated[tuple[Mcs, ...], Field(min_length=1, max_length=2)] | Auto = 10
    mcs_table: Literal["qam64", "qam256", "qam64lowse"] = "qam64"
    rv: Rv | Annotated[tuple[Rv, ...], Field(min_length=1, max_length=2)] = 0
    overhead: Literal[0, 6, 12, 18] = 0
    """xOverhead: REs a PRB left out of the transport block size."""
    limited_buffer: bool | None = None
    """Absent: as the standard, on in the downlink and off in the uplink."""
    data_scrambling_id: int | None = Field(None, ge=0, le=1023)

    transform_precoding: bool = False
    pi2bpsk: bool = False
    shaping: bool | Annotated[tuple[float, ...], Field(min_length=1, max_length=15)] = False
    """Spectral shaping of pi/2-BPSK: the filter's taps, or true for [0.28, 1, 0.28]."""

    dmrs: UeDmrsSection = UeDmrsSection()  # type: ignore[valid-type]
    ptrs: PtrsSection | None = None
    precoding: PrecodingSection | None = None
    srs: SrsSection | None = None
    channel: UeChannelSection = UeChannelSection()

    @property
    def auto_keys(self) -> tuple[str, ...]:
        """The keys that the closed loop chooses."""
        keys = {"rank": self.rank, "precoding.tpmi": self.precoding and self.precoding.tpmi, "mcs": self.mcs}
        chosen = [key for key, value in keys.items() if value == "auto"]
        return (*["precoding.beams"] * self.learns_beams, *chosen)

    @property
    def learns_beams(self) -> bool:
        return self.precoding is not None and self.precoding.beams in ("svd", "zf")

    @model_validator(mode="before")
    @classmethod
    def _default_to_an_mcs_with_pi2bpsk(cls, keys: Any) -> Any:
        return {"mcs": 0} | keys if isinstance(keys, dict) and keys.get("pi2bpsk") is True else keys
