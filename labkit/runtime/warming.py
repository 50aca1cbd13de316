"""Compiling every kernel ahead of time, so that no lecture waits for one."""

import contextlib
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from labkit.algorithms import ALGORITHMS
from labkit.algorithms.algorithm import accepted
from labkit.errors import RunError
from labkit.graph import catalogue
from labkit.graph.loading import load
from labkit.graph.saving import save
from labkit.runtime.job import sample_graph
from labkit.runtime.network import Network
from labkit.runtime.projection import project
from labkit.runtime.running import run

VARIANTS = ({"partition": "block"}, {"partition": "cyclic", "send": "edge", "queries": "async"})


def steps() -> list[tuple[str, Callable[[], object]]]:
    """Small pieces of work that, between them, call every kernel."""
    found: list[tuple[str, Callable[[], object]]] = [("graphs", _make_graphs)]
    for name in ALGORITHMS:
        found += [(name, partial(_here, name, backend)) for backend in ("serial", "threads")]
        found.append((name, partial(_on_ranks, name)))
    return [*found, ("network", _calibrate)]


def _make_graphs() -> None:
    for name in catalogue.entries("recipes"):
        catalogue.build(name, "tiny")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "edges.txt")).write_text("0 1\n1 3\n")
        save(load(path), path.with_suffix(".gra"))
        load(path.with_suffix(".gra"))


def _here(name: str, backend: str) -> None:
    run(name, sample_graph(), backend, **ALGORITHMS[name].example).verify()


def _on_ranks(name: str) -> None:
    algorithm = ALGORITHMS[name]
    # Without MPI the rest of the lab still works, and `labkit doctor` names the cure.
    with contextlib.suppress(RunError):
        for variant in VARIANTS:
            options = {**algorithm.example, **accepted(algorithm.version("mpi"), variant)}
            project(
                name,
                sample_graph(),
                2,
                network="shared-memory",
                partition=variant["partition"],
                **options,
            )


def _calibrate() -> None:
    with contextlib.suppress(RunError):
        Network.calibrate()
