"""A file as people really save it: perhaps compressed, in any encoding, with any line ends."""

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
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from labkit.compiling import Array
from labkit.errors import InputError, MissingFile

BLOCK = 2**20  # bytes read at a time
PACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
DAMAGE = (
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
    path: Path
    encoding: str | None = None
    max_vertices: int = field(
        default_factory=lambda: _limit("LABKIT_MAX_VERTICES", 100_000_000)
    )
    max_bytes: int = field(
        default_factory=lambda: _limit("LABKIT_MAX_BYTES", 2**31)
    )  # unpacked
    remarks: list[str] = field(default_factory=list)
    colors: dict[Any, Any] | None = (
        None  # by id, if a column of the file gave them
    )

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
        lines = (
            each for block in self.blocks() for each in block.split(b"\n")[:-1]
        )
        text = (
            next(itertools.islice(lines, line - 1, None), b"")
            .decode(errors="replace")
            .strip()
        )
        quote = f" ({text[:50] + '...' * (len(text) > 50)!r})" if text else ""
        return InputError(f"{self.path}, line {line}{quote}: {cause}")

    def require_room(self, vertices: int, line: int | None = None) -> None:
        if vertices > min(self.max_vertices, 2**31 - 1):
            raise self.error(
                f"it claims {vertices:,} vertices, and the limit is {self.max_vertices:,}. If that is "
                "true, raise max_vertices= (LABKIT_MAX_VERTICES), to 2,147,483,647 at most.",
                line,
            )

    def _too_large(self) -> InputError:
        return self.error(
            f"it unpacks to more than {self.max_bytes:,} bytes. If you trust it, unpack it "
            "yourself, or raise max_bytes= (LABKIT_MAX_BYTES)."
        )

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], bool]]:
        """The unpacked stream, and whether it was packed."""
        try:
            with contextlib.ExitStack() as stack:
                file = stack.enter_context(self.path.open("rb"))
                magic = file.peek(6)
                unpack = next(
                    (
                        how
                        for mark, how in PACKERS.items()
                        if magic.startswith(mark)
                    ),
                    None,
                )
                if magic.startswith(b"PK\x03\x04"):
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    yield (
                        stack.enter_context(
                            archive.open(self._only_member(archive))
                        ),
                        True,
                    )
                else:
                    yield (
                        stack.enter_context(unpack(file)) if unpack else file,
                        bool(unpack),
                    )
        except (PermissionError, IsADirectoryError) as error:
            raise self.error(f"it cannot be read ({error.strerror}).") from None
        except DAMAGE as error:
            raise self.error(
                f"the archive is damaged or cut short ({error}). Get it again."
            ) from None

    def _only_member(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        if "xl/workbook.xml" in archive.namelist():
            raise self.error("this is a workbook. Save the sheet as CSV.")
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir()
            and not Path(member.filename).name.startswith(("._", ".DS_"))
        ]
        if len(members) != 1:
            raise self.error(
                f"this zip holds {len(members)} files. Unpack it, and name one."
            )
        if members[0].file_size > self.max_bytes:
            raise self._too_large()
        return members[0]

    @cached_property
    def packed(self) -> bool:
        with self._open() as (_, packed):
            return packed

    @cached_property
    def start(self) -> bytes:
        """The first unpacked bytes. A small archive is first unpacked into nothing, to size it."""
        if not self.path.is_file():
            raise self.error(
                "this is a folder or a pipe, and a file is needed."
            )
        with self._open() as (stream, packed):
            start = stream.read(2**16)
            size = len(start)
            # Graphs shrink to a tenth at best, so only an archive this small against the limit
            # is worth a second pass. A larger one is caught as it is read.
            suspicious = (
                packed and self.path.stat().st_size < self.max_bytes // 100
            )
            while (
                suspicious
                and size <= self.max_bytes
                and (block := stream.read(BLOCK))
            ):
                size += len(block)
        if packed and size > self.max_bytes:
            raise self._too_large()
        return start

    def chunks(self) -> Iterator[bytes]:
        """The unpacked bytes."""
        size, _ = 0, self.start
        with self._open() as (stream, packed):
            while chunk := stream.read(BLOCK):
                size += len(chunk)
                if packed and size > self.max_bytes:
                    raise self._too_large()
                yield chunk

    def as_array(self) -> Array:
        """The bytes. Unless the file is packed, only those that are looked at are ever read."""
        if self.packed or not self.start:
            return np.frombuffer(b"".join(self.chunks()), np.uint8)
        return np.asarray(np.memmap(self.path, np.uint8, "r"))

    @cached_property
    def _wide_encoding(self) -> str | None:
        """UTF-16 or UTF-32, by its mark or by a zero beside most characters."""
        marked = next(
            (
                name
                for mark, name in MARKS.items()
                if self.start.startswith(mark)
            ),
            None,
        )
        even, odd = self.start[0:400:2], self.start[1:400:2]
        for name, letters, zeros in (
            ("utf-16-le", even, odd),
            ("utf-16-be", odd, even),
        ):
            if (
                not marked
                and 0 not in letters
                and zeros.count(0) > 0.7 * len(zeros)
            ):
                return name
        return marked

    @property
    def is_binary(self) -> bool:
        return 0 in self.start[:4096] and not self._wide_encoding

    def blocks(self) -> Iterator[bytes]:
        """Whole lines that end in \\n, as UTF-8; or as they are, if that encoding is not known."""
        encoding = self._wide_encoding or self.encoding
        chunks: Iterator[bytes] = self.chunks()
        if encoding:
            chunks = (
                text.encode() for text in codecs.iterdecode(chunks, encoding)
            )
        rest, first = b"", True
        try:
            for chunk in chunks:
                data = rest + (
                    chunk.removeprefix(codecs.BOM_UTF8) if first else chunk
                )
                cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                block, rest, first = data[:cut], data[cut:], False
                if block:
                    yield _with_newlines(block)
        except UnicodeError as error:
            raise self.error(
                f"it is not whole {encoding} text ({error}). Save it as UTF-8."
            ) from None
        if rest := rest.rstrip(b"\x1a"):
            yield _with_newlines(rest.removesuffix(b"\r") + b"\n")

    def decode(self, data: bytes) -> str:
        try:
            return data.decode()
        except UnicodeDecodeError:
            remark = "not UTF-8, so read as Windows-1252: if names look wrong, give encoding="
            if remark not in self.remarks:
                self.remarks.append(remark)
            return data.decode(errors="surrogateescape").translate(WINDOWS_1252)

    def text(self) -> str:
        """The whole text, with each accented letter in one form, however it was typed."""
        return unicodedata.normalize(
            "NFC", self.decode(b"".join(self.blocks()))
        )

    @cached_property
    def head(self) -> list[str]:
        """The first lines, to tell what kind of file this is."""
        block = next(self.blocks(), b"")
        return [
            line.decode(errors="replace")
            for line in block.split(b"\n", 2000)[:-1]
        ]


# Only the bytes that are no UTF-8 are translated, so that one stray byte spoils nothing else.
WINDOWS_1252 = {
    0xDC00 + i: bytes([i]).decode("cp1252", "ignore") or chr(i)
    for i in range(128, 256)
}


def _with_newlines(block: bytes) -> bytes:
    if b"\r" in block:
        block = (
            block.replace(b"\r\r\n", b"\n")
            .replace(b"\r\n", b"\n")
            .replace(b"\r", b"\n")
        )
    return (
        block
        if block.isascii()
        else block.replace(b"\xc2\xa0", b" ").replace(codecs.BOM_UTF8, b"")
    )
