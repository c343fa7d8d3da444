"""CURVE keys: one pair for the radio nodes and one for the tx and rx nodes that may use them."""

import os
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from ota.errors import InputError

KEY_FILES = ("radio.key", "radio.key_secret", "client.key", "client.key_secret")
MAX_KEY_FILE_BYTES = 1 << 16


def make_keys(folder: Path) -> None:
    """Write both key pairs as ZeroMQ certificates that only this user can read."""
    if any((folder / name).exists() for name in KEY_FILES):
        raise InputError(
            f"{folder}: it holds keys already, and other hosts may rely on them. Name another folder."
        )
    previous = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for owner in ("radio", "client"):
            zmq.auth.create_certificates(folder, owner)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write keys there: {error.strerror}. Name another folder."
        ) from error
    finally:
        os.umask(previous)


def read_public_key(folder: Path, owner: str) -> bytes:
    return _read(folder / f"{owner}.key")[0]


def read_key_pair(folder: Path, owner: str) -> tuple[bytes, bytes]:
    path = folder / f"{owner}.key_secret"
    public, secret = _read(path)
    if secret is None or zmq.curve_public(secret) != public:
        raise InputError(f"{path}: the secret key is missing or damaged. Copy the file again.")
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    if not path.is_file():
        raise InputError(
            f"{path}: no such key file. Make keys with `ota keys DIR`, and copy DIR to each host."
        )
    damaged = InputError(
        f"{path}: this is not a ZeroMQ certificate. Copy it again, or make new keys with `ota keys`."
    )
    if path.stat().st_size > MAX_KEY_FILE_BYTES:
        raise damaged
    try:
        keys = zmq.auth.load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in keys if key is not None):
            raise damaged
    except Exception as error:  # pyzmq's parser lets IndexError, KeyError and struct.error through
        raise damaged from error
    return keys
