"""SigMF recordings: a pair of files, an archive, or a collection with a recording for each channel.

The reader is ours because the `sigmf` library unpacks a compressed archive into memory, puts no limit on
metadata, follows `core:dataset` out of the folder, and refuses files that are a little off the specification.
The tests hold both our reader and our writer against it.
"""

import hashlib
from dataclasses import replace
from functools import cache
from pathlib import PurePath

import numpy as np

from ota.errors import InputError
from ota.experiment.problems import shown
from ota.recordings.channels import as_channels
from ota.recordings.containers import Member, check_inside, decompressed
from ota.recordings.recording import (
    MAX_CHANNELS,
    TAKEN_AS_IQ,
    Hints,
    Recording,
    Samples,
    Segment,
    check_channels,
)
from ota.recordings.sample_types import parse_sample_type
from ota.recordings.sigmf_metadata import Fields, Metadata, read_json, read_metadata, read_origin
from ota.recordings.storage import Chained, Table, whole_samples

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
PACKED = (".gz", ".xz", ".bz2")
MAX_HASHED_BYTES = 64 << 20


def is_metadata(head: bytes) -> bool:
    return head.lstrip().startswith(b"{") and b'"core:datatype"' in head


def open_sigmf(member: Member, hints: Hints) -> Recording:
    """Open the recording that the metadata in `member` describes."""
    metadata = read_metadata(member)
    overall, where = metadata.overall, member.where
    notes: list[str] = []
    dtype, channels = _layout(overall, hints, notes)
    data = _find_data(member, overall)
    captures = _ordered_captures(metadata)
    samples = _samples(data, captures, overall, dtype, channels, where, notes)
    _check_hash(data, overall, notes)
    rate = overall.hertz("sample_rate") or next((c.hertz("sample_rate") for _, c in captures), None)
    origin = read_origin(metadata, samples.length)
    segments = _segments(captures, samples.length, overall, keep_start=origin is not None, notes=notes)
    return Recording(where, samples, rate or None, segments, origin, notes)


def _layout(overall: Fields, hints: Hints, notes: list[str]) -> tuple[np.dtype, int]:
    """Return the sample type and the number of channels."""
    where, channels = overall.where, overall.count("num_channels")
    stated = overall.get("datatype") if hints.sample_type else overall.text("datatype")
    channels = 1 if channels is None else channels
    if isinstance(stated, str) and stated.lower().startswith("r") and channels % 2 == 0:
        # sigmf_convert makes this of a WAV file, and takes its 8-bit values, which are unsigned, as signed.
        is_wav_byte = stated == "ri8" and "WAV" in str(overall.get("recorder"))
        stated, channels = "cu8" if is_wav_byte else f"c{stated[1:]}", channels // 2
        notes.append(TAKEN_AS_IQ)
    if (sample_type := hints.sample_type or stated) is None:
        raise InputError(f"{where}: core:datatype is missing. Name the sample type, as in --format cf32_le.")
    dtype = parse_sample_type(sample_type, where)
    if (
        not hints.sample_type
        and dtype.itemsize > 2
        and not sample_type.lower().strip().endswith(("le", "be"))
    ):
        notes.append(f"core:datatype {shown(sample_type)} gives no byte order; little-endian was assumed.")
    check_channels(where, hints.channels or channels)
    return dtype, hints.channels or channels


def open_collection(member: Member, hints: Hints) -> Recording:
    where = member.where
    streams = Fields(read_json(member).get("collection"), f"{where}: collection").get("streams")
    if not isinstance(streams, list) or not 1 <= len(streams) <= MAX_CHANNELS:
        raise InputError(f"{where}: core:streams should list from 1 to {MAX_CHANNELS} recordings.")
    parts = []
    for stream in streams:
        name = str(stream[0] if isinstance(stream, list) and stream else Fields(stream, where).text("name"))
        check_inside(name, where)
        found = member.beside(name.removesuffix(META) + META)
        if found is None:
            raise InputError(
                f"{where}: the recording {shown(name)} is missing. Put it beside the collection."
            )
        parts.append(open_sigmf(found, hints))
    return as_channels(parts)


