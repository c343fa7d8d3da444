"""Files in a folder or an archive. Nothing is unpacked, and no name leads outside."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from ota.errors import InputError
from ota.experiment.problems import shown
from ota.recordings.storage import Opener

MAX_MEMBERS = 10_000
MAX_HEADER_BYTES = 1 << 20
MAX_PACKING_RATIO = 10_000
MAX_NESTING = 4

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


@dataclass(frozen=True)
class Member:
    """A file, in a folder or in an archive."""

    name: str
    opener: Opener
    size: int
    beside: Callable[[str], "Member | None"]
    """Finds another file in the same folder."""
    where: str
    """The file on disk, as the user named it."""
    size_on_disk: int
    files: ExitStack
    """Closes what `opener` opens."""
    nesting: int = 0

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def inner(self, name: str, opener: Opener, size: int) -> "Member":
        if self.nesting >= MAX_NESTING:
            raise InputError(
                f"{self.where}: is packed over the limit of {MAX_NESTING} times. Unpack it first."
            )
        return replace(self, name=name, opener=opener, size=size, nesting=self.nesting + 1)

    def head(self, count: int) -> bytes:
        return self.opener().read(min(count, self.size))


def file_member(path: Path, files: ExitStack) -> Member:
    """A link that a recording names is followed only if it stays in the folder."""
    if not path.is_file():
        reason = "is not a regular file. Record to a file first" if path.exists() else "no such file"
        raise InputError(f"{path}: {reason}.")

    def beside(name: str) -> Member | None:
        other = path.parent / name
        if not other.is_file():
            return None
        if name != f"{path.stem}.sigmf-data" and not other.resolve().is_relative_to(path.parent.resolve()):
            raise InputError(f"{path}: {shown(name)} is a link that leads outside the recording's folder.")
        return file_member(other, files)

    size = path.stat().st_size
    return Member(
        path.name, lambda: files.enter_context(path.open("rb", 0)), size, beside, str(path), size, files
    )


def check_inside(name: str, where: str) -> None:
    """Refuse a path that is absolute or climbs, on any system."""
    path = PureWindowsPath(name)
    if path.anchor or ".." in path.parts or "\0" in name or len(name) > 255:
        raise InputError(
            f"{where}: the path {shown(name)} leads outside the recording, so it is not followed. "
            "Keep the data beside the metadata, and name it without a folder."
        )


def is_compressed(head: bytes) -> bool:
    return head.startswith(tuple(_UNPACKERS))


def decompressed(member: Member) -> Member:
    """Return the file in a gzip, xz or bzip2 file, which is read through once to learn its size."""
    head = member.head(16)
    unpack = next((function for magic, function in _UNPACKERS.items() if head.startswith(magic)), None)
    if unpack is None:
        raise ValueError("it is not compressed as its name says")
    size = 0
    with unpack(member.opener()) as stream:
        while piece := stream.read(1 << 20):
            size += len(piece)
            _check_size(member, size)
    name = re.sub(r"\.(gz|xz|bz2)$", "", member.name, flags=re.IGNORECASE)
    return member.inner(name, lambda: unpack(member.opener()), size)


def is_archive(head: bytes) -> bool:
    """Judge by a file's first 512 bytes."""
    return head.startswith((b"PK\3\4", b"PK\5\6")) or head[257:262] == b"ustar"


def list_archive(archive: Member) -> dict[str, Member]:
    """Return the regular files of a tar or zip archive by name."""
    members: dict[str, Member] = {}

    def find(folder: PurePosixPath, name: str) -> Member | None:
        # An archive with a SigMF collection keeps each recording in a folder of its own.
        return members.get(str(folder / name)) or members.get(str(folder / PurePosixPath(name).stem / name))

    for name, size, opener in _zip_entries(archive) if archive.head(2) == b"PK" else _tar_entries(archive):
        if not (path := PurePosixPath(name)).name.startswith("._"):
            beside = partial(find, path.parent)
            members[str(path)] = replace(archive.inner(path.name, opener, size), beside=beside)
    return members


def _check_entry(archive: Member, name: str, index: int, unpacked: int, is_plain: bool) -> None:
    if index >= MAX_MEMBERS:
        raise InputError(f"{archive.where}: is over the limit of {MAX_MEMBERS:,} files in an archive.")
    check_inside(name, archive.where)
    if not is_plain:
        raise InputError(
            f"{archive.where}: {shown(name)} is a link or another special file, which could lead outside "
            "the archive. Pack regular files only."
        )
    _check_size(archive, unpacked)


def _check_size(archive: Member, unpacked: int) -> None:
    if unpacked > MAX_PACKING_RATIO * archive.size_on_disk:
        raise InputError(
            f"{archive.where}: unpacks to {unpacked:,} bytes, over the limit of {MAX_PACKING_RATIO:,} times "
            "its size."
        )


def _zip_entries(archive: Member) -> Iterator[tuple[str, int, Opener]]:
    file = archive.files.enter_context(zipfile.ZipFile(archive.opener()))
    for index, entry in enumerate(file.infolist()):
        is_link = entry.external_attr >> 28 == 0o12
        _check_entry(archive, entry.filename, index, entry.file_size, not is_link)
        if entry.flag_bits & 1:
            raise InputError(f"{archive.where}: is encrypted. Unpack it first.")
        if not entry.is_dir():
            yield entry.filename, entry.file_size, partial(file.open, entry)


class _SmallReads:
    """Stops `tarfile` from allocating whatever size a header announces for a long name."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.seek, self.tell = stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_HEADER_BYTES:
            raise tarfile.TarError(f"a header is over the limit of {MAX_HEADER_BYTES >> 20} MB")
        return self._stream.read(size)


def _tar_entries(archive: Member) -> Iterator[tuple[str, int, Opener]]:
    def opener(entry: tarfile.TarInfo) -> Any:
        return tarfile.TarFile(fileobj=archive.opener()).extractfile(entry)

    guarded: Any = _SmallReads(archive.opener())
    for index, entry in enumerate(tarfile.TarFile(fileobj=guarded)):
        is_plain = entry.isdir() or (entry.isreg() and not entry.issparse())
        _check_entry(archive, entry.name, index, entry.offset_data + entry.size, is_plain)
        if entry.isreg():
            yield entry.name, entry.size, partial(opener, entry)
