"""Device addresses. One that would make a driver search for devices is refused."""

import re

from ota.errors import InputError
from ota.radio.profile import Profile, Role

_IPV6 = r"\[?[\da-fA-F]*:[\da-fA-F]*:[\w:%]*\w(\]:\d+)?"
_IIO_URI = re.compile(rf"ip:[\w.-]+(:\d+)?|ip:{_IPV6}|usb:\d+\.\d+(\.\d+)?|local:", re.ASCII)
_HOST = re.compile(r"(?:ip:)?(\d+\.\d+\.\d+\.\d+)", re.ASCII)
_SEARCHING_DRIVERS = {"uhd", "remote", "plutosdr"}
_ADDRESS_KEYS = ("serial", "addr", "addr0", "name", "resource", "remote", "uri", "hostname")


def addresses(profile: Profile, role: Role) -> dict[str, Role]:
    """Return the address of each device that a role needs, with what that device does."""
    if role == "rx" and profile.rx_uri:
        return {_checked(profile, "rx_uri"): "rx"}
    first = _checked(profile, "uri")
    if role != "both" or not (profile.pair or profile.rx_uri):
        return {first: role}
    second = _checked(profile, "rx_uri")
    return {first: "both"} if first == second else {first: "tx", second: "rx"}


def parse_arguments(text: str) -> dict[str, str]:
    """Split SoapySDR's `key=value,key=value`."""
    pairs = (item.partition("=") for item in text.split(",") if item.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


def _checked(profile: Profile, key: str) -> str:
    address = (getattr(profile, key) or "").strip()
    where = f"{profile.name}: radio.{key}"
    example = (
        "ip:ADDRESS or usb:BUS.PORT.INTERFACE" if profile.driver == "pluto" else "serial=SERIAL or addr=IP"
    )
    way_out = f"Name the device with --set radio.{key}=..., as {example}."
    if not address:
        raise InputError(f"{where}: no address is given, and ota never searches for a radio.\n{way_out}")
    if profile.driver == "pluto":
        scheme, colon, rest = address.partition(":")
        address = f"ip:{address}" if _HOST.fullmatch(scheme) else scheme.lower() + colon + rest
        if not _IIO_URI.fullmatch(address):
            raise InputError(f'{where}: "{address}" does not name one device.\n{way_out}')
        return address
    host = _HOST.fullmatch(address)
    given = {"addr": host[1]} if host else parse_arguments(address)
    arguments = parse_arguments(profile.args) | given
    if not given or not all(given.values()):
        raise InputError(f'{where}: "{address}" is not a list of key=value.\n{way_out}')
    if not arguments.get("driver"):
        raise InputError(
            f"{where}: no SoapySDR driver is named, so every installed one would search for devices.\n"
            f'Add one, as in "driver=lime,{address}".'
        )
    if arguments["driver"] in _SEARCHING_DRIVERS and not any(map(arguments.get, _ADDRESS_KEYS)):
        raise InputError(f'{where}: "{address}" would open whichever device answers first.\n{way_out}')
    sources = [arguments.get(name, getattr(profile, name)) for name in ("clock_source", "time_source")]
    if "addr1" in arguments and not set(sources).isdisjoint((None, "internal")):
        raise InputError(
            f"{where}: several units act as one only on a common 10 MHz and PPS.\n"
            "Connect both, and set radio.clock_source=external and radio.time_source=external."
        )
    return ",".join(f"{key}={value}" for key, value in arguments.items())
