"""Running a `prange` on pretend threads, which take turns as a schedule says.

Each thread is a greenlet with a block of the iterations, as in Numba. Turns can change before any
access to memory that threads share. Nothing depends on the clock or the cores, so a schedule that
shows a race shows it every time.
"""

from __future__ import annotations

import functools
import operator
import random
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from greenlet import getcurrent, greenlet

from labkit.checking.instrument import Observer, Place, Variables
from labkit.errors import LabError

LONGEST_STALL = 300  # turns: the thread may hold a lock
REDUCTIONS: dict[
    str, tuple[Any, Callable[[Any, Any], Any]]
] = {  # where a thread starts; the merge
    **dict.fromkeys(("Add", "Sub"), (0, operator.add)),
    **dict.fromkeys(("Mult", "Div"), (1, operator.mul)),
    **{"max": (None, max), "min": (None, min), "BitOr": (None, operator.or_)},
    **{"BitAnd": (None, operator.and_)},
}


@dataclass(frozen=True)
class Schedule:
    """A *stalled* thread waits before an access, until another has changed that element."""

    turns: str = "in order"  # or "backwards", "lockstep", "random", or "fair": by the least work
    stall: int = (
        -1
    )  # at that shared access of the run; "random" stalls by chance
    seed: int = 0
    private: str | None = (
        None  # give threads copies of this variable alone. None: of all
    )


SERIAL = Schedule(
    private=""
)  # what the loop would do with `range` for `prange`


class Event(NamedTuple):
    number: int
    thread: int
    iteration: int
    how: str
    element: str
    value: Any
    place: Place


class Collision(LabError):
    """Compiled, this would corrupt memory."""


