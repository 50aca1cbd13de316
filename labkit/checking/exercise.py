"""A student's function with what is asked of it, and how to run it once."""

import functools
import inspect
import itertools
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numba
import numpy as np

from labkit.algorithms import resolve
from labkit.algorithms.comparing import difference
from labkit.checking import sample_graphs
from labkit.checking.attempt import Attempt, Fault
from labkit.checking.instrument import python_form
from labkit.checking.observer import Observer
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

# Each try at shrinking a graph is a run. So a large graph gets only a few
# tries, and as many more as fit into this number of vertices.
FEWEST_TRIES = 4
SHRINKING_VERTICES = 6_000

LONG_PATH = 270  # vertices: a fixed number of rounds is too few for it
MOST_ELEMENTS_SHOWN = 30  # of an array in a message


@dataclass
class Case:
    """The arguments of one call, without `comm` or `threads`, and its value."""

    arguments: tuple[Any, ...]
    expected: Any
    varied: dict[str, Any] = field(default_factory=dict)  # of the options

    @property
    def graph(self) -> Graph | None:
        if self.arguments and isinstance(self.arguments[0], Graph):
            return self.arguments[0]
        return None

    def fresh_arguments(self) -> list[Any]:
        return [sample_graphs.fresh(each) for each in self.arguments]


