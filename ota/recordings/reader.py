"""Opens a recording in any format that is read."""

import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from ota.arrays import Complex
from ota.errors import InputError, OtaError
from ota.recordings import containers, numpy_files, sigmf
from ota.recordings.containers import Finder, Member
from ota.recordings.matlab import matlab_variables
from ota.recordings.raw import open_raw
from ota.recordings.recording import Hints, Recording, Samples, check_channels
from ota.recordings.storage import Stacked
from ota.recordings.variables import recording_from

Paths = str | Path | Sequence[str | Path]

MIN_RATE_HZ, MAX_RATE_HZ = 1e3, 1e11

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (
    *(OSError, EOFError, ValueError, OverflowError, KeyError, TypeError, RuntimeError),
    *(struct.error, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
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
                parts.append(_open(path, each, files))
        recording = _stack(parts)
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
    """`name.sigmf-*` names one recording twice."""
    return [path for path in paths if path.suffix != sigmf.DATA or path.with_suffix(sigmf.META) not in paths]


def _open(path: Path, hints: Hints, files: ExitStack) -> Recording:
    path = _resolve(path)
    member, where, suffix = containers.file_member(path, files), str(path), path.suffix.lower()
    if member.size == 0:
        raise InputError(
            f"{path}: is empty. Check that the recorder ran, and that the file was copied whole."
        )
    head = member.head(520)
    if head.startswith(numpy_files.MAGIC) or suffix == ".npy":
        return _open_numpy({"the array": member}, where, hints)
    if _HDF5_MAGIC in (head[:8], head[512:]):
        from ota.recordings.hdf5 import hdf5_variables

        return recording_from(hdf5_variables(path, files), where, hints)
    if head.startswith(b"MATLAB 5.0") or suffix == ".mat":
        return recording_from(matlab_variables(member), where, hints)
    if containers.is_archive(head) or suffix == ".sigmf":
        return _open_archive(containers.list_archive(path, files), where, hints)
    if hints.variable is not None:
        raise InputError(f"{path}: has no variables, as .mat and .npz files do. Leave --variable out.")
    if suffix in (sigmf.META, sigmf.COLLECTION):
        return _open_sigmf(member, containers.folder_finder(path, files), where, hints)
    if suffix == ".toml":
        raise InputError(f"{path}: is an experiment. Name the recording, and give this with --experiment.")
    return open_raw(member, hints)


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
    if path.suffix.lower() == sigmf.DATA:
        partners = [path.with_suffix(sigmf.META), path.with_suffix(sigmf.META.upper())]
    else:
        partners = [] if path.exists() else [Path(f"{path}{sigmf.META}"), Path(f"{path}.sigmf")]
    return next((partner for partner in partners if partner.is_file()), path)


def _open_sigmf(member: Member, find: Finder, where: str, hints: Hints) -> Recording:
    if not member.name.lower().endswith(sigmf.COLLECTION):
        return sigmf.open_sigmf(member, find, where, hints)
    streams = sigmf.collection_streams(member, find, where)
    return _stack([sigmf.open_sigmf(stream, find, stream.name, hints) for stream in streams])


def _open_archive(members: dict[str, Member], where: str, hints: Hints) -> Recording:
    def ending(suffix: str) -> list[str]:
        return [name for name in members if name.lower().endswith(suffix)]

    names = ending(sigmf.COLLECTION) or ending(sigmf.META)
    if not names and ending(".npy"):
        return _open_numpy({name[:-4]: members[name] for name in ending(".npy")}, where, hints)
    stems = ", ".join(PurePosixPath(name).stem for name in names[:20])
    if hints.variable is not None:
        names = [name for name in ending(sigmf.META) if PurePosixPath(name).stem == hints.variable]
    if len(names) != 1:
        found = f"the recordings {stems}. Choose one with --variable" if stems else f"no {sigmf.META} file"
        raise InputError(f"{where}: the archive holds {found}.")
    folder = PurePosixPath(names[0]).parent

    def find(name: str) -> Member | None:
        # An archive with a collection keeps each recording in a folder of its own.
        return members.get(str(folder / name)) or members.get(str(folder / PurePosixPath(name).stem / name))

    return _open_sigmf(members[names[0]], find, where, hints)


def _open_numpy(members: dict[str, Member], where: str, hints: Hints) -> Recording:
    notes: list[str] = []
    variables = [numpy_files.npy_variable(member, name, where, notes) for name, member in members.items()]
    recording = recording_from([variable for variable in variables if variable], where, hints)
    recording.notes += notes
    return recording


def _stack(parts: list[Recording]) -> Recording:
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
        recording.segments = tuple(
            replace(segment, center_hz=hints.center_hz) for segment in recording.segments
        )
