"""Reaching an AD936x board through libiio, and silencing it."""

import math
import re
import socket
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from ota.errors import RunError
from ota.radio.hardware.libraries import load_pluto

MIN_TX_GAIN_DB = -89.75
RX_LO, TX_LO = "altvoltage0", "altvoltage1"
_MUTE_TIMEOUT_MS = 1500
_IPV6 = r"\[?[\da-fA-F]*:[\da-fA-F]*:[\w:%]*\w(\]:\d+)?"
_URI = re.compile(rf"ip:[\w.-]+(:\d+)?|ip:{_IPV6}|usb:\d+\.\d+(\.\d+)?|local:", re.ASCII)


def parse_address(text: str, _: object, way_out: str) -> str:
    scheme, colon, rest = text.partition(":")
    uri = f"ip:{text}" if re.fullmatch(r"([0-9]+\.){3}[0-9]+", scheme) else scheme.lower() + colon + rest
    if not _URI.fullmatch(uri):
        raise ValueError(f'"{uri}" does not name one device.\n{way_out}')
    return uri


def connect(uri: str) -> tuple[Any, str]:
    """Return a libiio context, and its address with any host name resolved."""
    _, iio = load_pluto()
    try:
        resolved = _resolve(uri)
        return iio.Context(resolved), resolved
    except (OSError, ValueError) as error:
        raise RunError(
            f"Pluto at {uri}: cannot connect: {reason(error)}.\n"
            "Check the address and the cable, and that no other program holds the device."
        ) from error


def reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _resolve(uri: str) -> str:
    """Look a host name up here, because libiio searches the network for one that it cannot resolve."""
    if not uri.startswith("ip:"):
        return uri
    host = uri.removeprefix("ip:")
    if host.count(":") > 1:
        socket.inet_pton(socket.AF_INET6, host.lstrip("[").partition("]")[0].partition("%")[0])
        return uri
    parts = urlsplit(f"//{host}")
    return f"ip:{socket.gethostbyname(parts.hostname or host)}" + (f":{parts.port}" if parts.port else "")


def transceivers(context: Any) -> list[Any]:
    """Return the control device of each chip: one, or the two of an FMCOMMS5."""
    return [phy for name in ("ad9361-phy", "ad9361-phy-B") if (phy := context.find_device(name))]


def attribute(device: Any, channel: str, output: bool, name: str) -> Any | None:
    """Return a channel's attribute, or None if this firmware lacks it."""
    found = device.find_channel(channel, output)
    return found.attrs.get(name) if found else None


def number(text: str) -> float:
    """Read a value such as `-10.000000 dB`."""
    return float(text.split()[0])


def span(device: Any, channel: str, output: bool, name: str) -> tuple[float, float]:
    """Return the ends of an attribute's `[lowest step highest]`, or infinities if the firmware gives none."""
    available = attribute(device, channel, output, f"{name}_available")
    try:
        low, _, high = map(float, available.value.strip("[] \n").split() if available else ())
    except ValueError:
        return -math.inf, math.inf
    return low, high


def silence(context: Any, power_down: bool = True) -> None:
    """Turn the gain down, stop the tone generators that the DAC falls back on, and stop the LO's leakage.

    A write that the device refuses does not keep the others from being tried.
    """
    refusals = []
    for setting, value in _silencing(context, power_down):
        try:
            setting.value = value
        except (ConnectionError, TimeoutError):
            raise
        except OSError as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]


def _silencing(context: Any, power_down: bool) -> Iterator[tuple[Any, str]]:
    for phy in transceivers(context):
        for channel in ("voltage0", "voltage1"):
            if gain := attribute(phy, channel, True, "hardwaregain"):
                yield gain, str(MIN_TX_GAIN_DB)
        if power_down and (switch := attribute(phy, TX_LO, True, "powerdown")):
            yield switch, "1"
    for core in context.devices:
        if (core.name or "").startswith("cf-ad9361-dds-core"):
            for tone in core.channels:
                if tone.id.startswith("altvoltage") and "scale" in tone.attrs:
                    yield tone.attrs["scale"], "0"


def mute_at(uri: str) -> None:
    """Silence a board over a new connection. On USB, that also closes what a killed host left open."""
    try:
        context, _ = connect(uri)
        context.set_timeout(_MUTE_TIMEOUT_MS)
        if not transceivers(context):
            raise OSError("it has no AD936x transceiver")
        silence(context)
        for setting, value in _silencing(context, power_down=True):
            if number(setting.value) > float(value) + 1e-3:
                raise OSError(f"its {setting.name} reads back as {setting.value}")
    except (RunError, OSError) as error:
        cause = reason(error.__cause__ if isinstance(error.__cause__, OSError) else error)
        raise RunError(
            f"Pluto at {uri}: it could not be muted ({cause}). If it still has power, "
            "it may be transmitting: end any program that holds it, or unplug it."
        ) from error
