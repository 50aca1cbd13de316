"""`lk.check`: try a student's function in the worker, and say what is wrong with it."""

import dis
import inspect
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal

from labkit.algorithms.algorithm import Algorithm, accepted
from labkit.checking.exercise import Case, Exercise
from labkit.checking.judge import Findings, inspect_form, prepare, try_compiled
from labkit.checking.report import (
    COMMUNICATES,
    CORRECT,
    NoPoints,
    Report,
    Verdict,
)
from labkit.errors import DEADLOCK_WORDS, InputError, LabError, RunTimeout
from labkit.runtime.host.machine import memory_allowance
from labkit.runtime.request import Request
from labkit.runtime.simulation import MOST_THREADS
from labkit.runtime.worker.client import Worker, in_worker
from labkit.user_code import is_own_code

SECONDS = 60.0  # generous: it is there to end what would never end


def check(
    function: Callable[..., Any],
    expected: str | Callable[..., Any] | None = None,
    *,
    backend: str | None = None,
    cases: Iterable[tuple[tuple[Any, ...], Any]] | None = None,
    atomics: bool | Literal["required"] = True,
    max_bytes: int | None = None,
    max_collectives: int | None = None,
    max_imbalance: float | None = None,
    directed: bool = False,
    worth: float | None = None,
    **options: Any,
) -> Report:
    """Check an exercise, show the feedback, and return it. A failure raises nothing.

    expected         the built-in algorithm whose value it should give, or a function of the graph
    cases            instead, for any problem: pairs of (arguments, right value), the largest last.
                     labkit adds `comm`, or `threads` if the function has such a parameter
    backend          what kind of function it is: "serial", "threads" or "mpi"
    atomics          whether a threaded function may use them; "required" for one that must push
    max_bytes        what 3 ranks may send in all: on a band of 600 vertices, or in the last case
    max_collectives  how many each of them may call there
    max_imbalance    the most that the busiest worker's work may be, over the mean
    directed         try directed graphs
    worth            the exercise's points, to be shown in the feedback
    options          go to the function and to `expected`
    """
    if (expected is None) == (cases is None):
        raise InputError("Give a check either `expected` or `cases`.")
    report = Report(getattr(function, "__name__", "function"), worth=worth)
    exercise = Exercise(
        function, Algorithm.of(function, backend).backends[0], expected, None, atomics, max_bytes,
        directed, options, max_collectives, max_imbalance,
    )  # fmt: skip
    if cases is not None:
        exercise.cases = [
            Case(tuple(arguments), value) for arguments, value in cases
        ]
        if not exercise.cases:
            raise InputError(
                "`cases` is empty. Give at least one pair of (arguments, value)."
            )
        exercise.options = accepted(function, options)
        if not backend and _has_all_arguments(function, exercise.cases[0]):
            exercise.backend = "serial"
    if not _unsolved(function, set()):
        report.verdicts, report.printed = _verdicts(exercise)
    report.show()
    return report


def _has_all_arguments(function: Callable[..., Any], case: Case) -> bool:
    try:
        inspect.signature(function).bind(*case.arguments)
    except TypeError:
        return False
    return True


def _verdicts(exercise: Exercise) -> tuple[dict[str, Verdict], str]:
    try:
        if (
            exercise.cases is None
        ):  # refuses the wrong parameters, and names the right ones
            algorithm = Algorithm.of(exercise.function, exercise.backend)
            Request(algorithm, exercise.backend, 1, exercise.options)
        findings: Findings = _in_worker(partial(inspect_form, exercise))
    except LabError as error:
        return exercise.failed(str(error)), ""
    try:
        correct = _in_worker(partial(try_compiled, exercise, findings))
    except NoPoints as error:
        return exercise.failed(str(error)), findings.printed
    except LabError as error:  # it crashed, or was stopped
        correct = Verdict(False, str(error))
        if not findings.computes:
            return exercise.failed(str(error)), findings.printed
    if (
        correct.passed and not findings.computes
    ):  # our fault, and so not at the student's cost
        why = "As plain Python it behaves differently, so this could not be checked."
        findings.structure = dict.fromkeys(
            exercise.structure, Verdict(True, why)
        )
    if exercise.backend == "mpi" and DEADLOCK_WORDS in correct.why:
        findings.structure[COMMUNICATES] = Verdict(
            False, "The exchange can deadlock: see above."
        )
    return {CORRECT: correct} | findings.structure, findings.printed


def _in_worker(stage: Callable[[], Any]) -> Any:
    seconds = float(os.environ.get("LABKIT_CHECK_SECONDS", SECONDS))

    def work(worker: Worker) -> Any:
        worker.call(prepare)
        return worker.call(stage, seconds, memory_allowance())

    try:
        outcome = in_worker(work, MOST_THREADS)
    except RunTimeout:
        why = f"It was stopped after {seconds:g} s. Look for a loop that never ends."
        raise RunTimeout(why) from None
    if isinstance(outcome, NoPoints):
        raise outcome
    return outcome


def _unsolved(function: Any, seen: set[Any]) -> bool:
    """Whether the function, or a helper that it names, can only end in the stub's `raise`."""
    plain = getattr(function, "py_func", function)
    if not inspect.isfunction(plain) or not is_own_code(plain) or plain in seen:
        return False
    seen.add(plain)
    names = plain.__code__.co_names
    returns = any(
        step.opname.startswith("RETURN") for step in dis.get_instructions(plain)
    )
    if "NotImplementedError" in names and not returns:
        return True
    return any(_unsolved(plain.__globals__.get(name), seen) for name in names)
