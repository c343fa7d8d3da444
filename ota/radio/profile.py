"""A radio set-up: which device, how it is set, and what it can do."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ota.experiment.document import load_sections
from ota.experiment.loader import find_file
from ota.experiment.section import Section
from ota.radio.drivers import DRIVERS
from ota.radio.zmq.settings import RawSection

Role = Literal["both", "tx", "rx"]
Channels = Annotated[tuple[Annotated[int, Field(ge=0, lt=64)], ...], Field(max_length=64)]


class RadioLimits(Section):
    """What the hardware can do. An absent limit is not checked."""

    min_frequency_hz: float = Field(0, ge=0)
    max_frequency_hz: float | None = Field(None, gt=0)
    min_sample_rate_hz: float = Field(0, ge=0)
    max_sample_rate_hz: float | None = Field(None, gt=0)
    max_bandwidth_hz: float | None = Field(None, gt=0)
    min_tx_gain_db: float | None = None
    max_tx_gain_db: float | None = None
    min_rx_gain_db: float | None = None
    max_rx_gain_db: float | None = None
    stream_rate_hz: float | None = Field(None, gt=0)
    """Samples a second, all channels of one direction together, that the link to the host sustains."""
    link: Literal["usb2", "usb3", "1gbe", "10gbe", "100gbe"] | None = None
    """Each unit's connection to the host, which must carry even a burst at the full rate."""
    unit_channels: int | None = Field(None, ge=1)
    """The channels of one unit, where several make up the radio."""
    tx_dram: bool = False
    """True if UHD can play a burst from the device's memory."""
    buffer_samples: int = Field(1 << 25, ge=1024, le=1 << 27)
    """The largest buffer, all channels together."""
    master_clocks_hz: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """The clocks on offer, best first. The sample rate is one of them divided by a whole number."""
    tunable_clock_hz: float | None = Field(None, gt=0)
    """For a freely tunable master clock, its maximum times the number of channels in use."""
    equal_channels: bool = False
    """True if a SoapySDR device that transmits and receives must stream as many channels each way."""
    phase_repeats: bool = True
    """False if the phases between chains change each time the device is tuned."""


class VirtualArray(Section):
    """An emulated spatial channel, whose receive signals go out in turn over the real chains."""

    antennas: int = Field(8, ge=1, le=24)
    matrix: Literal["random", "dft", "identity"] = "random"
    seed: int = Field(1, ge=0)
    condition_db: float = Field(6, ge=0, le=60)
    """The ratio of the random matrix's largest singular value to its smallest."""


class Profile(Section):
    """One file of hw_profiles/, with any overrides."""

    name: str = ""
    description: str = ""
    driver: Literal[tuple(DRIVERS)]  # type: ignore[valid-type]
    uri: str | None = Field(None, max_length=1000)
    """The device's address. There is no default, so that nothing transmits by accident."""
    pair: bool = False
    """Two devices: `uri` transmits and `rx_uri` receives."""
    rx_uri: str | None = Field(None, max_length=1000)
    tx_channels: Channels = (0,)
    """The device channel of each antenna."""
    rx_channels: Channels = (0,)
    tx_gain_db: float | None = None
    """Absent: the device's lowest."""
    rx_gain_db: float | None = None
    tx_level_dbfs: float = Field(-15, ge=-60, le=0)
    """RMS level of the strongest antenna at the DAC."""
    mode: Literal["auto", "capture", "stream"] = "auto"
    capture_frames: int = Field(4, ge=1, le=1000)
    remove_dc: bool = True
    calibration: str | None = None
    reference_channel: int | None = Field(None, ge=0, lt=64)
    """A spare RX channel that hears every TX channel through couplers."""
    reference_interval_s: float = Field(10, gt=0)
    rx_full_scale_dbm: float | None = Field(None, ge=-200, le=100)
    """The power at the connector that reads 0 dBFS at an RX gain of 0 dB."""
    virtual: VirtualArray | None = None
    xo_correction: int | None = Field(None, gt=0)
    """The true frequency of the receiving Pluto's reference, in Hz."""
    args: str = Field("", max_length=1000)
    """SoapySDR device arguments; those in `uri` win."""
    master_clock_hz: float | None = Field(None, gt=0)
    clock_source: str | None = None
    time_source: str | None = None
    tx_antenna: str | None = None
    rx_antenna: str | None = None
    lo_offset_hz: float = 0
    timed: bool | None = None
    """Start at set device times. Absent: if the device says that it keeps time."""
    timed_tuning: bool = False
    lead_time_s: float = Field(0.1, ge=0.001, le=2)
    zmq: RawSection = RawSection()
    limits: RadioLimits = RadioLimits()

    @model_validator(mode="after")
    def _keys_suit_the_driver(self) -> Self:
        for key, field in type(self).model_fields.items():
            if key not in self.keys_in_use and getattr(self, key) != field.default:
                raise ValueError(f'{key} has no effect with driver = "{self.driver}"; remove it')
        for key in ("tx_channels", "rx_channels"):
            channels = getattr(self, key)
            if len(set(channels)) < len(channels):
                raise ValueError(f"{key} names a channel twice")
        if self.reference_channel in self.rx_channels:
            raise ValueError("reference_channel must be a spare channel; take it out of rx_channels")
        if self.reference_channel is not None and (self.virtual or self.two_devices):
            raise ValueError("reference_channel needs one device and a real array; remove it")
        return self

    def differences(self, other: "Profile") -> set[str]:
        return {key for key in type(self).model_fields if getattr(self, key) != getattr(other, key)}

    @property
    def keys_in_use(self) -> set[str]:
        return {"name", "description", "driver", *DRIVERS[self.driver].keys}

    @property
    def is_hardware(self) -> bool:
        return bool(DRIVERS[self.driver].device)

    @property
    def is_simulated(self) -> bool:
        return DRIVERS[self.driver].simulated

    @property
    def two_devices(self) -> bool:
        """Whether one device transmits and another receives."""
        return (self.pair or bool(self.rx_uri)) and self.rx_uri != self.uri


def shipped_profiles() -> dict[str, Path]:
    """Return the shipped profiles by name, from the installed package or from a checkout."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "hw_profiles"
    if not folder.is_dir():
        folder = package.parent / "hw_profiles"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def load_profile(source: str | Path | Profile, overrides: Mapping[str, object] | None = None) -> Profile:
    """Load a shipped profile by name, or a TOML file. Override keys come without `radio.`."""
    overrides = overrides or {}
    if isinstance(source, Profile):
        return load_sections(Profile, source, overrides, source.name or "radio")
    path = find_file(source, shipped_profiles(), "radio profile")
    profile = load_sections(Profile, path, overrides, path.name)
    resolved = {"name": profile.name or path.stem}
    if profile.calibration is not None:
        base = Path.cwd() if "calibration" in map(str.lower, overrides) else path.parent
        resolved["calibration"] = str((base / Path(profile.calibration).expanduser()).absolute())
    return profile.model_copy(update=resolved)
