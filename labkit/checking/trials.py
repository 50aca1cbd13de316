"""The inputs on which a function is tried, and the smallest one that fails."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from labkit.checking import sample_graphs
from labkit.checking.attempt import Fault
from labkit.checking.exercise import LONG_PATH, Case, Exercise

SHRINKING_TRIES = 150
ENDLESS_SHRINKING_TRIES = 3  # each of these runs until it is stopped

# Of the graphs to try. "any" is for a cost that not even a huge hub blows up.
Sizes = Literal["small", "medium", "large", "any"]
FaultFinder = Callable[[Case, int], Fault | None]  # on that many workers


class Trial(NamedTuple):
    case: Case
    workers: int


def for_python_form(exercise: Exercise, sizes: Sizes) -> Iterator[Trial]:
    """A few trials, since watching is slow. The small inputs come first."""
    yield from _small_trials(exercise, [1, 3])
    if exercise.cases is None:
        yield Trial(_wide_case(exercise, sizes), 1)


def for_compiled(exercise: Exercise, sizes: Sizes) -> Iterator[Trial]:
    """All the trials. The small inputs come first."""
    yield from _small_trials(exercise, [1, 2, 3, 5])
    if exercise.cases is not None:
        return
    workers = _several_workers(exercise)
    for graph in sample_graphs.assorted(exercise.directed):
        yield Trial(exercise.case_of(graph), workers)
    yield Trial(_wide_case(exercise, sizes), workers)
    shapes = [
        (sample_graphs.dense, 40),
        (sample_graphs.sparse, 300),
        (sample_graphs.path, LONG_PATH),
    ]
    if sizes in ("large", "any"):
        shapes.append((sample_graphs.path, 2_500))
        shapes.append((sample_graphs.sparse, sample_graphs.LARGE))
    # A degree that 16 bits cannot hold. But in so long a sum of floats, even
    # right code may exceed a limit on rounding.
    if sizes == "any" and exercise.max_error is None:
        shapes.append((sample_graphs.wide, sample_graphs.LARGE))
    for make, vertices in shapes:
        yield Trial(exercise.case(make, vertices), workers)


def _small_trials(exercise: Exercise, counts: list[int]) -> Iterator[Trial]:
    if exercise.backend == "serial":
        counts = [1]
    for workers in counts:
        for case in exercise.tiny + exercise.ordinary:
            yield Trial(case, workers)
    for case in exercise.varied:
        yield Trial(case, _several_workers(exercise))


def _several_workers(exercise: Exercise) -> int:
    return 1 if exercise.backend == "serial" else 3


def _wide_case(exercise: Exercise, sizes: Sizes) -> Case:
    vertices = 300 if sizes == "small" else 1_300
    return exercise.case(sample_graphs.wide, vertices)


def first_fault(
    exercise: Exercise, trials: Iterable[Trial], find: FaultFinder
) -> Fault | None:
    """The fault in the first trial that has one, on its smallest input."""
    for trial in trials:
        fault = find(*trial)
        if fault:
            return on_smallest_input(exercise, trial, find, fault)
    return None


def on_smallest_input(
    exercise: Exercise, trial: Trial, find: FaultFinder, fault: Fault
) -> Fault:
    """Shrink the input of a trial that failed, and add it to the message."""
    case, workers = trial
    tries = ENDLESS_SHRINKING_TRIES if fault.is_endless else SHRINKING_TRIES
    case = exercise.smallest(case, lambda each: find(each, workers), tries)
    fault = find(case, workers) or fault

    which = "The input" if exercise.cases else "The smallest input found"
    if exercise.backend != "serial":
        noun = "rank" if exercise.backend == "mpi" else "thread"
        plural = "" if workers == 1 else "s"
        which += f", on {workers} {noun}{plural}"
    sentence = fault.text[0].upper() + fault.text[1:]
    text = f"{sentence}\n{which}: {exercise.describe(case)}"
    return replace(fault, text=text)
