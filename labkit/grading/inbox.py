"""Every file in the folders and zips that were handed in.

An archive is read in memory, one member at a time. Nothing is unpacked to
disk, so no name in it can lead anywhere.
"""

import contextlib
import functools
import io
import os
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from labkit.errors import InputError, MissingFile

MEGABYTE = 2**20
LARGEST_FILE = 100 * MEGABYTE  # unpacked
MOST_MEMBERS = 50_000  # of a zip that was given, which may be a whole class's
MOST_INNER_MEMBERS = 5_000  # of a zip that lies inside what was given
DEEPEST = 3  # zips inside zips
NOT_HANDED_IN = ("__MACOSX", "__pycache__", "Thumbs.db", "desktop.ini")
UTF8_FLAG = 0x800  # of a zip's member: its name is in UTF-8

Parts = tuple[str, ...]  # of an absolute path, in which a zip is a folder


class File(NamedTuple):
    parts: Parts
    given: int  # how many of the first parts the user has named
    read: Callable[[], bytes]
    fault: str = ""  # why it cannot be read
    modified: float = 0  # in seconds

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def source(self) -> str:
        return os.path.join(*self.parts)

    @property
    def is_given(self) -> bool:
        """Whether the user has named this very file."""
        return len(self.parts) == self.given


def files_in(
    paths: Iterable[Path], leave_out: Iterable[Path] = ()
) -> list[File]:
    found: dict[Parts, File] = {}
    skipped = {path.resolve() for path in leave_out}
    for path in paths:
        if not path.exists():
            raise MissingFile(f"There is no {path}.")
        root = Path(os.path.abspath(path))
        for each in _walk(root, skipped):
            for file in _expand(_on_disk(each, root), each, depth=0):
                found[file.parts] = file
    return list(found.values())


def _on_disk(path: Path, root: Path) -> File:
    read = functools.partial(_read_file, path)
    file = File(path.parts, len(root.parts), read)
    is_link = path != root and path.is_symlink()
    if is_link and not path.resolve().is_relative_to(root.resolve()):
        return file._replace(fault="is a link to somewhere else")
    if not path.is_file():
        return file._replace(fault="is not an ordinary file")
    return file._replace(modified=path.stat().st_mtime)


def _is_hidden(name: str) -> bool:
    if name in (".", ".."):
        return False
    return name.startswith(".") or name in NOT_HANDED_IN


def _walk(path: Path, skipped: set[Path], top: bool = True) -> Iterator[Path]:
    if not path.is_dir() or (path.is_symlink() and not top):
        yield path
        return
    for each in sorted(path.iterdir()):
        if not _is_hidden(each.name) and each.resolve() not in skipped:
            yield from _walk(each, skipped, top=False)


def _read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return _within_limit(stream, path.name)
    except OSError as error:
        raise InputError(
            f"{path.name} cannot be read: {error.strerror}."
        ) from None


def _within_limit(stream: IO[bytes], name: str) -> bytes:
    data = bytearray()
    while len(data) <= LARGEST_FILE:
        piece = stream.read(MEGABYTE)
        if not piece:
            return bytes(data)
        data += piece
    raise InputError(f"{name} is larger than {LARGEST_FILE // MEGABYTE} MB.")


@functools.lru_cache(DEEPEST)
def _open(archive: Path | File) -> zipfile.ZipFile:
    if isinstance(archive, Path):
        return zipfile.ZipFile(archive)
    return zipfile.ZipFile(io.BytesIO(archive.read()))


def _read_member(archive: Path | File, name: str) -> bytes:
    try:
        with _open(archive).open(name) as stream:
            return _within_limit(stream, name)
    except InputError:
        raise
    except Exception:  # each method of compression has errors of its own
        raise InputError(
            f"{name} cannot be unpacked: the zip is damaged, or has a password."
        ) from None


def _expand(file: File, archive: Path | File, depth: int) -> Iterator[File]:
    """Yield the file itself; or if it is a zip, what it holds."""
    if file.fault or not file.name.lower().endswith(".zip"):
        yield file
        return
    if depth >= DEEPEST:
        yield file._replace(fault="lies in too many zips")
        return
    try:
        members = _open(archive).infolist()
    except (
        zipfile.BadZipFile,
        InputError,
        OSError,
        ValueError,
        NotImplementedError,
    ):
        limit = f"{LARGEST_FILE // MEGABYTE} MB"
        yield file._replace(fault=f"is a damaged zip, or larger than {limit}")
        return
    most = MOST_MEMBERS if file.is_given else MOST_INNER_MEMBERS
    if len(members) > most:
        yield file._replace(fault=f"holds more than {most:,} files")
        return

    inside = {}
    for member in members:
        parts = _member_path(member)
        is_folder = member.filename.endswith(("/", "\\"))
        if not parts or is_folder or any(map(_is_hidden, parts)):
            continue
        read = functools.partial(_read_member, archive, member.filename)
        # A zip has local times. -1 says that summer time may or may not apply.
        modified = time.mktime((*member.date_time, 0, 0, -1))
        inside[member.filename] = File(
            file.parts + parts, file.given, read, modified=modified
        )
    if not inside:
        yield file._replace(fault="is an empty zip")
    for name in sorted(inside):
        yield from _expand(inside[name], inside[name], depth + 1)


def _member_path(member: zipfile.ZipInfo) -> Parts:
    name = member.filename
    if not member.flag_bits & UTF8_FLAG:
        # Many programs write UTF-8 without saying so.
        with contextlib.suppress(UnicodeError):
            name = name.encode("cp437").decode()
    parts = name.replace("\\", "/").split("/")
    return tuple(filter(None, parts))
