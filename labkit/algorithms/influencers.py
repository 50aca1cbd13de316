"""Influencers: the vertices that touch at least `min_groups` groups of the k-truss.

A vertex touches a group if it is in it, or has a neighbor in it in the *original* graph; so an
influencer need not be in any group. The value maps each influencer, ascending, to the positions of
its groups in the list that `groups` gives, which is also `result.groups`. Once the groups are
known, every vertex can be judged by itself.
"""

from collections.abc import Sequence

import numpy as np
from numba import prange

from labkit.algorithms import groups
from labkit.algorithms.algorithm import difference
from labkit.algorithms.trusses.index import MEMORY
from labkit.algorithms.trusses.queries import BATCH
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import WrongAnswer, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm
from labkit.parallel.phases import count, phase, tell
from labkit.parallel.schedules import Plan, chunks, make_plan

Influencers = dict[int, Array]


def serial(
    graph: Graph,
    k: int,
    min_groups: int,
    prefilter: bool = True,
    memory: int = MEMORY,
) -> Influencers:
    found = groups.serial(
        graph, require_count("k", k, least=0), prefilter, memory
    )[k]
    with phase("influencers"):
        touched, sizes = (
            np.empty(len(graph.neighbors), np.int32),
            np.empty(graph.n, np.int64),
        )
        touch(
            graph.offsets,
            graph.neighbors,
            number_groups(found, graph.n),
            touched,
            sizes,
        )
        count(len(graph.neighbors))
        return choose(whole(graph), touched, sizes, min_groups)


@kernel
def touch(
    offsets: Array,
    neighbors: Array,
    group_of: Array,
    touched: Array,
    sizes: Array,
) -> None:
    """List each vertex's groups once, in the room that its neighbors have in `neighbors`.

    A member has a neighbor in its own group, so looking at the neighbors is enough.
    """
    last_seen_by = np.full(len(group_of), -1, np.int32)
    for i in range(len(sizes)):
        size = 0
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            if group_of[v] >= 0 and last_seen_by[group_of[v]] != i:
                last_seen_by[group_of[v]], touched[offsets[i] + size] = (
                    i,
                    group_of[v],
                )
                size += 1
        sizes[i] = size


# Threads: each judges a range of vertices, and writes only to their room.


def threaded(
    graph: Graph, threads: int, k: int, min_groups: int,
    prefilter: bool = True, memory: int = MEMORY,
) -> Influencers:  # fmt: skip
    found = groups.threaded(
        graph, threads, require_count("k", k, least=0), prefilter, memory
    )[k]
    with phase("influencers"):
        return judge_on_threads(
            whole(graph), number_groups(found, graph.n), min_groups, threads
        )


def judge_on_threads(
    part: Part, group_of: Array, min_groups: int, threads: int
) -> Influencers:
    touched, sizes = (
        np.empty(len(part.neighbors), np.int32),
        np.empty(len(part.vertices), np.int64),
    )
    plan, work = (
        make_plan(part.offsets, threads, "balanced"),
        np.zeros(threads, np.int64),
    )
    touch_in_parallel(
        part.offsets, part.neighbors, group_of, touched, sizes, plan, work
    )
    count(work)
    return choose(part, touched, sizes, min_groups)


@parallel_kernel
def touch_in_parallel(
    offsets: Array, neighbors: Array, group_of: Array,
    touched: Array, sizes: Array, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel
        for first, end in chunks(plan, t):  # omp for
            touch(
                offsets[first:], neighbors, group_of, touched, sizes[first:end]
            )
            work[t] += offsets[end] - offsets[first]


# Ranks: rank 0 broadcasts who is in which group, and each returns the influencers that it owns.


def mpi(
    comm: Comm, part: Part, k: int, min_groups: int, prefilter: bool = True, threads: int = 1,
    memory: int = MEMORY, queries: str = "collective", batch: int = BATCH,
) -> Influencers:  # fmt: skip
    k = require_count("k", k, least=0)
    found = groups.mpi(
        comm, part, k, prefilter, threads, memory, queries, batch
    )[k]
    with phase("influencers"):
        comm.Bcast(group_of := number_groups(found, part.n), root=0)
        return judge_on_threads(part, group_of, min_groups, threads)


# What all versions share.


def number_groups(found: list[Array], n: int) -> Array:
    """For each vertex, the position of its group, or -1."""
    tell(groups=found)
    group_of = np.full(n, -1, np.int32)
    if found:
        group_of[np.concatenate(found)] = np.repeat(
            range(len(found)), [*map(len, found)]
        )
    return group_of


def choose(
    part: Part, touched: Array, sizes: Array, min_groups: int
) -> Influencers:
    return {
        int(part.vertices[i]): np.sort(
            touched[part.offsets[i] : part.offsets[i] + sizes[i]]
        )
        for i in np.flatnonzero(
            sizes >= require_count("min_groups", min_groups, least=0)
        )
    }


def assemble(
    values: Sequence[Influencers], parts: Sequence[Part] = ()
) -> Influencers:
    found = {vertex: its for value in values for vertex, its in value.items()}
    return {vertex: found[vertex] for vertex in sorted(found)}


def verify(graph: Graph, value: Influencers, k: int, min_groups: int) -> bool:
    """Check from the other side: each group names the vertices that it reaches."""
    reached: dict[int, list[int]] = {v: [] for v in range(graph.n)}
    for position, group in enumerate(groups.plain_groups(graph, k)[k]):
        for v in np.unique(
            np.concatenate([group, *map(graph.neighbors_of, group)])
        ).tolist():
            reached[v].append(position)
    expected = {
        v: np.array(its, int)
        for v, its in reached.items()
        if len(its) >= min_groups
    }
    if wrong := difference(value, expected, "influencers"):
        raise WrongAnswer(f"{wrong}.")
    return True
