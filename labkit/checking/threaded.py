"""The criteria for threads: is the work shared, and does no race spoil it?"""

from functools import partial

from labkit.checking import sample_graphs
from labkit.checking.exercise import Case, Exercise
from labkit.checking.interleaving import Threads
from labkit.checking.races import Race, Run, Search
from labkit.checking.report import PARALLEL, RACE_FREE, NoPoints, Verdict
from labkit.checking.scheduler import SERIAL, Schedule
from labkit.checking.trials import Trial

THREADS = 4

# By counted work. On 4 threads, it takes two fifths of the work in parallel
# loops.
LEAST_SPEEDUP = 1.4

# In a push on a graph, threads use atomics on the same element for at least
# this many elements. A few shared counters do not reach the number.
LEAST_PUSHED = 2 * THREADS

FEW_VERTICES = 6  # a graph with fewer is searched for races on two threads
SHRINKING_TRIES = 25  # few, since each is a whole search for a race


def judge(exercise: Exercise) -> dict[str, Verdict]:
    if exercise.cases:
        case = max(exercise.cases, key=partial(_serial_work, exercise))
    else:
        case = exercise.case(sample_graphs.dense, 40)
    threads = _measure(exercise, case)
    work = min(_serial_work(exercise, case), threads.work)
    speedup = work / max(threads.work - threads.saved_work, 1)
    too_serial = _too_serial(exercise, threads, speedup)
    if too_serial:
        sharing = Verdict(False, too_serial)
    else:
        sharing = _balance(exercise, case, threads)
    return {
        PARALLEL: sharing,
        RACE_FREE: _race_freedom(exercise, case, threads, not too_serial),
    }


def _serial_work(exercise: Exercise, case: Case) -> float:
    program = partial(exercise.value, case, 1)
    return Search().run(program, 1, SERIAL).threads.work


def _measure(exercise: Exercise, case: Case) -> Threads:
    """Let the thread with the least work go next, as on real cores."""
    program = partial(exercise.value, case, THREADS)
    run = Search().run(program, THREADS, Schedule("fair"))
    if _failed(exercise, case, run):  # a race cut it short
        run = Search().run(program, THREADS, SERIAL)
    return run.threads


def _failed(exercise: Exercise, case: Case, run: Run) -> bool:
    return bool(run.attempt.error or exercise.wrong(run.attempt.value, case))


def _too_serial(exercise: Exercise, threads: Threads, speedup: float) -> str:
    """Say why the threads do not share the work, or return nothing."""
    if not threads.loops:
        return (
            "No parallel loop ran. It takes prange in a function with "
            "@njit(parallel=True), and no `break` or `return` that leaves that "
            "loop."
        )
    if speedup < LEAST_SPEEDUP:
        cause = "Every thread repeats the work, or one thread does most of it."
        if threads.parallel_work < threads.work / 2:
            share = threads.parallel_work / threads.work
            cause = f"Only {share:.0%} of the work is in parallel loops."
        return (
            f"By counted work, {THREADS} threads gain a factor of "
            f"{speedup:.1f}. {cause}"
        )
    if exercise.max_serial is None:
        return ""
    if exercise.cases is None:  # with few edges, a pass over vertices shows
        threads = _measure(exercise, exercise.case(sample_graphs.sparse, 1200))
    share = 1 - threads.parallel_work / max(threads.work, 1)
    if share > exercise.max_serial:
        return (
            f"{share:.0%} of the work lies outside the parallel loops, and "
            f"{exercise.max_serial:.0%} is allowed."
        )
    return ""


def _balance(exercise: Exercise, case: Case, threads: Threads) -> Verdict:
    if exercise.max_imbalance:
        if exercise.cases is None:
            case = exercise.case(sample_graphs.skewed)
            threads = _measure(exercise, case)
        busiest_share = 1 - threads.saved_work / max(threads.parallel_work, 1)
        imbalance = THREADS * busiest_share
        if imbalance > exercise.max_imbalance:
            return Verdict(
                False,
                f"The busiest of {THREADS} threads does {imbalance:.2f} times "
                f"the mean work, and {exercise.max_imbalance:g} is allowed. "
                f"The input: {exercise.describe(case)}",
            )
    return Verdict(True)


def _race_freedom(
    exercise: Exercise, case: Case, threads: Threads, is_shared: bool
) -> Verdict:
    if not threads.loops:
        return Verdict(None, "It needs a parallel loop.")
    search = Search(allows_atomics=bool(exercise.atomics))
    race = _first_race(exercise, search)
    if race:
        return Verdict(False, race.text, race.story, is_race=True)
    if not is_shared:
        return Verdict(None, "It needs its work in a parallel loop.")
    if threads.first_atomic and not exercise.atomics:
        return Verdict(
            False,
            "This exercise forbids atomics, and there is one at "
            f"{threads.first_atomic.quote()}\n"
            "Use a reduction, or memory of each thread's own.",
        )
    least_pushed = LEAST_PUSHED if case.graph else 1
    if exercise.atomics == "required" and threads.pushed < least_pushed:
        raise NoPoints(
            "This exercise asks for a push: each vertex changes its "
            "neighbors' values, with an atomic. A loop in which each vertex "
            "changes only itself is a pull, with atomics or without."
        )
    if not search.inputs:
        return Verdict.unchecked(
            "A race shows as a wrong value. On several threads, this function "
            "gives a wrong one in any order."
        )
    return Verdict(True, "\n".join(search.benign))


def _first_race(exercise: Exercise, search: Search) -> Race | None:
    def race_in(case: Case, workers: int) -> Race | None:
        program = partial(exercise.value, case, workers)
        serial = search.run(program, workers, SERIAL)
        if _failed(exercise, case, serial):
            return None  # it is wrong in any order, which is no race
        wrong = partial(exercise.wrong, case=case)
        return search.find(program, workers, wrong, serial.threads.work)

    trials = []
    for case in exercise.tiny:
        is_very_small = case.graph and case.graph.n < FEW_VERTICES
        trials.append(Trial(case, 2 if is_very_small else THREADS))
    trials += [Trial(case, 3) for case in exercise.ordinary]

    for case, workers in trials:
        race = race_in(case, workers)
        if race:
            has_race = partial(race_in, workers=workers)
            case = exercise.smallest(case, has_race, SHRINKING_TRIES)
            race = race_in(case, workers) or race
            race.text += (
                f"\nThe smallest input found, on {workers} threads: "
                f"{exercise.describe(case)}"
            )
            return race
    return None
