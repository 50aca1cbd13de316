"""The caller's standard input, for rank 0 of a script.

Rank 0 asks for it through a socket in a private folder, so nothing is read
unless the program reads. The caller keeps what it has read, so that every run
of a study gets the same input.
"""

import contextlib
import functools
import io
import os
import select
import sys
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable
from multiprocessing.connection import Client, Connection, Listener
from typing import Any, NamedTuple, TextIO

from labkit.compat.ipython import in_notebook
from labkit.errors import RunError

CHUNK_BYTES = 2**16
NO_INPUT = (
    "The program reads its standard input, which it cannot get in a notebook, "
    "or on another machine. Give it the values as arguments, or in a file."
)


class Source(NamedTuple):
    """Where rank 0 finds its input."""

    address: str  # empty if there is no input to give
    key: str  # of one script
    is_keyboard: bool


def offer() -> Source:
    """Let a new script read the standard input of this process."""
    if in_notebook() or sys.stdin is None or sys.stdin.closed:
        return Source("", "", is_keyboard=False)
    return Source(_start_serving(), uuid.uuid4().hex, sys.stdin.isatty())


@functools.cache
def _start_serving() -> str:
    try:
        listener = Listener(family="AF_UNIX")
    except OSError:  # a program that reads nothing can still run
        return ""
    threading.Thread(target=_serve, args=[listener], daemon=True).start()
    return str(listener.address)


def _serve(listener: Listener) -> None:
    inputs: dict[str, bytes] = defaultdict(bytes)
    while True:
        rank: Any = listener.accept()
        with rank, contextlib.suppress(OSError, EOFError, ValueError):
            key, start, count = rank.recv()
            if start == len(inputs[key]):
                inputs[key] += _read_more(rank)
            rank.send_bytes(inputs[key][start : start + count])


def _read_more(rank: Connection) -> bytes:
    try:
        descriptor = sys.stdin.fileno()
    except io.UnsupportedOperation:  # such as a StringIO
        return sys.stdin.read().encode()
    ready, _, _ = select.select([descriptor, rank.fileno()], [], [])
    if rank.fileno() in ready:
        raise EOFError("The run was stopped while it waited.")
    return os.read(descriptor, CHUNK_BYTES)


# The rest runs on the ranks.


class _Reader(io.RawIOBase):
    def __init__(self, source: Source, show_prompt: Callable[[], None]) -> None:
        self.source = source
        self.show_prompt = show_prompt
        self.position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self.source.address:
            raise RunError(NO_INPUT)
        if self.source.is_keyboard:
            self.show_prompt()
        try:
            with Client(self.source.address, "AF_UNIX") as caller:
                caller.send((self.source.key, self.position, len(buffer)))
                data = caller.recv_bytes()
        except (OSError, EOFError):
            raise RunError(NO_INPUT) from None
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


def stream(
    source: Source, rank: int, show_prompt: Callable[[], None]
) -> TextIO:
    """A rank's `sys.stdin`. It is empty on all but rank 0."""
    if rank > 0:
        return io.TextIOWrapper(io.BytesIO(), "utf-8")
    reader = io.BufferedReader(_Reader(source, show_prompt), CHUNK_BYTES)
    return io.TextIOWrapper(reader, "utf-8")
