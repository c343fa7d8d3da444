"""GNU Radio's File Meta Sink, with its headers among the samples or detached in NAME.hdr.

A header is two serialized PMT dictionaries. The reader is ours because GNU Radio's is under the GPL, and
does not install with pip.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from ota.errors import InputError
from ota.recordings.containers import Member
from ota.recordings.recording import MAX_SEGMENTS, Hints, Recording, Segment, check_channels, real_valued
from ota.recordings.storage import Chained, Table, pair_of, whole_samples

DETACHED = ".hdr"
MAX_HEADER_BYTES = 1 << 20
MAX_DEPTH = 16

_FIXED_HEADER_BYTES = 149
_ITEM_TYPES = ("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")
_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", 4: ">d", 5: ">dd", 11: ">Q", 13: ">q"}
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 2, 7, 8, 9, 10, 12
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def is_header(head: bytes) -> bool:
    return head[:4] in (b"\x09\x07\x02\x00", b"\x07\x07\x02\x00")


def _take(stream: io.BytesIO, layout: str) -> Any:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _read_pmt(stream: io.BytesIO, depth: int = 0) -> Any:
    """A dictionary is a chain of pairs, and comes back as a list of [key, value]."""
    if depth > MAX_DEPTH:
        raise ValueError(f"a header is over the limit of {MAX_DEPTH} levels of nesting")
    tag = _take(stream, "B")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag in _NUMBERS:
        return _take(stream, _NUMBERS[tag])
    if tag == _SYMBOL:
        return stream.read(_take(stream, ">H")).decode("latin-1")
    if tag in (_VECTOR, _TUPLE):
        return tuple(_read_pmt(stream, depth + 1) for _ in range(_take(stream, ">I")))
    if tag == _UNIFORM_VECTOR:
        item_bytes, count = _UNIFORM_ITEM_BYTES[_take(stream, "B") & 0x7F], _take(stream, ">I")
        return stream.read(_take(stream, "B") + count * item_bytes)
    if tag not in (_PAIR, _DICT):
        raise ValueError(f"a header holds a value of the unknown type {tag}")
    items = [_read_pmt(stream, depth + 1)]
    while (tag := _take(stream, "B")) in (_PAIR, _DICT):
        items.append(_read_pmt(stream, depth + 1))
    stream.seek(-1, io.SEEK_CUR)
    last = _read_pmt(stream, depth + 1)
    return items if last is None else [*items, last]


def _read_fields(data: bytes) -> dict[str, Any]:
    entries = _read_pmt(io.BytesIO(data)) if data else None
    return {entry[0]: entry[-1] for entry in entries or () if isinstance(entry[0], str)}


@dataclass(frozen=True)
class _Stretch:
    fields: dict[str, Any]
    offset: int
    size: int


def _stretches(headers: Member, data: Member, notes: list[str]) -> Iterator[_Stretch]:
    file, position, offset = headers.opener(), 0, 0
    for _ in range(MAX_SEGMENTS):
        if position + _FIXED_HEADER_BYTES > headers.size:
            return
        file.seek(position)
        fields = _read_fields(file.read(_FIXED_HEADER_BYTES))
        header_bytes, size = int(fields["strt"]), int(fields["bytes"])
        if not _FIXED_HEADER_BYTES <= header_bytes <= MAX_HEADER_BYTES or size < 0:
            raise ValueError("a header states an impossible size")
        fields = _read_fields(file.read(header_bytes - _FIXED_HEADER_BYTES)) | fields
        position += header_bytes
        offset = position if data is headers else offset
        left = data.size - offset
        if size > left or (size == 0 and left > 0 and not is_header(file.read(4))):
            notes.append(
                "The last header does not match the samples, as when a flowgraph is killed. All were read."
            )
            yield _Stretch(fields, offset, left)
            return
        yield _Stretch(fields, offset, size)
        offset += size
        position = offset if data is headers else position
    raise InputError(f"{data.where}: is over the limit of {MAX_SEGMENTS:,} headers.")


def open_meta_file(member: Member, hints: Hints) -> Recording:
    """Open a file with headers, or either file of a detached pair."""
    headers = data = member
    if member.suffix == DETACHED:
        if (found := member.beside(member.name[: -len(DETACHED)])) is None:
            raise InputError(f"{member.where}: holds headers only. Put the data file beside it.")
        data = found
    elif not is_header(member.head(4)):
        headers = member.beside(member.name + DETACHED) or member
    notes: list[str] = []
    opener, where = cache(data.opener), member.where
    tables: list[Table] = []
    segments: list[Segment] = []
    first: dict[str, Any] = {}
    previous: dict[str, Any] = {}
    for stretch in _stretches(headers, data, notes):
        if stretch.size <= 0:
            continue
        fields, first = stretch.fields, first or stretch.fields
        if any(fields[key] != first[key] for key in ("rx_rate", "type", "size")):
            notes.append("The sample rate or type changes part of the way. What follows was left out.")
            break
        dtype = pair_of(np.dtype(_ITEM_TYPES[fields["type"]]))
        channels, odd = divmod(int(fields["size"]), dtype.itemsize)
        if odd and not hints.sample_type:
            raise real_valued(where, "its header says so")
        channels = hints.channels or channels or 1
        check_channels(where, channels)
        length = whole_samples(where, stretch.size, dtype, channels, notes)
        tables.append(Table(opener, stretch.offset, dtype, channels, length))
        rate_hz = hints.rate_hz or float(first["rx_rate"])
        segments.append(_segment(fields, length, previous, segments[-1] if segments else None, rate_hz))
        previous = fields
    if not tables:
        raise InputError(f"{where}: is empty: it holds no samples. Check that the recorder ran.")
    return Recording(where, Chained(tables), float(first["rx_rate"]), tuple(segments), notes=notes)


def _segment(
    fields: dict[str, Any], length: int, previous: dict[str, Any], last: Segment | None, rate_hz: float
) -> Segment:
    """A jump in rx_time, as after an overflow, is a gap of known length."""
    seconds, fraction = fields["rx_time"]
    center_hz = float(fields.get("rx_freq", 0)) or None
    if last is None:
        return Segment(0, length, 0, center_hz)
    elapsed = round((seconds - previous["rx_time"][0] + fraction - previous["rx_time"][1]) * rate_hz)
    is_known = last.count <= elapsed < 2**40 and center_hz == last.center_hz
    before: Literal["known", "gap"] = "known" if is_known else "gap"
    return Segment(
        last.first + last.count, length, last.start + (elapsed if is_known else last.count), center_hz, before
    )
