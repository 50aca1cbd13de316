"""The criteria for MPI: do the ranks share the work, and exchange data?

We count each rank's work and data, and see how they change as ranks are added.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from labkit.checking import sample_graphs
from labkit.checking.exercise import Case, Exercise
from labkit.checking.observer import MOST_WORK, Observer
from labkit.checking.report import COMMUNICATES, SHARES, Verdict
from labkit.checking.seeded_ranks import FEW_RANKS, SeededRank, SeededWorld
from labkit.errors import LabError
from labkit.graph.graph import Graph

MANY_RANKS = 8
HALF_AS_MANY_RANKS = MANY_RANKS // 2

# The vertices of two dense graphs. The large one has 3 times the vertices, and
# 9 times the edges.
SMALL = 32
LARGE = 96

# The share of one rank's work that may be left to the busiest of MANY_RANKS.
# The ideal is 1/8.
MOST_LEFT_OF_PROBLEM = 0.6  # if every rank has the whole problem
MOST_LEFT_OF_GRAPH = 0.35  # above this, we ask whether the graph was gathered
TOO_LITTLE_TO_SHARE = 10 * MANY_RANKS  # steps of work

# Three signs that a rank receives the graph's edges:
# it gets half of the 4 bytes that each entry of `graph.neighbors` takes;
GATHERED_BYTES_PER_ENTRY = 2
# its data grows faster than the vertices by this factor (the edges: by 3);
GATHERED_GROWTH = 1.6
# and on twice as many ranks, it still gets this share of the data.
GATHERED_SHARE = 0.8

# In an algorithm with rounds, a rank has done most of its work by the time
# that nearly all of its data has arrived. And it makes far fewer MPI calls
# than there are vertices.
NEARLY_ALL_DATA = 0.9
MOST_OF_THE_WORK = 0.75
VERTICES_PER_CALL = 4


# Batches are tried on a dense graph of this many vertices. With one vertex per
# batch, the largest message must shrink to this share. And no array may stay
# as large as before, unless it is small beside the graph.
BATCHED = 48
MOST_LEFT_OF_BATCH = 0.5
MOST_ARRAY_PER_ENTRY = 2.5


class NotMeasured(LabError):
    """The function failed in a run that was to measure it."""


def judge(exercise: Exercise) -> dict[str, Verdict]:
    try:
        excess = _too_many_numbers(exercise) or _without_batches(exercise)
    except NotMeasured as error:
        return dict.fromkeys(exercise.structure, Verdict(None, str(error)))
    if excess:  # then it has skipped what the exercise is about
        why = "These points need the limit below to be kept."
        return {
            SHARES: Verdict(None, why),
            COMMUNICATES: Verdict(False, excess),
        }

    verdicts = {}
    for name, judge_one in {SHARES: _sharing, COMMUNICATES: _traffic}.items():
        try:
            verdicts[name] = judge_one(exercise)
        except NotMeasured as error:
            verdicts[name] = Verdict(None, str(error))
    return verdicts


def _run(
    exercise: Exercise, case: Case, ranks: int, count_work: bool = True
) -> SeededWorld:
    # One observer counts for all ranks, and each might repeat all the work.
    observer = Observer(MOST_WORK * MANY_RANKS) if count_work else None
    world = SeededWorld(ranks, observer=observer)
    if exercise.max_numbers is not None or exercise.batch_option:
        world.counts_numbers = ranks == FEW_RANKS
    try:
        exercise.value_on_ranks(case, world)
    except LabError as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        raise NotMeasured(f"It fails on {ranks} ranks. {cause}.") from None
    return world


def _busiest(exercise: Exercise, case: Case, ranks: int) -> SeededRank:
    world = _run(exercise, case, ranks)
    return max(world.ranks, key=lambda rank: rank.load)


def _most_received(exercise: Exercise, case: Case, ranks: int) -> int:
    world = _run(exercise, case, ranks, count_work=False)
    return max(rank.received for rank in world.ranks)


def _case(exercise: Exercise, make: Callable[..., Graph], *size: int) -> Case:
    """The input to measure on: the exercise's last, or else a sample graph."""
    if exercise.cases:
        return exercise.cases[-1]
    return exercise.case(make, *size)


def _setting(exercise: Exercise, case: Case) -> str:
    """The start of a sentence about a limit."""
    name = case.graph.name if case.graph else exercise.describe(case)
    return f"On {FEW_RANKS} ranks and {name}"


def _sharing(exercise: Exercise) -> Verdict:
    """Whether each rank does only its share of the work."""
    case = _case(exercise, sample_graphs.dense, LARGE)
    alone = _busiest(exercise, case, 1).load
    left = _busiest(exercise, case, MANY_RANKS).load / max(alone, 1)
    measured = (
        f"On {MANY_RANKS} ranks, the busiest still does {left:.0%} of the work "
        "that one rank does alone."
    )

    # Without edges, every rank has the whole problem. With batches, we know
    # already that no message holds the graph. Then the work alone decides.
    if exercise.batch_option or not _uses_edges(exercise, case):
        if left > MOST_LEFT_OF_PROBLEM and alone > TOO_LITTLE_TO_SHARE:
            advice = "Give each rank its own part of the problem."
            return Verdict(False, f"{measured} {advice}")
    elif left > MOST_LEFT_OF_GRAPH and _gathers_the_graph(exercise, case):
        advice = (
            "And the data that it receives grows with the number of edges, as "
            "if the graph were gathered. Each rank should work on its own "
            "edges, and send only what it found out."
        )
        return Verdict(False, f"{measured} {advice}")
    return _balance(exercise)


