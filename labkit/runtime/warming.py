"""Compiling every kernel ahead of time, so that no lecture waits for one."""

from collections.abc import Callable
from functools import partial

from labkit.algorithms import ALGORITHMS
from labkit.errors import RunError
from labkit.graph import catalogue
from labkit.runtime.cluster import Cluster
from labkit.runtime.job import sample_graph
from labkit.runtime.running import run


def steps() -> list[tuple[str, Callable[[], object]]]:
    """Small pieces of work that, between them, call every kernel."""
    found: list[tuple[str, Callable[[], object]]] = [
        (name, partial(catalogue.build, name, "tiny")) for name in catalogue.entries("recipes")
    ]
    for name, algorithm in ALGORITHMS.items():
        for backend in ("serial", "threads"):
            found.append((name, partial(run, name, sample_graph(), backend, **algorithm.example)))
    found.append(("mpi", _on_ranks))
    return found


def _on_ranks() -> None:
    try:
        cluster = Cluster(2, magics=False)
    except RunError:
        return  # the rest of the lab works without MPI, and `labkit doctor` names the cure
    with cluster:
        for name, algorithm in ALGORITHMS.items():
            run(name, sample_graph(), "mpi", cluster=cluster, **algorithm.example)
