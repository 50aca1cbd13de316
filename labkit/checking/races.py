"""We find a race by its harm: an order of steps that spoils the outcome.

We stall one thread at one shared access at a time, which gives the shortest
stories. Then all threads go in lockstep, and then in seeded random orders.
"""

import inspect
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from labkit.algorithms.algorithm import HOW_TO_GET_THREADS
from labkit.algorithms.comparing import difference
from labkit.checking.accesses import Event, Evidence
from labkit.checking.attempt import Attempt, explain
from labkit.checking.instrument import python_form
from labkit.checking.interleaving import Copies, Threads
from labkit.checking.observer import MOST_WORK, Endless, Place, TooMuchWork
from labkit.checking.report import Action, Story, columns
from labkit.checking.sample_graphs import fresh
from labkit.checking.scheduler import SERIAL, Schedule
from labkit.errors import InputError
from labkit.graph.graph import Graph

MAX_ENTRIES = 20_000  # of a graph to be watched

# For one input, we spend about this many steps of work on each kind of
# schedule. But however long a run is, a few of each kind are tried.
EFFORT = 6_000
SHORTEST_RUN = 100  # a shorter one costs as much, for setting it up
FEWEST_STALLS = 4
FEWEST_RANDOM_ORDERS = 2

# Another order may need more work than the serial one, for example to wait for
# a lock. Far beyond that, we say that it does not end.
WORK_FACTOR = 50
WORK_ALLOWANCE = 50_000

ADVICE = (
    "Use an atomic, a reduction, or let each iteration write only to memory of "
    "its own."
)
ADVICE_WITHOUT_ATOMICS = (
    "Use a reduction, or let each iteration write only to memory of its own."
)
VERBS = {
    "read": "reads",
    "write": "writes",
    "atomic": "atomic on",
    "resize": "starts to resize",
}

Program = Callable[[Threads], object]  # runs the Python form on a fresh input


class Run(NamedTuple):
    attempt: Attempt
    threads: Threads  # they hold the record of the run


@dataclass
class Race:
    text: str
    story: Story


@dataclass
class Search:
    """The schedules tried on one function."""

    allows_atomics: bool = True  # if not, no advice may name one
    shared_lines: set[Place] = field(default_factory=set)
    inputs: int = 0  # on which a race was looked for
    runs: int = 0
    harmless: str = ""  # the first sharing that did no harm

    def run(
        self,
        program: Program,
        workers: int,
        schedule: Schedule,
        most_work: int = MOST_WORK,
    ) -> Run:
        self.runs += 1
        threads = Threads(workers, schedule, self.shared_lines)
        threads.most_work = most_work
        return Run(Attempt.of(program, threads), threads)

    def find(
        self,
        program: Program,
        workers: int,
        wrong: Callable[[object], str | None],
        serial_work: float,
    ) -> Race | None:
        """Find a race in a program that is right with `range` for `prange`.

        `wrong` says what is wrong with a value.
        """
        self.inputs += 1
        most_work = int(WORK_FACTOR * serial_work + WORK_ALLOWANCE)

        def run(schedule: Schedule) -> Run:
            return self.run(program, workers, schedule, most_work)

        def harm(attempt: Attempt) -> str | None:
            if isinstance(attempt.error, TooMuchWork):
                return "it does not end."
            if attempt.error:
                return explain(attempt.error)
            return wrong(attempt.value)

        # This differs from the serial run only in that each thread has its own
        # copies of the variables. If that does harm, find which variable.
        attempt, forwards = run(Schedule())
        damage = harm(attempt)
        if damage and forwards.copies:
            names = list(forwards.copies)
            culprits = [
                name
                for name in names
                if harm(run(Schedule(copied=name)).attempt)
            ]
            name = (culprits or names)[0]
            copies = forwards.copies[name]
            return _in_a_variable(name, copies, damage, self.allows_atomics)
        if not damage and not forwards.evidence.shared_accesses:
            return None

        backwards = run(Schedule("backwards")).threads
        for schedule in _schedules(forwards, backwards):
            attempt, threads = run(schedule)
            events = threads.evidence.story
            damage = harm(attempt)
            if damage:
                damage = f"In this order, {damage}"
                return _in_memory(events, damage, self.allows_atomics)
            lost = _lost_from(attempt.value, threads.evidence)
            if lost:
                return _in_memory(
                    lost,
                    "A thread undoes a change that it never saw, and that "
                    "update is lost. A later round happened to repair it.",
                    self.allows_atomics,
                )
            if events and not self.harmless:
                last = events[-1]
                self.harmless = (
                    f"Threads share {last.element}, at {last.place.quote()}"
                )
        return None

    @property
    def benign(self) -> list[str]:
        if not self.harmless:
            return []
        return [
            f"{self.harmless}\nThat is benign, which means harmless: "
            f"the outcome was the same in {self.runs} orders of their steps."
        ]


