"""The [channel] and [ue.channel] sections, which only the loopback reads."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from ota.experiment.precoding import parse_weight
from ota.experiment.section import Section

MAX_ANTENNAS = 64
MAX_DOPPLER_HZ = 5e3

Model = Literal[
    "AWGN", "TDLA30", "TDLB100", "TDLC300", "TDL-A", "TDL-B", "TDL-C", "TDL-D", "TDL-E",
    "CDL-A", "CDL-B", "CDL-C", "CDL-D", "CDL-E", "taps", "file",
]  # fmt: skip
PhaseNoiseModel = Literal["38.803-29.55GHz", "38.803-45GHz", "38.803-70GHz", "38.803-UE", "38.803-BS"]
Correlation = Literal["low", "medium", "high"]

Antenna = Annotated[int, Field(ge=0)]
Doppler = Annotated[float, Field(ge=0, le=MAX_DOPPLER_HZ)]
DelaySpread = Annotated[float, Field(ge=0, le=5e3)]
Gain = Annotated[float, Field(ge=-100, le=60)]
Linewidth = Annotated[float, Field(ge=0, le=1e5)]
PathDelay = Annotated[float, Field(ge=-1e5, le=1e5)]
PathOffset = Annotated[float, Field(ge=-2e5, le=2e5)]
Phase = Annotated[float, Field(ge=-360, le=360)]
Speed = Annotated[float, Field(ge=0, le=2000)]
Corners = Annotated[tuple[Annotated[float, Field(ge=1e-3, le=1e12)], ...], Field(max_length=16)]
Orders = tuple[Annotated[float, Field(gt=0, le=10)], ...]


class ArraySection(Section):
    """A panel. Antennas count down each column, then across, then by polarization, as codebook ports do."""

    rows: int = Field(1, ge=1, le=MAX_ANTENNAS)
    columns: int | None = Field(None, ge=1, le=MAX_ANTENNAS)
    """Absent: as many as the antennas need."""
    polarizations: Literal[1, 2] | None = None
    """Absent: two where the number of antennas allows it."""
    slant_deg: float | None = Field(None, ge=-90, le=90)
    """Two polarizations lie at -slant and 90 - slant. Absent: 45 for two at a base station, else 0."""
    spacing: float = Field(0.5, gt=0, le=100)
    """In wavelengths."""
    pattern: Literal["isotropic", "sector"] = "isotropic"
    bearing_deg: Phase = 0
    """Azimuth by which the panel is turned away from the other end."""
    downtilt_deg: float = Field(0, ge=-90, le=90)


class PoleZeroSection(Section):
    """Phase noise of psd0 * prod(1 + (f / zero)^order) / prod(1 + (f / pole)^order), in dBc/Hz."""

    psd0_db: float = Field(ge=-250, le=60)
    zeros_hz: Corners = ()
    poles_hz: Corners = ()
    zero_orders: Orders = ()
    """Absent: 2 for each, as for the poles."""
    pole_orders: Orders = ()

    @model_validator(mode="after")
    def _an_order_for_each(self) -> Self:
        for kind in "zero", "pole":
            corners, orders = getattr(self, f"{kind}s_hz"), getattr(self, f"{kind}_orders")
            if orders and len(orders) != len(corners):
                raise ValueError(f"{kind}_orders needs a value for each of the {len(corners)} in {kind}s_hz")
        return self


class AmplifierSection(Section):
    """A power amplifier without memory on each transmit antenna, with a gain of 1 for small signals."""

    model: Literal["rapp", "polynomial"] = "rapp"
    backoff_db: float = Field(8, ge=-20, le=60)
    """The mean input power below saturation, or below the polynomial's |x| = 1."""
    smoothness: float = Field(2, ge=0.3, le=100)
    coefficients: tuple[float | str, ...] = Field((), max_length=16)
    """a[k] of the sum of a[k] x |x|^2k. Absent: the 2 GHz GaAs amplifier of R4-165901."""

    @model_validator(mode="after")
    def _coefficients_suit_the_model(self) -> Self:
        if self.coefficients and self.model != "polynomial":
            raise ValueError('coefficients need model = "polynomial"')
        values = [parse_weight(value) for value in self.coefficients]
        if values and abs(values[0]) < 1e-3:
            raise ValueError("the first of the coefficients is the linear gain, so it cannot be 0")
        return self


class InterfererSection(Section):
    """Another transmitter of QPSK on our symbol timing, with a channel of its own."""

    inr_db: float = Field(10, ge=-60, le=120)
    """Over the noise, per resource element and receive antenna, all layers together."""
    layers: int = Field(1, ge=1, le=8)
    prbs: int | None = Field(None, ge=1, le=275)
    """Absent: as wide as our carrier."""
    offset_hz: float = Field(0, ge=-1e9, le=1e9)
    """Of its centre from ours; a channel's width makes it a neighbouring carrier."""


class EventSection(Section):
    """Something that happens in mid-run. The kinds are those that a run's summary reports."""

    kind: Literal["silence", "timing-jump", "gain-step", "interference"]
    at_ms: float = Field(ge=0, le=1e10)
    """Counted from the first slot."""
    duration_ms: float | None = Field(None, gt=0, le=1e10)
    """Absent: to the end of the run."""
    power_db: Gain | None = None
    """The step of the receiver's gain, or a burst of white noise over the signal."""
    samples: int | None = Field(None, ge=-(10**6), le=10**6)
    """Repeated in a timing jump, or dropped if negative."""

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        needed = {"silence": None, "timing-jump": "samples"}.get(self.kind, "power_db")
        if needed and getattr(self, needed) is None:
            raise ValueError(f'kind = "{self.kind}" needs {needed}')
        for key in "duration_ms" if needed == "samples" else "samples", "power_db":
            if key != needed and getattr(self, key) is not None:
                raise ValueError(f'{key} has no effect with kind = "{self.kind}"; remove it')
        return self


