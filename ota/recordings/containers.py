"""Files in a folder or an archive. Nothing is unpacked, and no name leads outside."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from ota.errors import InputError
from ota.experiment.problems import shown
from ota.recordings.storage import Opener

MAX_MEMBERS = 10_000
MAX_HEADER_BYTES = 1 << 20
MAX_PACKING_RATIO = 10_000

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"BZh91AY&SY": bz2.open,
}


@dataclass(frozen=True)
class Member:
    """A stretch of bytes with a name."""

    name: str
    opener: Opener
    offset: int
    size: int

    def head(self, count: int) -> bytes:
        stream = self.opener()
        stream.seek(self.offset)
        return stream.read(min(count, self.size))


Finder = Callable[[str], Member | None]
"""Returns the file of a given name that lies beside a recording's metadata."""


def file_member(path: Path, files: ExitStack) -> Member:
    if not path.is_file():
        reason = "is not a regular file. Record to a file first" if path.exists() else "no such file"
        raise InputError(f"{path}: {reason}.")
    return Member(
        str(path), lambda: files.enter_context(path.open("rb", buffering=0)), 0, path.stat().st_size
    )


def folder_finder(metadata: Path, files: ExitStack) -> Finder:
    """A link that the metadata names is followed only if it stays in the folder."""

    def find(name: str) -> Member | None:
        path = metadata.parent / name
        if not path.is_file():
            return None
        if name != f"{metadata.stem}.sigmf-data" and not path.resolve().is_relative_to(
            metadata.parent.resolve()
        ):
            raise InputError(
                f"{metadata}: {shown(name)} is a link that leads outside the recording's folder."
            )
        return file_member(path, files)

    return find


def check_inside(name: str, where: str) -> None:
    """Refuse a path that is absolute or climbs, on any system."""
    path = PureWindowsPath(name)
    if path.anchor or ".." in path.parts or "\0" in name or len(name) > 255:
        raise InputError(
            f"{where}: the path {shown(name)} leads outside the recording, so it is not followed. "
            "Keep the data beside the metadata, and name it without a folder."
        )


def is_archive(head: bytes) -> bool:
    """Judge by a file's first 512 bytes."""
    return head.startswith((b"PK\3\4", b"PK\5\6", *_UNPACKERS)) or head[257:262] == b"ustar"


def list_archive(path: Path, files: ExitStack) -> dict[str, Member]:
    """Return the regular files of a tar or zip archive by name."""
    head = file_member(path, files).head(16)
    members = _zip_members(path, files) if head.startswith(b"PK") else _tar_members(path, head, files)
    listed = {str(PurePosixPath(member.name)): member for member in members}
    return {name: member for name, member in listed.items() if not PurePosixPath(name).name.startswith("._")}


def _check_entry(path: Path, name: str, index: int, unpacked: int, is_plain: bool) -> None:
    if index >= MAX_MEMBERS:
        raise InputError(f"{path}: is over the limit of {MAX_MEMBERS:,} files in an archive.")
    check_inside(name, str(path))
    if not is_plain:
        raise InputError(
            f"{path}: {shown(name)} is a link or another special file, which could lead outside the archive. "
            "Pack regular files only."
        )
    if unpacked > MAX_PACKING_RATIO * path.stat().st_size:
        raise InputError(
            f"{path}: announces {unpacked:,} bytes, over the limit of {MAX_PACKING_RATIO:,} times its size."
        )


def _zip_members(path: Path, files: ExitStack) -> list[Member]:
    archive = files.enter_context(zipfile.ZipFile(path))

    def opener(entry: zipfile.ZipInfo) -> Opener:
        return lambda: files.enter_context(archive.open(entry))

    members = []
    for index, entry in enumerate(archive.infolist()):
        is_link = entry.external_attr >> 28 == 0o12
        _check_entry(path, entry.filename, index, entry.file_size, not is_link)
        if entry.flag_bits & 1:
            raise InputError(f"{path}: is encrypted. Unpack it first.")
        if not entry.is_dir():
            members.append(Member(entry.filename, opener(entry), 0, entry.file_size))
    return members


class _SmallReads:
    """Stops `tarfile` from allocating whatever size a header announces for a long name."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.seek, self.tell = stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_HEADER_BYTES:
            raise tarfile.TarError(f"a header is over the limit of {MAX_HEADER_BYTES >> 20} MB")
        return self._stream.read(size)


def _tar_members(path: Path, head: bytes, files: ExitStack) -> list[Member]:
    unpack = next((function for magic, function in _UNPACKERS.items() if head.startswith(magic)), open)

    def opener() -> Any:
        return files.enter_context(unpack(path, "rb"))

    stream: Any = _SmallReads(opener())
    members = []
    with tarfile.TarFile(fileobj=stream) as archive:
        for index, entry in enumerate(archive):
            is_plain = entry.isdir() or (entry.isreg() and not entry.issparse())
            _check_entry(path, entry.name, index, entry.offset_data + entry.size, is_plain)
            if entry.isreg():
                members.append(Member(entry.name, opener, entry.offset_data, entry.size))
    return members
