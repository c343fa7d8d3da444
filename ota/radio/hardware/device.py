"""What the Pluto and SoapySDR back ends have in common."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, ClassVar, Protocol

from ota.arrays import Complex
from ota.errors import InputError, RunError
from ota.radio.base import Block, RadioStatus
from ota.radio.drivers import DRIVERS
from ota.radio.hardware.libraries import Finding
from ota.radio.profile import Profile, Role

if TYPE_CHECKING:
    from ota.radio.hardware.tuning import Tuning

_FREQUENCY_TOLERANCE_HZ = 100
_RATE_TOLERANCE = 1e-6
_GAIN_TOLERANCE_DB = 1.01


class Device(Protocol):
    """One piece of hardware."""

    ADDRESS_FORM: ClassVar[str]
    HAS_TIMESTAMPS: ClassVar[bool]
    """Without them a gap cannot be measured, so it streams only on request."""
    REPEATS_BY_ITSELF: ClassVar[bool]
    """It can go on transmitting after its process has been killed."""

    def __init__(self, address: str, profile: Profile, tuning: "Tuning", status: RadioStatus) -> None:
        """Connect, and change no setting."""

    @staticmethod
    def parse_address(text: str, profile: Profile, way_out: str) -> str:
        """Complete an address. Raises ValueError for one that would make the driver search for devices."""

    @staticmethod
    def library() -> Finding:
        """Return the state and the version of the driver beneath it."""

    @staticmethod
    def mute_at(address: str) -> None:
        """Silence a device over a new connection."""

    def configure(self) -> None:
        """Apply the tuning and read it back, with the transmitter silent."""

    def begin_run(self, profile: Profile, tuning: "Tuning") -> None:
        """Take a run's gains, buffers and channels, which are among those configured, without retuning."""

    def phases_repeat(self) -> bool:
        """Say whether its chains would have the same phases if it were opened and tuned again."""

    def repeat(self, period: Complex) -> None:
        """Start to transmit [channel, sample], full scale 1, over and over."""

    def receive(self) -> Block | None:
        """Return a capture, or the next part of a stream."""

    def check(self) -> None:
        """Raise RunError if the device has gone."""

    def mute(self) -> None:
        """Stop both streams and turn the TX gain down. The LOs run on, and so keep their phases."""

    def close(self) -> None:
        """Mute and let go. Raises RunError if the transmitter may still be on."""


def device_class(profile: Profile) -> type[Device]:
    return resolve_name(DRIVERS[profile.driver].device)


def addresses(profile: Profile, role: Role) -> dict[str, Role]:
    """Return the address of each device that a role needs, with what that device does."""
    if role == "rx" and profile.rx_uri:
        return {_address(profile, "rx_uri"): "rx"}
    first = _address(profile, "uri")
    if role != "both" or not (profile.pair or profile.rx_uri):
        return {first: role}
    second = _address(profile, "rx_uri")
    return {first: "both"} if first == second else {first: "tx", second: "rx"}


def _address(profile: Profile, key: str) -> str:
    device, text = device_class(profile), (getattr(profile, key) or "").strip()
    way_out = f"Name the device with --set radio.{key}=..., as {device.ADDRESS_FORM}."
    try:
        if not text:
            raise ValueError(f"no address is given, and ota never searches for a radio.\n{way_out}")
        return device.parse_address(text, profile, way_out)
    except ValueError as error:
        raise InputError(f"{profile.name}: radio.{key}: {error}") from None


class Logbook:
    """Writes one device's settings, faults and warnings into the status of its radio."""

    def __init__(self, status: RadioStatus, device: str) -> None:
        self.status = status
        self.device = device

    def warn(self, text: str) -> None:
        warning = f"{self.device}: {text}"
        if warning not in self.status.warnings:
            self.status.warnings.append(warning)

    def count(self, kind: str, times: int = 1) -> None:
        self.status.counters[kind] = self.status.counters.get(kind, 0) + times

    def note_gain_range(self, side: str, low_db: float, high_db: float) -> None:
        """Record the range at this frequency, which can be narrower than the profile's."""
        self.status.settings.update({f"min_{side}_gain_db": low_db, f"max_{side}_gain_db": high_db})

    def confirm_rate(self, key: str, wanted: float, actual: float) -> None:
        self._confirm(key, wanted, actual, 2 + _RATE_TOLERANCE * wanted)

    def confirm_frequency(self, key: str, wanted: float, actual: float) -> None:
        self._confirm(key, wanted, actual, _FREQUENCY_TOLERANCE_HZ)

    def confirm_gain(self, key: str, wanted: float, actual: float) -> None:
        self.status.settings[key] = actual
        if abs(actual - wanted) > _GAIN_TOLERANCE_DB:
            problem = f"{key} was set to {wanted:g} and reads back as {actual:g}"
            if key.startswith("tx") and actual > wanted:
                raise RunError(f"{self.device}: {problem}, so it would transmit more than was asked.")
            self.warn(f"{problem}.")

    def _confirm(self, key: str, wanted: float, actual: float, tolerance: float) -> None:
        self.status.settings[key] = actual
        if not abs(actual - wanted) <= tolerance:
            raise RunError(
                f"{self.device}: {key} was set to {wanted:,.0f} and reads back as {actual:,.0f}, "
                "so the results would be wrong.\nChoose a value that the device can take, "
                "and see that the profile is the one for this model."
            )
