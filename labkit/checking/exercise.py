"""A student's function with what is asked of it, and how to run it on one input."""

from __future__ import annotations

import functools
import inspect
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numba
import numpy as np

from labkit.algorithms import resolve
from labkit.algorithms.algorithm import difference
from labkit.checking import sample_graphs
from labkit.checking.instrument import Observer
from labkit.checking.report import (
    COMMUNICATES,
    CORRECT,
    PARALLEL,
    RACE_FREE,
    SHARES,
    Verdict,
)
from labkit.checking.seeded_ranks import SeededWorld
from labkit.graph.graph import Graph
from labkit.graph.partition import split
from labkit.runtime.assembly import like
from labkit.runtime.job import Job
from labkit.runtime.worker import pickling
from labkit.simulator.virtual_backend import on_virtual_ranks


@dataclass
class Case:
    """The arguments of one call, without `comm` or `threads`; and the right value."""

    arguments: tuple[Any, ...]
    expected: Any

    @property
    def graph(self) -> Graph | None:
        return next(
            (first for first in self.arguments[:1] if isinstance(first, Graph)),
            None,
        )


@dataclass
class Exercise:
    function: Callable[..., Any]
    backend: str
    expected: str | Callable[..., Any] | None = None
    cases: list[Case] | None = None
    atomics: bool | Literal["required"] = True
    max_bytes: int | None = None
    directed: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    max_collectives: int | None = None
    max_imbalance: float | None = None

    @property
    def structure(self) -> list[str]:
        """The criteria beside the right answer."""
        return {
            "threads": [PARALLEL, RACE_FREE],
            "mpi": [SHARES, COMMUNICATES],
        }.get(self.backend, [])

    def failed(self, why: str) -> dict[str, Verdict]:
        return {CORRECT: Verdict(False, why)} | {
            name: Verdict(None) for name in self.structure
        }

    def case(self, make: Callable[..., Graph], *size: int) -> Case:
        return self.case_of(make(*size, self.directed))

    def case_of(self, graph: Graph) -> Case:
        if callable(self.expected):
            return Case((graph,), self.expected(graph, **self.options))
        return Case(
            (graph,),
            resolve(str(self.expected)).version("serial")(
                graph, **self.options
            ),
        )

    @functools.cached_property
    def tiny(self) -> list[Case]:
        return (
            []
            if self.cases is not None
            else [*map(self.case_of, sample_graphs.tiny(self.directed))]
        )

    @functools.cached_property
    def ordinary(self) -> list[Case]:
        if self.cases is not None:
            return self.cases
        return [*map(self.case_of, sample_graphs.ordinary(self.directed))]

    def smallest(
        self, case: Case, fails: Callable[[Case], Any], tries: int = 150
    ) -> Case:
        if self.cases is not None or not case.graph:
            return case
        tries = min(tries, 4 + 6000 // max(case.graph.n, 1))
        smaller = sample_graphs.shrink(
            case.graph, lambda graph: bool(fails(self.case_of(graph))), tries
        )
        return self.case_of(smaller)

    def describe(self, case: Case) -> str:
        """Code that makes the input again: a graph with its colors only if the exercise needs them."""
        if self.cases is not None or not case.graph:
            with np.printoptions(threshold=30):
                shown = (
                    repr(a) if type(a) is np.ndarray else reprlib.repr(a)
                    for a in case.arguments
                )
                return f"{self.function.__name__}({', '.join(shown)})"
        try:
            self.case_of(bare := replace(case.graph, colors=None))
        except Exception:
            return sample_graphs.describe(case.graph)
        return sample_graphs.describe(bare)

    def wrong(self, got: Any, case: Case) -> str | None:
        if not (wrong := difference(got, case.expected, "result")):
            return None
        wrong = (
            f"the {wrong}"
            if wrong.startswith("result ")
            else f"the entry {wrong}"
        )
        if got is None:
            return f"{wrong}. Is a `return` missing?"
        if np.isscalar(case.expected) and getattr(got, "shape", None) == (1,):
            return f"{wrong}. Return the array's element: total[0]."
        return f"{wrong}."

    def value(
        self, case: Case, workers: int, observer: Observer | None = None
    ) -> Any:
        """The function's value: compiled, or with an `observer`, in its Python form."""
        if self.backend == "mpi":
            return self.on_ranks(
                case, SeededWorld(workers, 0, True, observer), observer
            )
        arguments, options = (
            [*map(sample_graphs.fresh, case.arguments)],
            dict(self.options),
        )
        if self.backend == "threads" and self.cases is None:
            arguments.append(workers)
        elif self.backend == "threads":
            if (
                "threads"
                in list(inspect.signature(self.function).parameters)[
                    len(arguments) :
                ]
            ):
                options["threads"] = workers
        if observer:
            return observer.form(self.function)(*arguments, **options)
        numba.set_num_threads(workers)
        return self.function(*arguments, **options)

    def on_ranks(
        self, case: Case, world: SeededWorld, observer: Observer | None = None
    ) -> Any:
        parts: Any = split(case.graph, world.size) if case.graph else []

        def fresh_job() -> Job:
            function = pickling.loads(
                self._pickled
            )  # each rank has its own global variables
            if observer:
                function = observer.form(function)
            return Job(
                lambda comm, arguments: function(
                    comm, *arguments, **self.options
                ),
                {},
            )

        def share(rank: int) -> list[Any]:
            arguments = [*map(sample_graphs.fresh, case.arguments)]
            return [parts[rank], *arguments[1:]] if parts else arguments

        values = on_virtual_ranks(fresh_job, share, world)
        return like(case.expected)(values, parts) if parts else values[0]

    @functools.cached_property
    def _pickled(self) -> bytes:
        return pickling.dumps(self.function)
