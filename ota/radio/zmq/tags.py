"""The header that GNU Radio's ZeroMQ blocks put before the samples when they pass tags."""

import struct

_HEADER = struct.Struct("<3sQQ")
"""Magic and version, the first item's offset, and the number of tags."""
TAG_MAGIC = b"\xf0\x5f\x01"

_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
"""After the type byte of a serialized PMT: true, false, int32, double, complex, null, uint64, int64."""
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
MAX_VALUES = 100_000


def tag_header(offset: int) -> bytes:
    return _HEADER.pack(TAG_MAGIC, offset, 0)


def split_tag_header(message: bytes) -> tuple[int, bytes]:
    """Return the first sample's offset and the samples' bytes, passing over the tags. Raises ValueError."""
    try:
        magic, offset, tags = _HEADER.unpack_from(message)
        if magic != TAG_MAGIC or tags > MAX_VALUES or offset >= 1 << 62:
            raise ValueError("no tag header")
        position = _HEADER.size
        for _ in range(tags):
            position = _skip_values(message, position + 8, 3)
    except (struct.error, IndexError) as error:
        raise ValueError("a truncated tag") from error
    if position > len(message):
        raise ValueError("a truncated tag")
    return offset, message[position:]


def _skip_values(message: bytes, position: int, count: int) -> int:
    """Return the position after `count` serialized PMTs. A tag has three: key, value and source."""
    while count:
        if count > MAX_VALUES:
            raise ValueError("too large a tag")
        kind, position, count = message[position], position + 1, count - 1
        if kind in _FIXED_BYTES:
            position += _FIXED_BYTES[kind]
        elif kind == _SYMBOL:
            position += 2 + struct.unpack_from(">H", message, position)[0]
        elif kind in (_PAIR, _DICT):
            count += 2
        elif kind in (_VECTOR, _TUPLE):
            count += struct.unpack_from(">I", message, position)[0]
            position += 4
        elif kind == _UNIFORM_VECTOR:
            item, length, padding = struct.unpack_from(">BIB", message, position)
            position += 6 + padding + length * _ITEM_BYTES[item]
        else:
            raise ValueError("an unknown kind of tag")
    return position
