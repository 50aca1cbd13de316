"""Compiling every kernel ahead of time, so that no lecture waits for one."""

import contextlib
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from labkit.algorithms import ALGORITHMS
from labkit.errors import RunError
from labkit.graph import catalogue
from labkit.graph.loading import load
from labkit.graph.saving import save
from labkit.runtime.job import sample_graph
from labkit.runtime.network import Network
from labkit.runtime.projection import project
from labkit.runtime.running import run


def steps() -> list[tuple[str, Callable[[], object]]]:
    """Small pieces of work that, between them, call every kernel."""
    found: list[tuple[str, Callable[[], object]]] = [
        (name, partial(catalogue.build, name, "tiny")) for name in catalogue.entries("recipes")
    ]
    found.append(("reading", _read_a_file))
    for name, algorithm in ALGORITHMS.items():
        for backend in ("serial", "threads"):
            found.append((name, partial(run, name, sample_graph(), backend, **algorithm.example)))
        virtually = partial(project, name, sample_graph(), 2, network="shared-memory")
        found.append((name, partial(_with_mpi, virtually, **algorithm.example)))
    found.append(("network", partial(_with_mpi, Network.calibrate)))
    return found


def _read_a_file() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "edges.txt")).write_text("0 1\n1 3\n")
        save(load(path), path.with_suffix(".gra"))
        load(path.with_suffix(".gra"))


def _with_mpi(step: Callable[..., object], **options: object) -> None:
    # The rest of the lab works without MPI, and `labkit doctor` names the cure.
    with contextlib.suppress(RunError):
        step(**options)
