"""The [channel] and [ue.channel] sections, which only the loopback reads."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from ota.experiment.section import Section

MAX_ANTENNAS = 64

Model = Literal["AWGN", "TDLA30", "TDLB100", "TDLC300", "TDL-A", "TDL-B", "TDL-C", "TDL-D", "TDL-E"]
Correlation = Literal["low", "medium", "high"]

Antenna = Annotated[int, Field(ge=0)]
Doppler = Annotated[float, Field(ge=0, le=5e3)]
DelaySpread = Annotated[float, Field(ge=0, le=5e3)]
Gain = Annotated[float, Field(ge=-100, le=60)]
Linewidth = Annotated[float, Field(ge=0, le=1e5)]
PathDelay = Annotated[float, Field(ge=-1e5, le=1e5)]
PathOffset = Annotated[float, Field(ge=-2e5, le=2e5)]
Phase = Annotated[float, Field(ge=-360, le=360)]


class ChannelSection(Section):
    """Propagation, noise and the faults of both RF front ends."""

    model: Model = "AWGN"
    rx_antennas: int | None = Field(None, ge=1, le=MAX_ANTENNAS)
    """Absent: one for each layer received, or with AWGN one for each transmit antenna."""
    snr_db: float = Field(30, ge=-60, le=200)
    """Per receive antenna, all layers together, in the allocated band, with every gain below at 0 dB."""
    doppler_hz: Doppler = 0
    delay_spread_ns: DelaySpread | None = None
    """Scales TDL-A to TDL-E. Absent: 100 ns."""
    correlation: Correlation = "low"

    delay_ns: float = Field(0, ge=0, le=1e8)
    cfo_hz: float = Field(0, ge=-1e7, le=1e7)
    clock_ppm: float = Field(0, ge=-200, le=200)
    """How much faster the receiver's sample clock runs than the transmitter's."""
    phase_noise_hz: Linewidth = 0
    """The 3 dB linewidth of each transmit oscillator."""
    rx_phase_noise_hz: Linewidth = 0
    shared_oscillator: bool = False
    """A transmitter's antenna groups share one oscillator instead of having one each."""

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
    """How one UE's path differs from [channel]. The last three keys add to it; the others replace."""

    model: Model | None = None
    doppler_hz: Doppler | None = None
    delay_spread_ns: DelaySpread | None = None
    correlation: Correlation | None = None
    phase_noise_hz: Linewidth | None = None
    power_db: Gain = 0
    delay_ns: PathDelay = 0
    cfo_hz: PathOffset = 0
