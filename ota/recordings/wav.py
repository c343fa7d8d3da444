"""WAV and RF64 (EBU Tech 3306), with I on the left and Q on the right, as SDR programs write them.

The reader is ours because neither `wave` nor `scipy.io.wavfile` streams every sample type, reads a file
whose recorder was cut off, or gives the `auxi` chunk, which holds the centre frequency.
"""

import re
import struct

import numpy as np

from ota.errors import InputError
from ota.recordings.containers import Member
from ota.recordings.names import center_in_name
from ota.recordings.recording import Hints, Recording, Segment, real_valued
from ota.recordings.storage import INT24, Table, paired, whole_samples

MAX_CHUNKS = 10_000
SIZE_LIMIT = 1 << 32

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES: dict[tuple[int, int], np.dtype] = {
    **{
        (_PCM, 8): np.dtype("u1"),
        (_PCM, 16): np.dtype("<i2"),
        (_PCM, 24): INT24,
        (_PCM, 32): np.dtype("<i4"),
    },
    **{(_FLOAT, 32): np.dtype("<f4"), (_FLOAT, 64): np.dtype("<f8")},
}
_FORMAT = struct.Struct("<HHIIHH")
"""Coding, channels, samples a second, bytes a second, bytes a sample, bits a value."""
_AUXI = struct.Struct("<32xII124x")
"""After the times of start and stop: the centre frequency and the converter's rate."""
_MAX_CHUNK_BYTES = 1 << 16


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def open_wav(member: Member, hints: Hints) -> Recording:
    notes: list[str] = []
    chunks, offset, size = _read_chunks(member, notes)
    coding, columns, rate_hz, _, _, bits = _FORMAT.unpack_from(chunks[b"fmt "])
    if coding == _EXTENSIBLE:
        (coding,) = struct.unpack_from("<H", chunks[b"fmt "], 24)
    if (dtype := _TYPES.get((coding, bits))) is None:
        raise InputError(
            f"{member.where}: is compressed audio (coding {coding}, {bits} bits). Record as PCM or float."
        )
    if columns % 2 or not columns:
        raise real_valued(member.where, f"it has {columns} audio channels, where I and Q need two")
    length = whole_samples(member.where, size, dtype, columns, notes)
    segment = Segment(0, length, 0, _center(chunks.get(b"auxi", b""), member.name))
    samples = paired(Table(member.opener, offset, dtype, columns, length))
    return Recording(member.where, samples, rate_hz or None, (segment,), notes=notes)


def _read_chunks(member: Member, notes: list[str]) -> tuple[dict[bytes, bytes], int, int]:
    """Return the chunks that describe the samples, and the samples' offset and size."""
    file, position, data = member.opener(), 12, None
    chunks: dict[bytes, bytes] = {}
    for _ in range(MAX_CHUNKS):
        if position + 8 > member.size:
            break
        file.seek(position)
        name, size = struct.unpack("<4sI", file.read(8))
        position += 8
        if name == b"data" and data is None:
            size, left = _data_size(size, chunks), member.size - position
            if not 0 < size <= left or left - size >= SIZE_LIMIT:
                notes.append(
                    f"The WAV header announces {size:,} bytes and the file holds {left:,}, as when a "
                    "recorder is cut off or passes 4 GB. All of them were read."
                )
                size = left
            data = position, size
        elif name in (b"fmt ", b"ds64", b"auxi"):
            chunks[name] = file.read(min(size, _MAX_CHUNK_BYTES))
        position += size + size % 2
    if data is None or b"fmt " not in chunks:
        raise ValueError("its fmt or data chunk is missing")
    return chunks, *data


def _data_size(stated: int, chunks: dict[bytes, bytes]) -> int:
    return struct.unpack_from("<Q", chunks[b"ds64"], 8)[0] if b"ds64" in chunks else stated


def _center(auxi: bytes, name: str) -> float | None:
    if found := re.search(rb'RadioCenterFreq="(\d{1,12})"', auxi.replace(b"\0", b"")):  # SDR Console's XML
        return int(found[1]) or None
    if len(auxi) < 36 or auxi.startswith(b"<"):
        return None
    stated, named = int.from_bytes(auxi[32:36], "little"), center_in_name(name) or 0
    # The field has 32 bits. Above 4.29 GHz only the file's name can be right.
    return None if named >= SIZE_LIMIT else stated or None


def wav_header(channels: int, length: int, rate_hz: float, center_hz: float) -> bytes:
    """Return what goes before 16-bit samples: RF64 if they pass 4 GB."""

    def chunk(name: bytes, content: bytes) -> bytes:
        return struct.pack("<4sI", name, len(content)) + content

    rate, size, unknown = round(rate_hz), 4 * channels * length, SIZE_LIMIT - 1
    body = chunk(
        b"fmt ", _FORMAT.pack(_PCM, 2 * channels, rate, min(4 * channels * rate, unknown), 4 * channels, 16)
    )
    if center_hz < unknown:
        body += chunk(b"auxi", _AUXI.pack(round(center_hz), rate))
    total = 4 + len(body) + 8 + size
    if total < unknown:
        return struct.pack("<4sI4s", b"RIFF", total, b"WAVE") + body + struct.pack("<4sI", b"data", size)
    body = chunk(b"ds64", struct.pack("<QQQI", total + 36, size, length, 0)) + body
    return struct.pack("<4sI4s", b"RF64", unknown, b"WAVE") + body + struct.pack("<4sI", b"data", unknown)
