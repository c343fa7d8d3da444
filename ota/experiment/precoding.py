"""The [ue.precoding] section."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ota.experiment.section import Section

MAX_ANTENNAS = 64
Codebook = Literal["codebook1_ng1n4n1", "codebook1_ng1n2n2", "codebook2", "codebook3", "codebook4"]
Coherence = Literal["full", "partial", "none"]
Antenna = Annotated[int, Field(ge=0, lt=MAX_ANTENNAS)]
MAX_WEIGHT = 1000


def parse_weight(weight: float | str) -> complex:
    """Return a weight, given as a number or as text like "0.5-0.5j"."""
    try:
        value = complex("".join(str(weight).lower().split()).replace("i", "j").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise ValueError('a weight is a number, or text like "0.5-0.5j"') from None
    if not (abs(value.real) <= MAX_WEIGHT and abs(value.imag) <= MAX_WEIGHT):
        raise ValueError(f"a weight is at most {MAX_WEIGHT} in size")
    return value


def _checked(weight: float | str) -> float | str:
    parse_weight(weight)
    return weight


Weight = Annotated[
    float | str, BeforeValidator(lambda w: str(w) if isinstance(w, complex) else w), AfterValidator(_checked)
]
Weights = Annotated[tuple[Weight, ...], Field(min_length=1, max_length=8)]
Matrix = Annotated[tuple[Weights, ...], Field(min_length=1, max_length=MAX_ANTENNAS)]
"""A row per antenna and a column per layer. Complex weights are text, like "0.5-0.5j"."""


class PrecodingSection(Section):
    antenna_ports: int | None = Field(None, ge=1, le=MAX_ANTENNAS)
    codebook: Codebook | None = None
    tpmi: Annotated[int, Field(ge=0)] | Literal["auto"] | None = None
    coherence: Coherence | None = None
    """The capability of a UE with 2 or 4 ports. Absent: the least that the TPMI needs."""
    max_rank: int | None = Field(None, ge=1, le=8)
    """The configured maximum, which sets the widths of DCI fields. Absent: the scheduled rank."""
    srs_resources: tuple[Annotated[int, Field(ge=0, le=7)], ...] | None = Field(
        None, min_length=1, max_length=8
    )
    """Non-codebook uplink: the SRS resource, and so the antenna, of each layer."""
    matrix: Matrix | None = None
    matrices: tuple[Matrix, ...] | None = Field(None, min_length=1, max_length=138)
    """Downlink: one for each precoding group, used in turn."""
    beams: Literal["dft", "cycling", "svd", "zf"] | None = None
    """Downlink: DFT beams, fixed or moving on by one in each precoding group, or beams from the CSI-RS."""
    prg_size: Literal[2, 4, "wideband"] = "wideband"
    oscillators: tuple[Antenna, ...] | None = Field(None, min_length=1, max_length=MAX_ANTENNAS)
    """The oscillator of each antenna. Absent: one for each coherent group, panel or TRP."""
    trp_layers: tuple[Annotated[int, Field(ge=1, le=4)], Annotated[int, Field(ge=1, le=4)]] | None = None
    """With `multi_trp = "sdm"`, the layers of each panel. Absent: even, or three split by CDM group."""
    second_tpmi: int | None = Field(None, ge=0)
    """The TPMI of the second panel; `tpmi` is the first's."""
