"""SoapySDR device arguments. Those that would make a driver search for devices are refused."""

import re

from ota.radio.profile import Profile

_HOST = re.compile(r"(?:ip:)?(\d+\.\d+\.\d+\.\d+)", re.ASCII)
_SEARCHING_DRIVERS = {"uhd", "remote", "plutosdr"}
_ADDRESS_KEYS = ("serial", "addr", "mgmt_addr", "name", "resource", "remote", "uri", "hostname")


def parse_arguments(text: str) -> dict[str, str]:
    """Split `key=value,key=value`."""
    pairs = (item.partition("=") for item in text.split(",") if item.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


def count_units(arguments: dict[str, str]) -> int:
    """UHD numbers the keys of several units, as in addr0 and addr1."""
    numbers = (re.fullmatch(rf"(?:{'|'.join(_ADDRESS_KEYS)})([0-9])", key) for key in arguments)
    return 1 + max((int(number[1]) for number in numbers if number), default=0)


def parse_address(text: str, profile: Profile, way_out: str) -> str:
    host = _HOST.fullmatch(text)
    given = {"addr": host[1]} if host else parse_arguments(text)
    arguments = parse_arguments(profile.args) | given
    if not given or not all(given.values()):
        raise ValueError(f'"{text}" is not a list of key=value.\n{way_out}')
    if not arguments.get("driver"):
        raise ValueError(
            "no SoapySDR driver is named, so every installed one would search for devices.\n"
            f'Add one, as in "driver=lime,{text}".'
        )
    named = any(key.removesuffix("0") in _ADDRESS_KEYS for key in arguments)
    if arguments["driver"] in _SEARCHING_DRIVERS and not named:
        raise ValueError(f'"{text}" would open whichever device answers first.\n{way_out}')
    sources = [arguments.get(name, getattr(profile, name)) for name in ("clock_source", "time_source")]
    if count_units(arguments) > 1 and not set(sources).isdisjoint((None, "internal")):
        raise ValueError(
            "several units act as one only on a common 10 MHz and PPS.\n"
            "Connect both, and set radio.clock_source=external and radio.time_source=external."
        )
    return ",".join(f"{key}={value}" for key, value in arguments.items())
