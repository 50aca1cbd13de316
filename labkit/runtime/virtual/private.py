"""What each real rank has to itself, because it is a process: virtual ranks take turns with it."""

import contextlib
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import _helperlib

from labkit.runtime.worker.pickling import is_own_module

NUMBA_GENERATORS = (_helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr())


def take_own_modules(names: Any) -> dict[str, Any]:
    """Remove the user's modules from `sys.modules`, so that the next import reads the file again."""
    return {name: sys.modules.pop(name) for name in names if is_own_module(sys.modules.get(name))}


@contextlib.contextmanager
def fresh_modules() -> Iterator[None]:
    """The block imports the user's modules anew, and its own are forgotten afterwards."""
    main, usual = sys.modules["__main__"], take_own_modules(list(sys.modules))
    try:
        yield
    finally:
        take_own_modules(list(sys.modules))
        sys.modules.update(usual, __main__=main)


class PrivateState:
    """One rank's communicators, imported files, output stream and random numbers."""

    def __init__(self, uses_random: bool) -> None:
        self.names: dict[str, Any] = {}  # in mpi4py's module
        self.modules: dict[str, Any] = {}
        self.stdout, self.argv = sys.stdout, sys.argv
        self.uses_random = uses_random  # switching generators takes longer than all the rest
        self.generators: tuple[Any, ...] | None = None

    def enter(self) -> None:
        vars(sys.modules["mpi4py.MPI"]).update(self.names)
        self.usual = sys.stdout, sys.modules["__main__"], len(sys.modules)
        sys.modules.update(self.modules)
        sys.stdout, sys.argv = self.stdout, self.argv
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
        if self.uses_random or self.modules.keys() - {"__main__"}:
            compiled = map(_helperlib.rnd_get_state, NUMBA_GENERATORS)
            self.generators = random.getstate(), np.random.get_state(), *compiled
