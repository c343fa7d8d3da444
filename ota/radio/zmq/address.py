"""ZeroMQ addresses as users type them."""

import ipaddress
import os
import re
from pathlib import Path

from ota.errors import InputError

_TCP = re.compile(r"(?:tcp://)?(\*|[A-Za-z0-9][\w.-]*|\[[0-9a-fA-F:.]+\]):([0-9]{1,5}|\*)", re.ASCII)


def parse_address(text: str, where: str) -> str:
    """Return tcp://HOST:PORT or ipc://PATH."""
    if text.startswith("ipc://") and len(text) > len("ipc://") and "\0" not in text:
        path = text.removeprefix("ipc://")
        # Listening there would delete the file.
        if os.path.exists(path) and not Path(path).is_socket():  # noqa: PTH110 (Path raises on a long name)
            raise InputError(f"{where}: {path} exists and is not a socket. Name another path.")
        return text
    match = _TCP.fullmatch(text.strip())
    if not match or (match[2] != "*" and not 0 < int(match[2]) < 65536):
        raise InputError(f"{where}: {text!r} is not an address. Write it like tcp://127.0.0.1:5555.")
    host = "127.0.0.1" if match[1].lower() == "localhost" else match[1]
    return f"tcp://{host}:{match[2]}"


def stays_on_this_host(address: str) -> bool:
    """Whether only this host can reach a socket bound to a parsed address."""
    if address.startswith("ipc://"):
        return True
    host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
