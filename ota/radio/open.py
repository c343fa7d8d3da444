"""From a profile to an open radio."""

from pkgutil import resolve_name

from ota.plan.frame import Plan
from ota.radio.base import Radio
from ota.radio.drivers import DRIVERS
from ota.radio.hardware.device import addresses, device_class
from ota.radio.profile import Profile, Role


def check_profile(profile: Profile, plan: Plan, role: Role = "both") -> None:
    """Refuse an experiment that the radio cannot carry, or a missing address, without opening anything."""
    if profile.is_hardware:
        from ota.radio.hardware.radio import prepare

        prepare(profile, plan, role)


def open_radio(profile: Profile, plan: Plan, role: Role = "both") -> Radio:
    """Check, open and set up a radio. It stays silent until it is sent samples."""
    return resolve_name(DRIVERS[profile.driver].radio)(profile, plan, role)


def open_loopback(profile: Profile, plan: Plan, role: Role) -> Radio:
    from ota.radio.loopback import Loopback

    return Loopback(plan)


def mute_radio(profile: Profile) -> None:
    """Mute a transmitter whose process was killed. Raises RunError if it cannot be reached."""
    if profile.is_hardware:
        device_class(profile).mute_at(*addresses(profile, "tx"))
