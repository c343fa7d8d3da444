"""Rohde & Schwarz's .wv, for signal generators, and .iq.tar, from analyzers.

The readers are ours because RsWaveform loads a file whole, and unpacks an .iq.tar into the working folder.
The tests read files that it wrote.
"""

import re
from xml.etree import ElementTree

import numpy as np

from ota.errors import InputError
from ota.experiment.problems import shown
from ota.recordings.containers import Member, check_inside
from ota.recordings.recording import Hints, Recording, Segment, check_channels, real_valued
from ota.recordings.storage import Mapped, Table, from_polar, pair_of, whole_samples

MAX_TAGS = 10_000
MAX_XML_BYTES = 16 << 20
WV_TRAILER = b"}"

_MAX_TAG_BYTES = 1 << 16
_BINARY_TAG = re.compile(rb"\s*\{([^:{}]+)-\s*(\d{1,18})\s*:\s*(?=#)")
_TEXT_TAG = re.compile(rb"\s*\{([^:{}]+):([^}]*)\}")
_IQ_TAR_TYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}


def is_wv(head: bytes) -> bool:
    return head.startswith(b"{TYPE:")


def is_iq_tar_xml(head: bytes) -> bool:
    return head.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<") and b"<RS_IQ_TAR_FileFormat" in head


def open_wv(member: Member, hints: Hints) -> Recording:
    notes: list[str] = []
    tags, offset, size = _read_tags(member)
    if offset + size > member.size:
        notes.append(
            f"The file is truncated: it holds {member.size - offset:,} of {size:,} bytes of samples."
        )
    dtype = pair_of(np.dtype("<i2"))
    length = whole_samples(member.where, min(size, member.size - offset), dtype, 1, notes)
    clocks = {float(clock) for clock in tags.get("MWV_SEGMENT_CLOCK", tags.get("CLOCK", "0")).split(",")}
    if len(clocks) > 1:
        raise InputError(f"{member.where}: its segments differ in sample rate. Save each as its own file.")
    starts = {0, *map(int, tags.get("MWV_SEGMENT_START", "0").split(","))}
    firsts = sorted(start for start in starts if 0 <= start < length)
    segments = tuple(
        Segment(first, stop - first, first, before="unstated" if first else "known")
        for first, stop in zip(firsts, [*firsts[1:], length], strict=True)
    )
    samples = Table(member.opener, offset, dtype, 1, length)
    return Recording(member.where, samples, clocks.pop() or None, segments, notes=notes)


def _read_tags(member: Member) -> tuple[dict[str, str], int, int]:
    """Return the text tags, and the samples' offset and size. A binary tag's length counts its '#'."""
    file, position, waveform = member.opener(), 0, None
    tags: dict[str, str] = {}
    for _ in range(MAX_TAGS):
        file.seek(min(position, member.size))
        text = file.read(_MAX_TAG_BYTES)
        if found := _BINARY_TAG.match(text):
            if found[1] == b"WWAVEFORM":
                raise InputError(f"{member.where}: is encrypted, so only a signal generator can play it.")
            if found[1] == b"WAVEFORM":
                waveform = position + found.end() + 1, int(found[2]) - 1
            position += found.end() + int(found[2]) + 1
        elif found := _TEXT_TAG.match(text):
            tags[found[1].decode("latin-1")] = found[2].decode("latin-1")
            position += found.end()
        else:
            break
    if waveform is None:
        raise ValueError("it has no WAVEFORM tag")
    return tags, *waveform


def wv_header(length: int, rate_hz: float, rms_dbfs: float, peak_dbfs: float) -> bytes:
    """Return what goes before 16-bit samples. The generator sets its level by LEVEL OFFS."""
    return (
        f"{{TYPE:SMU-WV,0}}{{COMMENT:Made by ota}}{{LEVEL OFFS:{-rms_dbfs:z.6f},{-peak_dbfs:z.6f}}}"
        f"{{CLOCK:{rate_hz:.12g}}}{{SAMPLES:{length}}}{{WAVEFORM-{4 * length + 1}:#"
    ).encode()


def open_iq_tar_xml(member: Member, hints: Hints) -> Recording:
    """Open the samples that an .iq.tar's XML file describes, in volts."""
    where, root = member.where, _read_xml(member)
    notes: list[str] = []

    def field(name: str, default: str | None = None) -> str:
        if not (text := (root.findtext(f".//{name}") or "").strip() or default):
            raise ValueError(f"its XML has no <{name}>")
        return text

    form, stored, name = field("Format"), field("DataType"), field("DataFilename")
    if form == "real":
        raise real_valued(where, "its <Format> is real")
    if form not in ("complex", "polar") or stored not in _IQ_TAR_TYPES:
        raise ValueError(f"{shown(form)} values of type {shown(stored)} are not part of the format")
    check_inside(name, where)
    if (data := member.beside(name)) is None:
        raise InputError(f"{where}: has no samples: {shown(name)} is missing.")
    channels, component = int(field("NumberOfChannels", "1")), np.dtype(_IQ_TAR_TYPES[stored])
    check_channels(where, channels)
    length = whole_samples(where, data.size, pair_of(component), channels, notes)
    if length != (announced := int(field("Samples"))):
        notes.append(f"The file announces {announced:,} samples, and holds {length:,}.")
    volts = float(field("ScalingFactor", "1")) * (np.iinfo(component).max + 1 if component.kind == "i" else 1)
    if not 1e-30 < volts < 1e30:
        raise ValueError("its <ScalingFactor> is not a voltage")
    samples = Mapped(
        Table(data.opener, 0, pair_of(component), channels, length),
        lambda values: np.float32(volts) * (from_polar(values) if form == "polar" else values),
    )
    keyed = next((key.text for key in root.iter("Key") if key.get("name") == "Ch1_CenterFrequency[Hz]"), None)
    segment = Segment(0, length, 0, float(field("CenterFrequency", keyed or "0")) or None)
    return Recording(where, samples, float(field("Clock")), (segment,), notes=notes)


def _read_xml(member: Member) -> ElementTree.Element:
    if member.size > MAX_XML_BYTES:
        raise InputError(f"{member.where}: is over the limit of {MAX_XML_BYTES >> 20} MB of XML.")
    text = member.head(member.size).decode("utf-8-sig", errors="replace")
    if "<!DOCTYPE" in text:
        raise ValueError("its XML declares entities, which no instrument does")
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is not well formed ({error})") from None
