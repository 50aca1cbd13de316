"""Running a `prange` on simulated threads, which take turns by a schedule.

Each thread is a greenlet with a block of the iterations, as in Numba. The turn
can pass before any access to memory that threads share. Nothing depends on the
clock or the cores, so a schedule that shows a race shows it every time.

`scheduler.py` decides whose turn it is, and `accesses.py` keeps the record.
"""

import itertools
import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from greenlet import greenlet

from labkit.checking import accesses
from labkit.checking.accesses import Event
from labkit.checking.loop_variables import LoopVariable
from labkit.checking.observer import (
    AccessKind,
    Container,
    Index,
    LoopBody,
    Observer,
    Place,
    Value,
)
from labkit.checking.scheduler import Address, Schedule, Scheduler
from labkit.errors import LabError


class Collision(LabError):
    """Compiled, this would corrupt memory."""


class Copies(NamedTuple):
    """A variable that is set in a parallel loop, and lives outside it."""

    place: Place
    before: object
    after: list[object]  # each thread's own value


class Threads(Observer):
    """Watches one run on several threads.

    copies         the threads' values of each variable, by its name
    loops          how many parallel loops ran to their end
    parallel_work  the work of all threads in those loops
    saved_work     how much of that is not the work of a loop's busiest thread
    pushed         the most elements, in one loop, at which several threads
                   used atomics
    """

    # These are made anew for each parallel loop.
    scheduler: Scheduler
    log: accesses.AccessLog
    addresses: accesses.Addresses
    iterations: list[int]  # the one that each thread is in

    def __init__(
        self, thread_count: int, schedule: Schedule, shared_lines: set[Place]
    ) -> None:
        super().__init__()
        self.thread_count = thread_count
        self.schedule = schedule
        self.rng = random.Random(schedule.seed)
        self.event_numbers = itertools.count()
        self.evidence = accesses.Evidence(shared_lines)
        self.copies: dict[str, Copies] = {}
        self.loops = 0
        self.parallel_work = 0.0
        self.saved_work = 0.0
        self.pushed = 0

    def parallel_loop(
        self,
        body: LoopBody,
        steps: range,
        variables: list[LoopVariable],
        values: list[object],
        file: str,
    ) -> list[object]:
        count = self.thread_count
        copied = {
            i: variable
            for i, variable in enumerate(variables)
            if self.schedule.copies(variable.name)
        }
        # A variable that is not copied goes on from one thread to the next.
        current = list(values)
        final_values = [values] * count  # of each thread

        def run_thread(thread: int) -> None:
            starts = list(current)
            for i, variable in copied.items():
                starts[i] = variable.start(values[i])
            block = _block(steps, thread, count)
            ends = list(body(self._iterate(block, thread), *starts))
            final_values[thread] = ends
            current[:] = ends

        self._run([greenlet(partial(run_thread, t)) for t in range(count)])

        for i, variable in copied.items():
            if values[i] is not None:  # it had a value before the loop
                after = [ends[i] for ends in final_values]
                copies = Copies(Place(file, variable.line), values[i], after)
                self.copies.setdefault(variable.name, copies)
                current[i] = variable.merge(values[i], after)
        return current

    def _iterate(self, block: range, thread: int) -> Iterator[int]:
        for step in self.counted(block):
            self.iterations[thread] = step
            yield step

    def _run(self, threads: list[greenlet]) -> None:
        """Give turns to the threads of one loop, until all have ended."""
        scheduler = Scheduler(self.schedule, self.rng, len(threads))
        self.scheduler = scheduler
        self.log = accesses.AccessLog(self.evidence)
        self.addresses = accesses.Addresses()
        self.iterations = [0] * len(threads)
        self.in_parallel = True
        try:
            while scheduler.unfinished:
                self.thread = scheduler.next_thread()
                work_before = self.work
                threads[self.thread].switch()
                scheduler.loads[self.thread] += self.work - work_before
                scheduler.unfinished.remove(self.thread)
                if not threads[self.thread].dead:
                    scheduler.unfinished.append(self.thread)
        finally:
            for thread in threads:
                if thread:  # it has started, and not ended
                    thread.throw()
            self.in_parallel = False
            self.thread = 0

        self.loops += 1
        self.parallel_work += sum(scheduler.loads)
        self.saved_work += sum(scheduler.loads) - max(scheduler.loads)
        self.pushed = max(self.pushed, self.log.contended_by_atomics())

    def give_way(self) -> None:
        if self.in_parallel:
            self.scheduler.give_way()

    def access(
        self,
        container: Container,
        index: Index,
        kind: AccessKind,
        name: str,
        place: Place,
        do: Callable[[], Value],
    ) -> Value:
        if kind == "resize":
            self._start_resize(container, name, place)
            return do()
        addresses = self.addresses.of(container, index)
        if kind == "atomic" and self.schedule.order == "fair":
            self.give_way()
        elif place in self.evidence.shared_lines:
            self._let_others_run(addresses)

        before = _snapshot(container[index])
        result = do()
        after = before if kind == "read" else _snapshot(container[index])

        element = name if index is ... else f"{name}[{_index_text(index)}]"
        value = after if len(addresses) == 1 else None
        event = self._event(kind, element, value, place)
        is_change = kind != "read" and after != before
        for address in addresses:
            self.log.record(container, address, event, is_change)
            if is_change:
                self.scheduler.after_change(address)
        if kind == "atomic":
            self.log.atomic_users.add((addresses[0], self.thread))
            self.evidence.atomic_arrays[id(container)] = container
        return result

    def _start_resize(
        self, container: Container, name: str, place: Place
    ) -> None:
        """Make sure that no two threads resize a container at once.

        Growing a list takes many steps, and may move it in memory.
        """
        (address,) = self.addresses.of(container, ...)
        event = self._event("resize", name, None, place)
        other = self.log.resizing.get(id(container))
        if other:
            self.evidence.offer([other, event], accesses.COLLISION)
            raise Collision(
                f"two threads resize `{name}` at once, "
                "which can crash the program."
            )
        self.log.resizing[id(container)] = event
        if place in self.evidence.shared_lines:
            self._let_others_run([address])
        del self.log.resizing[id(container)]
        self.log.record(container, address, event, is_change=True)
        self.scheduler.after_change(address)

    def _let_others_run(self, addresses: list[Address]) -> None:
        number = self.log.number_shared_access(self.thread, addresses)
        self.scheduler.before_access(self.thread, addresses, number)

    def _event(
        self, kind: AccessKind, element: str, value: object, place: Place
    ) -> Event:
        number = next(self.event_numbers)
        thread = self.thread
        iteration = self.iterations[thread]
        return Event(number, thread, iteration, kind, element, value, place)


def _block(steps: range, thread: int, count: int) -> range:
    """One thread's iterations. Both ends are rounded up."""
    first = (thread * len(steps) + count - 1) // count
    end = ((thread + 1) * len(steps) + count - 1) // count
    return steps[first:end]


def _snapshot(value: object) -> object:
    """A form of a value that can be compared with a later one."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, int | float | str):
        return value
    return id(value)


def _index_text(index: Index) -> str:
    if isinstance(index, tuple):
        return ", ".join(map(_index_text, index))
    if isinstance(index, slice):
        start = "" if index.start is None else index.start
        stop = "" if index.stop is None else index.stop
        return f"{start}:{stop}"
    return "..." if isinstance(index, np.ndarray) else str(index)
