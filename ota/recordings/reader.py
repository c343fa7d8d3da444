"""Opens a recording in any format that is read."""

import csv
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from ota.arrays import Complex
from ota.errors import InputError, OtaError
from ota.recordings import gnuradio, sigmf
from ota.recordings.channels import as_channels
from ota.recordings.containers import file_member
from ota.recordings.formats import open_member
from ota.recordings.recording import Hints, Recording, Samples, check_channels

Paths = str | Path | Sequence[str | Path]

MIN_RATE_HZ, MAX_RATE_HZ = 1e3, 1e11
MAX_CENTER_HZ = 1e12

_DAMAGE = (
    *(OSError, EOFError, ValueError, OverflowError, LookupError, TypeError, RuntimeError),
    *(csv.Error, struct.error, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
)


def open_recording(paths: Paths, hints: Hints | None = None) -> Recording:
    """Open a file, a run folder with a recording, or several files that hold a channel each."""
    hints = hints or Hints()
    listed = [Path(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]
    if not listed:
        raise InputError("No recording was named.")
    check_channels(str(listed[0]), len(listed))
    if hints.channels is not None:
        check_channels("--channels", hints.channels)
    each = replace(hints, channels=None) if len(listed) > 1 and hints.channels == len(listed) else hints
    with ExitStack() as files:
        parts = []
        for path in _without_partners(listed):
            with _naming_damage(str(path)):
                parts.append(open_member(file_member(_resolve(path), files), each))
        recording = as_channels(parts)
        _apply(hints, recording)
        recording.samples = _Guarded(recording.samples, recording.name)
        recording.files = files.pop_all()
    return recording


@contextmanager
def _naming_damage(name: str) -> Iterator[None]:
    """Each library that reads a container has its own errors for a damaged one."""
    try:
        yield
    except OtaError:
        raise
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{name}: cannot be read: {error.strerror}.") from None
        raise InputError(f"{name}: is damaged or truncated: {error}. Copy or save it again.") from None


class _Guarded:
    def __init__(self, samples: Samples, name: str) -> None:
        self._samples, self._name = samples, name
        self.channels, self.length = samples.channels, samples.length

    def read(self, first: int, count: int) -> Complex:
        with _naming_damage(self._name):
            return self._samples.read(first, count)


def _without_partners(paths: list[Path]) -> list[Path]:
    """`name.sigmf-*` names one recording twice, and so does `name.dat*` with GNU Radio's headers."""
    twice = {path.with_suffix(sigmf.DATA) for path in paths if path.suffix == sigmf.META}
    twice |= {Path(f"{path}{gnuradio.DETACHED}") for path in paths}
    return [path for path in paths if path not in twice]


def _resolve(path: Path) -> Path:
    """Lead from a run folder, a data file or a bare name to the SigMF metadata."""
    if path.is_dir():
        found = sorted(path.glob(f"*{sigmf.COLLECTION}")) or sorted(path.glob(f"*{sigmf.META}"))
        if len(found) != 1:
            raise InputError(
                f"{path}: is a folder with {len(found) or 'no'} SigMF recordings. Name a file. "
                "A run keeps its samples only with --record."
            )
        return found[0]
    if path.suffix in sigmf.PACKED and path.stem.endswith(sigmf.DATA):
        partners = [path.with_suffix("").with_suffix(sigmf.META)]
    elif path.suffix.lower() == sigmf.DATA:
        partners = [path.with_suffix(sigmf.META), path.with_suffix(sigmf.META.upper())]
    else:
        partners = [] if path.exists() else [Path(f"{path}{sigmf.META}"), Path(f"{path}.sigmf")]
    return next((partner for partner in partners if partner.is_file()), path)


def _apply(hints: Hints, recording: Recording) -> None:
    """What the user says counts over what the file says."""
    if hints.rate_hz is not None:
        if recording.rate_hz not in (None, hints.rate_hz):
            recording.notes.append(
                f"--rate replaces the {recording.rate_hz:,.0f} samples/s that the file states."
            )
        recording.rate_hz = hints.rate_hz
    if recording.rate_hz is not None and not MIN_RATE_HZ <= recording.rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{recording.name}: a sample rate of {recording.rate_hz:g} Hz is outside the limit of 1 kHz to "
            "100 GHz. Give it in hertz or with a unit, as in --rate 15.36e6 or --rate 15.36MHz."
        )
    if hints.center_hz is not None:
        recording.set_center(hints.center_hz)
    if not all(0 <= (segment.center_hz or 0) <= MAX_CENTER_HZ for segment in recording.segments):
        raise InputError(
            f"{recording.name}: its centre frequency is outside the limit of 0 to 1000 GHz. Give --center."
        )