def _balance(exercise: Exercise) -> Verdict:
    if not exercise.max_imbalance:
        return Verdict(True)
    case = _case(exercise, sample_graphs.band)
    world = _run(exercise, case, FEW_RANKS)
    loads = [rank.load for rank in world.ranks]
    imbalance = FEW_RANKS * max(loads) / max(sum(loads), 1)
    if imbalance > exercise.max_imbalance:
        return Verdict(
            False,
            f"The busiest of {FEW_RANKS} ranks does {imbalance:.2f} times the "
            f"mean work, and {exercise.max_imbalance:g} is allowed.",
        )
    return Verdict(True)


def _uses_edges(exercise: Exercise, case: Case) -> bool:
    """Whether the answer depends on the graph, of which a rank has a part."""
    if exercise.cases:
        return case.graph is not None
    others = exercise.tiny + exercise.ordinary
    return any(exercise.wrong(other.expected, case) for other in others)


def _gathers_the_graph(exercise: Exercise, case: Case) -> bool:
    return _receives_the_edges(exercise, case) and not _has_rounds(exercise)


def _receives_the_edges(exercise: Exercise, case: Case) -> bool:
    if exercise.cases:  # there is no smaller graph to compare with
        entries = len(case.graph.neighbors) if case.graph else 0
        received = _most_received(exercise, case, MANY_RANKS)
        return received > GATHERED_BYTES_PER_ENTRY * entries

    on_large = _most_received(exercise, case, HALF_AS_MANY_RANKS)
    small_case = exercise.case(sample_graphs.dense, SMALL)
    on_small = _most_received(exercise, small_case, HALF_AS_MANY_RANKS)
    if on_large <= GATHERED_GROWTH * LARGE / SMALL * on_small:
        return False
    on_more_ranks = _most_received(exercise, case, MANY_RANKS)
    return on_more_ranks > GATHERED_SHARE * on_large


def _has_rounds(exercise: Exercise) -> bool:
    """Whether data arrives as an algorithm's rounds need it.

    It must come neither all at first, nor vertex by vertex. A search that sends
    every neighbor of each level is wasteful, but it passes: each rank does
    expand its own vertices.
    """
    case = _case(exercise, sample_graphs.band)
    rank = _busiest(exercise, case, FEW_RANKS)
    work_by_then = 0.0
    for progress in rank.progress:
        if progress.received >= NEARLY_ALL_DATA * rank.received:
            work_by_then = progress.work
            break
    vertices = case.graph.n if case.graph else 0
    works_meanwhile = work_by_then > MOST_OF_THE_WORK * rank.load
    return works_meanwhile and rank.calls < vertices / VERTICES_PER_CALL


def _too_many_numbers(exercise: Exercise) -> str:
    """Say by how much it exceeds `max_numbers`, or return nothing."""
    if exercise.max_numbers is None:
        return ""
    case = _case(exercise, sample_graphs.three_towns)
    world = _run(exercise, case, FEW_RANKS, count_work=False)
    sent = sum(sum(rank.numbers) for rank in world.ranks)
    if sent <= exercise.max_numbers:
        return ""
    return (
        f"{_setting(exercise, case)} it sends {sent:,} numbers, and "
        f"{exercise.max_numbers:,} are allowed."
    )


def _without_batches(exercise: Exercise) -> str:
    """Say what does not shrink with the batches, or return nothing."""
    option = exercise.batch_option
    if option is None:
        return ""
    usual = exercise.case(sample_graphs.dense, BATCHED)
    small = _Peaks.of(exercise, replace(usual, varied={option: 1}))
    large = _Peaks.of(exercise, replace(usual, varied={option: BATCHED}))
    if small.message > MOST_LEFT_OF_BATCH * large.message:
        return (
            f"With {option}=1 a rank sends {small.message:,} numbers in one "
            f"call, and with all its vertices in one batch {large.message:,}. "
            f"Work in rounds, each for `{option}` own vertices."
        )
    entries = len(usual.arguments[0].neighbors)
    if small.array >= large.array > MOST_ARRAY_PER_ENTRY * entries:
        return (
            f"Even with {option}=1 it makes an array of {small.array:,} "
            "elements. Make only those of one batch at a time."
        )
    return ""


class _Peaks(NamedTuple):
    message: int  # the most numbers that a rank sent in one call
    array: int  # the elements of the largest array

    @classmethod
    def of(cls, exercise: Exercise, case: Case) -> "_Peaks":
        world = _run(exercise, case, FEW_RANKS)
        message = max(max(rank.numbers, default=0) for rank in world.ranks)
        return cls(message, world.observer.largest if world.observer else 0)


def _traffic(exercise: Exercise) -> Verdict:
    """Whether every rank communicates, and within the exercise's limits."""
    case = _case(exercise, sample_graphs.band)
    world = _run(exercise, case, FEW_RANKS, count_work=False)
    sent = world.bytes_sent()
    for rank in range(FEW_RANKS):
        if not sent[rank].any() and not sent[:, rank].any():
            why = f"Rank {rank} neither sends nor receives any data."
            return Verdict(False, why)

    collectives = max(rank.collectives for rank in world.ranks)
    limits = [
        ("sends", sent.sum(), "bytes", exercise.max_bytes),
        ("calls", collectives, "collectives", exercise.max_collectives),
    ]
    passed = True
    lines = []
    for verb, used, unit, allowed in limits:
        if allowed is None:
            continue
        if used > allowed:
            passed = False
        lines.append(
            f"{_setting(exercise, case)} it {verb} {used:,} {unit}, "
            f"and {allowed:,} are allowed."
        )
    return Verdict(passed, "\n".join(lines))
