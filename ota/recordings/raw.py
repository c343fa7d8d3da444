"""Bare interleaved samples, as GNU Radio's file sink and UHD's rx_samples_to_file write them."""

import numpy as np

from ota.errors import InputError
from ota.recordings.containers import Member
from ota.recordings.recording import Hints, Recording
from ota.recordings.sample_types import is_sample_type, parse_sample_type
from ota.recordings.storage import Table, whole_samples

_SNIFFED_BYTES = 1 << 16


def open_raw(member: Member, hints: Hints) -> Recording:
    """The sample type comes from `hints`, from the file's extension, or from what the bytes can only be."""
    notes: list[str] = []
    extension, skipped = member.suffix[1:], hints.header_bytes or 0
    if not 0 <= skipped < member.size:
        raise InputError(
            f"{member.where}: has {member.size:,} bytes, so --header-bytes cannot be {skipped:,}."
        )
    sample_type = hints.sample_type or (
        extension if is_sample_type(extension) else _recognise(member, skipped, notes)
    )
    dtype, channels = parse_sample_type(sample_type, member.where), hints.channels or 1
    rows = whole_samples(member.where, member.size - skipped, dtype, channels, notes)
    return Recording(member.where, Table(member.opener, skipped, dtype, channels, rows), notes=notes)


def _recognise(member: Member, skipped: int, notes: list[str]) -> str:
    """Other types, read as float32, give NaNs and absurd exponents at once."""
    words = (member.size - skipped) // 4
    table, count = Table(member.opener, skipped, np.dtype("<f4"), 1, words), min(words, _SNIFFED_BYTES // 4)
    values = np.concatenate([table.stored((words - count) * step // 15, count) for step in range(16)])
    with np.errstate(invalid="ignore"):
        magnitudes = np.abs(values[values != 0])
        is_float = magnitudes.size > 0 and np.mean((magnitudes > 1e-20) & (magnitudes < 1e10)) > 0.97
    is_orphan = member.name.endswith(".sigmf-data")
    missing = "Its .sigmf-meta is missing, so the file" if is_orphan else "The file"
    if not is_float or bytes(values.data).isascii():
        raise InputError(
            f"{member.where}: the sample type is unknown. {missing} does not say, and the bytes do not "
            "look like cf32_le.\n"
            "Name it with --format: ci16_le for UHD's default, cu8 for an RTL-SDR, ci8 for a HackRF. "
            "If a header comes first, give its length with --header-bytes."
        )
    notes.append(
        f"{missing} does not say its sample type. It looks like cf32_le, and was read so (--format)."
    )
    return "cf32_le"
