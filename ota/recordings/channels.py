"""Several recordings as the channels of one."""

from dataclasses import replace

from ota.errors import InputError
from ota.recordings.recording import Recording, check_channels
from ota.recordings.storage import Stacked


def as_channels(parts: list[Recording]) -> Recording:
    first = parts[0]
    if len(parts) == 1:
        return first
    samples = Stacked([part.samples for part in parts])
    check_channels(first.name, samples.channels)

    def timing(part: Recording) -> object:
        return part.rate_hz, [(segment.first, segment.start, segment.center_hz) for segment in part.segments]

    for part in parts[1:]:
        if timing(part) != timing(first):
            raise InputError(
                f"{part.name}: differs from {first.name} in sample rate, centre frequency or capture "
                "segments, so the two are not channels of one recording. Analyze them one at a time."
            )
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if (longest := max(part.samples.length for part in parts)) > samples.length:
        notes.append(
            f"The channels' files hold {samples.length:,} to {longest:,} samples, and were cut alike."
        )
    segments = tuple(
        replace(segment, count=min(segment.count, samples.length - segment.first))
        for segment in first.segments
        if segment.first < samples.length
    )
    return replace(first, samples=samples, segments=segments, notes=notes)
