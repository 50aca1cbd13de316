"""What the harness needs to know about an algorithm, be it labkit's or a student's."""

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

BACKENDS = {"serial": "serial", "threads": "threaded", "mpi": "mpi"}  # and the function of each


def by_vertex(values: Sequence[Any], parts: Sequence[Part]) -> Any:
    """Make one value of what the ranks returned.

    If every rank returned an array with an entry for each of its own vertices, these are put in
    vertex order. Otherwise the value is rank 0's.
    """
    pairs = list(zip(values, parts, strict=True))
    if not all(isinstance(v, np.ndarray) and v.shape[:1] == p.vertices.shape for v, p in pairs):
        return values[0]
    joined = np.concatenate([value for value in values if len(value)] or values)
    return parts[0].partition.in_vertex_order(joined)


@dataclass(frozen=True)
class Algorithm:
    """Up to three versions of one computation, and how to check their value.

    serial(graph, ...)
    threaded(graph, threads, ...)
    mpi(comm, part, ...)
    verify(graph, value, ...)   raises WrongAnswer, or returns False, if the value is wrong
    """

    name: str
    serial: Callable[..., Any] | None = None
    threaded: Callable[..., Any] | None = None
    mpi: Callable[..., Any] | None = None
    verify: Callable[..., Any] | None = None
    directed: bool = False  # whether it follows directions; if not, it gets the undirected view
    partition: str = "block"  # the one to use unless told otherwise
    assemble: Callable[[Sequence[Any], Sequence[Part]], Any] = by_vertex
    example: Mapping[str, Any] = field(default_factory=dict)  # values for its required options

    @classmethod
    def of(cls, function: Callable[..., Any], backend: str | None = None) -> Algorithm:
        """Wrap a lone function. Unless told, the names of its parameters give its backend."""
        names = list(inspect.signature(function).parameters)
        if backend is None:
            backend = "threads" if names[1:2] == ["threads"] else "serial"
            backend = "mpi" if names[:1] == ["comm"] else backend
        require_choice("backend", backend, BACKENDS)
        versions: dict[str, Any] = {BACKENDS[backend]: function}
        return cls(getattr(function, "__name__", "function"), **versions)

    @property
    def backends(self) -> list[str]:
        return [backend for backend, version in BACKENDS.items() if getattr(self, version)]

    def version(self, backend: str) -> Callable[..., Any]:
        require_choice("backend", backend, BACKENDS)
        if backend not in self.backends:
            raise InputError(
                f"{self.name} has no {BACKENDS[backend]} version. Use backend={self.backends[0]!r},"
                f" or give one: lk.Algorithm(..., {BACKENDS[backend]}=your_function)."
            )
        return getattr(self, BACKENDS[backend])

    def view(self, graph: object) -> Graph:
        """The graph as this algorithm sees it."""
        if isinstance(graph, DistributedGraph):
            raise InputError(
                f'Only ranks hold the edges of {graph.name}. Use lk.run(..., backend="mpi").'
            )
        if not isinstance(graph, Graph):
            raise InputError(
                f"Expected a Graph, not {type(graph).__name__}. Get one from lk.load(...) or "
                "lk.Graph.from_edges(...)."
            )
        if not self.directed:
            return graph.undirected()
        graph.reversed()  # a graph that is in place has its in-edges too, as in GAP and NetworKit
        return graph


def accepted(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that the function takes."""
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return dict(options)
    return {name: value for name, value in options.items() if name in parameters}


def difference(got: Any, expected: Any, where: str = "value") -> str | None:
    """Say where two values first differ, or return None. Floats may differ by rounding."""
    if isinstance(expected, Mapping):
        if not isinstance(got, Mapping):
            return f"{where} is a {type(got).__name__}, and should be a dict"
        if odd := [key for key in (*expected, *got) if (key in got) != (key in expected)]:
            return f"{where} {'should not have' if odd[0] in got else 'lacks'} the key {odd[0]!r}"
        found = (difference(got[key], expected[key], f"{where}[{key!r}]") for key in expected)
        return next(filter(None, found), None)
    if np.isscalar(expected) or expected is None:
        alike = (np.isscalar(got) or got is None) and _alike(np.array(got), np.array(expected))
        return None if alike else f"{where} is {got!s}, and should be {expected!s}"
    if not isinstance(got, Sequence | np.ndarray) or getattr(got, "ndim", 1) == 0:
        return f"{where} is {got!r}, and should be a sequence of {len(expected)}"
    if len(got) != len(expected):
        return f"{where} has {len(got)} entries, and should have {len(expected)}"
    suspects: Any = range(len(expected))
    if isinstance(expected, np.ndarray) and getattr(got, "shape", None) == expected.shape:
        suspects = np.nonzero(~_alike(np.asarray(got), expected))[0][:1]
    found = (difference(got[i], expected[i], f"{where}[{i}]") for i in suspects)
    return next(filter(None, found), None)


def _alike(got: np.ndarray, expected: np.ndarray) -> Any:
    if expected.dtype.kind == "f" and got.dtype.kind in "fiu":
        return np.isclose(got, expected, rtol=1e-9, atol=1e-12)
    return got == expected
