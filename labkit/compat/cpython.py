"""What only CPython's insides offer: objects' memory, and built-in classes."""

import contextlib
import ctypes
import functools
import gc
import os
import threading
from collections.abc import Iterator
from typing import Any

from labkit.compat.names import PrivateName

ENVIRONMENT = PrivateName(
    "os:environ._data", "scripts that set environment variables"
)


def encoded_environment() -> dict[bytes, bytes]:
    """A copy of `os.environ`, a hundred times as fast as `dict` makes one."""
    return _environment().copy()


@functools.cache
def _environment() -> dict[bytes, bytes]:
    return ENVIRONMENT.get()


def set_environment(variables: dict[bytes, bytes]) -> None:
    for name in _environment().keys() - variables.keys():
        del os.environb[name]
    for name, value in variables.items() - _environment().items():
        os.environb[name] = value


@functools.lru_cache  # which also keeps the object alive
def memory_of(thing: object) -> Any:
    """A live view of an object's C fields. Its `raw` is a copy, as bytes."""
    header = object.__basicsize__  # has the count of references
    size = type(thing).__basicsize__ - header
    return (ctypes.c_char * size).from_address(id(thing) + header)


@contextlib.contextmanager
def replaced_in_class(built_in: type, **members: object) -> Iterator[None]:
    """Change a class that is written in C, which `setattr` refuses to do."""
    (names,) = gc.get_referents(vars(built_in))

    def update(new: dict[str, object]) -> None:
        names.update(new)
        ctypes.pythonapi.PyType_Modified(ctypes.py_object(built_in))

    usual = {name: names[name] for name in members}
    update(members)
    try:
        yield
    finally:
        update(usual)


def stop_thread(thread: threading.Thread) -> None:
    """Make a thread exit in silence, when it next runs a line of Python."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
