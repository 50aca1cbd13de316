"""Judging a student's function, by what it computes and how; never by the clock.

First `inspect_form` watches it as plain Python, where it cannot crash. Then `try_compiled` runs the
real thing. Both are in the worker that has virtual threads, and every step is seeded: the same code
gets the same verdicts on any machine.
"""

from __future__ import annotations

import contextlib
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from numba.extending import is_jitted

from labkit import output_cap
from labkit.checking import distributed, sample_graphs, threaded
from labkit.checking.exercise import Case, Exercise
from labkit.checking.instrument import (
    READY_MADE,
    Borrowed,
    Endless,
    Observer,
    TooMuchWork,
)
from labkit.checking.interleaving import SERIAL, Schedule, Threads
from labkit.checking.races import explain
from labkit.checking.report import PARALLEL, RACE_FREE, NoPoints, Verdict
from labkit.checking.seeded_ranks import SeededWorld
from labkit.errors import Deadlock, LabError
from labkit.runtime.host.threads import using_threads
from labkit.runtime.worker import compile_errors
from labkit.simulator import threads

WORKERS = {"serial": [1], "threads": [1, 2, 3, 5], "mpi": [1, 2, 3, 5]}
ARRIVAL_ORDERS = 8  # for a program in which they can matter
NEVER_BUFFERED = (
    "It works only if MPI buffers a send, which MPI may do for short messages and never promises. "
    "Use sendrecv, or isend and wait, or let some ranks receive first."
)


@dataclass
class Findings:
    """What the Python form showed."""

    structure: dict[str, Verdict] = field(default_factory=dict)
    fault: str = (
        ""  # that would make compiled code hang, crash or be right by luck
    )
    sizes: str = "small"  # of the graphs that it can be tried on: or "medium", or "large"
    computes: bool = (
        False  # whether it is right on one worker, for ordinary inputs
    )
    printed: str = ""

    @property
    def has_race(self) -> bool:
        return any(verdict.is_race for verdict in self.structure.values())


class _Capped(io.StringIO):
    def __init__(self) -> None:
        super().__init__()
        self.cap = output_cap.OutputCap(
            output_cap.FROM_CHECKED_FUNCTION, notice=""
        )

    def write(self, text: str) -> int:
        super().write(self.cap.let_through(text))
        return len(text)


@contextlib.contextmanager
def _quietly() -> Iterator[io.StringIO]:
    printed = _Capped()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        using_threads(1),
    ):
        with warnings.catch_warnings(action="ignore"):
            yield printed


def prepare() -> None:
    """Load what labkit needs for a check, off the student's clock."""
    threads.install()
    sample_graphs.tiny(directed=False)


def inspect_form(exercise: Exercise) -> Findings | NoPoints:
    with _quietly() as printed:
        try:
            findings = _findings(exercise)
        except (
            NoPoints
        ) as failure:  # raised, the worker would pass it on as any other error
            return failure
    findings.printed = printed.getvalue()
    return findings


def _findings(exercise: Exercise) -> Findings:
    if exercise.cases is None and exercise.function.__module__.startswith(
        READY_MADE
    ):
        raise NoPoints("This is a ready-made solution. Write your own.")
    _refuse_disguised_calls(exercise)
    findings, observer = Findings(), Observer()
    for case in exercise.ordinary:
        if fault := _unsafe(exercise, case, 1, observer):
            raise NoPoints(
                _smallest(exercise, case, 1, partial(_unsafe, exercise), fault)
            )
    outcomes = (
        (case, _outcome(exercise, case, 1, Observer()))
        for case in exercise.ordinary
    )
    findings.computes = not any(_fault_in(exercise, *each) for each in outcomes)
    if exercise.cases is None and _grows_linearly(exercise):
        compiled = any(is_jitted(function) for function, _ in observer.forms)
        findings.sizes = (
            "large" if compiled and exercise.backend != "mpi" else "medium"
        )
    for case, workers in _trials(exercise, findings.sizes, watched=True):
        if fault := _unsafe(exercise, case, workers):
            findings.fault = _smallest(
                exercise, case, workers, partial(_unsafe, exercise), fault
            )
            break
    if exercise.backend == "mpi":
        findings.structure = distributed.judge(exercise)
    elif exercise.backend == "threads" and observer.blind:
        why = (
            "Its source code cannot be read. Define it in a notebook or a file."
        )
        findings.structure = {
            PARALLEL: Verdict(None, why),
            RACE_FREE: Verdict(None),
        }
    elif exercise.backend == "threads":
        findings.structure = threaded.judge(exercise)
    return findings


