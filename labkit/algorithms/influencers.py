"""Influencers: the vertices that touch at least `min_groups` groups of the k-truss.

A vertex touches a group if it is in it, or has a neighbor in it in the *original* graph; so an
influencer need not be in any group. The value maps each influencer, ascending, to the positions of
its groups in the list that `groups` gives, which is also `result.groups`. Rank 0 broadcasts who is
in which group, and then every vertex can be judged by itself.
"""

from collections.abc import Sequence

import numpy as np
from numba import prange

from labkit.algorithms.algorithm import difference
from labkit.algorithms.groups import find_groups, plain_groups
from labkit.algorithms.trusses.index import MEMORY
from labkit.algorithms.trusses.peeling import Tuning
from labkit.algorithms.trusses.queries import BATCH
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import WrongAnswer, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm
from labkit.parallel.notes import count, phase, tell
from labkit.parallel.schedules import Plan, chunks, make_plan

Influencers = dict[int, Array]


def find(
    comm: Comm, part: Part, k: int, min_groups: int, tuning: Tuning, prefilter: bool
) -> Influencers:
    require_count("min_groups", min_groups, least=0)
    [(_, groups)] = find_groups(comm, part, require_count("k", k, least=0), tuning, prefilter)
    tell(groups=groups)
    with phase("influencers"):
        group_of = np.full(part.n, -1, np.int32)
        if groups:
            group_of[np.concatenate(groups)] = np.repeat(range(len(groups)), [*map(len, groups)])
        if comm is not None:
            comm.Bcast(group_of, root=0)
        # A vertex touches at most as many groups as it has neighbors: that is the room it gets.
        touched = np.empty(len(part.neighbors), np.int32)
        sizes, work = np.empty(len(part.vertices), np.int64), np.zeros(tuning.threads, np.int64)
        plan = make_plan(part.offsets, tuning.threads, "balanced")
        touch_in_parallel(part.offsets, part.neighbors, group_of, touched, sizes, plan, work)
        count(work)
        return {
            int(part.vertices[i]): np.sort(touched[part.offsets[i] : part.offsets[i] + sizes[i]])
            for i in np.flatnonzero(sizes >= min_groups)
        }


@kernel
def touch(offsets: Array, neighbors: Array, group_of: Array, touched: Array, sizes: Array) -> None:
    """List each vertex's groups once. A member has a neighbor in its group, so neighbors suffice."""
    last_seen_by = np.full(len(group_of), -1, np.int32)
    for i in range(len(sizes)):
        size = 0
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            if group_of[v] >= 0 and last_seen_by[group_of[v]] != i:
                last_seen_by[group_of[v]], touched[offsets[i] + size] = i, group_of[v]
                size += 1
        sizes[i] = size


@parallel_kernel
def touch_in_parallel(
    offsets: Array, neighbors: Array, group_of: Array,
    touched: Array, sizes: Array, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel
        for first, end in chunks(plan, t):  # omp for
            touch(offsets[first : end + 1], neighbors, group_of, touched, sizes[first:end])
            work[t] += offsets[end] - offsets[first]


def serial(
    graph: Graph, k: int, min_groups: int, prefilter: bool = True, memory: int = MEMORY
) -> Influencers:
    return find(None, whole(graph), k, min_groups, Tuning(1, memory), prefilter)


def threaded(
    graph: Graph, threads: int, k: int, min_groups: int,
    prefilter: bool = True, memory: int = MEMORY,
) -> Influencers:  # fmt: skip
    return find(None, whole(graph), k, min_groups, Tuning(threads, memory), prefilter)


def mpi(
    comm: Comm, part: Part, k: int, min_groups: int, prefilter: bool = True, threads: int = 1,
    memory: int = MEMORY, queries: str = "collective", batch: int = BATCH,
) -> Influencers:  # fmt: skip
    """Each rank returns the influencers among its own vertices."""
    return find(comm, part, k, min_groups, Tuning(threads, memory, queries, batch), prefilter)


def assemble(values: Sequence[Influencers], parts: Sequence[Part] = ()) -> Influencers:
    found = {vertex: its for value in values for vertex, its in value.items()}
    return {vertex: found[vertex] for vertex in sorted(found)}


def verify(graph: Graph, value: Influencers, k: int, min_groups: int) -> bool:
    """Check from the other side: each group names the vertices that it reaches."""
    reached: dict[int, list[int]] = {v: [] for v in range(graph.n)}
    for position, group in enumerate(plain_groups(graph, k)[k]):
        for v in np.unique(np.concatenate([group, *map(graph.neighbors_of, group)])).tolist():
            reached[v].append(position)
    expected = {v: np.array(its, int) for v, its in reached.items() if len(its) >= min_groups}
    if wrong := difference(value, expected, "influencers"):
        raise WrongAnswer(f"{wrong}.")
    return True
