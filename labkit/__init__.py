"""A lab for teaching parallel computing with graph algorithms.

>>> import labkit as lk
>>> graph = lk.load("islands:tiny")
>>> result = lk.run("colorprop", graph, backend="threads", workers=2)
>>> lk.components(result.value).largest
10

The names below are the public interface. Each is imported when it is first used, so that an engine
never loads pandas or matplotlib.
"""

import contextlib
import importlib
import sys
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "LabError InputError WouldOverwrite WrongAnswer RunError RunTimeout Deadlock",
    "graph.graph": "Graph",
    "graph.loading": "load",
    "graph.saving": "save",
    "graph.partition": "Part split",
    "graph": "generators",
    "parallel.atomics": "atomic_add atomic_min compare_and_swap",
    "parallel.schedules": "make_plan chunks",
    "parallel.exchange": "exchange allreduce",
    "parallel.ghosts": "Ghosts",
    "parallel.notes": "phase count step tell",
    "parallel.library": "MPI",
    "algorithms": "ALGORITHMS",
    "algorithms.algorithm": "Algorithm",
    "algorithms.components": "components",
    "runtime.machine": "usable_cores",
    "compiling": "kernel parallel_kernel",
    "runtime.cluster": "Cluster",
    "runtime.running": "run",
    "runtime.result": "Result",
    "runtime.trace": "Trace",
    "runtime.projection": "project Projection",
    "runtime.network": "Network",
    "studies.recorded": "recorded",
    "studies.sweep": "scaling",
    "studies.study": "Study",
    "studies": "metrics plots",
    "parallel": "distributed",
    "classroom.panel": "panel replay",
    "classroom.live": "network_sliders",
    "classroom.lessons": "show_source lab_size expect_failure",
    "classroom.checks": "check",
    "classroom.races": "find_races",
}
_HOME_OF = {name: f"labkit.{home}" for home, names in _HOMES.items() for name in names.split()}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'labkit' has no attribute {name!r}")
    home = importlib.import_module(_HOME_OF[name])
    value = getattr(home, name, None) or importlib.import_module(f"{home.__name__}.{name}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__


if "ipykernel" in sys.modules:  # before a cell can import mpi4py, and so start MPI in the kernel
    from labkit.errors import RunError as _RunError
    from labkit.parallel import library as _library

    with contextlib.suppress(_RunError):
        _library.load_mpi(_library.launched_by_mpiexec())