def _refuse_disguised_calls(exercise: Exercise) -> None:
    seen: list[str] = []

    def notice(frame: Any, event: str, _: Any) -> None:
        module = frame.f_globals.get("__name__", "")
        if (
            event == "call"
            and module.startswith(READY_MADE)
            and not module.endswith(".algorithm")
        ):
            seen.append(module)

    for case in exercise.tiny[3:4]:  # one small graph, since this is slow
        (observer := Observer()).most_work = 5_000
        sys.setprofile(notice)
        try:
            outcome = _outcome(exercise, case, 1, observer)
        finally:
            sys.setprofile(None)
        if seen and not isinstance(_cause(outcome), Borrowed):
            raise NoPoints(
                f"This calls a ready-made solution, in {seen[0]}. Write your own."
            )


def _outcome(
    exercise: Exercise,
    case: Case,
    workers: int,
    observer: Observer | None = None,
) -> Any:
    try:
        return exercise.value(case, workers, observer)
    except (Exception, SystemExit) as error:
        return error


def _cause(outcome: Any) -> Any:
    """A rank's error comes wrapped."""
    return (
        getattr(outcome, "__context__", None) or outcome
        if isinstance(outcome, LabError)
        else outcome
    )


def _fault_in(exercise: Exercise, case: Case, outcome: Any) -> str | None:
    return (
        explain(outcome)
        if isinstance(outcome, BaseException)
        else exercise.wrong(outcome, case)
    )


def _unsafe(
    exercise: Exercise,
    case: Case,
    workers: int,
    observer: Observer | None = None,
) -> str:
    """What the Python form shows, and compiled code would not show safely or every time."""

    def watcher() -> Observer:
        many = exercise.backend == "threads" and workers > 1
        return Threads(workers, SERIAL, set()) if many else Observer()

    observer = observer or watcher()
    size = case.graph.n if case.graph else 0
    is_ordinary = (
        not size or 15 <= size <= 60
    )  # a tiny input needs less, and a large one may wait
    observer.work, observer.most_work = (
        0,
        Observer.most_work if is_ordinary else 200_000,
    )
    cause = _cause(outcome := _outcome(exercise, case, workers, observer))
    if isinstance(cause, Borrowed) and exercise.cases is None:
        raise NoPoints(str(cause))
    if isinstance(cause, Endless | TooMuchWork):
        return (
            explain(cause) if 0 < size <= 60 else ""
        )  # on a larger input it may just be slow
    if isinstance(cause, IndexError):
        return explain(outcome)
    if fault := _fault_in(exercise, case, outcome):
        (lucky := watcher()).garbage = 0
        if not _fault_in(
            exercise, case, _outcome(exercise, case, workers, lucky)
        ):
            return f"{fault}\nIt counts on np.empty giving zeros, and that may hold anything."
    return ""


def _grows_linearly(exercise: Exercise) -> bool:
    """Whether the function and the right answer can be afforded on a large graph."""
    costs = []
    for n in (60, 240):
        case, ours, theirs = (
            exercise.case(sample_graphs.sparse, n),
            Observer(),
            Observer(),
        )
        theirs.most_work = 500_000
        if isinstance(_outcome(exercise, case, 1, theirs), BaseException):
            return False
        try:
            if callable(exercise.expected):
                ours.form(exercise.expected)(case.graph, **exercise.options)
        except (
            LabError
        ):  # it is slow, or calls a library that cannot be watched
            return False
        costs.append((ours.work, ours.largest, theirs.work, theirs.largest))
    return all(
        large <= 9 * small + 100 for small, large in zip(*costs, strict=True)
    )


