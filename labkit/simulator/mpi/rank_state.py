"""What each real rank has to itself, because it is a process: virtual ranks take turns with it."""

import random
import sys
from typing import Any

import numpy as np
from numba import _helperlib

from labkit.runtime.process_state import Settings, take_own_modules

NUMBA_GENERATORS = (_helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr())


class RankState:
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
