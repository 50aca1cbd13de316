"""The first stage of a check watches the function's Python form.

That shows how the function works. It also shows *hazards*: faults that would
make compiled code hang, crash, or be right only by luck.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import FrameType

from numba.extending import is_jitted

from labkit.checking import distributed, sample_graphs, threaded, trials
from labkit.checking.attempt import Fault
from labkit.checking.exercise import Case, Exercise
from labkit.checking.instrument import READY_MADE, Borrowed, python_form
from labkit.checking.interleaving import Threads
from labkit.checking.observer import MOST_WORK, Observer, TooMuchWork
from labkit.checking.report import NoPoints, Verdict
from labkit.checking.scheduler import SERIAL
from labkit.errors import LabError
from labkit.graph.graph import Graph

# A graph with fewer vertices than these needs little work. One with more can
# wait for the compiled function. So both get a lower limit on their work.
ORDINARY_VERTICES = range(15, 61)
LITTLE_WORK = 200_000

PROFILED_WORK = 5_000  # very little, since profiling every call is slow

# From the first size to the second, a linear cost grows 4 times, and a
# quadratic one 16 times. The limit lies between them.
GROWTH_VERTICES = (60, 240)
MOST_GROWTH = 9
GROWTH_ALLOWANCE = 100  # for a cost that is nearly zero on the first size
GROWTH_WORK = 500_000  # what needs more is too slow for large graphs anyway


@dataclass
class Findings:
    """What the Python form showed."""

    structure: dict[str, Verdict] = field(default_factory=dict)
    hazard: Fault | None = None
    sizes: trials.Sizes = "small"  # of the graphs that it can be tried on
    python_fault: Fault | None = None  # on one worker, for an ordinary input
    printed: str = ""

    @property
    def has_race(self) -> bool:
        return any(verdict.is_race for verdict in self.structure.values())


def inspect(exercise: Exercise) -> Findings:
    """Watch the function. Raise NoPoints if it cannot earn any."""
    _refuse_ready_made(exercise)
    find = partial(_hazard, exercise)

    observer = Observer()
    for case in exercise.ordinary:
        hazard = find(case, 1, observer)
        if hazard:
            trial = trials.Trial(case, 1)
            hazard = trials.on_smallest_input(exercise, trial, find, hazard)
            raise NoPoints(hazard.text)

    findings = Findings()
    faults = (exercise.fault(case, 1, Observer()) for case in exercise.ordinary)
    findings.python_fault = next(filter(None, faults), None)
    findings.sizes = _affordable_sizes(exercise, observer)
    few_trials = trials.for_python_form(exercise, findings.sizes)
    findings.hazard = trials.first_fault(exercise, few_trials, find)
    findings.structure = _structure(exercise, observer)
    return findings


def _structure(exercise: Exercise, observer: Observer) -> dict[str, Verdict]:
    if exercise.backend == "serial":
        return {}
    if exercise.backend == "mpi":
        verdicts = distributed.judge(exercise)
        if observer.unseen:
            return exercise.unwatched(verdicts, observer.unseen)
        return verdicts
    if observer.unseen:
        return exercise.unwatched({}, observer.unseen)
    return threaded.judge(exercise)


def _refuse_ready_made(exercise: Exercise) -> None:
    """Refuse a ready-made solution, or a hidden call of one, as in `map`."""
    if exercise.cases is not None:
        return
    if exercise.function.__module__.startswith(READY_MADE):
        raise NoPoints("This is a ready-made solution. Write your own.")
    entered: list[str] = []

    def notice(frame: FrameType, event: str, _: object) -> None:
        module = frame.f_globals.get("__name__", "")
        if event == "call" and module.startswith(READY_MADE):
            if not module.endswith(".algorithm"):  # which solves nothing
                entered.append(module)

    square = exercise.tiny[3]  # one small graph, since this is slow
    sys.setprofile(notice)
    try:
        attempt = exercise.attempt(square, 1, Observer(PROFILED_WORK))
    finally:
        sys.setprofile(None)
    # A direct call raises Borrowed, and `_hazard` reports it with its line.
    if entered and not isinstance(attempt.cause, Borrowed):
        raise NoPoints(
            f"This calls a ready-made solution, in {entered[0]}. "
            "Write your own."
        )


def _hazard(
    exercise: Exercise,
    case: Case,
    workers: int,
    observer: Observer | None = None,
) -> Fault | None:
    """Look for an endless loop, a bad index, or a use of unset memory."""
    vertices = case.graph.n if case.graph else 0
    observer = observer or _new_observer(exercise, workers)
    observer.work = 0
    observer.most_work = MOST_WORK
    if vertices and vertices not in ORDINARY_VERTICES:
        observer.most_work = LITTLE_WORK
    attempt = exercise.attempt(case, workers, observer)

    if isinstance(attempt.cause, Borrowed) and exercise.cases is None:
        raise NoPoints(str(attempt.cause))
    if isinstance(attempt.cause, TooMuchWork):
        if 0 < vertices < ORDINARY_VERTICES.stop:
            return Fault.of(attempt.cause)
        return None  # on any other input, it may just be slow
    fault = exercise.fault_in(attempt, case)
    if not fault or isinstance(attempt.cause, IndexError):
        return fault

    # It is wrong. That is a hazard only if lucky memory would hide it.
    lucky = _new_observer(exercise, workers)
    lucky.garbage = 0
    if exercise.fault(case, workers, lucky):
        return None
    fault.text += (
        "\nIt counts on np.empty giving zeros, and that may hold anything."
    )
    return fault


def _new_observer(exercise: Exercise, workers: int) -> Observer:
    if exercise.backend == "threads" and workers > 1:
        return Threads(workers, SERIAL, set())
    return Observer()


def _affordable_sizes(exercise: Exercise, observer: Observer) -> trials.Sizes:
    if exercise.cases is not None:
        return "small"
    if not _grows_linearly(exercise, sample_graphs.sparse):
        return "small"
    is_compiled = any(is_jitted(function) for function, _ in observer.forms)
    if not is_compiled or exercise.backend == "mpi":
        return "medium"
    return "any" if _grows_linearly(exercise, sample_graphs.wide) else "large"


def _grows_linearly(exercise: Exercise, make: Callable[..., Graph]) -> bool:
    """Whether the function and the right answer suit a large such graph."""
    costs = []
    for vertices in GROWTH_VERTICES:
        case = exercise.case(make, vertices)
        student = Observer(GROWTH_WORK)
        if exercise.attempt(case, 1, student).error:
            return False
        reference = Observer()
        if callable(exercise.expected):
            try:
                expected = python_form(exercise.expected, reference)
                expected(case.graph, **exercise.options)
            except LabError:
                # It is slow, or calls a library that cannot be watched.
                return False
        costs.append(
            [student.work, student.largest, reference.work, reference.largest]
        )
    return all(
        large <= MOST_GROWTH * small + GROWTH_ALLOWANCE
        for small, large in zip(*costs, strict=True)
    )
