"""A Job is what a backend is asked to do. An Outcome is what it answers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm
from labkit.parallel.phases import listener
from labkit.runtime.scripts import Script
from labkit.runtime.tracing.recorder import Notes
from labkit.runtime.tracing.trace import Trace


@dataclass(frozen=True)
class Job:
    """One version of an algorithm, and how to run it.

    This is all that travels to a worker.
    """

    function: Callable[..., Any]
    options: dict[str, Any]
    backend: str = "mpi"
    ranks: int = 1
    threads: int = 1  # in each rank
    partition: str = "block"
    directed: bool = False
    timeout: float | None = None
    watch: bool = False
    # A built-in's options for `sample_graph()`.
    warm_up_options: dict[str, Any] | None = None

    def call(self, notes: Notes, problem: Any, comm: Comm = None) -> Any:
        """The one timed call. `notes` has the clock, real or virtual."""
        if self.backend == "mpi":
            arguments = [comm, problem]
        elif self.backend == "threads":
            arguments = [problem, self.threads]
        else:
            arguments = [problem]
        token = listener.set(notes)
        try:
            notes.start()
            value = self.function(*arguments, **self.options)
            notes.finish()
        finally:
            listener.reset(token)
        return value

    @property
    def is_script(self) -> bool:
        """A program may write files, so it never runs twice for one result."""
        return isinstance(self.function, Script)

    def surroundings(self) -> contextlib.AbstractContextManager[None]:
        if isinstance(self.function, Script):
            return self.function.surroundings()
        return contextlib.nullcontext()

    def warm_up(self) -> Job | None:
        """A quick job that loads a built-in's compiled functions.

        A long run then need not be made twice.
        """
        if self.warm_up_options is None:
            return None
        return replace(
            self,
            options=self.warm_up_options,
            watch=False,
            warm_up_options=None,
        )


@dataclass
class WorkerRecord:
    """What one rank hands back. A serial or threaded run counts as one rank."""

    value: Any
    notes: Notes
    # To each rank.
    bytes_sent: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    compile_seconds: float = 0.0
    seconds_without_core: float = 0.0
    had_its_threads: bool = True  # False if Numba's pool was too small


@dataclass
class Outcome:
    """The records of all ranks, and what only the backend knows."""

    records: list[WorkerRecord]
    seconds: float
    kind: str
    trace: Trace
    parts: list[Part] = field(default_factory=list)
    distribute_seconds: float = 0.0

    @property
    def values(self) -> list[Any]:
        return [record.value for record in self.records]


def sample_graph() -> Graph:
    """A small graph on which an algorithm calls most of its compiled code.

    It has two cliques with bridges, a tail and a lone vertex.
    """
    low, high = np.triu_indices(5, 1)
    # Up to 9, the even vertices are one clique, and the odd ones the other.
    sources = [*(2 * low), *(2 * high + 1), 0, 0, 9]
    targets = [*(2 * high), *(2 * low + 1), 1, 3, 10]
    colors = np.arange(12) % 3
    return Graph.from_edges(sources, targets, colors=colors, name="sample")