class Threads(Observer):
    """One run. `shared` holds the lines at which threads have met, and grows with each run.

    story     the accesses that best show one thread getting in another's way
    lost      for each array: a story in which a thread undid a change that it had not seen
    copies    for each variable that is set in a loop and lives outside it: the threads' values
    exposed   the numbers of the shared accesses to an element that another thread changed later
    saved     how much shorter the parallel loops are than the sum of their threads' work
    """

    def __init__(
        self, team: int, schedule: Schedule, shared: set[Place]
    ) -> None:
        super().__init__()
        self.team, self.schedule, self.shared = team, schedule, shared
        self.random = random.Random(schedule.seed)
        self.story: list[Event] = []
        self.story_rank = self.accesses = self.events = self.loops = 0
        self.lost: dict[int, tuple[np.ndarray, list[Event]]] = {}
        self.copies: dict[str, tuple[Place, Any, list[Any]]] = {}
        self.exposed: set[int] = set()
        self.saved = self.parallel_work = 0.0
        self.pushed = 0  # the most elements, in one loop, at which several threads used atomics
        self.atomic_arrays: dict[int, np.ndarray] = {}

    def parallel_loop(
        self, body: Callable[..., Any], steps: range, variables: Variables, values: list[Any], file: str
    ) -> Any:  # fmt: skip
        team, only = self.team, self.schedule.private
        private = [only in (None, name) for name, _, _ in variables]
        carried, ends = list(values), [list(values)] * team

        def thread(t: int) -> None:
            own = zip(variables, values, carried, private, strict=True)
            starts = [
                _start(how, value) if mine else last
                for (_, how, _), value, last, mine in own
            ]
            block = steps[
                -(-t * len(steps) // team) : -(-(t + 1) * len(steps) // team)
            ]
            carried[:] = ends[t] = list(
                body(self._iterations(block, t), *starts)
            )

        self._run([greenlet(functools.partial(thread, t)) for t in range(team)])
        for i, (name, how, line) in enumerate(variables):
            theirs = [end[i] for end in ends]
            if private[i] and values[i] is not None:
                self.copies.setdefault(name, ((file, line), values[i], theirs))
                carried[i] = _merge(how, values[i], theirs)
        return carried

    def _iterations(self, block: range, t: int) -> Iterator[int]:
        for step in self.counted(block):
            self.iteration[t] = step
            yield step

    def _run(self, threads: list[greenlet]) -> None:
        self.scheduler, self.in_parallel = getcurrent(), True
        self.loads, self.iteration = [0.0] * len(threads), [0] * len(threads)
        self.stalled: dict[
            int, tuple[Any, int]
        ] = {}  # what a thread waits for, and until when
        self.latest: dict[Any, dict[int, Event]] = {}  # by address and thread
        self.changed: dict[Any, Event] = {}
        self.untouched: dict[
            Any, list[tuple[int, int]]
        ] = {}  # accesses not yet exposed, by address
        self.addresses: dict[
            int, Any
        ] = {}  # keeps arrays alive, so that no address is used twice
        self.atomic_users: set[tuple[Any, int]] = set()
        self.resizing: dict[int, Event] = {}
        waiting = list(range(len(threads)))[
            :: -1 if self.schedule.turns == "backwards" else 1
        ]
        self.turn = 0
        try:
            while waiting:
                self.thread = t = self._next(waiting)
                began = self.work
                threads[t].switch()
                self.loads[t] += self.work - began
                waiting.remove(t)
                if not threads[t].dead:
                    waiting.append(t)
        finally:
            for each in threads:
                if each:
                    each.throw()
            self.in_parallel, self.thread = False, 0
        users = Counter(address for address, _ in self.atomic_users)
        self.pushed = max(
            self.pushed, sum(count > 1 for count in users.values())
        )
        self.saved += sum(self.loads) - max(self.loads)
        self.parallel_work, self.loops = (
            self.parallel_work + sum(self.loads),
            self.loops + 1,
        )

    def _next(self, waiting: list[int]) -> int:
        if self.schedule.turns == "fair":
            return min(waiting, key=self.loads.__getitem__)
        due = [
            t
            for t in waiting
            if t in self.stalled and self.stalled[t][1] <= self.turn
        ]
        free = due or [t for t in waiting if t not in self.stalled] or waiting
        t = (
            self.random.choice(free)
            if self.schedule.turns == "random"
            else free[0]
        )
        self.stalled.pop(t, None)
        return t

    def give_way(self) -> None:
        if self.in_parallel:
            self.turn += 1
            spins = self.turn % 49 < 2 and self.schedule != Schedule(
                private=self.schedule.private
            )
            if self.schedule.turns == "fair" or spins or self._one_is_due():
                self.scheduler.switch()

    def _one_is_due(self) -> bool:
        return any(until <= self.turn for _, until in self.stalled.values())

    def _maybe_switch(self, addresses: Any) -> None:
        schedule, self.turn = self.schedule, self.turn + 1
        chance = self.random.random() if schedule.turns == "random" else 1
        if self.accesses == schedule.stall or chance < 0.15:
            self.stalled[self.thread] = addresses, self.turn + LONGEST_STALL
        for address in addresses:
            self.untouched.setdefault(address, []).append(
                (self.accesses, self.thread)
            )
        self.accesses += 1
        if (
            self.thread in self.stalled
            or chance < 0.4
            or schedule.turns == "lockstep"
        ):
            self.scheduler.switch()
        elif self._one_is_due():
            self.scheduler.switch()

    def access(
        self,
        array: Any,
        index: Any,
        how: str,
        name: str,
        place: Place,
        do: Callable[[], Any],
    ) -> Any:
        addresses = self._addresses(array, ... if how == "resize" else index)
        if how == "resize":
            return self._resize(array, name, place, do, addresses)
        if how == "atomic" and self.schedule.turns == "fair":
            self.give_way()
        elif place in self.shared:
            self._maybe_switch(addresses)
        before = _value(array, index)
        outcome = do()
        value = before if how == "read" else _value(array, index)
        element = name if index is ... else f"{name}[{_index(index)}]"
        event = self._event(
            how, element, value if len(addresses) == 1 else None, place
        )
        for address in addresses:
            self._record(
                address, event, how != "read" and value != before, array
            )
        if how == "atomic":
            self.atomic_users.add((addresses[0], self.thread))
            self.atomic_arrays[id(array)] = array
        return outcome

    def _event(self, how: str, element: str, value: Any, place: Place) -> Event:
        self.events += 1
        return Event(
            self.events,
            self.thread,
            self.iteration[self.thread],
            how,
            element,
            value,
            place,
        )

    def _resize(
        self,
        container: Any,
        name: str,
        place: Place,
        do: Callable[[], Any],
        addresses: Any,
    ) -> Any:
        """Growing a list is many steps, and may move it. So two threads must never be at it at once."""
        event = self._event("resize", name, None, place)
        if other := self.resizing.get(id(container)):
            self.story, self.story_rank = [other, event], 9
            raise Collision(
                f"two threads resize `{name}` at once, which can crash the program."
            )
        self.resizing[id(container)] = event
        if place in self.shared:
            self._maybe_switch(addresses)
        del self.resizing[id(container)]
        self._record(addresses[0], event, True, container)
        return do()

    def _addresses(self, array: Any, index: Any) -> Any:
        if type(array) is not np.ndarray:
            self.addresses[id(array)] = array
            return [(id(array), None if isinstance(index, slice) else index)]
        if id(array) not in self.addresses:
            self.addresses[id(array)] = (
                array,
                array.__array_interface__["data"][0],
            )
        first = self.addresses[id(array)][1]
        if type(index) is int and array.ndim == 1:
            array[index]  # a bad index raises here
            return [first + index % len(array) * array.strides[0]]
        if type(index) is tuple and [*map(type, index)] == [int] * array.ndim:
            array[index]
            places = zip(index, array.shape, array.strides, strict=True)
            return [
                first + sum(i % size * stride for i, size, stride in places)
            ]
        steps: Any = zip(
            np.indices(array.shape, sparse=True), array.strides, strict=True
        )
        return np.ravel(
            np.asarray(first + sum(i * s for i, s in steps))[index]
        ).tolist()

    def _record(
        self, address: Any, event: Event, changes: bool, array: Any
    ) -> None:
        latest, change = (
            self.latest.setdefault(address, {}),
            self.changed.get(address),
        )
        mine = latest.get(event.thread)
        for other in latest.values():
            if other.thread != event.thread and (changes or change):
                self.shared.update(
                    (other.place, event.place, (change or event).place)
                )
                if changes:
                    self._tell([other, event], 1)
        if change and change.thread != event.thread:
            self._tell([change, event], 1)
            if (
                mine
                and mine.number < change.number
                and mine.iteration == event.iteration
            ):
                self._interrupted([mine, change, event], array)
        latest[event.thread] = event
        if changes:
            self.changed[address], earlier = (
                event,
                self.untouched.pop(address, []),
            )
            self.exposed.update(
                number for number, t in earlier if t != event.thread
            )
            self.untouched[address] = [
                each for each in earlier if each[1] == event.thread
            ][-4:]
            for t, (wanted, _) in self.stalled.items():
                if address in wanted:
                    self.stalled[t] = (), 0

    def _interrupted(self, story: list[Event], array: Any) -> None:
        """Between two accesses by one thread, another has changed the element."""
        first, _, last = story
        is_lost = (
            first.how != "write"
            and last.how == "write"
            and _undoes(*(e.value for e in story))
        )
        self._tell(story, 2 + (first.how != last.how) + is_lost)
        if is_lost and type(array) is np.ndarray:
            self.lost.setdefault(id(array), (array, story))

    def _tell(self, story: list[Event], rank: int) -> None:
        if rank > self.story_rank:
            self.story, self.story_rank = story, rank


def _undoes(seen: Any, changed: Any, written: Any) -> bool:
    """Whether a write takes an element back toward what it was before another thread's change."""
    if not all(
        isinstance(value, int | float) for value in (seen, changed, written)
    ):
        return False
    return seen <= written < changed or changed < written <= seen


def _start(reduction: str, value: Any) -> Any:
    identity = REDUCTIONS.get(reduction, (None,))[0]
    if identity is None or value is None:
        return value
    return (
        np.full_like(value, identity)
        if isinstance(value, np.ndarray)
        else identity
    )


def _merge(reduction: str, value: Any, theirs: list[Any]) -> Any:
    """What is no reduction keeps the value that it had before the loop."""
    if reduction not in REDUCTIONS:
        return value
    merged = functools.reduce(REDUCTIONS[reduction][1], theirs, value)
    if not isinstance(value, np.ndarray):
        return merged
    value[...] = merged
    return value


def _value(array: Any, index: Any) -> Any:
    value = array[index]
    return (
        value.tolist()
        if isinstance(value, np.ndarray | np.generic)
        else _identity(value)
    )


def _identity(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else id(value)


def _index(index: Any) -> str:
    if isinstance(index, tuple):
        return ", ".join(map(_index, index))
    if isinstance(index, slice):
        return ":".join(
            "" if end is None else str(end) for end in (index.start, index.stop)
        )
    return "..." if isinstance(index, np.ndarray) else str(index)
