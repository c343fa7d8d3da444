"""Files of bare samples that are written, to feed a signal generator or another program."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ota.arrays import Complex
from ota.files import replacing
from ota.recordings.rohde_schwarz import WV_TRAILER, wv_header
from ota.recordings.wav import wav_header

FULL_SCALE = 32767


@dataclass(frozen=True)
class Content:
    """What a header says of the samples after it."""

    channels: int
    length: int
    rate_hz: float
    center_hz: float
    rms_dbfs: float
    peak_dbfs: float


@dataclass(frozen=True)
class SampleFile:
    is_16_bit: bool = True
    header: Callable[[Content], bytes] = lambda content: b""
    trailer: bytes = b""
    has_one_channel: bool = False


SAMPLE_FILES = {
    ".cf32": SampleFile(is_16_bit=False),
    **dict.fromkeys((".ci16", ".sc16", ".cs16"), SampleFile()),
    ".wav": SampleFile(header=lambda c: wav_header(c.channels, c.length, c.rate_hz, c.center_hz)),
    ".wv": SampleFile(
        header=lambda c: wv_header(c.length, c.rate_hz, c.rms_dbfs, c.peak_dbfs),
        trailer=WV_TRAILER,
        has_one_channel=True,
    ),
}


def write_samples(
    out: Path, pieces: Callable[[], Iterable[Complex]], length: int, rate_hz: float, center_hz: float
) -> tuple[list[Path], float]:
    """Write the pieces, each [channel, sample], and return the files and the factor on the samples.

    In 16 bits the largest magnitude becomes full scale, by one factor for all channels, so nothing clips.
    """
    kind = SAMPLE_FILES[out.suffix.lower()]
    channels = len(next(iter(pieces())))
    peaks, energies = np.zeros(channels), np.zeros(channels)
    for piece in pieces() if kind.is_16_bit else ():
        power = np.abs(piece).astype(float) ** 2
        peaks, energies = np.maximum(peaks, power.max(axis=1)), energies + power.sum(axis=1)
    scale = float(peaks.max() or 1) ** -0.5
    parts = {out: slice(None)}
    if kind.has_one_channel and channels > 1:
        digits = len(str(channels - 1))
        parts = {out.with_suffix(f".{n:0{digits}}{out.suffix}"): slice(n, n + 1) for n in range(channels)}

    def dbfs(power: float) -> float:
        return float(10 * np.log10(power * scale**2)) if power else 0.0

    with ExitStack() as stack:
        files = [stack.enter_context(stack.enter_context(replacing(path)).open("wb")) for path in parts]
        for file, part in zip(files, parts.values(), strict=True):
            rms_dbfs, peak_dbfs = dbfs(energies[part].mean() / length), dbfs(peaks[part].max())
            file.write(
                kind.header(Content(len(peaks[part]), length, rate_hz, center_hz, rms_dbfs, peak_dbfs))
            )
        for piece in pieces():
            for file, part in zip(files, parts.values(), strict=True):
                values = np.ascontiguousarray(piece[part].T, "<c8").view("<f4")
                file.write(
                    (
                        np.rint(values * (scale * FULL_SCALE)).astype("<i2") if kind.is_16_bit else values
                    ).tobytes()
                )
        for file in files:
            file.write(kind.trailer)
    return list(parts), scale
