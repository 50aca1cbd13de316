"""Judging a student's function, by what it computes and how; never by the clock.

This runs in the worker, and every step is seeded: the same code gets the same verdicts.
"""

from __future__ import annotations

import contextlib
import copy
import io
import sys
from typing import Any

import numpy as np

from labkit.algorithms.algorithm import difference
from labkit.checking import test_inputs
from labkit.checking.exercise import Exercise
from labkit.checking.instrument import READY_MADE, Borrowed, Endless, Observer, quote
from labkit.checking.races import Race, RaceFinder
from labkit.checking.report import (
    COMMUNICATES,
    CORRECT,
    PARALLEL,
    RACE_FREE,
    SHARES,
    Report,
    Verdict,
)
from labkit.errors import LabError
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, split
from labkit.runtime.worker import compile_errors
from labkit.runtime.worker.failures import Failure

WORKERS = {"serial": [1], "threads": [1, 2, 3, 5], "mpi": [2, 1, 3, 5]}


class Fails(Exception):
    """No criterion can be met: the function borrows a solution, or cannot be run safely."""


class _Capped(io.StringIO):
    def write(self, text: str) -> int:
        super().write(text[: max(0, 1000 - self.tell())])
        return len(text)


def prepare() -> None:
    """Load the kernels that labkit needs for a check, off the student's clock."""
    test_inputs.small_graphs(directed=False)


def judge(exercise: Exercise) -> Report:
    printed = _Capped()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            report = Report(exercise.function.__name__, _verdicts(exercise))
        except Fails as failure:
            report = exercise.failed(str(failure))
    report.printed = printed.getvalue()
    return report


def _verdicts(exercise: Exercise) -> dict[str, Verdict]:
    if exercise.cases is not None:
        return {CORRECT: _cases(exercise)}
    if exercise.function.__module__.startswith(READY_MADE):
        raise Fails("This is a ready-made solution. Write your own.")
    small = test_inputs.small_graphs(exercise.directed)
    if exercise.backend == "threads":
        return _threaded(exercise, small)
    for graph in small:
        _observe(exercise, Observer(), graph, WORKERS[exercise.backend][0])
    verdicts = {CORRECT: _correct(exercise, WORKERS[exercise.backend])}
    return verdicts | _distributed(exercise) if exercise.backend == "mpi" else verdicts


def _explain(error: BaseException) -> str:
    return str(error if isinstance(error, LabError) else Failure.of(error).error("It"))


def _cases(exercise: Exercise) -> Verdict:
    for arguments, expected in exercise.cases or []:
        call = f"{exercise.function.__name__}({', '.join(map(repr, arguments))})"
        try:
            wrong = difference(exercise.function(*copy.deepcopy(arguments)), expected, call)
        except (Exception, SystemExit) as error:
            wrong = f"{call}: {_explain(error)}"
        if wrong:
            return Verdict(False, wrong)
    return Verdict(True)


def _correct(exercise: Exercise, worker_counts: list[int]) -> Verdict:
    def fault(graph: Graph, workers: int) -> str | None:
        expected = exercise.right_value(graph)
        by_vertices = isinstance(expected, np.ndarray) and expected.shape == (graph.n,)
        try:
            got = exercise.value(graph, workers, expected)
        except (Exception, SystemExit) as error:
            if compile_errors.explain(error):
                raise Fails(_explain(error)) from None
            return _explain(error)
        if not (wrong := difference(got, expected)):
            return None
        if got is None:
            return f"{wrong}. Is a `return` missing?"
        if np.isscalar(expected) and getattr(got, "shape", None) == (1,):
            return f"{wrong}. Return the array's element: total[0]."
        return wrong.replace("value[", "The first wrong vertex: value[", by_vertices)

    for graph in test_inputs.small_graphs(exercise.directed) + test_inputs.larger_graphs(
        exercise.directed
    ):
        for workers in worker_counts:
            if wrong := fault(graph, workers):
                graph = test_inputs.shrink(graph, lambda g, p=workers: bool(fault(g, p)))  # type: ignore[misc]
                team = f", on {workers} worker{'s' * (workers > 1)}" * (
                    exercise.backend != "serial"
                )
                return Verdict(
                    False,
                    f"{fault(graph, workers) or wrong}\n"
                    f"The smallest graph found to show it{team}: {exercise.describe(graph)}",
                )
    return Verdict(True)


