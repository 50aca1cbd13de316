"""What labkit must know about an algorithm, be it its own or a student's."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labkit.errors import InputError, require_choice
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.distributed import DistributedGraph

# Each backend, and the name of the function that it calls.
BACKENDS = {"serial": "serial", "threads": "threaded", "mpi": "mpi"}

HOW_TO_GET_THREADS = (
    "To run on threads, a function needs `threads` as its second parameter, as "
    "in def total(n, threads). labkit sets the number of threads for prange, "
    "so the function need not use it."
)


def by_vertex(values: Sequence[Any], parts: Sequence[Part]) -> Any:
    """Make one value of what the ranks returned.

    If every rank returned an array with an entry for each of its own vertices,
    these are put in vertex order. Otherwise the value is rank 0's.
    """
    if len(values) != len(parts):
        return values[0]
    for value, part in zip(values, parts, strict=True):
        is_array = isinstance(value, np.ndarray)
        if not is_array or value.shape[:1] != part.vertices.shape:
            return values[0]
    # An empty array may have another dtype, which must not spread.
    filled = [value for value in values if len(value)]
    return parts[0].partition.in_vertex_order(np.concatenate(filled or values))


@dataclass(frozen=True)
class Algorithm:
    """Up to three versions of one computation, and how to check their value.

    serial(problem, ...)
    threaded(problem, threads, ...)
    mpi(comm, part, ...)          `part` is this rank's part of a graph, or any
                                  other problem whole
    verify(problem, value, ...)   raises WrongAnswer, or returns False, if the
                                  value is wrong
    directed    whether it follows directions; if not, it gets the undirected
                view of a graph
    partition   the one to use unless told otherwise
    assemble    makes one value of the ranks' values and their parts
    example     values for its required options
    """

    name: str
    serial: Callable[..., Any] | None = None
    threaded: Callable[..., Any] | None = None
    mpi: Callable[..., Any] | None = None
    verify: Callable[..., Any] | None = None
    directed: bool = False
    partition: str = "block"
    assemble: Callable[[Sequence[Any], Sequence[Part]], Any] = by_vertex
    example: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, function: Callable[..., Any], backend: str | None = None
    ) -> Algorithm:
        """Wrap a lone function. By default its parameters give its backend."""
        names = list(inspect.signature(function).parameters)
        if backend is None:
            if names[:1] == ["comm"]:
                backend = "mpi"
            elif names[1:2] == ["threads"]:
                backend = "threads"
            else:
                backend = "serial"
        require_choice("backend", backend, BACKENDS)
        versions: dict[str, Any] = {BACKENDS[backend]: function}
        return cls(getattr(function, "__name__", "function"), **versions)

    @property
    def backends(self) -> list[str]:
        return [each for each in BACKENDS if getattr(self, BACKENDS[each])]

    def version(self, backend: str) -> Callable[..., Any]:
        require_choice("backend", backend, BACKENDS)
        name = BACKENDS[backend]
        if backend not in self.backends:
            raise InputError(
                f"{self.name} has no {name} version. Use "
                f"backend={self.backends[0]!r}, or give one: "
                f"lk.Algorithm(..., {name}=your_function)."
            )
        return getattr(self, name)

    def view(self, problem: Any) -> Any:
        """The problem as this algorithm sees it."""
        if isinstance(problem, DistributedGraph):
            raise InputError(
                f"Only ranks hold the edges of {problem.name}. Use "
                'lk.run(..., backend="mpi").'
            )
        if isinstance(problem, Graph):
            return problem if self.directed else problem.undirected()
        for backend in self.backends:
            home = str(getattr(self.version(backend), "__module__", ""))
            if home.startswith(f"{__package__}."):
                raise InputError(
                    f"Expected a Graph, not {type(problem).__name__}. Get one "
                    "from lk.load(...) or lk.Graph.from_edges(...)."
                )
        return problem


def accepted(
    function: Callable[..., Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of the options that the function takes."""
    parameters = inspect.signature(function).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return dict(options)
    return {name: options[name] for name in options if name in parameters}