@dataclass
class Exercise:
    """A function, with the arguments of `lk.check`.

    It has either `expected`, and is tried on sample graphs, or its own `cases`.
    """

    function: Callable[..., Any]
    backend: str
    expected: str | Callable[..., Any] | None = None
    cases: list[Case] | None = None
    atomics: bool | Literal["required"] = True
    max_bytes: int | None = None
    max_collectives: int | None = None
    max_imbalance: float | None = None
    max_numbers: int | None = None
    max_serial: float | None = None
    max_error: float | None = None
    batch_option: str | None = None
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    directed: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def structure(self) -> list[str]:
        """The criteria beside the right answer."""
        if self.backend == "threads":
            return [PARALLEL, RACE_FREE]
        if self.backend == "mpi":
            return [SHARES, COMMUNICATES]
        return []

    def failed(self, why: str) -> dict[str, Verdict]:
        """The verdicts on a function that earns no points."""
        not_tested = {name: Verdict(None) for name in self.structure}
        return {CORRECT: Verdict(False, why)} | not_tested

    def unwatched(
        self, verdicts: dict[str, Verdict], why: str
    ) -> dict[str, Verdict]:
        """The verdicts on a function whose Python form tells us nothing.

        Its messages have been counted all the same.
        """
        unchecked = {name: Verdict.unchecked(why) for name in self.structure}
        if COMMUNICATES in verdicts:
            unchecked[COMMUNICATES] = verdicts[COMMUNICATES]
        return unchecked

    def case(self, make: Callable[..., Graph], *size: int) -> Case:
        """The case of the graph that a function of `sample_graphs` makes."""
        return self.case_of(make(*size, self.directed))

    def case_of(self, graph: Graph, /, **varied: Any) -> Case:
        if callable(self.expected):
            solve = self.expected
        else:
            solve = resolve(str(self.expected)).version("serial")
        return Case((graph,), solve(graph, **self.options | varied), varied)

    @functools.cached_property
    def tiny(self) -> list[Case]:
        if self.cases is not None:
            return []
        return list(map(self.case_of, sample_graphs.tiny(self.directed)))

    @functools.cached_property
    def ordinary(self) -> list[Case]:
        if self.cases is not None:
            return self.cases
        return list(map(self.case_of, sample_graphs.ordinary(self.directed)))

    @functools.cached_property
    def varied(self) -> list[Case]:
        """Small graphs, with each other value of each option."""
        if not self.vary:
            return []
        graphs = [case.arguments[0] for case in self.tiny + self.ordinary]
        graphs.append(sample_graphs.path(LONG_PATH, self.directed))
        cases = []
        for name, values in self.vary.items():
            for graph, value in itertools.product(graphs, values):
                cases.append(self.case_of(graph, **{name: value}))
        return cases

    def smallest(
        self, case: Case, fails: Callable[[Case], object], tries: int
    ) -> Case:
        """Shrink a sample graph, for as long as the function fails on it."""
        if self.cases is not None or not case.graph:
            return case
        affordable = FEWEST_TRIES + SHRINKING_VERTICES // max(case.graph.n, 1)
        smaller = sample_graphs.shrink(
            case.graph,
            lambda graph: bool(fails(self.case_of(graph, **case.varied))),
            min(tries, affordable),
        )
        return self.case_of(smaller, **case.varied)

    def describe(self, case: Case) -> str:
        """Code that makes the input again."""
        if self.cases is not None or not case.graph:
            arguments = ", ".join(map(_abbreviated, case.arguments))
            return f"{self.function.__name__}({arguments})"
        graph = replace(case.graph, colors=None)
        try:
            self.case_of(graph)
        except Exception:  # the exercise needs the colors
            graph = case.graph
        text = sample_graphs.describe(graph)
        for name, value in (self.options | case.varied).items():
            text += f", with {name}={value!r}"
        return text

    def wrong(self, got: object, case: Case) -> str | None:
        """Say what is wrong with a value, or return None."""
        name = "result"
        wrong = difference(got, case.expected, name, self.max_error)
        if not wrong:
            return None
        is_whole = wrong.startswith(f"{name} ")  # and not as in "result[3]"
        text = f"the {wrong}." if is_whole else f"the entry {wrong}."
        if got is None:
            return f"{text} Is a `return` missing?"
        if np.isscalar(case.expected) and getattr(got, "shape", None) == (1,):
            return f"{text} Return the array's element: total[0]."
        return text

    def fault(
        self, case: Case, workers: int, observer: Observer
    ) -> Fault | None:
        """Run the Python form, and say what is wrong."""
        return self.fault_in(self.attempt(case, workers, observer), case)

    def fault_in(self, attempt: Attempt, case: Case) -> Fault | None:
        if attempt.error:
            return Fault.of(attempt.error)
        wrong = self.wrong(attempt.value, case)
        return Fault(wrong) if wrong else None

    def attempt(
        self, case: Case, workers: int, observer: Observer | None = None
    ) -> Attempt:
        return Attempt.of(self.value, case, workers, observer)

    def value(
        self, case: Case, workers: int, observer: Observer | None = None
    ) -> Any:
        """Call the real function, or with an `observer`, its Python form."""
        if self.backend == "mpi":
            world = SeededWorld(workers, observer=observer)
            return self.value_on_ranks(case, world)
        arguments = case.fresh_arguments()
        options = self.options | case.varied
        if self.backend == "threads" and self.cases is None:
            arguments.append(workers)
        elif self.backend == "threads":
            parameters = list(inspect.signature(self.function).parameters)
            if "threads" in parameters[len(arguments) :]:
                options["threads"] = workers
        if observer:
            return python_form(self.function, observer)(*arguments, **options)
        numba.set_num_threads(workers)
        return self.function(*arguments, **options)

    def value_on_ranks(self, case: Case, world: SeededWorld) -> Any:
        parts = split(case.graph, world.size) if case.graph else []

        options = self.options | case.varied

        def fresh_job() -> Job:
            # Each rank gets a copy, with global variables of its own.
            function = pickling.loads(self._pickled)
            if world.observer:
                function = python_form(function, world.observer)

            def call(comm: object, arguments: list[object]) -> object:
                return function(comm, *arguments, **options)

            return Job(call, {})

        def arguments_of(rank: int) -> list[object]:
            arguments = case.fresh_arguments()
            if parts:
                arguments[0] = parts[rank]
            return arguments

        values = on_virtual_ranks(fresh_job, arguments_of, world)
        return like(case.expected)(values, parts) if parts else values[0]

    @functools.cached_property
    def _pickled(self) -> bytes:
        return pickling.dumps(self.function)


def _abbreviated(argument: object) -> str:
    with np.printoptions(threshold=MOST_ELEMENTS_SHOWN):
        if type(argument) is np.ndarray:
            return repr(argument)
        return reprlib.repr(argument)
