"""A student's function with what is asked of it, and how to run it on a graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from labkit.algorithms import resolve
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
from labkit.runtime.answers import like
from labkit.runtime.job import Job, using_threads
from labkit.runtime.on_virtual import Link, on_virtual_ranks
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

    def value(self, graph: Graph, workers: int, expected: Any, function: Any = None) -> Any:
        """`expected` tells whether the ranks' values are to be joined."""
        if self.backend == "mpi":
            parts = split(graph, workers)
            return like(expected)(self.on_ranks(parts, function)[1], parts)
        with using_threads(workers):
            extra = [workers] * (self.backend == "threads")
            return (function or self.function)(graph, *extra, **self.options)

    def on_ranks(self, parts: list[Part], function: Any = None) -> tuple[World, list[Any]]:
        pickled = pickling.dumps(self.function)

        def fresh_job() -> Job:
            return Job(function or pickling.loads(pickled), self.options)

        world = World(len(parts), Link())
        return world, on_virtual_ranks(fresh_job, parts.__getitem__, world)
