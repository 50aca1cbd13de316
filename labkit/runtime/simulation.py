"""The core's only way to the simulator: by name, so that it may be absent."""

import importlib
import importlib.util
from types import ModuleType

from labkit.errors import RunError

PACKAGE = "labkit.simulator"
MOST_RANKS = 2048  # virtual ones: an all-to-all has p * p blocks
MOST_THREADS = 256  # virtual ones: the size of Numba's pool in their worker


def has_simulator() -> bool:
    return importlib.util.find_spec(PACKAGE) is not None


def simulator(module: str) -> ModuleType:
    """A file of the simulator, such as "projection"."""
    if not has_simulator():
        raise RunError(
            "This copy of labkit has no simulator/ folder, so it cannot "
            "project. Leave out project=, or install the whole package."
        )
    return importlib.import_module(f"{PACKAGE}.{module}")
