"""Judging how an MPI function gets its answer: by each rank's work and data, as ranks are added."""

from typing import Any

from labkit.checking import sample_graphs
from labkit.checking.exercise import Case, Exercise
from labkit.checking.instrument import Observer
from labkit.checking.report import COMMUNICATES, SHARES, Verdict
from labkit.checking.seeded_ranks import SeededRank, SeededWorld
from labkit.errors import LabError

FEW, MANY = 3, 8  # ranks
SMALL, LARGE = (
    32,
    96,
)  # vertices of two dense graphs: 3 times the vertices, and 9 times the edges


class NotMeasured(LabError):
    pass


def judge(exercise: Exercise) -> dict[str, Verdict]:
    verdicts = {}
    for name, verdict in ((SHARES, _sharing), (COMMUNICATES, _traffic)):
        try:
            verdicts[name] = verdict(exercise)
        except NotMeasured as error:
            verdicts[name] = Verdict(None, str(error))
    return verdicts


def _run(
    exercise: Exercise, case: Case, ranks: int, watched: bool = True
) -> SeededWorld:
    observer = Observer() if watched else None
    if observer:
        observer.most_work *= MANY
    try:
        exercise.on_ranks(
            case, world := SeededWorld(ranks, 0, True, observer), observer
        )
    except LabError as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        raise NotMeasured(f"It fails on {ranks} ranks. {cause}.") from None
    return world


def _busiest(world: SeededWorld) -> SeededRank:
    return max(world.ranks, key=lambda rank: rank.load)


def _budgeted(exercise: Exercise) -> Case:
    """The input to which an exercise's limits apply."""
    return (
        exercise.cases[-1]
        if exercise.cases
        else exercise.case(sample_graphs.band)
    )


def _sharing(exercise: Exercise) -> Verdict:
    return Verdict(not (why := _unshared(exercise)), why)


def _unshared(exercise: Exercise) -> str:
    case = (
        exercise.cases[-1]
        if exercise.cases
        else exercise.case(sample_graphs.dense, LARGE)
    )
    alone, team = _run(exercise, case, 1), _run(exercise, case, MANY)
    left = _busiest(team).load / max(_busiest(alone).load, 1)
    why = f"On {MANY} ranks, the busiest still does {left:.0%} of the work that one rank does alone. "
    if not _uses_edges(exercise, case):  # every rank has the whole problem
        if left > 0.6 and _busiest(alone).load > 10 * MANY:
            return why + "Give each rank its own part of the problem."
    elif (
        left > 0.35
        and _receives_the_edges(exercise, case)
        and not _in_rounds(exercise)
    ):
        return why + (
            "And the data that it receives grows with the number of edges, as if the graph were "
            "gathered. Each rank should work on its own edges, and send only what it found out."
        )
    if exercise.max_imbalance:
        work = [
            rank.load for rank in _run(exercise, _budgeted(exercise), FEW).ranks
        ]
        if (
            imbalance := FEW * max(work) / max(sum(work), 1)
        ) > exercise.max_imbalance:
            return (
                f"The busiest of {FEW} ranks does {imbalance:.2f} times the mean work, and "
                f"{exercise.max_imbalance:g} is allowed."
            )
    return ""


def _uses_edges(exercise: Exercise, case: Case) -> bool:
    """Whether the answer depends on the graph, of which a rank has only a part."""
    if exercise.cases:
        return case.graph is not None
    return any(
        exercise.wrong(other.expected, case)
        for other in exercise.tiny + exercise.ordinary
    )


def _receives_the_edges(exercise: Exercise, case: Case) -> bool:
    def most(case: Case, ranks: int) -> int:
        return max(
            rank.received
            for rank in _run(exercise, case, ranks, watched=False).ranks
        )

    if exercise.cases:
        return most(case, MANY) > 2 * len(getattr(case.graph, "neighbors", ()))
    large, small = (
        most(case, 4),
        most(exercise.case(sample_graphs.dense, SMALL), 4),
    )
    return (
        large > 1.6 * LARGE / SMALL * small and most(case, MANY) > 0.8 * large
    )


def _in_rounds(exercise: Exercise) -> bool:
    """Whether data arrives as an algorithm's rounds need it: not all first, nor vertex by vertex.

    A search that sends every neighbor of each level is wasteful, but each rank does expand its own.
    """
    case = _budgeted(exercise)
    rank = _busiest(_run(exercise, case, FEW))
    before = next(
        (work for got, work in rank.progress if got >= 0.9 * rank.received), 0
    )
    return (
        before > 0.75 * rank.load
        and rank.calls < getattr(case.graph, "n", 0) / 4
    )


def _traffic(exercise: Exercise) -> Verdict:
    world = _run(exercise, case := _budgeted(exercise), FEW, watched=False)
    sent, collectives = (
        world.bytes_sent(),
        max(rank.collectives for rank in world.ranks),
    )
    where = f"On {FEW} ranks and {case.graph.name if case.graph else exercise.describe(case)}"
    for rank in range(FEW):
        if not sent[rank].any() and not sent[:, rank].any():
            return Verdict(
                False, f"Rank {rank} neither sends nor receives any data."
            )
    limits: list[Any] = [
        (f"sends {sent.sum():,} bytes", sent.sum(), exercise.max_bytes),
        (
            f"calls {collectives:,} collectives",
            collectives,
            exercise.max_collectives,
        ),
    ]
    limits = [limit for limit in limits if limit[2] is not None]
    lines = [
        f"{where} it {what}, and {most:,} are allowed."
        for what, _, most in limits
    ]
    return Verdict(
        all(used <= most for _, used, most in limits), "\n".join(lines)
    )
