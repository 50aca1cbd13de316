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

BACKENDS = {
    "serial": "serial",
    "threads": "threaded",
    "mpi": "mpi",
}  # and the function of each


def by_vertex(values: Sequence[Any], parts: Sequence[Part]) -> Any:
    """Make one value of what the ranks returned.

    If every rank returned an array with an entry for each of its own vertices, these are put in
    vertex order. Otherwise the value is rank 0's.
    """
    lengths = [
        value.shape[:1] if isinstance(value, np.ndarray) else None
        for value in values
    ]
    if lengths != [part.vertices.shape for part in parts]:
        return values[0]
    joined = np.concatenate([value for value in values if len(value)] or values)
    return parts[0].partition.in_vertex_order(joined)


@dataclass(frozen=True)
class Algorithm:
    """Up to three versions of one computation, and how to check their value.

    serial(problem, ...)
    threaded(problem, threads, ...)
    mpi(comm, part, ...)          `part` is this rank's part of a graph, or any other problem whole
    verify(problem, value, ...)   raises WrongAnswer, or returns False, if the value is wrong
    """

    name: str
    serial: Callable[..., Any] | None = None
    threaded: Callable[..., Any] | None = None
    mpi: Callable[..., Any] | None = None
    verify: Callable[..., Any] | None = None
    directed: bool = False  # whether it follows directions; if not, it gets the undirected view
    partition: str = "block"  # the one to use unless told otherwise
    assemble: Callable[[Sequence[Any], Sequence[Part]], Any] = by_vertex
    example: Mapping[str, Any] = field(
        default_factory=dict
    )  # values for its required options

    @classmethod
    def of(
        cls, function: Callable[..., Any], backend: str | None = None
    ) -> Algorithm:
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
        return [
            backend
            for backend, version in BACKENDS.items()
            if getattr(self, version)
        ]

    def version(self, backend: str) -> Callable[..., Any]:
        require_choice("backend", backend, BACKENDS)
        if backend not in self.backends:
            raise InputError(
                f"{self.name} has no {BACKENDS[backend]} version. Use backend={self.backends[0]!r},"
                f" or give one: lk.Algorithm(..., {BACKENDS[backend]}=your_function)."
            )
        return getattr(self, BACKENDS[backend])

    def view(self, problem: Any) -> Any:
        """The problem as this algorithm sees it."""
        if isinstance(problem, DistributedGraph):
            raise InputError(
                f'Only ranks hold the edges of {problem.name}. Use lk.run(..., backend="mpi").'
            )
        if isinstance(problem, Graph):
            return problem if self.directed else problem.undirected()
        homes = [
            str(getattr(self.version(each), "__module__", ""))
            for each in self.backends
        ]
        if any(home.startswith(f"{__package__}.") for home in homes):
            raise InputError(
                f"Expected a Graph, not {type(problem).__name__}. Get one from lk.load(...) or "
                "lk.Graph.from_edges(...)."
            )
        return problem


def accepted(
    function: Callable[..., Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of the options that the function takes."""
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return dict(options)
    return {
        name: value for name, value in options.items() if name in parameters
    }


def difference(
    got: Any,
    expected: Any,
    where: str = "value",
    tolerance: float | None = None,
) -> str | None:
    """Say where two values first differ, or return None.

    Floats may differ by rounding. With a `tolerance`, all numbers may differ by that share of the
    largest one beside them.
    """
    if isinstance(expected, Mapping):
        if not isinstance(got, Mapping):
            return f"{where} is a {type(got).__name__}, and should be a dict"
        if odd := [
            key
            for key in (*expected, *got)
            if (key in got) != (key in expected)
        ]:
            return f"{where} {'should not have' if odd[0] in got else 'lacks'} the key {odd[0]!r}"
        found = (
            difference(got[k], expected[k], f"{where}[{k!r}]", tolerance)
            for k in expected
        )
        return next(filter(None, found), None)
    if _is_single(expected):
        alike = _is_single(got) and _alike(got, expected, tolerance)
        return (
            None if alike else f"{where} is {got!s}, and should be {expected!s}"
        )
    if _is_single(got) or isinstance(got, Mapping):
        return (
            f"{where} is {got!r}, and should be a sequence of {len(expected)}"
        )
    if len(got) != len(expected):
        return (
            f"{where} has {len(got)} entries, and should have {len(expected)}"
        )
    if (
        hasattr(expected, "shape")
        and getattr(got, "shape", None) == expected.shape
    ):
        got, expected = np.asarray(got), np.asarray(expected)
        if not len(wrong := np.argwhere(~_alike(got, expected, tolerance))):
            return None
        at = tuple(wrong[0])
        where += "".join(f"[{i}]" for i in at)
        return difference(got[at], expected[at], where, tolerance and 0)
    found = (
        difference(got[i], expected[i], f"{where}[{i}]", tolerance)
        for i in range(len(got))
    )
    return next(filter(None, found), None)


def _is_single(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return True
    return (
        not isinstance(value, Sequence | Mapping)
        and getattr(value, "ndim", 0) == 0
    )


def _alike(got: Any, expected: Any, tolerance: float | None) -> Any:
    kinds = {np.asarray(each).dtype.kind for each in (got, expected)}
    if kinds <= set("fiuc") and tolerance is not None:
        scale = np.abs(expected).max(initial=0, where=np.isfinite(expected))
        return np.isclose(
            got, expected, rtol=0, atol=tolerance * scale, equal_nan=True
        )
    if kinds <= set("fiuc") and np.asarray(expected).dtype.kind in "fc":
        return np.isclose(got, expected, rtol=1e-9, atol=1e-12, equal_nan=True)
    if type(expected).__eq__ is object.__eq__ and hasattr(
        expected, "__dict__"
    ):  # no == of its own
        return (
            difference(
                getattr(got, "__dict__", None), vars(expected), "", tolerance
            )
            is None
        )
    return got == expected
