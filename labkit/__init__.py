"""A lab for teaching parallel computing with graph algorithms.

>>> import labkit as lk
>>> graph = lk.load("islands:tiny")
>>> result = lk.run("colorprop", graph, backend="threads", workers=2)
>>> lk.components(result.value).largest
10

`__init__.pyi` lists the public names, for editors and for this file. Each is
imported when it is first used, so that an engine never loads pandas or
matplotlib.
"""

import ast
import importlib
import sys
from pathlib import Path
from typing import Any

__version__ = "0.1.0"


def _read_homes() -> dict[str, str]:
    """The module from which each public name comes."""
    stub = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes())
    homes = {}
    for statement in stub.body:
        if isinstance(statement, ast.ImportFrom):
            for alias in statement.names:
                homes[alias.name] = statement.module or __name__
    return homes


_HOME_OF = _read_homes()
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'labkit' has no attribute {name!r}")
    home = _HOME_OF[name]
    found = vars(importlib.import_module(home))
    if name in found:
        value = found[name]
    else:  # the name is itself a module
        value = importlib.import_module(f"{home}.{name}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__


if "ipykernel" in sys.modules:
    from labkit.parallel.mpi_loader import keep_mpi_from_starting
    from labkit.runtime.cluster.notebook import explain_px

    keep_mpi_from_starting()
    explain_px()

if "numba" in sys.modules:  # otherwise, the first run or lk.protect() does this
    from labkit.compat.numba_decorators import note_parallel_ufuncs

    note_parallel_ufuncs()