def _schedules(forwards: Threads, backwards: Threads) -> Iterator[Schedule]:
    """The schedules to try, given a run in each direction.

    Those two show the accesses at which a stall can make a difference.
    """
    runs = int(EFFORT / max(forwards.work, SHORTEST_RUN))
    for threads in (forwards, backwards):
        exposed = sorted(threads.evidence.exposed)
        count = min(len(exposed), max(FEWEST_STALLS, runs // 2))
        for access in sorted(random.Random(0).sample(exposed, count)):
            yield Schedule(threads.schedule.order, stall_at=access)
    yield Schedule("backwards")
    yield Schedule("lockstep")
    for seed in range(max(FEWEST_RANDOM_ORDERS, runs // 4)):
        yield Schedule("random", seed=seed)


def _lost_from(answer: object, evidence: Evidence) -> list[Event]:
    """The story of an update that was lost from the answer itself, if any.

    That is harm, even if a later round makes the update again. But where
    atomics keep the array right and only a plain write is lost, as in
    union-find, the outcome alone decides.
    """
    for array, story in evidence.lost.values():
        if isinstance(answer, np.ndarray):
            is_answer = np.may_share_memory(answer, array)
        else:
            is_answer = answer is None  # it works by changing its arrays
        has_atomics = any(
            np.may_share_memory(array, other)
            for other in evidence.atomic_arrays.values()
        )
        _, lost_change, _ = story
        if is_answer and (lost_change.kind == "atomic" or not has_atomics):
            return story
    return []


def _in_memory(events: list[Event], damage: str, allows_atomics: bool) -> Race:
    advice = ADVICE if allows_atomics else ADVICE_WITHOUT_ATOMICS
    if not events:
        cause = "A race: the outcome depends on which thread runs first."
        return Race(f"{cause} {damage}\n{advice}", [])
    first = events[0]
    last = events[-1]
    if allows_atomics and last.kind == "resize":
        advice = (
            "Use an array with room for all, and take places in it with "
            "atomic_add."
        )
    elif allows_atomics and "atomic" in (first.kind, last.kind):
        advice = (
            "Each atomic is one step, but two steps are not. "
            "Use the value that it returns."
        )
    lines = dict.fromkeys(event.place.quote() for event in events)  # each once
    text = "\n".join([f"A race on {last.element}. {damage}", *lines, advice])
    return Race(text, [_action(event) for event in events])


def _action(event: Event) -> Action:
    what = f"{VERBS[event.kind]} {event.element}"
    if event.kind == "atomic":
        what += f", which is then {event.value}"
    elif event.value is not None:
        what += f" = {event.value}"
    who = f"thread {event.thread}, iteration {event.iteration}"
    return Action(who, f"{what} (line {event.place.line})")


def _in_a_variable(
    name: str, copies: Copies, damage: str, allows_atomics: bool
) -> Race:
    advice = "Let each iteration keep what it needs in memory of its own."
    if allows_atomics:
        advice = (
            "To share a value inside the loop, keep it in an array and use an "
            "atomic."
        )
    story = [
        Action(f"thread {thread}", f"its own {name} ends as {value}")
        for thread, value in enumerate(copies.after[:2])
    ]
    return Race(
        f"A race on `{name}`: each thread has its own copy, and never sees the "
        f"others'. It was {copies.before} before the loop. So {damage}\n"
        f"{copies.place.quote()}\n"
        f"Numba merges the copies only for a reduction ({name} += x, or "
        f"{name} = max({name}, x)), and only after the loop. {advice}",
        story,
    )


@dataclass
class Races:
    """What `find_races` found."""

    race: str  # explains the first one, or is empty
    benign: list[str]  # the sharing that did no harm
    parallel: bool  # whether any parallel loop ran

    def __repr__(self) -> str:
        if self.race:
            heading = self.race
        elif self.parallel:
            heading = "No race."
        else:
            heading = "No race, but no parallel loop ran either."
        return "\n".join([heading, *self.benign])


def find_races(
    function: Callable[..., Any], graph: Any, threads: int = 3, **options: Any
) -> Races:
    """Run `function(graph, threads, **options)` in many orders of its
    threads' steps.

    A race is an order that changes the outcome. `graph` may be any small
    problem.
    """
    if isinstance(graph, Graph) and len(graph.neighbors) > MAX_ENTRIES:
        raise InputError(
            'Watching is slow. Give a small graph, such as lk.load("karate").'
        )
    try:
        inspect.signature(function).bind(graph, threads, **options)
    except TypeError as mismatch:
        raise InputError(
            f"find_races calls function(problem, threads): {mismatch}. "
            f"{HOW_TO_GET_THREADS}"
        ) from None

    def program(observer: Threads) -> object:
        return python_form(function, observer)(fresh(graph), threads, **options)

    search = Search()
    attempt, serial = search.run(program, threads, SERIAL)
    error = attempt.error
    if isinstance(error, TooMuchWork) and not isinstance(error, Endless):
        raise InputError(
            f"{error} Watching is slow, so give it a small problem."
        )
    if error:
        raise error

    def wrong(value: object) -> str | None:
        return difference(value, attempt.value)

    race = search.find(program, threads, wrong, serial.work)
    if race:
        return Races(f"{columns(race.story)}\n{race.text}", [], parallel=True)
    return Races("", search.benign, parallel=serial.loops > 0)
