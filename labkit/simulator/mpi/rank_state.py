"""What a real rank has to itself, because it is a process.

Virtual ranks share one process, so each puts its own in place for its turn.
"""

import random
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from labkit.compat import numba as numba_compat
from labkit.runtime.process_state import Settings
from labkit.runtime.worker import modules


class RandomState:
    """The state of Python's, NumPy's and Numba's generators."""

    def __init__(self) -> None:
        self.numbas_generators = numba_compat.Generators()
        self.saved: tuple[Any, Any, Any] | None = None

    def save(self) -> None:
        self.saved = (
            random.getstate(),
            np.random.get_state(),
            self.numbas_generators.save(),
        )

    def restore(self) -> None:
        if self.saved is None:
            # A process starts with generators that nobody has seeded.
            random.seed()
            np.random.seed()
            self.numbas_generators.seed_at_random()
            return
        python, numpy, numba = self.saved
        random.setstate(python)
        np.random.set_state(numpy)
        self.numbas_generators.restore(numba)


class RankState:
    """A rank's communicators, imports, output, settings and random numbers."""

    def __init__(self, uses_random: bool) -> None:
        self.names: Mapping[str, object] = {}  # in mpi4py's module
        self.modules: dict[str, ModuleType] = {}
        self.stdout = sys.stdout
        self.argv = sys.argv
        # Switching generators takes longer than all the rest, so it is done
        # only if need be.
        self.random = RandomState() if uses_random else None
        # Only a whole program has settings of its own.
        self.settings: Settings | None = None
        self.usual_settings = Settings.current()

    def enter(self) -> None:
        vars(sys.modules["mpi4py.MPI"]).update(self.names)
        self.usual_stdout = sys.stdout
        self.usual_main = sys.modules["__main__"]
        self.usual_modules = len(sys.modules)
        sys.modules.update(self.modules)
        sys.stdout = self.stdout
        sys.argv = self.argv
        if self.settings:
            self.settings.apply()
        if self.random:
            self.random.restore()

    def leave(self) -> None:
        self.stdout = sys.stdout
        self.argv = sys.argv
        sys.stdout = self.usual_stdout
        has_imported = len(sys.modules) != self.usual_modules
        has_own_main = sys.modules["__main__"] is not self.usual_main
        if self.modules or has_imported or has_own_main:
            imported = list(sys.modules)[self.usual_modules :]
            own = {*self.modules, *imported, "__main__"}
            self.modules = modules.forget(own)
            sys.modules["__main__"] = self.usual_main
        if "__main__" in self.modules:
            self.settings = Settings.current()
            self.usual_settings.apply()
        if self.random is None and self.modules.keys() - {"__main__"}:
            # We have not seen what the imported files do.
            self.random = RandomState()
        if self.random:
            self.random.save()
