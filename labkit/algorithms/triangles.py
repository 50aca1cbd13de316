"""The number of triangles.

A *wedge* is two edges u-v and u-w. It is a triangle if the edge v-w closes it.
We put the vertices in order of their degrees, and give each edge to its earlier
end. Then a vertex tries only the wedges of its own edges. So each triangle is
found once, at its earliest vertex, and a hub has few wedges to try.

That is method="plain". The default, "marks", does it several times as fast, and
is in tuned/triangles.py.

Chiba and Nishizeki, "Arboricity and Subgraph Listing Algorithms" (1985).
"""

import numpy as np
from numba import prange

from labkit.algorithms import truss_reference
from labkit.algorithms.arrays import Neighbors, Offsets, Vertices, Work
from labkit.algorithms.tuned import triangles as tuned
from labkit.algorithms.tuned.queries import BATCH, require_plain_options
from labkit.compiling import Array, Vertex, kernel, parallel_kernel
from labkit.errors import WrongAnswer, require_choice
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm, allreduce, exchange
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import Plan, chunks, make_plan

METHODS = ("marks", "plain")


def serial(graph: Graph, method: str = "marks") -> int:
    require_choice("method", method, METHODS)
    if method == "marks":
        return tuned.in_shared_memory(graph, 1)
    offsets = graph.offsets
    neighbors = graph.neighbors
    with phase("order"):
        starts, heads = orient(
            whole(graph).vertices, offsets, neighbors, graph.degrees
        )
    with phase("wedges"):
        triangles, wedges = try_wedges(offsets, neighbors, starts, heads)
        count(wedges)
    return triangles


@kernel
def orient(
    vertices: Vertices, offsets: Offsets, neighbors: Neighbors, degrees: Array
) -> tuple[Offsets, Neighbors]:
    """Keep of each list the neighbors that come later, by (degree, number).

    The i-th vertex then has the edges to heads[starts[i] : starts[i + 1]].
    """
    starts = np.zeros(len(vertices) + 1, np.int64)
    heads = np.empty(len(neighbors), np.uint32)
    size = 0
    for i, u in enumerate(vertices):
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            if (degrees[u], u) < (degrees[v], v):
                heads[size] = v
                size += 1
        starts[i + 1] = size
    return starts, heads[:size]


@kernel
def try_wedges(
    offsets: Offsets, neighbors: Neighbors, starts: Offsets, heads: Neighbors
) -> tuple[int, int]:
    """Count the triangles, and the wedges that were tried."""
    triangles = 0
    wedges = 0
    for i in range(len(starts) - 1):
        for a in range(starts[i], starts[i + 1]):
            for b in range(a + 1, starts[i + 1]):
                wedges += 1
                if has_neighbor(offsets, neighbors, heads[a], heads[b]):
                    triangles += 1
    return triangles, wedges


@kernel
def has_neighbor(
    offsets: Offsets, neighbors: Neighbors, row: int, w: Vertex
) -> bool:
    """Whether w is in that row's list, which is sorted: a binary search."""
    its = neighbors[offsets[row] : offsets[row + 1]]
    place = np.searchsorted(its, w)
    return bool(place < len(its) and its[place] == w)


# Threads: each tries the wedges of some vertices. They only read the graph.


def threaded(graph: Graph, threads: int, method: str = "marks") -> int:
    require_choice("method", method, METHODS)
    if method == "marks":
        return tuned.in_shared_memory(graph, threads)
    offsets = graph.offsets
    neighbors = graph.neighbors
    with phase("order"):
        starts, heads = orient(
            whole(graph).vertices, offsets, neighbors, graph.degrees
        )
    with phase("wedges"):
        plan = make_plan(starts, threads, "dynamic")
        work = np.zeros(threads, np.int64)
        triangles = try_in_parallel(
            offsets, neighbors, starts, heads, plan, work
        )
        count(work)
    return triangles


@parallel_kernel
def try_in_parallel(
    offsets: Offsets,
    neighbors: Neighbors,
    starts: Offsets,
    heads: Neighbors,
    plan: Plan,
    work: Work,
) -> int:
    triangles = 0
    for t in prange(len(work)):  # omp parallel reduction(+:triangles)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            its_starts = starts[first : end + 1]
            found, wedges = try_wedges(offsets, neighbors, its_starts, heads)
            triangles += found
            work[t] += wedges
    return triangles


# Ranks: u's owner has the wedge, but only v's owner knows whether v-w is an
# edge. So the wedge travels there, as a query. Wedges far outnumber edges, and
# go in batches.


def mpi(
    comm: Comm,
    part: Part,
    threads: int = 1,
    queries: str = "collective",
    batch: int = BATCH,
    method: str = "marks",
) -> int:
    """A batch has about `batch` numbers.

    Only "marks" can use `threads`, or send by Isend with queries="async".
    """
    require_choice("method", method, METHODS)
    if method == "marks":
        return tuned.mpi(comm, part, threads, queries, batch)
    require_plain_options(threads, queries, batch)
    with phase("order"):
        degrees = np.concatenate(comm.allgather(part.degrees))
        degrees = part.partition.in_vertex_order(degrees)
        starts, heads = orient(
            part.vertices, part.offsets, part.neighbors, degrees
        )
    with phase("wedges"):
        triangles = 0
        row = 0
        while allreduce(comm, len(part.vertices) - row) > 0:  # rows are left
            wedges, row = list_wedges(part.vertices, starts, heads, row, batch)
            wedges = wedges[:, :2]  # to count, nobody needs to know u
            v, w = exchange(comm, wedges, part.owner(wedges[:, 0])).T
            triangles += count_closed(
                part.offsets, part.neighbors, part.local(v), w
            )
            count(len(v))
        return allreduce(comm, triangles)


@kernel
def list_wedges(
    vertices: Vertices, starts: Offsets, heads: Neighbors, row: int, batch: int
) -> tuple[Array, int]:
    """The wedges of a batch of rows, each as (v, w, u). And the next row."""
    end = row
    size = 0
    while end < len(vertices) and 3 * size < batch:
        edges = starts[end + 1] - starts[end]
        size += edges * (edges - 1) // 2
        end += 1
    wedges = np.empty((size, 3), np.uint32)
    size = 0
    for i in range(row, end):
        for a in range(starts[i], starts[i + 1]):
            for b in range(a + 1, starts[i + 1]):
                wedges[size, 0] = heads[a]
                wedges[size, 1] = heads[b]
                wedges[size, 2] = vertices[i]
                size += 1
    return wedges, end


@kernel
def count_closed(
    offsets: Offsets, neighbors: Neighbors, rows: Array, wanted: Vertices
) -> int:
    triangles = 0
    for i in range(len(rows)):
        if has_neighbor(offsets, neighbors, rows[i], wanted[i]):
            triangles += 1
    return triangles


def verify(graph: Graph, triangles: int) -> bool:
    """Check by intersecting the lists of every edge's two ends."""
    expected = truss_reference.supports(graph).sum() // 3
    if triangles != expected:
        raise WrongAnswer(f"There are {expected:,} triangles, not {triangles}.")
    return True
