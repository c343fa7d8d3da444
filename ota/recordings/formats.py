"""The formats that are read, and how each is told from the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from ota.errors import InputError
from ota.recordings import containers, hdf5, matlab, numpy_files, raw, sigmf
from ota.recordings.containers import Member
from ota.recordings.recording import Hints, Recording

HEAD_BYTES = 520


@dataclass(frozen=True)
class Format:
    open: Callable[[Member, Hints], Recording]
    has_signature: Callable[[bytes], bool] = lambda head: False
    suffixes: tuple[str, ...] = ()
    takes_variable: bool = False


def open_member(member: Member, hints: Hints) -> Recording:
    """A file's first bytes decide, and failing that its suffix."""
    if member.size == 0:
        raise InputError(
            f"{member.where}: is empty. Check that the recorder ran, and that the file was copied whole."
        )
    head = member.head(HEAD_BYTES)
    fitting = [row for row in FORMATS if row.has_signature(head)]
    row = next(
        iter(fitting or [row for row in FORMATS if member.suffix in row.suffixes]), Format(raw.open_raw)
    )
    if hints.variable is not None and not row.takes_variable:
        raise InputError(
            f"{member.where}: has no variables, as .mat and .npz files do. Leave --variable out."
        )
    return row.open(member, hints)


def _open_archive(archive: Member, hints: Hints) -> Recording:
    members = containers.list_archive(archive)

    def ending(suffix: str) -> list[str]:
        return [name for name in members if name.lower().endswith(suffix)]

    names = ending(sigmf.COLLECTION) or ending(sigmf.META)
    if not names and ending(".npy"):
        return numpy_files.open_arrays(
            {name[:-4]: members[name] for name in ending(".npy")}, archive.where, hints
        )
    stems = ", ".join(PurePosixPath(name).stem for name in names[:20])
    if hints.variable is not None:
        names = [name for name in ending(sigmf.META) if PurePosixPath(name).stem == hints.variable]
    if len(names) != 1:
        found = f"the recordings {stems}. Choose one with --variable" if stems else f"no {sigmf.META} file"
        raise InputError(f"{archive.where}: the archive holds {found}.")
    return open_member(members[names[0]], replace(hints, variable=None))


FORMATS = (
    Format(numpy_files.open_npy, lambda head: head.startswith(numpy_files.MAGIC), (".npy",), True),
    Format(hdf5.open_hdf5, lambda head: hdf5.MAGIC in (head[:8], head[512:520]), (), True),
    Format(matlab.open_matlab, lambda head: head.startswith(b"MATLAB 5.0"), (".mat",), True),
    Format(_open_archive, containers.is_archive, (".sigmf",), True),
    Format(sigmf.open_sigmf, suffixes=(sigmf.META,)),
    Format(sigmf.open_collection, suffixes=(sigmf.COLLECTION,)),
)
