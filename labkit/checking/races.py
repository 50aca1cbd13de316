"""Finding a race by showing its harm: an order of the threads' steps that spoils the outcome.

We stall one thread at one shared access at a time, which gives the shortest stories. Then all
threads go in lockstep, and then in seeded random orders.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labkit.algorithms.algorithm import difference
from labkit.checking.instrument import Endless, Place, TooMuchWork, quote
from labkit.checking.interleaving import SERIAL, Event, Schedule, Threads
from labkit.checking.report import Story, columns
from labkit.checking.sample_graphs import fresh
from labkit.errors import InputError, LabError
from labkit.graph.graph import Graph
from labkit.runtime.worker.failures import Failure

MAX_ENTRIES = 20_000  # of a graph to be watched
EFFORT = 6_000  # steps of work to spend on each kind of schedule, for one input
ADVICE = "Use an atomic, a reduction, or let each iteration write only to memory of its own."
VERBS = {
    "read": "reads",
    "write": "writes",
    "atomic": "atomic on",
    "resize": "starts to resize",
}
Run = Callable[[Threads], Any]  # runs the Python form on a fresh input


@dataclass
class Race:
    text: str
    story: Story


@dataclass
class Search:
    """The schedules tried on one function. `wrong` says what is wrong with an outcome."""

    shared: set[Place] = field(default_factory=set)
    runs: int = 0
    harmless: str = ""

    def attempt(
        self, run: Run, team: int, schedule: Schedule, most: float = 0
    ) -> tuple[Any, Threads]:
        """The outcome, or the exception; and the record of the run."""
        threads, self.runs = Threads(team, schedule, self.shared), self.runs + 1
        threads.most_work = int(most) or threads.most_work
        try:
            return run(threads), threads
        except (Exception, SystemExit) as error:
            return error, threads

    def find(
        self,
        run: Run,
        team: int,
        wrong: Callable[[Any], str | None],
        serial: Threads,
    ) -> Race | None:
        """`serial` is a run with `range` for `prange`, whose outcome was right."""

        def harm(schedule: Schedule) -> tuple[str | None, Any, Threads]:
            outcome, threads = self.attempt(
                run, team, schedule, 50 * serial.work + 50_000
            )
            if isinstance(outcome, TooMuchWork | Endless):
                return "it does not end.", outcome, threads
            if isinstance(outcome, BaseException):
                return explain(outcome), outcome, threads
            return wrong(outcome), outcome, threads

        damage, _, first = harm(Schedule())
        if damage:
            culprits = [
                name for name in first.copies if harm(Schedule(private=name))[0]
            ]
            if name := next(iter(culprits or first.copies), None):
                return _in_a_variable(name, *first.copies[name], damage)
        if not first.accesses and not damage:  # the threads share nothing
            return None
        for schedule in _schedules(first, harm(Schedule("backwards"))[2]):
            damage, outcome, threads = harm(schedule)
            if damage:
                return _in_memory(threads.story, f"In this order, {damage}")
            if story := _lost_from(outcome, threads):
                damage = "A thread undoes a change that it never saw, and that update is lost."
                return _in_memory(
                    story, f"{damage} A later round happened to repair it."
                )
            if threads.story and not self.harmless:
                event = threads.story[-1]
                self.harmless = (
                    f"Threads share {event.element}, at {quote(event.place)}"
                )
        return None

    @property
    def benign(self) -> list[str]:
        tried = f"That is benign: it did no harm in {self.runs} orders of their steps."
        return [f"{self.harmless}\n{tried}"] if self.harmless else []


def explain(error: BaseException) -> str:
    if isinstance(error, LabError):
        return str(error)
    failure = Failure.of(error)
    # A parallel loop's body runs as a function of the same name, called from the loop's last line.
    pairs = itertools.zip_longest(failure.frames, failure.frames[1:])
    failure.frames = [a for a, b in pairs if not b or a.function != b.function]
    return str(failure.error("it"))


def _schedules(first: Threads, backwards: Threads) -> Iterator[Schedule]:
    """From a run in each order, we know the accesses at which a stall can make a difference."""
    runs = int(EFFORT / max(first.work, 100))
    for record in (first, backwards):
        exposed = sorted(record.exposed)
        stalls = random.Random(0).sample(
            exposed, min(len(exposed), max(4, runs // 2))
        )
        yield from (
            Schedule(record.schedule.turns, stall) for stall in sorted(stalls)
        )
    yield from (Schedule("backwards"), Schedule("lockstep"))
    yield from (
        Schedule("random", seed=seed) for seed in range(max(2, runs // 4))
    )


def _lost_from(outcome: Any, threads: Threads) -> list[Event]:
    """An update lost from the answer itself is harm, even if a later round makes it again.

    Where atomics keep that array right and only a plain write is lost, as in union-find, the outcome
    alone decides.
    """
    for array, story in threads.lost.values():
        is_answer = outcome is None or (
            isinstance(outcome, np.ndarray)
            and np.may_share_memory(outcome, array)
        )
        guarded = any(
            np.may_share_memory(array, each)
            for each in threads.atomic_arrays.values()
        )
        if is_answer and (story[1].how == "atomic" or not guarded):
            return story
    return []


def _in_memory(events: list[Event], damage: str) -> Race:
    if not events:
        return Race(
            f"A race: the outcome depends on which thread runs first. {damage}\n{ADVICE}",
            [],
        )
    story = []
    for event in events:
        value = "" if event.value is None else f" = {event.value}"
        if event.how == "atomic":
            value = f", which is then {event.value}"
        who = f"thread {event.thread}, iteration {event.iteration}"
        story.append(
            (
                who,
                f"{VERBS[event.how]} {event.element}{value} (line {event.place[1]})",
            )
        )
    lines = "\n".join(dict.fromkeys(quote(event.place) for event in events))
    advice = ADVICE
    if events[-1].how == "resize":
        advice = "Use an array with room for all, and take places in it with atomic_add."
    elif events[-1].how == "atomic" or events[0].how == "atomic":
        advice = "Each atomic is one step, but two steps are not. Use the value that it returns."
    return Race(
        f"A race on {events[-1].element}. {damage}\n{lines}\n{advice}", story
    )


def _in_a_variable(
    name: str, place: Place, before: Any, ends: list[Any], damage: str
) -> Race:
    story = [
        (f"thread {t}", f"its own {name} ends as {end}")
        for t, end in enumerate(ends[:2])
    ]
    return Race(
        f"A race on `{name}`: each thread has its own copy, and never sees the others'. It was "
        f"{before} before the loop. So {damage}\n{quote(place)}\nNumba merges the copies only for a "
        f"reduction ({name} += x, or {name} = max({name}, x)), and only after the loop. To share a "
        "value inside the loop, keep it in an array and use an atomic.",
        story,
    )


@dataclass
class Races:
    """`race` explains the first one found, or is empty. `benign` lists harmless sharing."""

    race: str
    benign: list[str]
    parallel: bool

    def __repr__(self) -> str:
        nothing = (
            "No race."
            if self.parallel
            else "No race, but no parallel loop ran either."
        )
        return "\n".join([self.race or nothing, *self.benign])


def find_races(
    function: Callable[..., Any], graph: Any, threads: int = 3, **options: Any
) -> Races:
    """Run `function(graph, threads, **options)` in many orders of its threads' steps.

    A race is an order that changes the outcome. `graph` may be any small problem.
    """
    if isinstance(graph, Graph) and len(graph.neighbors) > MAX_ENTRIES:
        raise InputError(
            'Watching is slow. Give a small graph, such as lk.load("karate").'
        )

    def run(observer: Threads) -> Any:
        return observer.form(function)(fresh(graph), threads, **options)

    search = Search()
    expected, serial = search.attempt(run, threads, SERIAL)
    if isinstance(expected, TooMuchWork):
        raise InputError(
            f"{expected} Watching is slow, so give it a small problem."
        )
    if isinstance(expected, BaseException):
        raise expected
    if race := search.find(
        run, threads, lambda got: difference(got, expected), serial
    ):
        return Races(f"{columns(race.story)}\n{race.text}", [], True)
    return Races("", search.benign, serial.loops > 0)
