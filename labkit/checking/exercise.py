"""A student's function with what is asked of it, and how to run it on a graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from labkit.algorithms import resolve
from labkit.algorithms.algorithm import by_vertex
from labkit.checking import test_inputs
from labkit.checking.report import (
    COMMUNICATES,
    CORRECT,
    PARALLEL,
    RACE_FREE,
    SHARES,
    Report,
    Verdict,
)
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, split
from labkit.runtime.job import Job, using_threads
from labkit.runtime.virtual.comm import VirtualComm
from labkit.runtime.virtual.requests import standing_in
from labkit.runtime.virtual.world import World
from labkit.runtime.worker import pickling


@dataclass
class Exercise:
    function: Callable[..., Any]
    backend: str
    expected: str | Callable[..., Any] | None
    cases: list[tuple[Any, Any]] | None
    atomics: bool | Literal["required"]
    max_bytes: int | None
    directed: bool
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def criteria(self) -> list[str]:
        more = {"threads": [PARALLEL, RACE_FREE], "mpi": [SHARES, COMMUNICATES]}
        return [CORRECT, *more.get(self.backend, [])]

    def failed(self, why: str) -> Report:
        verdicts = {name: Verdict(False, why * (name == CORRECT)) for name in self.criteria}
        return Report(self.function.__name__, verdicts)

    def right_value(self, graph: Graph) -> Any:
        if callable(self.expected):
            return self.expected(graph, **self.options)
        return resolve(str(self.expected)).version("serial")(graph, **self.options)

    def describe(self, graph: Graph) -> str:
        """Code that makes the graph again: with its colors only if the exercise needs them."""
        try:
            self.right_value(bare := replace(graph, colors=None))
        except Exception:
            return test_inputs.describe(graph)
        return test_inputs.describe(bare)

    def value(self, graph: Graph, workers: int, function: Any = None) -> Any:
        if self.backend == "mpi":
            parts = split(graph, workers)
            return by_vertex(self.on_ranks(parts, function)[1], parts)
        with using_threads(workers):
            extra = [workers] * (self.backend == "threads")
            return (function or self.function)(graph, *extra, **self.options)

    def on_ranks(self, parts: list[Part], function: Any = None) -> tuple[World, list[Any]]:
        """Each rank gets a copy of the function, so that ranks share no globals, as in real MPI."""
        shipped, world = pickling.dumps(self.function), World(len(parts))
        jobs = [Job(function or pickling.loads(shipped), self.options) for _ in parts]
        with standing_in():
            return world, world.run(
                lambda r: jobs[r.number].call(r, VirtualComm(r), parts[r.number])
            )