def _find_data(member: Member, overall: Fields) -> Member:
    find, where = member.beside, member.where
    usual = PurePath(member.name).stem + DATA
    named = overall.text("dataset")
    if named:
        check_inside(named, where)
    data = (find(named) if named else None) or find(usual) or find(usual.removesuffix(DATA) + DATA.upper())
    if data is None and (packed := next(filter(None, (find(usual + ending) for ending in PACKED)), None)):
        return decompressed(packed)
    if data is None:
        why = "holds metadata only" if overall.get("metadata_only") else "has no samples"
        raise InputError(f"{where}: {why}: {shown(named or usual)} is missing. Put it beside the metadata.")
    return data


def _ordered_captures(metadata: Metadata) -> list[tuple[int, Fields]]:
    """Return each capture with its first sample in the file. Of two that begin together, the last counts."""
    captures = {capture.count("sample_start") or 0: capture for capture in metadata.captures}
    offset = metadata.overall.count("offset") or 0
    if offset > min(captures, default=0):
        offset = 0
    return [(first - offset, captures[first]) for first in sorted(captures)]


def _samples(
    data: Member,
    captures: list[tuple[int, Fields]],
    overall: Fields,
    dtype: np.dtype,
    channels: int,
    where: str,
    notes: list[str],
) -> Samples:
    """Step over the headers and the trailer that a non-conforming data set has."""
    opener, sample_bytes = cache(data.opener), channels * dtype.itemsize
    end = data.size - (overall.count("trailing_bytes") or 0)
    position, done, parts = 0, 0, []
    for first, capture in captures:
        header = capture.count("header_bytes")
        if header and position + (first - done) * sample_bytes + header < end:
            if first > done:
                parts.append(Table(opener, position, dtype, channels, first - done))
            position, done = position + (first - done) * sample_bytes + header, first
    rows = whole_samples(where, end - position, dtype, channels, notes)
    last = Table(opener, position, dtype, channels, rows)
    return Chained([*parts, last]) if parts else last


def _check_hash(data: Member, overall: Fields, notes: list[str]) -> None:
    stated = overall.get("sha512")
    if isinstance(stated, str) and stated and data.size <= MAX_HASHED_BYTES:
        table, digest = Table(data.opener, 0, np.dtype(np.uint8), 1, data.size), hashlib.sha512()
        for first in range(0, data.size, 1 << 20):
            digest.update(table.stored(first, min(1 << 20, data.size - first)).data)
        if digest.hexdigest() != stated.strip().lower():
            notes.append("core:sha512 does not match: the samples have changed since they were recorded.")


def _segments(
    captures: list[tuple[int, Fields]], length: int, overall: Fields, keep_start: bool, notes: list[str]
) -> tuple[Segment, ...]:
    inside = [(first, capture) for first, capture in captures if first < length]
    if len(inside) < len(captures):
        notes.append(
            f"The data is truncated: {len(captures) - len(inside)} capture segments begin after its end."
        )
    center_hz = overall.hertz("frequency")
    if not inside:
        return (Segment(0, length, 0, center_hz),)
    segments: list[Segment] = []
    index_of_start = 0
    for (first, capture), stop in zip(inside, [*(first for first, _ in inside[1:]), length], strict=True):
        index = capture.count("ota:start" if capture.get("global_index") is None else "global_index")
        previous_hz = center_hz
        center_hz = capture.hertz("frequency") or center_hz
        if not segments:
            start = index if keep_start and index is not None and index < 2**62 else first
            index_of_start = (first if index is None else index) - start
            segments.append(
                Segment(0, stop, max(start - first, 0), center_hz, time_s=capture.time_s("datetime"))
            )
            continue
        follows = segments[-1].start + segments[-1].count
        segment = Segment(first, stop - first, follows, center_hz, time_s=capture.time_s("datetime"))
        start = follows if index is None else index - index_of_start
        is_later = follows <= start < 2**62
        if capture.get("ota:new_capture") is True or center_hz != previous_hz or not is_later:
            segment = replace(segment, start=start if is_later else follows, before="gap")
        else:
            segment = replace(segment, start=start, before="unstated" if index is None else "known")
        if index is not None:
            index_of_start = index - segment.start
        segments.append(segment)
    return tuple(segments)
