"""The number of triangles.

A triangle u > v > w is a *wedge*, the two edges u-v and u-w, that the edge v-w closes. We mark v's
neighbors once, and then every wedge at v costs one look at a mark. With the hubs numbered first,
there are few wedges to try: see parallel/ordering.py.
"""

import numpy as np
from numba import prange

from labkit.algorithms.trusses import reference
from labkit.algorithms.trusses.orienting import orient
from labkit.algorithms.trusses.queries import BATCH, wedge_queries
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import WrongAnswer
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.ordering import hubs_first
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import Plan, chunks, edges_of, make_plan


def serial(graph: Graph) -> int:
    with phase("order"):
        offsets, neighbors = hubs_first(graph)
    with phase("wedges"):
        marks, smaller = (
            np.zeros(graph.n, np.uint8),
            np.zeros(graph.n, np.uint32),
        )
        triangles, wedges = count_at(
            offsets, neighbors, 0, graph.n, marks, smaller
        )
        count(wedges)
    return triangles


@kernel
def count_at(
    offsets: Array,
    neighbors: Array,
    first: int,
    end: int,
    marks: Array,
    smaller: Array,
) -> tuple[int, int]:
    """The triangles whose middle vertex is one of first..end-1, and the wedges that were tried.

    A list begins with its smaller neighbors, ascending. `smaller[u]` counts those below v so far.
    """
    triangles = wedges = np.int64(0)
    for v in range(first, end):
        for e in edges_of(offsets, v):
            marks[neighbors[e]] = 1
        for e in edges_of(offsets, v):
            u = neighbors[e]
            if u > v:
                start = np.uint64(offsets[u])
                while neighbors[start + smaller[u]] < v:
                    smaller[u] += 1
                for f in range(start, start + smaller[u]):
                    triangles += np.int64(marks[neighbors[f]])
                wedges += np.int64(smaller[u])
        for e in edges_of(offsets, v):
            marks[neighbors[e]] = 0
    return int(triangles), int(wedges)


# Threads: each takes some of the middle vertices, and has marks of its own.


def threaded(graph: Graph, threads: int) -> int:
    with phase("order"):
        offsets, neighbors = hubs_first(graph, threads)
    with phase("wedges"):
        plan, work = (
            make_plan(offsets, threads, "dynamic"),
            np.zeros(threads, np.int64),
        )
        triangles = count_in_parallel(offsets, neighbors, plan, work)
        count(work)
    return triangles


@parallel_kernel
def count_in_parallel(
    offsets: Array, neighbors: Array, plan: Plan, work: Array
) -> int:
    triangles = 0
    for t in prange(
        len(work)
    ):  # omp parallel private(marks, smaller) reduction(+:triangles)
        marks, smaller = (
            np.zeros(len(offsets), np.uint8),
            np.zeros(len(offsets), np.uint32),
        )
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            found = count_at(offsets, neighbors, first, end, marks, smaller)
            triangles += found[0]
            work[t] += found[1]
    return triangles


# Ranks: u's owner has the wedge, and v's owner can close it. So u's list travels, as a query.


def mpi(
    comm: Comm,
    part: Part,
    threads: int = 1,
    queries: str = "collective",
    batch: int = BATCH,
) -> int:
    """queries="async" sends them by Isend and Iprobe. `batch` bounds the words sent at a time."""
    own = orient(comm, part, threads)
    with phase("wedges"):
        triangles, work = 0, np.zeros(threads, np.int64)
        for wedges in wedge_queries(comm, own, queries, batch):
            triangles += count_closed(
                own.offsets, own.heads, *wedges, part.n, work
            )
        count(work)
        return allreduce(comm, triangles)


@parallel_kernel
def count_closed(
    offsets: Array,
    own: Array,
    heads: Array,
    first: Array,
    asked: Array,
    n: int,
    work: Array,
) -> int:
    """`count_at`, for lists that have arrived in `heads`. See `Wedges` for the other two arrays."""
    triangles = 0
    for t in prange(
        len(work)
    ):  # omp parallel for schedule(static, 1) reduction(+:triangles)
        marks, found, wedges = np.zeros(n, np.uint8), 0, 0
        for v in range(t, len(first) - 1, len(work)):
            if first[v] == first[v + 1]:
                continue
            for e in edges_of(offsets, v):
                marks[own[e]] = 1
            for start, stop in asked[first[v] : first[v + 1]]:
                for f in range(start, stop):
                    found += int(marks[heads[f]])
                wedges += stop - start
            for e in edges_of(offsets, v):
                marks[own[e]] = 0
        triangles += found
        work[t] += wedges
    return triangles


def verify(graph: Graph, triangles: int) -> bool:
    """Check by intersecting the two lists of every edge, which meets each triangle three times."""
    if triangles != (expected := reference.supports(graph).sum() // 3):
        raise WrongAnswer(f"There are {expected:,} triangles, not {triangles}.")
    return True
