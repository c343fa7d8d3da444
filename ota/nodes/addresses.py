"""Addresses for the nodes of one `ota run`, which no other run can collide with."""

import contextlib
import socket
import tempfile
from pathlib import Path

import zmq

_SOCKET = "radio"


def private_address() -> str:
    """Return a Unix socket in a folder that only this user can enter or, failing that, a free local port."""
    with contextlib.suppress(OSError):
        if zmq.has("ipc") and hasattr(socket, "AF_UNIX"):
            address = f"ipc://{Path(tempfile.mkdtemp(prefix='ota-')) / _SOCKET}"
            if len(address.encode()) <= zmq.IPC_PATH_MAX_LEN:
                return address
            remove_private_address(address)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def remove_private_address(address: str) -> None:
    if address.startswith("ipc://"):
        path = Path(address.removeprefix("ipc://"))
        with contextlib.suppress(OSError):
            path.unlink(missing_ok=True)
            path.parent.rmdir()
