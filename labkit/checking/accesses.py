"""Who accessed which element in a parallel loop, and what that shows."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from labkit.checking.observer import AccessKind, Container, Index, Place
from labkit.checking.scheduler import Address

# How clearly a story shows a race. Of a run's stories, we keep the clearest.
MEETING = 1  # two threads access an element, and one of them changes it
INTERRUPTION = 2  # it changes between two accesses in one iteration
COLLISION = 9  # two threads resize a container at once

# Of a thread's own accesses to an element that it has changed, only the latest
# are kept as places for a stall. Otherwise the list would grow without limit.
OWN_ACCESSES_KEPT = 4


class Event(NamedTuple):
    """One access by one thread."""

    number: int  # later events have higher numbers
    thread: int
    iteration: int
    kind: AccessKind
    element: str  # for example "labels[3]"
    value: Any  # after the access; None if it was to many elements
    place: Place


class LostUpdate(NamedTuple):
    """A thread undid a change that it had not seen."""

    array: np.ndarray
    story: list[Event]  # its first access, the change, and its write


@dataclass
class Evidence:
    """What the accesses of all the parallel loops in one run showed.

    shared_lines     the lines at which threads have met. All runs of a search
                     add to the same set
    shared_accesses  how many accesses there were on those lines
    exposed          the numbers of those whose element another thread changed
                     later
    story            the events that best show one thread in another's way
    lost             the first lost update in each array, by the array's id
    atomic_arrays    the arrays on which atomics were used, by their ids
    """

    shared_lines: set[Place]
    shared_accesses: int = 0
    exposed: set[int] = field(default_factory=set)
    story: list[Event] = field(default_factory=list)
    clarity: int = 0  # of that story
    lost: dict[int, LostUpdate] = field(default_factory=dict)
    atomic_arrays: dict[int, np.ndarray] = field(default_factory=dict)

    def offer(self, story: list[Event], clarity: int) -> None:
        if clarity > self.clarity:
            self.story = story
            self.clarity = clarity


class AccessLog:
    """The accesses in one parallel loop. It adds to the run's evidence."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.latest: dict[Address, dict[int, Event]] = {}  # of each thread
        self.last_change: dict[Address, Event] = {}
        # Shared accesses, as pairs of their number and their thread.
        self.unexposed: dict[Address, list[tuple[int, int]]] = {}
        self.atomic_users: set[tuple[Address, int]] = set()
        self.resizing: dict[int, Event] = {}  # by the container's id

    def number_shared_access(
        self, thread: int, addresses: list[Address]
    ) -> int:
        """Note an access that is about to happen, and return its number."""
        number = self.evidence.shared_accesses
        self.evidence.shared_accesses += 1
        for address in addresses:
            self.unexposed.setdefault(address, []).append((number, thread))
        return number

    def record(
        self,
        container: Container,
        address: Address,
        event: Event,
        is_change: bool,
    ) -> None:
        """Compare an access with the earlier ones to the same element."""
        evidence = self.evidence
        latest = self.latest.setdefault(address, {})
        change = self.last_change.get(address)
        if is_change or change:
            writer = change or event
            for other in latest.values():
                if other.thread != event.thread:
                    lines = (other.place, event.place, writer.place)
                    evidence.shared_lines.update(lines)
                    if is_change:
                        evidence.offer([other, event], MEETING)

        if change and change.thread != event.thread:
            evidence.offer([change, event], MEETING)
            mine = latest.get(event.thread)
            if mine and mine.iteration == event.iteration:
                if mine.number < change.number:
                    self._interrupted(container, mine, change, event)

        latest[event.thread] = event
        if is_change:
            self.last_change[address] = event
            if address in self.unexposed:
                self._expose(address, event.thread)

    def _interrupted(
        self, container: Container, first: Event, change: Event, last: Event
    ) -> None:
        """Another thread changed the element between two accesses by one."""
        story = [first, change, last]
        clarity = INTERRUPTION
        if first.kind != last.kind:
            clarity += 1
        reads_then_writes = first.kind != "write" and last.kind == "write"
        if reads_then_writes and _undoes(first.value, change.value, last.value):
            clarity += 1
            if type(container) is np.ndarray:
                lost = LostUpdate(container, story)
                self.evidence.lost.setdefault(id(container), lost)
        self.evidence.offer(story, clarity)

    def _expose(self, address: Address, writer: int) -> None:
        """A stall at another thread's access would have met this change."""
        own = []
        for number, thread in self.unexposed[address]:
            if thread == writer:
                own.append((number, thread))
            else:
                self.evidence.exposed.add(number)
        self.unexposed[address] = own[-OWN_ACCESSES_KEPT:]

    def contended_by_atomics(self) -> int:
        """At how many elements several threads used atomics."""
        users = Counter(address for address, _ in self.atomic_users)
        return sum(count > 1 for count in users.values())


def _undoes(seen: Any, changed: Any, written: Any) -> bool:
    """Whether a write takes a changed element back toward its old value."""
    values = (seen, changed, written)
    if not all(isinstance(value, int | float) for value in values):
        return False
    return seen <= written < changed or changed < written <= seen


class Addresses:
    """Tells which elements an index means, even through a view of an array."""

    def __init__(self) -> None:
        # Containers are kept alive, so that no id or address is used twice.
        self.alive: dict[int, Container] = {}
        self.starts: dict[int, int] = {}  # each array's address, by its id

    def of(self, container: Container, index: Index) -> list[Address]:
        key = id(container)
        if type(container) is not np.ndarray:
            self.alive[key] = container
            return [(key, None if isinstance(index, slice) else index)]
        array = container
        if key not in self.starts:
            self.alive[key] = array
            self.starts[key] = array.__array_interface__["data"][0]
        start = self.starts[key]

        # Most accesses are to one element. These two cases save building an
        # array of all the addresses.
        if type(index) is int and array.ndim == 1:
            array[index]  # a bad index raises here
            return [start + index % len(array) * array.strides[0]]
        if type(index) is tuple and [*map(type, index)] == [int] * array.ndim:
            array[index]
            axes = zip(index, array.shape, array.strides, strict=True)
            return [start + sum(i % size * stride for i, size, stride in axes)]

        indices: Any = np.indices(array.shape, sparse=True)
        pairs = zip(indices, array.strides, strict=True)
        addresses = np.asarray(start + sum(i * stride for i, stride in pairs))
        return np.ravel(addresses[index]).tolist()
