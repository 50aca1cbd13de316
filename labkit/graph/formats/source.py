"""A file as people really save it.

It may be compressed, in any encoding, and with any line ends.
"""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import os
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np

from labkit.compiling import Array
from labkit.errors import InputError, MissingFile
from labkit.graph.convert import Colors
from labkit.graph.formats import text_encoding
from labkit.graph.graph import MAX_VERTICES

BLOCK = 2**20  # bytes read at a time
START_BYTES = 2**16  # enough to tell the format, and for an .lkg header
HEAD_LINES = 2000  # enough to reach past a file's opening comments
TEXT_BYTES = 4096  # a file with no zero among this many is taken as text
QUOTE_LENGTH = 50  # characters of a line that an error shows
# Graphs shrink to a tenth at best, so an archive must be very small against
# the limit to be worth a second pass. A larger one is caught as it is read.
SMALL_ARCHIVE_RATIO = 100

DOS_END_OF_FILE = b"\x1a"
ZIP_MAGIC = b"PK\x03\x04"
DECOMPRESSORS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
ARCHIVE_ERRORS = (
    EOFError,
    OSError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,
)


def _limit(name: str, default: int) -> int:
    text = os.environ.get(name, str(default))
    if not text.isdecimal():
        raise InputError(
            f"{name} is {text!r}. Set it to a whole number, or unset it."
        )
    return int(text)


