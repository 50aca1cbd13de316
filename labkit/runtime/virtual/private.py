"""What each real rank has to itself, because it is a process: virtual ranks take turns with it."""

import atexit
import contextlib
import logging
import os
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import _helperlib

from labkit.runtime.worker.pickling import is_own_file, is_own_module

NUMBA_GENERATORS = (_helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr())


def _is_own(module: Any) -> bool:
    """A folder without `__init__.py` has no file, but it holds the modules imported from it."""
    names = getattr(module, "__dict__", {})
    if names.get("__file__", "") is None and "__path__" in names:
        return any(map(is_own_file, names["__path__"]))
    return is_own_module(module)


def take_own_modules(names: Any) -> dict[str, Any]:
    """Remove the user's modules from `sys.modules`, so that the next import reads the file again."""
    own = [name for name in names if _is_own(sys.modules.get(name))]
    return {name: sys.modules.pop(name) for name in own}


@contextlib.contextmanager
def fresh_modules() -> Iterator[None]:
    """The block imports the user's modules anew, and its own are forgotten afterwards."""
    main, usual = sys.modules["__main__"], take_own_modules(list(sys.modules))
    try:
        yield
    finally:
        take_own_modules(list(sys.modules))
        sys.modules.update(usual, __main__=main)


class Settings(NamedTuple):
    """What a program may change for its whole process."""

    first_stdout: Any
    folder: str
    register_at_exit: Callable[..., Any]
    loggers: dict[str, Any]
    log_handlers: list[logging.Handler]
    log_level: int

    @classmethod
    def current(cls) -> "Settings":
        root = logging.root
        logs = root.manager.loggerDict, root.handlers, root.level
        return cls(sys.__stdout__, os.getcwd(), atexit.register, *logs)

    def apply(self) -> None:
        vars(sys)["__stdout__"] = self.first_stdout
        vars(atexit)["register"] = self.register_at_exit
        os.chdir(self.folder)
        logging.root.manager.loggerDict, logging.root.handlers = self.loggers, self.log_handlers
        if logging.root.level != self.log_level:
            logging.root.setLevel(self.log_level)


@contextlib.contextmanager
def fresh_settings(stdout: Any, folder: str) -> Iterator[contextlib.ExitStack]:
    """The settings of a new process. Yield what the block has registered with `atexit`."""
    usual, at_exit = Settings.current(), contextlib.ExitStack()
    Settings(stdout, folder, at_exit.callback, dict(usual.loggers), [], logging.WARNING).apply()
    try:
        with contextlib.redirect_stdout(stdout):
            yield at_exit
    finally:
        usual.apply()


class PrivateState:
    """One rank's communicators, imported files, output stream, settings and random numbers."""

    def __init__(self, uses_random: bool) -> None:
        self.names: dict[str, Any] = {}  # in mpi4py's module
        self.modules: dict[str, Any] = {}
        self.stdout, self.argv = sys.stdout, sys.argv
        self.uses_random = uses_random  # switching generators takes longer than all the rest
        self.generators: tuple[Any, ...] | None = None
        self.settings: Settings | None = None  # only a whole program has its own
        self.usual_settings = Settings.current()

    def enter(self) -> None:
        vars(sys.modules["mpi4py.MPI"]).update(self.names)
        self.usual = sys.stdout, sys.modules["__main__"], len(sys.modules)
        sys.modules.update(self.modules)
        sys.stdout, sys.argv = self.stdout, self.argv
        if self.settings:
            self.settings.apply()
        if self.generators:
            python, numpy, *compiled = self.generators
            random.setstate(python)
            np.random.set_state(numpy)
            for pointer, state in zip(NUMBA_GENERATORS, compiled, strict=True):
                _helperlib.rnd_set_state(pointer, state)
        elif self.uses_random:  # a process starts with generators that nobody has seeded
            random.seed()
            np.random.seed()
            for pointer in NUMBA_GENERATORS:
                _helperlib.rnd_seed(pointer, random.getrandbits(32))

    def leave(self) -> None:
        stdout, main, count = self.usual
        self.stdout, self.argv, sys.stdout = sys.stdout, sys.argv, stdout
        if self.modules or len(sys.modules) != count or sys.modules["__main__"] is not main:
            self.modules = take_own_modules({*self.modules, *list(sys.modules)[count:], "__main__"})
            sys.modules["__main__"] = main
        if "__main__" in self.modules:
            self.settings = Settings.current()
            self.usual_settings.apply()
        if self.uses_random or self.modules.keys() - {"__main__"}:
            compiled = map(_helperlib.rnd_get_state, NUMBA_GENERATORS)
            self.generators = random.getstate(), np.random.get_state(), *compiled
