"""Every file in the folders and zips that were handed in.

An archive is read in memory, one member at a time. Nothing is unpacked to disk, so no name in it can
lead anywhere.
"""

import functools
import io
import os
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from labkit.errors import InputError, MissingFile

LARGEST_FILE = 100 * 2**20  # bytes, unpacked
MOST_MEMBERS = (
    50_000  # of a zip that was given; a tenth of that for one that lies inside
)
DEEPEST = 3  # zips inside zips
NOT_HANDED_IN = ("__MACOSX", "__pycache__", "Thumbs.db", "desktop.ini")


class File(NamedTuple):
    """`parts` is its absolute path, in which a zip is a folder. The first `given` were named by the user."""

    parts: tuple[str, ...]
    given: int
    read: Callable[[], bytes]
    fault: str = ""  # why it cannot be read
    modified: float = 0  # in seconds

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def source(self) -> str:
        return os.path.join(*self.parts)


def files_in(
    paths: Iterable[Path], leave_out: Iterable[Path] = ()
) -> list[File]:
    found: dict[tuple[str, ...], File] = {}
    others = {path.resolve() for path in leave_out}
    for path in paths:
        if not path.exists():
            raise MissingFile(f"There is no {path}.")
        root = Path(os.path.abspath(path))
        for each in _walk(root, others):
            file = File(
                each.parts, len(root.parts), functools.partial(_read_file, each)
            )
            if (
                each != root
                and each.is_symlink()
                and not each.resolve().is_relative_to(root.resolve())
            ):
                file = file._replace(fault="is a link to somewhere else")
            elif not each.is_file():
                file = file._replace(fault="is not an ordinary file")
            else:
                file = file._replace(modified=each.stat().st_mtime)
            found |= {inner.parts: inner for inner in _expand(file, each, 0)}
    return list(found.values())


def _is_hidden(name: str) -> bool:
    return (
        name.startswith(".") and name not in (".", "..")
    ) or name in NOT_HANDED_IN


def _walk(path: Path, others: set[Path], top: bool = True) -> Iterator[Path]:
    if not path.is_dir() or (path.is_symlink() and not top):
        yield path
        return
    for each in sorted(path.iterdir()):
        if not _is_hidden(each.name) and each.resolve() not in others:
            yield from _walk(each, others, top=False)


def _read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return _within_limit(stream, path.name)
    except OSError as error:
        raise InputError(
            f"{path.name} cannot be read: {error.strerror}."
        ) from None


def _within_limit(stream: io.BufferedIOBase, name: str) -> bytes:
    data = bytearray()
    while piece := stream.read(2**20):
        data += piece
        if len(data) > LARGEST_FILE:
            raise InputError(f"{name} is larger than {LARGEST_FILE >> 20} MB.")
    return bytes(data)


@functools.lru_cache(DEEPEST)
def _open(archive: Path | File) -> zipfile.ZipFile:
    return zipfile.ZipFile(
        archive if isinstance(archive, Path) else io.BytesIO(archive.read())
    )


def _read_member(archive: Path | File, name: str) -> bytes:
    try:
        with _open(archive).open(name) as stream:
            return _within_limit(stream, name)  # type: ignore[arg-type]
    except InputError:
        raise
    except Exception:  # each method of compression has errors of its own
        raise InputError(
            f"{name} cannot be unpacked: the zip is damaged, or has a password."
        ) from None


def _expand(file: File, archive: Path | File, depth: int) -> Iterator[File]:
    """The file itself; or if it is a zip, what it holds."""
    if file.fault or not file.name.lower().endswith(".zip"):
        yield file
        return
    try:
        members = _open(archive).infolist() if depth < DEEPEST else []
    except (
        zipfile.BadZipFile,
        InputError,
        OSError,
        ValueError,
        NotImplementedError,
    ):
        yield file._replace(
            fault=f"is a damaged zip, or larger than {LARGEST_FILE >> 20} MB"
        )
        return
    is_given = len(file.parts) == file.given
    if len(members) > (
        most := MOST_MEMBERS if is_given else MOST_MEMBERS // 10
    ):
        yield file._replace(fault=f"holds more than {most:,} files")
        return
    paths = {
        m.filename: [*filter(None, _name(m).replace("\\", "/").split("/"))]
        for m in members
    }
    paths = {
        k: v
        for k, v in paths.items()
        if v and k[-1] not in "/\\" and not any(map(_is_hidden, v))
    }
    times = {m.filename: time.mktime((*m.date_time, 0, 0, -1)) for m in members}
    if not paths:
        yield file._replace(
            fault="is an empty zip"
            if depth < DEEPEST
            else "lies in too many zips"
        )
    for name, parts in sorted(paths.items()):
        read = functools.partial(_read_member, archive, name)
        inner = File(
            (*file.parts, *parts), file.given, read, modified=times[name]
        )
        yield from _expand(inner, inner, depth + 1)


def _name(member: zipfile.ZipInfo) -> str:
    """Many programs write UTF-8 without saying so."""
    try:
        return (
            member.filename
            if member.flag_bits & 0x800
            else member.filename.encode("cp437").decode()
        )
    except UnicodeError:
        return member.filename
