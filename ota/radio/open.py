"""From a profile to an open radio. A driver is imported only when a profile names it."""

from ota.plan.frame import Plan
from ota.radio.base import Radio
from ota.radio.hardware.address import addresses
from ota.radio.profile import Profile, Role


def check_profile(profile: Profile, plan: Plan, role: Role = "both") -> None:
    """Refuse an experiment that the radio cannot carry, or a missing address, without opening anything."""
    if profile.is_hardware:
        from ota.radio.hardware.radio import prepare

        prepare(profile, plan, role)


def open_radio(profile: Profile, plan: Plan, role: Role = "both") -> Radio:
    """Check, open and set up a radio. It stays silent until it is sent samples."""
    if profile.driver == "loopback":
        from ota.radio.loopback import Loopback

        return Loopback(plan)
    if profile.driver == "zmq":
        from ota.radio.zmq.radio import RawZmq

        return RawZmq(profile.zmq, plan, role)
    from ota.radio.hardware.radio import HardwareRadio

    return HardwareRadio(profile, plan, role)


def mute_radio(profile: Profile) -> None:
    """Mute a transmitter whose process was killed. Raises RunError if it cannot be reached."""
    # A SoapySDR device sends only what its process feeds it, so it falls silent by itself.
    if profile.driver == "pluto":
        from ota.radio.pluto.ad936x import mute_at

        mute_at(*addresses(profile, "tx"))
