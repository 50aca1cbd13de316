"""Compiling every kernel ahead of time, so that no lecture waits for one."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path

from labkit.algorithms import ALGORITHMS
from labkit.algorithms.algorithm import accepted
from labkit.errors import RunError
from labkit.graph import catalogue
from labkit.graph.graph import Graph
from labkit.graph.loading import load
from labkit.graph.saving import save
from labkit.runtime.host.machine import usable_cores
from labkit.runtime.job import sample_graph
from labkit.runtime.running import run
from labkit.runtime.worker.client import Worker
from labkit.simulator.network import Network
from labkit.simulator.projection import project

STEP_SECONDS = 3600  # a time limit that only a hung step reaches
MOST_PROCESSES = 4
TRIANGLE_FAMILY = ("triangles", "truss", "groups", "influencers")
# Between them, these options reach every kernel of the MPI versions.
MPI_VARIANTS = (
    {"partition": "block"},
    {"partition": "cyclic", "send": "edge", "queries": "async"},
)
HAVE_TWO_METHODS = ("triangles", "truss")  # and other kernels for hubs


def steps() -> dict[str, Callable[[], object]]:
    """Pieces of work that together call every kernel, the longest first.

    They share few kernels, so little is compiled twice.
    """
    found: dict[str, Callable[[], object]] = {}
    found["trusses"] = partial(_run_all, *TRIANGLE_FAMILY)
    for name in ALGORITHMS:
        if name not in TRIANGLE_FAMILY:
            found[name] = partial(_run_all, name)
    found["graphs"] = _make_graphs
    found["fonts"] = _list_fonts
    return found


def warm() -> Iterator[str]:
    """Run the steps side by side, and yield each one's name when it is done."""

    def in_new_process(name: str) -> str:
        with Worker() as worker:
            worker.call(steps()[name], STEP_SECONDS)
        return name

    with ThreadPool(min(usable_cores(), MOST_PROCESSES)) as pool:
        yield from pool.imap_unordered(in_new_process, steps())
    with contextlib.suppress(RunError):  # one core, or no MPI
        Network.calibrate()


def _list_fonts() -> None:
    """Matplotlib lists the machine's fonts when it is first imported."""
    import matplotlib.pyplot  # noqa: F401


def _make_graphs() -> None:
    for name in catalogue.entries("recipes"):
        catalogue.build(name, "tiny")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.txt")
        path.write_text("0 1\n1 3\n")
        save(load(path), path.with_suffix(".gra"))
        load(path.with_suffix(".gra"))


def _run_all(*names: str) -> None:
    sample = sample_graph()
    star = Graph.from_edges([0] * 50, range(1, 51))
    for name in names:
        algorithm = ALGORITHMS[name]
        for backend in ("serial", "threads"):
            run(name, sample, backend, **algorithm.example).verify()
            if name in HAVE_TWO_METHODS:
                run(name, star, backend).verify()
                run(name, sample, backend, method="plain").verify()
            if name == "pagerank":
                run(name, sample, backend, method="ordered").verify()
        # Without MPI the rest of the lab still works, and `labkit doctor` says
        # how to fix it.
        with contextlib.suppress(RunError):
            for variant in MPI_VARIANTS:
                options = dict(algorithm.example)
                options |= accepted(algorithm.version("mpi"), variant)
                options["partition"] = variant["partition"]
                project(name, sample, 2, network="shared-memory", **options)
            if name in HAVE_TWO_METHODS:
                project(name, sample, 2, network="ethernet", method="plain")
