"""An observer counts the work of a function's Python form, and limits it."""

import linecache
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from labkit.checking.loop_variables import LoopVariable
from labkit.errors import LabError
from labkit.parallel import schedules

MOST_WORK = 3_000_000  # steps, which take a few seconds to watch

Value = TypeVar("Value")
Container = Any  # a student's array, list, set or dict
Index = Any  # whatever the student put between its brackets
AccessKind = Literal["read", "write", "atomic", "resize"]

# A parallel loop as a function. It takes one thread's iterations and the values
# of the loop's variables, and returns their new values.
LoopBody = Callable[..., Iterable[object]]


class Place(NamedTuple):
    """A line of the student's code."""

    file: str
    line: int

    def quote(self) -> str:
        text = linecache.getline(self.file, self.line).strip()
        return f"line {self.line}: {text}"


class TooMuchWork(LabError):
    """The function may be right, but is too slow to watch on this input."""


class Endless(TooMuchWork):
    """The work ran out in a `while` loop, which may never end."""


class Observer:
    """Watches a run on one thread. `interleaving.Threads` runs several."""

    thread_count = 1
    thread = 0  # the one that is running
    in_parallel = False

    def __init__(self, most_work: int = MOST_WORK) -> None:
        self.work = 0.0
        self.most_work = most_work
        self.largest = 0  # the elements of the largest array made
        self.garbage = 0x5A  # fills `np.empty`, so that every run is the same
        self.unseen = ""  # why some of the student's code cannot be watched
        self.first_atomic: Place | None = None
        # By the function, and whether compiled code calls it.
        self.forms: dict[tuple[object, bool], Callable[..., Any]] = {}

    def access(
        self,
        container: Container,
        index: Index,
        kind: AccessKind,
        name: str,
        place: Place,
        do: Callable[[], Value],
    ) -> Value:
        """Watch an access in a parallel loop. `do` carries it out."""
        return do()

    def give_way(self) -> None:
        """Here a thread may be waiting for another."""

    def parallel_loop(
        self,
        body: LoopBody,
        steps: range,
        variables: list[LoopVariable],
        values: list[object],
        file: str,
    ) -> Iterable[object]:
        """Run a `prange` loop, and return its variables' new values."""
        return body(self.counted(steps), *values)

    def counted(self, steps: Iterable[Value]) -> Iterator[Value]:
        for step in steps:
            self.work += 1
            if self.work > self.most_work:
                raise TooMuchWork(
                    f"It had not ended after {self.most_work:,} steps."
                )
            yield step

    def chunks(self, plan: np.ndarray, t: int) -> Iterator[tuple[int, int]]:
        """Like `schedules.chunks`, but others may run after each chunk."""
        for first, end in schedules.chunks.py_func(plan, t):
            yield int(first), int(end)
            self.give_way()
