"""The second stage of a check asks whether the real function is right."""

from collections.abc import Iterable
from functools import partial

from labkit.checking import trials
from labkit.checking.attempt import Attempt, Fault, explain
from labkit.checking.exercise import Case, Exercise
from labkit.checking.inspection import Findings
from labkit.checking.interleaving import Threads
from labkit.checking.report import NoPoints, Verdict
from labkit.checking.scheduler import Schedule
from labkit.checking.seeded_ranks import SeededWorld
from labkit.checking.trials import Trial
from labkit.errors import Deadlock, LabError
from labkit.runtime.worker import compile_errors
from labkit.simulator import threads

ARRIVAL_ORDERS = 8  # of messages, for a program in which they can matter
MANY_VERTICES = 100  # from here on, there is time for only one order
NEVER_BUFFERED = (
    "It works only if MPI buffers a send, which MPI may do for short messages "
    "and never promises. Use sendrecv, or isend and wait, or let some ranks "
    "receive first."
)


def judge(exercise: Exercise, findings: Findings) -> Verdict:
    """Say whether the answers are right.

    Raise NoPoints if they are wrong even for an ordinary input on one worker.
    """
    if findings.has_race:
        return _judge_racy(exercise, findings)

    finder = _fault_on_ranks if exercise.backend == "mpi" else _compiled_fault
    find = partial(finder, exercise)
    for case in exercise.ordinary:
        fault = find(case, 1)
        if fault:
            if not findings.hazard:  # with one, a smaller input might crash
                trial = Trial(case, 1)
                fault = trials.on_smallest_input(exercise, trial, find, fault)
            raise NoPoints(fault.text)

    all_trials = trials.for_compiled(exercise, findings.sizes)
    fault = findings.hazard or trials.first_fault(exercise, all_trials, find)
    if fault:
        return Verdict(False, fault.text, is_deadlock=fault.is_deadlock)
    return Verdict(True)


def _judge_racy(exercise: Exercise, findings: Findings) -> Verdict:
    """Judge the logic of a function with a race, on one simulated thread.

    Compiled, it would be right, wrong or fatal by luck.
    """

    def find(case: Case, workers: int) -> Fault | None:
        observer = Threads(workers, Schedule(), set())
        return exercise.fault(case, workers, observer)

    def first_fault(cases: Iterable[Case]) -> Fault | None:
        on_one_thread = [Trial(case, 1) for case in cases]
        return trials.first_fault(exercise, on_one_thread, find)

    if findings.python_fault:
        fault = first_fault(exercise.ordinary)
        raise NoPoints(fault.text if fault else "")
    fault = findings.hazard or first_fault(exercise.tiny + exercise.ordinary)
    if fault:
        return Verdict(False, fault.text)
    return Verdict(True, "On one thread, that is: see the race below.")


def _compiled_fault(
    exercise: Exercise, case: Case, workers: int
) -> Fault | None:
    threads.errors.clear()
    attempt = exercise.attempt(case, workers)
    if attempt.error and compile_errors.explain(attempt.error):
        raise NoPoints(explain(attempt.error))
    if threads.errors:  # compiled code cannot pass on a thread's error
        attempt = Attempt(error=threads.errors[0])
    return exercise.fault_in(attempt, case)


def _fault_on_ranks(exercise: Exercise, case: Case, ranks: int) -> Fault | None:
    is_small = not case.graph or case.graph.n < MANY_VERTICES
    orders = ARRIVAL_ORDERS if is_small else 1
    for seed in range(orders):
        # Every MPI buffers a send to oneself, and programs for one rank count
        # on it.
        world = SeededWorld(ranks, seed, buffering=ranks == 1)
        try:
            attempt = Attempt(value=exercise.value_on_ranks(case, world))
        except LabError as error:
            attempt = Attempt(error=error)
        fault = exercise.fault_in(attempt, case)
        if fault:
            is_stuck = isinstance(attempt.error, Deadlock)
            if is_stuck and _runs_with_buffering(exercise, case, ranks):
                fault.text += f"\n{NEVER_BUFFERED}"
            elif seed > 0:
                fault.text += (
                    "\nThat depends on the order in which messages arrive."
                )
            return fault
        if not world.log.timing_decides:
            break
    return None


def _runs_with_buffering(exercise: Exercise, case: Case, ranks: int) -> bool:
    return not isinstance(exercise.attempt(case, ranks).error, LabError)