def _observe(exercise: Exercise, observer: Observer, graph: Graph, workers: int) -> Any:
    """Run the Python form. Return its value, or the exception that it raised."""
    seen: list[str] = []

    def notice(frame: Any, event: str, _: Any) -> None:  # however the call was disguised
        if event == "call" and frame.f_globals.get("__name__", "").startswith(READY_MADE):
            if frame.f_globals["__name__"] != "labkit.algorithms.algorithm":
                seen.append(frame.f_globals["__name__"])

    observer.turns = 0
    sys.setprofile(notice if graph.n == 4 else None)  # on one graph only, since it is slow
    try:
        outcome = exercise.value(graph, workers, None, observer.form(exercise.function))
    except (Exception, SystemExit) as error:
        outcome = error
    finally:
        sys.setprofile(None)
    cause = getattr(outcome, "__context__", None) or outcome  # a rank's error comes wrapped
    if isinstance(cause, Borrowed):
        raise Fails(str(cause))
    if seen:
        raise Fails(f"This calls a ready-made solution, in {seen[0]}. Write your own.")
    if isinstance(cause, Endless | IndexError):  # compiled, it would hang or corrupt memory
        raise Fails(f"{_explain(outcome)}\nThe graph: {exercise.describe(graph)}")
    return outcome


def _threaded(exercise: Exercise, graphs: list[Graph]) -> dict[str, Verdict]:
    race, atomic, astray = "", None, ""
    notes: list[str] = []
    for graph in graphs:
        finder = RaceFinder()
        outcome = _observe(exercise, finder, graph, 3)
        notes, atomic = notes or finder.benign, atomic or finder.atomic
        if isinstance(outcome, Race):
            race = race or f"{outcome}\nThe graph: {exercise.describe(graph)}"
        elif isinstance(outcome, BaseException):
            raise Fails(_correct(exercise, [1]).why or f"As plain Python: {_explain(outcome)}")
        elif not astray and difference(outcome, exercise.right_value(graph)):
            if finder.twice:
                astray = str(finder.twice)
            elif finder.stale_read:
                astray = f"{finder.stale_read}\nHere the old value gives a wrong answer."
    # With a race, real threads are right or wrong by luck. One thread judges the rest of the logic.
    correct = _correct(exercise, [1] if race or astray else WORKERS["threads"])
    race = race or (astray if correct.passed else "")
    mostly = finder.shared_accesses >= max(graph.m, finder.accesses / 2)
    if not race and not (mostly and finder.longest < 0.8 * finder.shared_accesses):
        why = (
            "The work on the edges is not spread over the iterations of a parallel loop. It takes "
            "both prange and @njit(parallel=True)."
        )
        return {
            CORRECT: correct,
            PARALLEL: Verdict(False, why),
            RACE_FREE: Verdict(False, "It needs a parallel loop."),
        }
    if not race and exercise.atomics == "required" and finder.most_atomic < graph.n / 4:
        raise Fails(
            "No iteration changes another vertex's value by an atomic, and that is this exercise. "
            "A loop in which each vertex writes only to itself is a pull."
        )
    if not race and atomic and not exercise.atomics:
        race = (
            f"This exercise forbids atomics, and there is one at {quote(atomic)}\nUse a reduction."
        )
    return {
        CORRECT: correct,
        PARALLEL: Verdict(True),
        RACE_FREE: Verdict(not race, race or "\n".join(notes)),
    }


class _WatchedPart(Part):
    looked = False

    def __getattribute__(self, name: str) -> Any:
        if name == "neighbors":
            self.looked = True
        return super().__getattribute__(name)


def _distributed(exercise: Exercise) -> dict[str, Verdict]:
    graph = test_inputs.band(exercise.directed)
    parts: list[Any] = split(graph, 3)
    entries = min(len(part.neighbors) for part in parts)
    for part in parts:
        part.__class__ = _WatchedPart
    try:
        world, _ = exercise.on_ranks(parts)
    except LabError as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        why = f"It fails on 3 ranks and {graph.name}. {cause}."
        return {SHARES: Verdict(False, why), COMMUNICATES: Verdict(False, "Mend that first.")}
    shares = talks = ""
    if idle := [part.rank for part in parts if not part.looked]:
        shares = f"Rank {idle[0]} never looks at its own edges."
    elif world.largest_message > 2.5 * entries:
        shares = (
            f"One message has {world.largest_message:,} bytes, enough for a rank's {entries:,} edges. "
            "Each rank should work on its own edges, and send only what it found out."
        )
    sent = world.bytes_sent()
    if silent := np.flatnonzero(sent.sum(axis=0) + sent.sum(axis=1) == 0).tolist():
        talks = f"Rank {silent[0]} neither sends nor receives any data."
    elif exercise.max_bytes is not None and sent.sum() > exercise.max_bytes:
        talks = f"On 3 ranks and {graph.name} it sends {sent.sum():,} bytes, "
        talks += f"and {exercise.max_bytes:,} are allowed."
    return {SHARES: Verdict(not shares, shares), COMMUNICATES: Verdict(not talks, talks)}
