"""`lk.check` tries a student's function, and says what is wrong with it."""

import dis
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

from labkit.algorithms.algorithm import Algorithm, accepted
from labkit.checking import judge
from labkit.checking.exercise import Case, Exercise
from labkit.checking.inspection import Findings
from labkit.checking.report import (
    COMMUNICATES,
    CORRECT,
    NoPoints,
    Report,
    Verdict,
)
from labkit.checking.returns import missing_return
from labkit.errors import InputError, LabError, RunTimeout
from labkit.references import reachable
from labkit.runtime.host.machine import memory_allowance
from labkit.runtime.request import Request
from labkit.runtime.simulation import MOST_THREADS
from labkit.runtime.worker.client import Worker, in_worker
from labkit.user_code import is_own_code

SECONDS = 60.0  # generous: it is there to end what would never end

Value = TypeVar("Value")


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
    max_numbers: int | None = None,
    max_serial: float | None = None,
    max_error: float | None = None,
    batch_option: str | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    also_forbid: Iterable[Callable[..., Any]] = (),
    **options: Any,
) -> Report:
    """Check an exercise, show the feedback, and return it.
    A failure raises nothing.

    expected         the built-in algorithm whose value it should give, or a
                     function of the graph
    cases            instead, for any problem: pairs of (arguments, right
                     value), the largest last. labkit adds `comm`, or `threads`
                     if the function has such a parameter
    backend          what kind of function it is: "serial", "threads" or "mpi"
    atomics          whether a threaded function may use them; "required" for
                     one that must push
    max_bytes        what 3 ranks may send in all: on a band of 600 vertices,
                     or in the last case
    max_collectives  how many each of them may call there
    max_imbalance    the most that the busiest worker's work may be, over the
                     mean
    directed         try directed graphs
    worth            the exercise's points, to be shown in the feedback
    max_numbers      like `max_bytes`, but it counts numbers, however they are
                     packed, on a graph of 6,000 vertices. More earns at most a
                     third of the points
    max_serial       the share of the work that may lie outside parallel loops
    max_error        how far a value may be off, as a share of the largest
    batch_option     the option that says how many vertices go in one round
    vary             other values to try for options, as in {"k": [1, 12]}
    also_forbid      reference solutions besides `expected`. Calling one earns
                     nothing
    options          go to the function and to `expected`
    """
    if (expected is None) == (cases is None):
        raise InputError("Give a check either `expected` or `cases`.")
    if cases is not None and (vary or batch_option):
        raise InputError(
            "`vary` and `batch_option` need `expected`. With `cases`, give a "
            "case for each value."
        )
    exercise = Exercise(
        function,
        backend=Algorithm.of(function, backend).backends[0],
        expected=expected,
        atomics=atomics,
        max_bytes=max_bytes,
        max_collectives=max_collectives,
        max_imbalance=max_imbalance,
        max_numbers=max_numbers,
        max_serial=max_serial,
        max_error=max_error,
        batch_option=batch_option,
        vary=vary or {},
        directed=directed,
        options=options,
    )
    if cases is not None:
        exercise.cases = [
            Case(tuple(arguments), value) for arguments, value in cases
        ]
        if not exercise.cases:
            raise InputError(
                "`cases` is empty. "
                "Give at least one pair of (arguments, value)."
            )
        exercise.options = accepted(function, options)
        if not backend and _has_all_arguments(function, exercise.cases[0]):
            exercise.backend = "serial"

    report = Report(getattr(function, "__name__", "function"), worth=worth)
    if not _is_unsolved(function, set()):
        try:
            _refuse_references(function, [expected, *also_forbid])
            findings = _inspect(exercise)
        except LabError as error:
            report.verdicts = exercise.failed(str(error))
        else:
            report.verdicts = _verdicts(exercise, findings)
            report.printed = findings.printed
        _hint_at_missing_return(function, report.verdicts[CORRECT])
    report.show()
    return report


def _hint_at_missing_return(
    function: Callable[..., Any], correct: Verdict
) -> None:
    if correct.passed:
        return
    hint = missing_return(function)
    if hint:
        correct.why = f"{hint}\n{correct.why}".strip()


def _has_all_arguments(function: Callable[..., Any], case: Case) -> bool:
    try:
        inspect.signature(function).bind(*case.arguments)
    except TypeError:
        return False
    return True


def _refuse_references(function: object, references: list[object]) -> None:
    for used in reachable(function):
        if not callable(used) or used is function:
            continue
        if any(used is reference for reference in references):
            name = getattr(used, "__name__", "the reference")
            raise NoPoints(
                f"This uses {name}, which is the solution that it is compared "
                "with. Write your own, and compare the two in another cell."
            )


def _inspect(exercise: Exercise) -> Findings:
    if exercise.cases is None:
        # A Request refuses the wrong parameters, and names the right ones.
        algorithm = Algorithm.of(exercise.function, exercise.backend)
        Request(algorithm, exercise.backend, 1, exercise.options)
    return _in_worker(partial(judge.inspect_form, exercise))


def _verdicts(exercise: Exercise, findings: Findings) -> dict[str, Verdict]:
    """Try the compiled function, and give a verdict on every criterion."""
    try:
        correct: Verdict = _in_worker(
            partial(judge.try_compiled, exercise, findings)
        )
    except NoPoints as error:
        return exercise.failed(str(error))
    except LabError as error:  # it crashed, or was stopped
        if findings.python_fault:
            return exercise.failed(str(error))
        correct = Verdict(False, str(error))

    structure = findings.structure
    if findings.python_fault:
        why = (
            "A check watches your function as plain Python, where it behaves "
            f"differently: {findings.python_fault.text}"
        )
        structure = exercise.unwatched(structure, why)
    if exercise.backend == "mpi" and correct.is_deadlock:
        why = "The exchange can deadlock: see above."
        structure[COMMUNICATES] = Verdict(False, why)
    return {CORRECT: correct} | structure


def _in_worker(stage: Callable[[], Value | NoPoints]) -> Value:
    seconds = float(os.environ.get("LABKIT_CHECK_SECONDS", SECONDS))

    def work(worker: Worker) -> Value | NoPoints:
        worker.call(judge.prepare)
        return worker.call(stage, seconds, memory_allowance())

    try:
        reply = in_worker(work, MOST_THREADS)
    except RunTimeout:
        raise RunTimeout(
            f"It was stopped after {seconds:g} s. "
            "Look for a loop that never ends."
        ) from None
    if isinstance(reply, NoPoints):
        raise reply
    return reply


def _is_unsolved(function: object, seen: set[object]) -> bool:
    """Whether it, or a helper that it names, is still the exercise's stub.

    A stub names NotImplementedError, and has no way to return.
    """
    plain = getattr(function, "py_func", function)
    if not inspect.isfunction(plain) or not is_own_code(plain) or plain in seen:
        return False
    seen.add(plain)
    names = plain.__code__.co_names
    steps = dis.get_instructions(plain)
    returns = any(step.opname.startswith("RETURN") for step in steps)
    if "NotImplementedError" in names and not returns:
        return True
    helpers = map(plain.__globals__.get, names)
    return any(_is_unsolved(helper, seen) for helper in helpers)