@dataclass
class Source:
    """A file to read, the limits on it, and what was noticed while reading."""

    path: Path
    encoding: str | None = None
    max_vertices: int = field(
        default_factory=lambda: _limit("LABKIT_MAX_VERTICES", 100_000_000)
    )
    max_bytes: int = field(  # once decompressed
        default_factory=lambda: _limit("LABKIT_MAX_BYTES", 2**31)
    )
    remarks: list[str] = field(default_factory=list)
    colors: Colors | None = None  # if a column of the file gave them

    def __post_init__(self) -> None:
        self.path = Path(self.path)
        if not self.path.exists():
            raise MissingFile(f"There is no file {self.path}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"There is no encoding {self.encoding!r}. Try cp1252."
            ) from None

    def error(self, cause: str, line: int | None = None) -> InputError:
        """An error that names the file, and quotes the line."""
        if line is None:
            return InputError(f"{self.path}: {cause}")
        found = next(itertools.islice(self._lines(), line - 1, None), b"")
        text = found.decode(errors="replace").strip()
        if len(text) > QUOTE_LENGTH:
            text = text[:QUOTE_LENGTH] + "..."
        quote = f" ({text!r})" if text else ""
        return InputError(f"{self.path}, line {line}{quote}: {cause}")

    def _lines(self) -> Iterator[bytes]:
        for block in self.blocks():
            yield from block.split(b"\n")[:-1]

    def require_room(self, vertices: int, line: int | None = None) -> None:
        """Refuse a header that claims more vertices than the limit."""
        if vertices > min(self.max_vertices, MAX_VERTICES):
            raise self.error(
                f"it claims {vertices:,} vertices, and the limit is "
                f"{self.max_vertices:,}. If that is true, raise max_vertices= "
                f"(LABKIT_MAX_VERTICES), to {MAX_VERTICES:,} at most.",
                line,
            )

    def _too_large(self) -> InputError:
        return self.error(
            f"it unpacks to more than {self.max_bytes:,} bytes. If you trust "
            "it, unpack it yourself, or raise max_bytes= (LABKIT_MAX_BYTES)."
        )

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], bool]]:
        """The decompressed stream, and whether the file is compressed."""
        try:
            with contextlib.ExitStack() as stack:
                file = stack.enter_context(self.path.open("rb"))
                magic = file.peek(6)
                stream: IO[bytes] = file
                for mark, decompress in DECOMPRESSORS.items():
                    if magic.startswith(mark):
                        stream = stack.enter_context(decompress(file))
                if magic.startswith(ZIP_MAGIC):
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    member = self._only_member(archive)
                    stream = stack.enter_context(archive.open(member))
                yield stream, stream is not file
        except (PermissionError, IsADirectoryError) as error:
            raise self.error(f"it cannot be read ({error.strerror}).") from None
        except ARCHIVE_ERRORS as error:
            raise self.error(
                f"the archive is damaged or cut short ({error}). Get it again."
            ) from None

    def _only_member(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        if "xl/workbook.xml" in archive.namelist():
            raise self.error("this is a workbook. Save the sheet as CSV.")
        members = []
        for member in archive.infolist():
            from_macos = Path(member.filename).name.startswith(("._", ".DS_"))
            if not member.is_dir() and not from_macos:
                members.append(member)
        if len(members) != 1:
            raise self.error(
                f"this zip holds {len(members)} files. Unpack it, and name one."
            )
        if members[0].file_size > self.max_bytes:
            raise self._too_large()
        return members[0]

    @cached_property
    def packed(self) -> bool:
        """Whether the file is compressed."""
        with self._open() as (_, compressed):
            return compressed

    @cached_property
    def start(self) -> bytes:
        """The first bytes, decompressed.

        A small archive is first read to its end, only to learn its size.
        """
        if not self.path.is_file():
            raise self.error(
                "this is a folder or a pipe, and a file is needed."
            )
        with self._open() as (stream, compressed):
            start = stream.read(START_BYTES)
            size = len(start)
            if compressed and self._is_small_archive():
                while size <= self.max_bytes:
                    chunk = stream.read(BLOCK)
                    if not chunk:
                        break
                    size += len(chunk)
        if compressed and size > self.max_bytes:
            raise self._too_large()
        return start

    def _is_small_archive(self) -> bool:
        return self.path.stat().st_size < self.max_bytes // SMALL_ARCHIVE_RATIO

    def chunks(self) -> Iterator[bytes]:
        """All the bytes, decompressed."""
        _ = self.start  # refuses a pipe, or an archive that is too large
        size = 0
        with self._open() as (stream, compressed):
            while True:
                chunk = stream.read(BLOCK)
                if not chunk:
                    break
                size += len(chunk)
                if compressed and size > self.max_bytes:
                    raise self._too_large()
                yield chunk

    def as_array(self) -> Array:
        """The bytes. Of a plain file, only those that are used are read."""
        if self.packed or not self.start:
            return np.frombuffer(b"".join(self.chunks()), np.uint8)
        return np.asarray(np.memmap(self.path, np.uint8, "r"))

    @property
    def is_binary(self) -> bool:
        if text_encoding.wide_encoding(self.start):
            return False
        return 0 in self.start[:TEXT_BYTES]

    def blocks(self) -> Iterator[bytes]:
        """Whole lines that end in \\n, many at a time.

        They are UTF-8 if the file's encoding is known. Otherwise their bytes
        are the file's own.
        """
        encoding = text_encoding.wide_encoding(self.start) or self.encoding
        chunks = self.chunks()
        if encoding:
            texts = codecs.iterdecode(chunks, encoding)
            chunks = (text.encode() for text in texts)
        rest = b""  # the line in which the previous chunk ended
        try:
            for i, chunk in enumerate(chunks):
                if i == 0:
                    chunk = chunk.removeprefix(codecs.BOM_UTF8)
                data = rest + chunk
                # A \r at the very end may be the first half of \r\n.
                cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                rest = data[cut:]
                if cut:
                    yield text_encoding.plain_lines(data[:cut])
        except UnicodeError as error:
            raise self.error(
                f"it is not whole {encoding} text ({error}). Save it as UTF-8."
            ) from None
        rest = rest.rstrip(DOS_END_OF_FILE)
        if rest:
            yield text_encoding.plain_lines(rest.removesuffix(b"\r") + b"\n")

    def _decode(self, data: bytes) -> str:
        try:
            return data.decode()
        except UnicodeDecodeError:
            remark = (
                "not UTF-8, so read as Windows-1252: if names look wrong, "
                "give encoding="
            )
            if remark not in self.remarks:
                self.remarks.append(remark)
            text = data.decode(errors="surrogateescape")
            return text.translate(text_encoding.WINDOWS_1252)

    def text(self) -> str:
        """The whole text, with one form for each accented letter."""
        text = self._decode(b"".join(self.blocks()))
        return unicodedata.normalize("NFC", text)

    @cached_property
    def head(self) -> list[str]:
        """The first lines, to tell what kind of file this is."""
        block = next(self.blocks(), b"")
        lines = block.split(b"\n", HEAD_LINES)[:-1]
        return [line.decode(errors="replace") for line in lines]
