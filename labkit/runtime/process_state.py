"""What a process has to itself, piece by piece.

A script runs in a process that has run others, and virtual ranks all run in
one. Each gets these pieces as a new process would have them.
"""

import builtins
import contextlib
import functools
import gc
import logging
import multiprocessing
import operator
import os
import random
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from labkit.compat import cpython
from labkit.compat import matplotlib as matplotlib_compat
from labkit.compat import numba as numba_compat
from labkit.compat import pandas as pandas_compat


@dataclass(eq=False)
class Piece:
    """Something that a program may change for its whole process."""

    read: Callable[[], Any]
    write: Callable[[Any], object]
    # What a new process would have. Without this, it has what this one has.
    new: Callable[[], Any] | None = None
    # Where `read` is slow: something quick that changes whenever that does.
    fingerprint: Callable[[], Any] | None = None
    module: str = "sys"  # the piece exists once this is imported
    is_random: bool = False  # no two processes start with the same

    def renew(self) -> None:
        if self.new:
            self.write(self.new())


# The generators of random numbers. Reading them takes up to 70 µs, while a
# copy of their memory takes 0.2 µs.

PYTHONS_GENERATOR = random.random.__self__  # type: ignore[attr-defined]
NUMPYS_GENERATOR = np.random.rand.__self__  # type: ignore[attr-defined]


def _pythons_fingerprint() -> object:
    memory = cpython.memory_of(PYTHONS_GENERATOR)
    return memory.raw, PYTHONS_GENERATOR.gauss_next


def _numpys_fingerprint() -> object:
    bits = cpython.memory_of(get_bit_generator())
    return bits.raw, cpython.memory_of(NUMPYS_GENERATOR).raw


def _read_numpy() -> tuple[Any, Any]:
    return get_bit_generator(), np.random.get_state(legacy=False)


def _write_numpy(saved: tuple[Any, Any]) -> None:
    bits, state = saved
    set_bit_generator(bits)
    np.random.set_state(state)


def _new_numpy() -> tuple[Any, Any]:
    bits = np.random.MT19937()
    return bits, bits.state


@functools.cache
def library_pieces() -> list[Piece]:
    """Random numbers, and the state of libraries that course programs use."""
    pieces = [
        Piece(
            random.getstate,
            random.setstate,
            new=lambda: random.Random().getstate(),
            fingerprint=_pythons_fingerprint,
            is_random=True,
        ),
        Piece(
            _read_numpy,
            _write_numpy,
            new=_new_numpy,
            fingerprint=_numpys_fingerprint,
            is_random=True,
        ),
        Piece(
            matplotlib_compat.figures,
            matplotlib_compat.set_figures,
            new=list,
            module="matplotlib.pyplot",
        ),
        Piece(
            matplotlib_compat.settings,
            matplotlib_compat.set_settings,
            new=matplotlib_compat.first_settings,
            module="matplotlib",
        ),
        Piece(
            pandas_compat.options,
            pandas_compat.set_options,
            new=pandas_compat.default_options,
            module="pandas",
        ),
    ]
    if numba_compat.can_switch_generators():
        numbas = numba_compat.Generators()
        pieces.append(
            Piece(
                numbas.save,
                numbas.restore,
                new=numbas.seed_at_random,
                is_random=True,
            )
        )
    return pieces


# The interpreter's own settings.

SYS_NAMES = (
    "stdin",
    "stderr",
    "__stdin__",
    "__stdout__",
    "__stderr__",
    "excepthook",
)


class Logging(NamedTuple):
    loggers: dict[str, Any]
    handlers: list[logging.Handler]
    level: int = logging.WARNING
    disabled_up_to: int = logging.NOTSET


def _read_logging() -> Logging:
    root = logging.root
    loggers = root.manager.loggerDict.copy()
    handlers = root.handlers.copy()
    return Logging(loggers, handlers, root.level, root.manager.disable)


def _write_logging(saved: Logging) -> None:
    logging.root.manager.loggerDict = saved.loggers.copy()
    logging.root.handlers = saved.handlers.copy()
    logging.root.setLevel(saved.level)
    logging.disable(saved.disabled_up_to)


def _new_logging() -> Logging:
    return Logging(logging.root.manager.loggerDict.copy(), handlers=[])


def _write_sys(values: Sequence[object]) -> None:
    vars(sys).update(zip(SYS_NAMES, values, strict=True))


def _write_path(folders: list[str]) -> None:
    sys.path[:] = folders


def _write_builtins(names: dict[str, Any]) -> None:
    for name in vars(builtins).keys() - names.keys():
        delattr(builtins, name)
    vars(builtins).update(names)


def _write_warnings(filters: list[Any]) -> None:
    warnings.resetwarnings()  # it also forgets which ones were shown
    warnings.filters[:] = filters  # type: ignore[index]


INTERPRETER_PIECES = [
    Piece(functools.partial(operator.attrgetter(*SYS_NAMES), sys), _write_sys),
    Piece(lambda: sys.path.copy(), _write_path),
    Piece(os.getcwd, os.chdir),
    Piece(cpython.encoded_environment, cpython.set_environment),
    Piece(vars(builtins).copy, _write_builtins),
    Piece(_read_logging, _write_logging, _new_logging),
    Piece(lambda: list(warnings.filters), _write_warnings),
    Piece(sys.getrecursionlimit, sys.setrecursionlimit),
    Piece(gc.isenabled, lambda on: gc.enable() if on else gc.disable()),
    Piece(
        functools.partial(multiprocessing.get_start_method, allow_none=True),
        functools.partial(multiprocessing.set_start_method, force=True),
        new=lambda: None,
    ),
]


def script_pieces() -> list[Piece]:
    return library_pieces() + INTERPRETER_PIECES


def existing(pieces: Sequence[Piece]) -> list[Piece]:
    return [piece for piece in pieces if piece.module in sys.modules]


@contextlib.contextmanager
def as_new(pieces: Sequence[Piece]) -> Iterator[None]:
    """Give a block the pieces of a new process, and put ours back after it."""
    usual = {piece: piece.read() for piece in existing(pieces)}
    try:
        for piece in usual:
            piece.renew()
        yield
    finally:
        for piece in existing(pieces):
            if piece in usual:
                piece.write(usual[piece])
            else:  # the block has imported its library
                piece.renew()