class ChannelSection(Section):
    """Propagation, noise and the faults of both RF front ends."""

    model: Model = "AWGN"
    rx_antennas: int | None = Field(None, ge=1, le=MAX_ANTENNAS)
    """Absent: one for each layer received, or with AWGN one for each transmit antenna."""
    snr_db: float = Field(30, ge=-60, le=200)
    """Per receive antenna, all layers together, in the allocated band, with every gain below at 0 dB."""
    snr_reference: Literal["received", "transmit"] | None = None
    """Whether the signal is counted after the precoder or before. Absent: before in CDL or a closed loop."""
    doppler_hz: Doppler = 0
    speed_kmh: Speed | None = None
    """Of the UE, in place of `doppler_hz`."""
    delay_spread_ns: DelaySpread | None = None
    """Scales TDL-A to TDL-E and CDL-A to CDL-E. Absent: 100 ns."""
    correlation: Correlation = "low"
    direction_deg: Phase | None = None
    """CDL: the azimuth in which the UE moves; 180 is towards the base station. Absent: drawn in each drop."""
    tx_array: ArraySection | None = None
    rx_array: ArraySection | None = None
    delays_ns: tuple[Annotated[float, Field(ge=0, le=1e5)], ...] = Field((), max_length=256)
    powers_db: tuple[Gain, ...] = ()
    k_factor_db: Gain | None = None
    """Of the first of these taps. Absent: it fades like the others."""
    file: Path | None = None
    """An exported measurement to replay."""
    interferer: tuple[InterfererSection, ...] = Field((), max_length=8)
    event: tuple[EventSection, ...] = Field((), max_length=256)

    delay_ns: float = Field(0, ge=0, le=1e8)
    cfo_hz: float = Field(0, ge=-1e7, le=1e7)
    clock_ppm: float = Field(0, ge=-200, le=200)
    """How much faster the receiver's sample clock runs than the transmitter's."""
    phase_noise_hz: Linewidth = 0
    """The 3 dB linewidth of each transmit oscillator."""
    rx_phase_noise_hz: Linewidth = 0
    phase_noise: PoleZeroSection | PhaseNoiseModel | None = None
    """The spectrum of each transmit oscillator."""
    rx_phase_noise: PoleZeroSection | PhaseNoiseModel | None = None
    shared_oscillator: bool = False
    """A transmitter's antenna groups share one oscillator instead of having one each."""
    group_phase_error_deg: float = Field(0, ge=0, le=180)
    """Each antenna group's phase is drawn evenly within this, either way, in each drop."""

    tx_iq_gain_db: float = Field(0, ge=-6, le=6)
    tx_iq_phase_deg: float = Field(0, ge=-45, le=45)
    carrier_leakage_dbc: float | None = Field(None, ge=-200, le=20)
    """On each transmit antenna, over the signal on the busiest."""
    amplifier: AmplifierSection | None = None

    trp_power_db: tuple[Gain, ...] = ()
    """For each TRP, panel or coherent antenna group, as are the next two."""
    trp_delay_ns: tuple[PathDelay, ...] = ()
    trp_cfo_hz: tuple[PathOffset, ...] = ()

    tx_gain_db: tuple[Gain, ...] = ()
    """For each antenna, as are the next five."""
    tx_phase_deg: tuple[Phase, ...] = ()
    tx_delay_ns: tuple[PathDelay, ...] = ()
    rx_gain_db: tuple[Gain, ...] = ()
    rx_phase_deg: tuple[Phase, ...] = ()
    rx_delay_ns: tuple[PathDelay, ...] = ()
    swap_tx: tuple[Antenna, ...] = ()
    """Two antennas whose cables are crossed."""
    swap_rx: tuple[Antenna, ...] = ()
    dead_tx: tuple[Antenna, ...] = ()
    dead_rx: tuple[Antenna, ...] = ()

    dc_db: float | None = Field(None, ge=-200, le=40)
    """The receiver's DC spur over the mean signal power."""
    iq_gain_db: float = Field(0, ge=-6, le=6)
    iq_phase_deg: float = Field(0, ge=-45, le=45)
    adc_backoff_db: float | None = Field(None, ge=-20, le=100)
    """Scale the mean power this far below full scale, and clip there. Absent: 15 dB with `adc_bits`."""
    adc_bits: int | None = Field(None, ge=1, le=24)

    @field_validator("swap_tx", "swap_rx")
    @classmethod
    def _two_antennas(cls, antennas: tuple[int, ...]) -> tuple[int, ...]:
        if antennas and (len(antennas) != 2 or antennas[0] == antennas[1]):
            raise ValueError("a swap names two different antennas, such as [0, 1]")
        return antennas


class UeChannelSection(Section):
    """How one UE's path differs from [channel]. The last four keys add to it; the others replace."""

    model: Model | None = None
    doppler_hz: Doppler | None = None
    speed_kmh: Speed | None = None
    delay_spread_ns: DelaySpread | None = None
    correlation: Correlation | None = None
    phase_noise_hz: Linewidth | None = None
    power_db: Gain = 0
    delay_ns: PathDelay = 0
    cfo_hz: PathOffset = 0
    azimuth_deg: float = Field(0, ge=-180, le=180)
    """In CDL, added to the azimuth of every ray at the base station (TR 38.901 7.7.5.1)."""
