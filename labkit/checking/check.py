"""`lk.check`: try a student's function in the worker, and say what is wrong with it."""

import inspect
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal

from labkit.algorithms.algorithm import Algorithm
from labkit.checking.exercise import Exercise
from labkit.checking.judge import judge, prepare
from labkit.checking.report import Report
from labkit.errors import InputError, LabError, RunTimeout
from labkit.runtime.job import Job
from labkit.runtime.machine import memory_allowance
from labkit.runtime.worker.client import Worker, in_worker
from labkit.runtime.worker.pickling import is_own_code

SECONDS = 60.0  # generous: it is there to end what would never end


def check(
    function: Callable[..., Any],
    expected: str | Callable[..., Any] | None = None,
    *,
    backend: str | None = None,
    cases: Iterable[tuple[tuple[Any, ...], Any]] | None = None,
    atomics: bool | Literal["required"] = True,
    max_bytes: int | None = None,
    directed: bool = False,
    **options: Any,
) -> Report:
    """Check an exercise, print the feedback, and return it. A failure raises nothing.

    expected   the built-in algorithm whose value it should give, or a function of the graph
    backend    what kind of function it is: "serial", "threads" or "mpi"
    cases      instead, for a function of numbers: pairs of (arguments, right value)
    atomics    whether a threaded function may use them; "required" for one that must push
    max_bytes  what an MPI function may send in all, on 3 ranks and `test_inputs.band`
    directed   try directed graphs
    options    go to the function and to `expected`
    """
    if (expected is None) == (cases is None):
        raise InputError("Give a check either `expected` or `cases`.")
    if _unsolved(function, set()):
        report = Report(function.__name__)
    else:
        algorithm = Algorithm.of(function, backend)
        backend = algorithm.backends[0]
        listed = None if cases is None else list(cases)
        exercise = Exercise(
            function, backend, expected, listed, atomics, max_bytes, directed, options
        )
        seconds = float(os.environ.get("LABKIT_CHECK_SECONDS", SECONDS))
        try:
            if cases is None:  # refuses the wrong parameters, and names the right ones
                Job.of(algorithm, backend, 1, options)
            report = in_worker(partial(_judge_in, exercise, seconds))
        except RunTimeout:
            report = exercise.failed(
                f"It was stopped after {seconds:g} s. Look for a loop that never ends."
            )
        except LabError as error:
            report = exercise.failed(str(error))
    print(report)
    return report


def _judge_in(exercise: Exercise, seconds: float, worker: Worker) -> Report:
    worker.call(prepare)
    return worker.call(partial(judge, exercise), seconds, memory_allowance())


def _unsolved(function: Any, seen: set[Any]) -> bool:
    """Whether the function, or a helper that it names, still has the stub in it."""
    plain = getattr(function, "py_func", function)
    if not inspect.isfunction(plain) or not is_own_code(plain) or plain in seen:
        return False
    seen.add(plain)
    names = plain.__code__.co_names
    return "NotImplementedError" in names or any(
        _unsolved(plain.__globals__.get(n), seen) for n in names
    )
