"""The wire format between nodes. A message is two ZeroMQ frames: a header, then samples or a JSON state."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError

from ota.arrays import Complex
from ota.nodes.states import RadioState, RxState, State, TxState

MAGIC = b"OTAW"
VERSION = 1
HEADER = struct.Struct("<4sHHQQQIHI")
"""Magic, version, kind, sequence, start, slots sent, capture, antennas, samples per antenna."""
SAMPLES = 0
STATE_KINDS: dict[int, type[State]] = {1: TxState, 2: RxState, 3: RadioState}
MAX_SAMPLE_BYTES = 4 << 20
"""Unless one slot is larger."""
MAX_STATE_BYTES = 1 << 20
MAX_COUNT = 1 << 62

_KIND_OF = {model: kind for kind, model in STATE_KINDS.items()}
_SAMPLE = np.dtype("<c8")


class BadMessage(ValueError):
    """A message to drop and count."""

    counter = "messages_malformed"


class Oversized(BadMessage):
    counter = "messages_oversized"


class OtherVersion(BadMessage):
    counter = "messages_of_another_version"


@dataclass(frozen=True, slots=True)
class Chunk:
    """Consecutive samples in transit."""

    samples: Complex
    """[antenna, sample]. With no antenna it is a repeat: the same samples as in every earlier frame."""
    start: int
    """Index of the first sample in its stream, which gives the length of any gap."""
    slots_sent: int = 0
    """Slots that had been transmitted once these samples were."""
    capture: int = 0
    """Goes up at each gap of unknown length; unlike a flag, it survives the loss of a message."""

    @property
    def is_repeat(self) -> bool:
        return len(self.samples) == 0


def encode(sequence: int, body: Chunk | State) -> list[Any]:
    """Return the frames of a message. Samples are not copied."""
    if isinstance(body, Chunk):
        samples = np.ascontiguousarray(body.samples, _SAMPLE)
        place = (body.start, body.slots_sent, body.capture, *samples.shape)
        return [HEADER.pack(MAGIC, VERSION, SAMPLES, sequence, *place), b"" if body.is_repeat else samples]
    header = HEADER.pack(MAGIC, VERSION, _KIND_OF[type(body)], sequence, 0, 0, 0, 0, 0)
    return [header, body.model_dump_json().encode()]


def decode(frames: Sequence[Any], max_sample_bytes: int = MAX_SAMPLE_BYTES) -> tuple[int, Chunk | State]:
    """Return a message's sequence number and body, whose samples share the frame's memory."""
    views = [memoryview(frame) for frame in frames]
    if sum(view.nbytes for view in views) > max_sample_bytes + HEADER.size:
        raise Oversized("larger than the limit")
    if not views or views[0].nbytes < len(MAGIC) + 2 or bytes(views[0][: len(MAGIC)]) != MAGIC:
        raise BadMessage("not an ota message")
    if (version := struct.unpack_from("<H", views[0], len(MAGIC))[0]) != VERSION:
        raise OtherVersion(f"wire format {version}, where this node speaks {VERSION}")
    if len(views) != 2 or views[0].nbytes != HEADER.size:
        raise BadMessage("not a header and a payload")
    _, _, kind, sequence, start, slots_sent, capture, antennas, count = HEADER.unpack(views[0])
    if max(sequence, start, slots_sent) > MAX_COUNT:
        raise BadMessage("a count is out of range")
    if kind != SAMPLES:
        return sequence, _decode_state(kind, views[1])
    if count == 0 or views[1].nbytes != antennas * count * _SAMPLE.itemsize:
        raise BadMessage("the payload's size is not the header's")
    samples = np.frombuffer(views[1], _SAMPLE).reshape(antennas, count)
    # ZeroMQ leaves a short frame wherever it fell in the receive buffer.
    return sequence, Chunk(
        np.require(samples, np.complex64, ["ALIGNED", "WRITEABLE"]), start, slots_sent, capture
    )


def _decode_state(kind: int, payload: memoryview) -> State:
    if kind not in STATE_KINDS:
        raise BadMessage(f"unknown kind {kind}")
    if payload.nbytes > MAX_STATE_BYTES:
        raise Oversized("a state larger than the limit")
    try:
        return STATE_KINDS[kind].model_validate_json(payload.tobytes())
    except ValidationError as error:
        raise BadMessage("not a valid state") from error
