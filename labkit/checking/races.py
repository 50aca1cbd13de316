"""Finding races every time, even on one core.

The kernel's Python form runs each iteration of a `prange` as if all ran at the same moment: none
sees another's ordinary writes until the loop ends. Real threads may do just that. If two iterations
then write one element, it is a race, however seldom real threads would show it.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds

from labkit.algorithms.algorithm import difference
from labkit.checking.instrument import Objection, Observer, Place, by_thread, quote
from labkit.errors import InputError
from labkit.graph.graph import Graph

MAX_ENTRIES = 20_000  # of a graph to be watched
GROW = ("append", "extend", "insert")


class Race(Objection):
    pass


class Touch(NamedTuple):
    iteration: int
    element: str
    place: Place

    def by(self, verb: str) -> str:
        return f"  iteration {self.iteration} {verb} it at {quote(self.place)}"


@dataclass
class Element:
    """What the iterations of one loop did to one place in memory."""

    cell: np.ndarray  # a view of it, which also keeps its address from being used again
    touches: dict[str, dict[int, Touch]] = field(default_factory=dict)  # by kind and iteration
    written: Any = None

    def by_another(self, how: str, iteration: int) -> Touch | None:
        return next((t for i, t in self.touches.get(how, {}).items() if i != iteration), None)


class RaceFinder(Observer):
    def __init__(self) -> None:
        super().__init__()
        self.iteration: int | None = None
        self.elements: dict[int, Element] = {}
        self.before: dict[int, Any] = {}  # what the current iteration has written over
        self.accesses = 0
        self.shared_accesses = 0  # those inside parallel loops
        self.longest = 0  # those of each parallel loop's longest iteration
        self.atomic: Place | None = None
        self.stale_read = self.same_write = ""
        self.private: set[tuple[int, int]] = set()  # the addresses of what a thread has to itself
        self.twice: Race | None = None  # two iterations test one element, and set it alike
        self.loop_repeats: Race | None = None  # the same, in the current loop
        self.most_atomic = 0  # elements that any one loop changed by atomics

    @property
    def changed_atomically(self) -> int:
        """How many elements the current loop has changed by atomics."""
        return sum("atomic" in element.touches for element in self.elements.values())

    def private_view(self, view: np.ndarray) -> None:
        self.private.add(byte_bounds(view))

    def access(self, array: np.ndarray, index: Any, how: str, name: str, place: Place) -> None:
        if isinstance(index, int) and array.ndim == 1:
            positions: list[Any] = (
                [(range(len(array))[index],)] if -len(array) <= index < len(array) else []
            )
        else:
            flat = np.arange(array.size).reshape(array.shape)[index]
            positions = np.transpose(np.unravel_index(np.ravel(flat), array.shape or (1,))).tolist()
        self.accesses += len(positions)
        if how == "atomic":
            self.atomic = self.atomic or place
        if self.iteration is None or not array.flags.writeable or by_thread(index):
            return
        for position in positions:
            cell = array[(*(slice(i, i + 1) for i in position),)] if array.ndim else array
            address = cell.__array_interface__["data"][0]
            if any(low <= address < high for low, high in self.private):
                continue
            element = self.elements.setdefault(address, Element(cell))
            touch = Touch(self.iteration, f"{name}[{', '.join(map(str, position))}]", place)
            element.touches.setdefault(how, {}).setdefault(self.iteration, touch)
            if how == "write":
                self.before.setdefault(address, cell.copy())

    def parallel_range(self, place: Place, *bounds: int) -> Iterator[int]:
        if self.iteration is not None:  # a prange inside a prange is an ordinary loop
            yield from range(*bounds)
            return
        self.elements, sizes = {}, [0]
        self.private, self.loop_repeats = set(), None
        for self.iteration in range(*bounds):
            began = self.accesses
            yield self.iteration
            sizes.append(self.accesses - began)
            self._hide_writes(self.iteration)
        self.iteration = None
        self.most_atomic = max(self.most_atomic, self.changed_atomically)
        self.shared_accesses += sum(sizes)
        self.longest += max(sizes)
        for element in self.elements.values():
            if element.written is not None:
                self._judge(element)
                element.cell[...] = element.written

    def _hide_writes(self, iteration: int) -> None:
        for address, old in self.before.items():
            element = self.elements[address]
            if other := element.by_another("write", iteration):
                mine, readers = element.touches["write"][iteration], element.touches.get("read", {})
                read = readers.get(iteration) or readers.get(other.iteration)
                # The values differ, or come from the old one, as in +=.
                if element.written != element.cell or (read and read.place == mine.place):
                    raise _race(other, "writes", mine, "writes")
                if read:  # each tests it, and then sets it
                    self.loop_repeats = _race(other, "writes", mine, "writes")
                    self.twice = self.twice or self.loop_repeats
                self.same_write = (
                    f"Several iterations write the same value to {mine.element} "
                    f"({quote(mine.place)}). That is benign, as long as doing it twice does no harm."
                )
            element.written = element.cell.copy()
            element.cell[...] = old
        self.before = {}
        if self.loop_repeats and self.changed_atomically:  # as when both go on to queue it
            raise self.loop_repeats

    def _judge(self, element: Element) -> None:
        writer = next(iter(element.touches["write"].values()))
        if other := element.by_another("atomic", writer.iteration):
            raise _race(writer, "writes", other, "atomically changes")
        if not self.stale_read and (other := element.by_another("read", writer.iteration)):
            self.stale_read = (
                f"One iteration reads {writer.element} while another changes it:\n"
                f"{writer.by('writes')}\n{other.by('reads')}"
            )

    def inspect_source(self, tree: ast.AST, file: str) -> None:
        """A shared counter or list is no array, so it must be found in the source."""
        for loop in ast.walk(tree):
            if isinstance(loop, ast.For) and "prange(" in ast.unparse(loop.iter):
                inside = [node for line in loop.body for node in ast.walk(line)]
                added = [n.target for n in inside if isinstance(n, ast.AugAssign)]
                names = [n for n in inside if isinstance(n, ast.Name) and n not in added]
                private = {n.id for n in names if isinstance(n.ctx, ast.Store)}
                calls = [n.func for n in inside if isinstance(n, ast.Call)]
                for call in (c for c in calls if isinstance(c, ast.Attribute) and c.attr in GROW):
                    if isinstance(call.value, ast.Name) and call.value.id not in private:
                        raise Race(
                            f"A race on `{call.value.id}`: all threads share it, and growing it is "
                            f"not safe, at {quote((file, call.lineno))}\nUse an array with room for "
                            "all, and take places in it with atomic_add."
                        )
                counters = {n.id for n in added if isinstance(n, ast.Name)} - private
                if used := next((n for n in names if n.id in counters), None):
                    raise Race(
                        f"A race on `{used.id}`: every iteration adds to it, so it is a reduction, and "
                        f"has no value until the loop ends. But it is used at {quote((file, used.lineno))}"
                        "\nKeep it in an array, and take numbers from it with atomic_add."
                    )

    @property
    def benign(self) -> list[str]:
        either = "\nThat is benign if the old value will do as well as the new, as in a pull that repeats."
        return [
            note for note in (self.stale_read and self.stale_read + either, self.same_write) if note
        ]


def _race(first: Touch, first_verb: str, second: Touch, second_verb: str) -> Race:
    return Race(
        f"A race on {second.element}:\n{first.by(first_verb)}\n{second.by(second_verb)}\n"
        "On two threads, each may act on a value that the other is about to replace. Use an atomic, "
        "a reduction, or let each iteration write only its own element."
    )


@dataclass
class Races:
    """`race` explains the first one found, or is empty. `benign` lists harmless sharing."""

    race: str
    benign: list[str]
    parallel: bool

    def __repr__(self) -> str:
        nothing = "No race." if self.parallel else "No race, but no parallel loop ran either."
        return "\n".join([self.race or nothing, *self.benign])


def find_races(
    function: Callable[..., Any], graph: Graph, threads: int = 3, **options: Any
) -> Races:
    """Watch `function(graph, threads, **options)` on a small graph."""
    if len(graph.neighbors) > MAX_ENTRIES:
        raise InputError('Watching is slow. Give a small graph, such as lk.load("karate").')
    finder, in_turn = RaceFinder(), Observer()
    try:
        value = finder.form(function)(graph, threads, **options)
    except Race as race:
        return Races(str(race), [], True)
    if finder.twice and difference(value, in_turn.form(function)(graph, threads, **options)):
        return Races(str(finder.twice), [], True)  # doing it twice did harm
    return Races("", finder.benign, finder.shared_accesses > 0)
