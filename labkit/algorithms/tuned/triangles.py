"""Counting triangles with method="marks".

The vertices are numbered with the hubs first. A triangle u > v > w is the wedge
u-v, u-w, closed by v-w. We mark v's neighbors once, and then every wedge at v
costs one look at a mark, where the plain method makes a binary search.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Flags, Neighbors, Offsets, Work
from labkit.algorithms.tuned import sparse
from labkit.algorithms.tuned.ordering import has_hubs, hubs_first
from labkit.algorithms.tuned.orienting import orient
from labkit.algorithms.tuned.queries import wedge_queries
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import Plan, chunks, edges_of, make_plan

NO_FLAGS = np.empty(0, np.uint8)


def in_shared_memory(graph: Graph, threads: int) -> int:
    """The serial version is this on one thread."""
    with phase("order"):
        is_sparse = not has_hubs(graph.offsets)
        if not is_sparse:
            offsets, neighbors = hubs_first(graph, threads)
    with phase("wedges"):
        if is_sparse:
            return sparse.count_triangles(graph, threads, NO_FLAGS)
        plan = make_plan(offsets, threads, "dynamic")
        work = np.zeros(threads, np.int64)
        triangles = count_in_parallel(offsets, neighbors, plan, work)
        count(work)
        return triangles


@parallel_kernel
def count_in_parallel(
    offsets: Offsets, neighbors: Neighbors, plan: Plan, work: Work
) -> int:
    triangles = 0
    for t in prange(len(work)):  # omp parallel reduction(+:triangles)
        marks = np.zeros(len(offsets), np.uint8)  # private(marks, below)
        below = np.zeros(len(offsets), np.uint32)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            found, wedges = count_at(
                offsets, neighbors, first, end, marks, below
            )
            triangles += found
            work[t] += wedges
    return triangles


@kernel
def count_at(
    offsets: Offsets,
    neighbors: Neighbors,
    first: int,
    end: int,
    marks: Flags,
    below: Array,
) -> tuple[int, int]:
    """The triangles whose middle vertex is in that range; and the wedges.

    `below[u]` counts the entries of u's list that are below v. As v rises, so
    does that count, and it need not be found again from the start.
    """
    triangles = np.int64(0)
    wedges = np.int64(0)
    for v in range(first, end):
        for e in edges_of(offsets, v):
            marks[neighbors[e]] = 1
        for e in edges_of(offsets, v):
            u = neighbors[e]
            if u > v:
                start = np.uint64(offsets[u])
                while neighbors[start + below[u]] < v:
                    below[u] += 1
                for f in range(start, start + below[u]):
                    triangles += np.int64(marks[neighbors[f]])
                wedges += np.int64(below[u])
        for e in edges_of(offsets, v):
            marks[neighbors[e]] = 0
    return int(triangles), int(wedges)


# Ranks: u's owner has the wedges, and v's owner can close them. So u's list
# travels there: one number per edge, where the plain method sends each wedge.


def mpi(comm: Comm, part: Part, threads: int, queries: str, batch: int) -> int:
    own = orient(comm, part, threads)
    with phase("wedges"):
        triangles = 0
        work = np.zeros(threads, np.int64)
        for wedges in wedge_queries(comm, own, queries, batch):
            triangles += count_closed(
                own.offsets, own.heads, *wedges, part.n, work
            )
        count(work)
        return allreduce(comm, triangles)


@parallel_kernel
def count_closed(
    offsets: Offsets,
    own_heads: Neighbors,
    heads: Neighbors,
    first: Offsets,
    asked: Array,
    n: int,
    work: Work,
) -> int:
    """`count_at`, for lists that have arrived. `Wedges` has their arrays."""
    triangles = 0
    for t in prange(len(work)):  # omp parallel reduction(+:triangles)
        marks = np.zeros(n, np.uint8)
        found = 0
        wedges = 0
        for v in range(t, len(first) - 1, len(work)):  # schedule(static, 1)
            if first[v] == first[v + 1]:
                continue
            for e in edges_of(offsets, v):
                marks[own_heads[e]] = 1
            for start, stop in asked[first[v] : first[v + 1]]:
                for f in range(start, stop):
                    found += int(marks[heads[f]])
                wedges += stop - start
            for e in edges_of(offsets, v):
                marks[own_heads[e]] = 0
        triangles += found
        work[t] += wedges
    return triangles
