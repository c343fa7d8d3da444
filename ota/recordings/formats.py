"""The formats that are read, and how each is told from the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from ota.errors import InputError
from ota.recordings import (
    containers,
    gnuradio,
    hdf5,
    matlab,
    numpy_files,
    raw,
    rohde_schwarz,
    sigmf,
    text,
    wav,
)
from ota.recordings.containers import Member
from ota.recordings.names import center_in_name, rate_in_name
from ota.recordings.recording import Hints, Recording

HEAD_BYTES = 4096
_COMPANIONS = (gnuradio.DETACHED, ".md", ".toml", ".json", ".pdf", ".png", ".xslt", ".ds_store", "readme.txt")
"""Endings of files in an archive that hold no samples."""


@dataclass(frozen=True)
class Format:
    open: Callable[[Member, Hints], Recording]
    has_signature: Callable[[bytes], bool] = lambda head: False
    """Judges by a file's first bytes."""
    suffixes: tuple[str, ...] = ()
    takes_variable: bool = False
    states_layout: bool = False
    """It says its sample type and channels, so --format and --channels have no use."""


def open_member(member: Member, hints: Hints) -> Recording:
    if member.size == 0:
        raise InputError(
            f"{member.where}: is empty. Check that the recorder ran, and that the file was copied whole."
        )
    row = _format_of(member, hints)
    if hints.variable is not None and not row.takes_variable:
        raise InputError(
            f"{member.where}: has no variables, as .mat and .npz files do. Leave --variable out."
        )
    recording = row.open(member, hints)
    if row.states_layout and (hints.sample_type or hints.channels not in (None, recording.samples.channels)):
        recording.notes.append(
            "The file states its sample type and channels: --format and --channels were not used."
        )
    _add_from_name(recording, member.name, hints)
    return recording


def _format_of(member: Member, hints: Hints) -> Format:
    """A file's first bytes decide, and failing that its name."""
    head = member.head(HEAD_BYTES)
    if hints.header_bytes is not None:
        return next((row for row in _CONTAINERS if row.has_signature(head)), _RAW)
    by_signature = [row for row in FORMATS if row.has_signature(head)]
    if fitting := by_signature or [row for row in FORMATS if member.suffix in row.suffixes]:
        return fitting[0]
    if text.is_text(head):
        return Format(text.open_text)
    headers = member.beside(member.name + gnuradio.DETACHED)
    return _META_FILE if headers and gnuradio.is_header(headers.head(4)) else _RAW


def _add_from_name(recording: Recording, name: str, hints: Hints) -> None:
    if not (recording.rate_hz or hints.rate_hz) and (rate_hz := rate_in_name(name)):
        recording.rate_hz = rate_hz
        recording.notes.append(
            f"The sample rate of {rate_hz:,.0f} Hz was taken from the file's name (--rate)."
        )
    is_stated = hints.center_hz is not None or any(segment.center_hz for segment in recording.segments)
    if not is_stated and (center_hz := center_in_name(name)):
        recording.set_center(center_hz)
        recording.notes.append(
            f"The centre frequency of {center_hz:,.0f} Hz was taken from the file's name (--center)."
        )


def _open_compressed(member: Member, hints: Hints) -> Recording:
    return open_member(containers.decompressed(member), hints)


def _open_archive(archive: Member, hints: Hints) -> Recording:
    members = containers.list_archive(archive)

    def ending(suffix: str) -> list[str]:
        return [name for name in members if name.lower().endswith(suffix)]

    described = [
        name for name in ending(".xml")[:20] if rohde_schwarz.is_iq_tar_xml(members[name].head(HEAD_BYTES))
    ]
    names = ending(sigmf.COLLECTION) or ending(sigmf.META) or described
    if not names and ending(".npy"):
        return numpy_files.open_arrays(
            {name[:-4]: members[name] for name in ending(".npy")}, archive.where, hints
        )
    names = names or [name for name in members if not name.lower().endswith(_COMPANIONS)]
    named = [
        name for name in ending(sigmf.META) or names if hints.variable in (name, PurePosixPath(name).stem)
    ]
    if len(named) == 1:
        return open_member(members[named[0]], replace(hints, variable=None))
    if len(names) != 1:
        listed = ", ".join(name.removesuffix(sigmf.META) if "/" not in name else name for name in names[:20])
        found = f"the recordings {listed}. Choose one with --variable" if names else "no recording"
        raise InputError(f"{archive.where}: the archive holds {found}.")
    return open_member(members[names[0]], hints)


def _refuse_experiment(member: Member, hints: Hints) -> Recording:
    raise InputError(
        f"{member.where}: is an experiment. Name the recording, and give this with --experiment."
    )


_RAW = Format(raw.open_raw)
_META_FILE = Format(gnuradio.open_meta_file, gnuradio.is_header)
_CONTAINERS = (
    Format(_open_compressed, containers.is_compressed, takes_variable=True),
    Format(_open_archive, containers.is_archive, (".sigmf", ".tar", ".zip", ".npz"), takes_variable=True),
)
FORMATS = (
    Format(
        numpy_files.open_npy, lambda head: head.startswith(numpy_files.MAGIC), (".npy",), takes_variable=True
    ),
    Format(hdf5.open_hdf5, lambda head: hdf5.MAGIC in (head[:8], head[512:520]), takes_variable=True),
    Format(matlab.open_matlab, lambda head: head.startswith(b"MATLAB 5.0"), (".mat",), takes_variable=True),
    *_CONTAINERS,
    Format(sigmf.open_sigmf, sigmf.is_metadata, (sigmf.META,)),
    Format(sigmf.open_collection, suffixes=(sigmf.COLLECTION,)),
    Format(wav.open_wav, wav.is_wav, states_layout=True),
    Format(rohde_schwarz.open_wv, rohde_schwarz.is_wv, states_layout=True),
    Format(rohde_schwarz.open_iq_tar_xml, rohde_schwarz.is_iq_tar_xml, states_layout=True),
    _META_FILE,
    Format(_refuse_experiment, suffixes=(".toml",)),
)
