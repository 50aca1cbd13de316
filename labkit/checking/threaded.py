"""Judging how a threaded function gets its answer: is the work shared, and does no race spoil it?"""

from functools import partial

from labkit.checking import sample_graphs
from labkit.checking.exercise import Case, Exercise
from labkit.checking.instrument import quote
from labkit.checking.interleaving import SERIAL, Schedule, Threads
from labkit.checking.races import Race, Search
from labkit.checking.report import PARALLEL, RACE_FREE, NoPoints, Verdict

TEAM = 4
LEAST_SPEEDUP = 1.4  # by counted work. On 4 threads, that takes two fifths of it in parallel loops


def judge(exercise: Exercise) -> dict[str, Verdict]:
    case = (
        max(exercise.cases, key=partial(_work, exercise))
        if exercise.cases
        else None
    )
    case = case or exercise.case(sample_graphs.dense, 40)
    team = _measure(exercise, case)
    speedup = _speedup(exercise, case, team)
    shared = _work_is_shared(exercise, case, team, speedup)
    if not team.loops:
        return {
            PARALLEL: shared,
            RACE_FREE: Verdict(None, "It needs a parallel loop."),
        }
    search = Search()
    if race := _first_race(exercise, search):
        return {
            PARALLEL: shared,
            RACE_FREE: Verdict(False, race.text, race.story, is_race=True),
        }
    if speedup < LEAST_SPEEDUP:
        return {
            PARALLEL: shared,
            RACE_FREE: Verdict(None, "It needs its work in a parallel loop."),
        }
    verdict = Verdict(True, "\n".join(search.benign))
    if team.atomic and not exercise.atomics:
        why = f"This exercise forbids atomics, and there is one at {quote(team.atomic)}"
        verdict = Verdict(
            False, f"{why}\nUse a reduction, or memory of each thread's own."
        )
    if exercise.atomics == "required" and team.pushed < (
        2 * TEAM if case.graph else 1
    ):
        raise NoPoints(
            "Threads never meet at a vertex's value with an atomic, and that is this exercise. A "
            "loop in which each vertex changes only itself is a pull, with atomics or without."
        )
    return {PARALLEL: shared, RACE_FREE: verdict}


def _work(exercise: Exercise, case: Case) -> float:
    return Search().attempt(partial(exercise.value, case, 1), 1, SERIAL)[1].work


def _measure(exercise: Exercise, case: Case) -> Threads:
    """A run in which the thread with the least work goes next, as on real cores."""
    run = partial(exercise.value, case, TEAM)
    outcome, team = Search().attempt(run, TEAM, Schedule("fair"))
    if isinstance(outcome, BaseException) or exercise.wrong(
        outcome, case
    ):  # a race cut it short
        return Search().attempt(run, TEAM, SERIAL)[1]
    return team


def _speedup(exercise: Exercise, case: Case, team: Threads) -> float:
    return min(_work(exercise, case), team.work) / max(
        team.work - team.saved, 1
    )


def _work_is_shared(
    exercise: Exercise, case: Case, team: Threads, speedup: float
) -> Verdict:
    if not team.loops:
        return Verdict(
            False,
            "No parallel loop ran. It takes prange in a function with @njit(parallel=True), and no "
            "`break` or `return` that leaves that loop.",
        )
    if speedup < LEAST_SPEEDUP:
        cause = "Every thread repeats the work, or one thread does most of it."
        if team.parallel_work < team.work / 2:
            cause = f"Only {team.parallel_work / team.work:.0%} of the work is in parallel loops."
        return Verdict(
            False,
            f"By counted work, {TEAM} threads gain a factor of {speedup:.1f}. {cause}",
        )
    if exercise.max_imbalance:
        if exercise.cases is None:
            team = _measure(
                exercise, case := exercise.case(sample_graphs.skewed)
            )
        imbalance = TEAM * (1 - team.saved / max(team.parallel_work, 1))
        if imbalance > exercise.max_imbalance:
            return Verdict(
                False,
                f"The busiest of {TEAM} threads does {imbalance:.2f} times the mean work, and "
                f"{exercise.max_imbalance:g} is allowed. The input: {exercise.describe(case)}",
            )
    return Verdict(True)


def _first_race(exercise: Exercise, search: Search) -> Race | None:
    def race_in(case: Case, team: int) -> Race | None:
        run = partial(exercise.value, case, team)
        outcome, serial = search.attempt(run, team, SERIAL)
        if isinstance(outcome, BaseException) or exercise.wrong(outcome, case):
            return None  # wrong in any order, which is no race
        return search.find(
            run, team, partial(exercise.wrong, case=case), serial
        )

    tries = [
        (case, 2 if case.graph and case.graph.n < 6 else TEAM)
        for case in exercise.tiny
    ]
    tries += [(case, 3) for case in exercise.ordinary]
    for case, team in tries:
        if race := race_in(case, team):
            case = exercise.smallest(
                case, partial(race_in, team=team), tries=25
            )
            race = race_in(case, team) or race
            race.text += f"\nThe smallest input found, on {team} threads: {exercise.describe(case)}"
            return race
    return None
