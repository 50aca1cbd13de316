"""Influencers: vertices that touch at least `min_groups` groups of a k-truss.

A vertex touches a group if it is in it, or has a neighbor in it in the
*original* graph. So an influencer need not be in any group. Once the groups are
known, every vertex can be judged by itself.

The value maps each influencer, ascending, to the positions of its groups in the
list that groups.py gives. That list is also `result.groups`.
"""

from collections.abc import Sequence

import numpy as np
from numba import prange

from labkit.algorithms import groups
from labkit.algorithms.arrays import Neighbors, Offsets, Vertices, Work
from labkit.algorithms.comparing import difference
from labkit.algorithms.tuned.index import MEMORY
from labkit.algorithms.tuned.queries import BATCH
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import WrongAnswer, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm
from labkit.parallel.phases import count, phase, tell
from labkit.parallel.schedules import Plan, chunks, make_plan

Influencers = dict[int, Array]
NO_GROUP = -1


def serial(
    graph: Graph,
    k: int,
    min_groups: int,
    prefilter: bool = True,
    memory: int = MEMORY,
) -> Influencers:
    k = require_count("k", k, least=0)
    found = groups.serial(graph, k, prefilter, memory)[k]
    with phase("influencers"):
        group_of = number_groups(found, graph.n)
        touched = np.empty(len(graph.neighbors), np.int32)
        sizes = np.empty(graph.n, np.int64)
        touch(graph.offsets, graph.neighbors, group_of, touched, sizes)
        count(len(graph.neighbors))
        return choose(whole(graph), touched, sizes, min_groups)


def number_groups(found: list[Vertices], n: int) -> Array:
    """For each vertex, the position of its group, or NO_GROUP."""
    tell(groups=found)
    group_of = np.full(n, NO_GROUP, np.int32)
    if found:
        sizes = [len(group) for group in found]
        group_of[np.concatenate(found)] = np.repeat(range(len(found)), sizes)
    return group_of


@kernel
def touch(
    offsets: Offsets,
    neighbors: Neighbors,
    group_of: Array,
    touched: Array,
    sizes: Array,
) -> None:
    """List vertex i's `sizes[i]` groups in `touched`, from `offsets[i]` on.

    A member has a neighbor in its own group, so the neighbors tell it all.
    """
    last_seen_by = np.full(len(group_of), -1, np.int32)  # for each group
    for i in range(len(sizes)):
        size = 0
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            group = group_of[v]
            if group != NO_GROUP and last_seen_by[group] != i:
                last_seen_by[group] = i
                touched[offsets[i] + size] = group
                size += 1
        sizes[i] = size


def choose(
    part: Part, touched: Array, sizes: Array, min_groups: int
) -> Influencers:
    min_groups = require_count("min_groups", min_groups, least=0)
    influencers = {}
    for i in np.flatnonzero(sizes >= min_groups):
        start = part.offsets[i]
        its_groups = touched[start : start + sizes[i]]
        influencers[int(part.vertices[i])] = np.sort(its_groups)
    return influencers


# Threads: each judges a range of vertices, and writes only to their entries.


def threaded(
    graph: Graph,
    threads: int,
    k: int,
    min_groups: int,
    prefilter: bool = True,
    memory: int = MEMORY,
) -> Influencers:
    k = require_count("k", k, least=0)
    found = groups.threaded(graph, threads, k, prefilter, memory)[k]
    with phase("influencers"):
        group_of = number_groups(found, graph.n)
        return judge_on_threads(whole(graph), group_of, min_groups, threads)


def judge_on_threads(
    part: Part, group_of: Array, min_groups: int, threads: int
) -> Influencers:
    touched = np.empty(len(part.neighbors), np.int32)
    sizes = np.empty(len(part.vertices), np.int64)
    plan = make_plan(part.offsets, threads, "balanced")
    work = np.zeros(threads, np.int64)
    touch_in_parallel(
        part.offsets, part.neighbors, group_of, touched, sizes, plan, work
    )
    count(work)
    return choose(part, touched, sizes, min_groups)


@parallel_kernel
def touch_in_parallel(
    offsets: Offsets,
    neighbors: Neighbors,
    group_of: Array,
    touched: Array,
    sizes: Array,
    plan: Plan,
    work: Work,
) -> None:
    for t in prange(len(work)):  # omp parallel
        for first, end in chunks(plan, t):  # omp for
            its_sizes = sizes[first:end]
            touch(offsets[first:], neighbors, group_of, touched, its_sizes)
            work[t] += offsets[end] - offsets[first]


# Ranks: only rank 0 has the groups. It broadcasts who is in which, and each
# rank returns the influencers that it owns.


def mpi(
    comm: Comm,
    part: Part,
    k: int,
    min_groups: int,
    prefilter: bool = True,
    threads: int = 1,
    memory: int = MEMORY,
    queries: str = "collective",
    batch: int = BATCH,
) -> Influencers:
    k = require_count("k", k, least=0)
    by_k = groups.mpi(comm, part, k, prefilter, threads, memory, queries, batch)
    with phase("influencers"):
        group_of = number_groups(by_k[k], part.n)
        comm.Bcast(group_of, root=0)
        return judge_on_threads(part, group_of, min_groups, threads)


def assemble(
    values: Sequence[Influencers], parts: Sequence[Part] = ()
) -> Influencers:
    """Make one value of the ranks' values."""
    found: Influencers = {}
    for value in values:
        found |= value
    return {vertex: found[vertex] for vertex in sorted(found)}


def verify(graph: Graph, value: Influencers, k: int, min_groups: int) -> bool:
    """Check from the other side: each group names the vertices it reaches."""
    reached: dict[int, list[int]] = {v: [] for v in range(graph.n)}
    for position, group in enumerate(groups.expected_groups(graph, k)[k]):
        around = [graph.neighbors_of(member) for member in group]
        for v in np.unique(np.concatenate([group, *around])).tolist():
            reached[v].append(position)
    expected = {}
    for v, positions in reached.items():
        if len(positions) >= min_groups:
            expected[v] = np.array(positions, int)
    fault = difference(value, expected, "influencers")
    if fault:
        raise WrongAnswer(f"{fault}.")
    return True