def _trials(
    exercise: Exercise, sizes: str, watched: bool = False
) -> Iterator[tuple[Case, int]]:
    """Each input with its number of workers, the small ones first."""
    counts = WORKERS[exercise.backend]
    for workers in counts[::2] if watched else counts:
        yield from (
            (case, workers) for case in exercise.tiny + exercise.ordinary
        )
    if exercise.cases is not None:
        return
    shapes: list[Any] = [
        (sample_graphs.wide, 300 if sizes == "small" else 1_300)
    ]
    if not watched:
        shapes += [
            (sample_graphs.dense, 40),
            (sample_graphs.sparse, 300),
            (sample_graphs.path, 270),
        ]
    if not watched and sizes == "large":
        shapes += [
            (sample_graphs.path, 2_500),
            (sample_graphs.sparse, sample_graphs.LARGE),
        ]
    for make, size in shapes:
        yield (
            exercise.case(make, size),
            counts[0 if watched else len(counts) // 2],
        )


def _smallest(
    exercise: Exercise,
    case: Case,
    workers: int,
    fault_of: Callable[..., Any],
    fault: str,
) -> str:
    case = exercise.smallest(
        case,
        lambda each: fault_of(each, workers),
        3 if "not end" in fault else 150,
    )
    fault, team = fault_of(case, workers) or fault, ""
    if exercise.backend != "serial":
        noun = "rank" if exercise.backend == "mpi" else "thread"
        team = f", on 1 {noun}" if workers == 1 else f", on {workers} {noun}s"
    which = "The input" if exercise.cases else "The smallest input found"
    return f"{fault[0].upper()}{fault[1:]}\n{which}{team}: {exercise.describe(case)}"


def try_compiled(exercise: Exercise, findings: Findings) -> Verdict | NoPoints:
    """Whether the answers are right."""
    with _quietly():
        try:
            return (
                _racy_answers(exercise, findings)
                if findings.has_race
                else _answers(exercise, findings)
            )
        except NoPoints as failure:
            return failure


def _answers(exercise: Exercise, findings: Findings) -> Verdict:
    fault_of = partial(_fault, exercise)
    for case in exercise.ordinary:
        if fault := fault_of(case, 1):
            raise NoPoints(
                fault
                if findings.fault
                else _smallest(exercise, case, 1, fault_of, fault)
            )
    if findings.fault:
        return Verdict(False, findings.fault)
    for case, workers in _trials(exercise, findings.sizes):
        if fault := fault_of(case, workers):
            return Verdict(
                False, _smallest(exercise, case, workers, fault_of, fault)
            )
    return Verdict(True)


def _racy_answers(exercise: Exercise, findings: Findings) -> Verdict:
    """Compiled, a race is right, wrong or fatal by luck. So one pretend thread judges the logic."""

    def fault_of(case: Case, workers: int) -> str | None:
        return _fault_in(
            exercise,
            case,
            _outcome(exercise, case, 1, Threads(1, Schedule(), set())),
        )

    if not findings.computes:
        raise NoPoints(_first_fault(exercise, exercise.ordinary, fault_of))
    fault = findings.fault or _first_fault(
        exercise, exercise.tiny + exercise.ordinary, fault_of
    )
    return Verdict(
        not fault, fault or "On one thread, that is: see the race below."
    )


def _first_fault(
    exercise: Exercise, cases: list[Case], fault_of: Callable[..., Any]
) -> str:
    for case in cases:
        if fault := fault_of(case, 1):
            return _smallest(exercise, case, 1, fault_of, fault)
    return ""


def _fault(exercise: Exercise, case: Case, workers: int) -> str | None:
    if exercise.backend == "mpi":
        return _fault_on_ranks(exercise, case, workers)
    threads.errors.clear()
    outcome = _outcome(exercise, case, workers)
    if isinstance(outcome, BaseException) and compile_errors.explain(outcome):
        raise NoPoints(explain(outcome))
    return _fault_in(
        exercise, case, threads.errors[0] if threads.errors else outcome
    )


def _fault_on_ranks(exercise: Exercise, case: Case, ranks: int) -> str | None:
    is_small = not case.graph or case.graph.n < 100
    for seed in range(ARRIVAL_ORDERS if is_small else 1):
        try:
            # A send to oneself is buffered by every MPI, and programs for one rank count on it.
            outcome = exercise.on_ranks(
                case, world := SeededWorld(ranks, seed, ranks == 1, None)
            )
        except LabError as error:
            outcome = error
        if fault := _fault_in(exercise, case, outcome):
            if isinstance(outcome, Deadlock) and not isinstance(
                _outcome(exercise, case, ranks), LabError
            ):
                return f"{fault}\n{NEVER_BUFFERED}"
            return (
                f"{fault}\nThat depends on the order in which messages arrive."
                if seed
                else fault
            )
        if not world.log.timing_decides:
            break
    return None
