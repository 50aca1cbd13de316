"""Connected components by union-find: each vertex's label is its component's smallest.

Components are trees in a forest. An edge between two trees hooks the larger root under the smaller,
so a root is always the smallest vertex of its tree. Two edges per vertex are enough to join most of a
real graph into one giant tree, and the other edges of its vertices can then be skipped: an edge
that leaves the giant is also in the list of its far end.

Sutton, Ben-Nun and Barak, "Optimizing Parallel Graph Connectivity Computation via Subgraph
Sampling" (2018), who call this Afforest.
"""

import numpy as np
from numba import prange

from labkit.algorithms.components import verify
from labkit.compiling import Array, Vertex, kernel, parallel_kernel
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.atomics import compare_and_swap
from labkit.parallel.exchange import Comm, pairs
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import Plan, chunks, make_plan

__all__ = ["serial", "threaded", "mpi", "verify"]
SAMPLED = 2  # edges of each vertex that are linked before looking for the giant
NOBODY = -1


def serial(graph: Graph) -> Array:
    parent = np.arange(graph.n, dtype=np.uint32)
    count(
        link_edges(graph.offsets, graph.neighbors, parent, 0, SAMPLED, NOBODY)
    )
    flatten(parent)
    count(
        link_edges(
            graph.offsets,
            graph.neighbors,
            parent,
            SAMPLED,
            graph.n,
            giant(parent),
        )
    )
    flatten(parent)
    return parent.view(np.int32)


@kernel
def find(parent: Array, u: Vertex) -> Vertex:
    """The root of u's tree. On the way, vertices move up to their grandparents."""
    while parent[u] != parent[parent[u]]:
        parent[u] = parent[parent[u]]
        u = parent[u]
    return parent[u]


@kernel
def link(parent: Array, u: Vertex, v: Vertex) -> None:
    a, b = find(parent, u), find(parent, v)
    parent[max(a, b)] = min(a, b)


@kernel
def link_edges(
    offsets: Array, neighbors: Array, parent: Array, lo: int, hi: int, skip: int
) -> int:
    """Link each vertex outside the tree `skip` to its neighbors lo..hi-1. Count those edges."""
    edges = 0
    for u in range(len(parent)):
        if parent[u] != skip:
            for e in range(
                offsets[u] + lo, min(offsets[u] + hi, offsets[u + 1])
            ):
                link(parent, np.uint32(u), neighbors[e])
                edges += 1
    return edges


@kernel
def flatten(parent: Array) -> None:
    """Point every vertex at its root. A parent is smaller, so it has been done already."""
    for u in range(len(parent)):
        parent[u] = parent[parent[u]]


def giant(parent: Array) -> int:
    """The most common root among about a thousand vertices of a flat forest."""
    roots, votes = np.unique(
        parent[:: len(parent) // 1024 + 1], return_counts=True
    )
    return int(roots[votes.argmax()]) if len(roots) else NOBODY


# Threads: two of them may hook the same root, so hooking is a compare-and-swap.


def threaded(graph: Graph, threads: int, schedule: str = "dynamic") -> Array:
    parent = np.arange(graph.n, dtype=np.uint32)
    work = np.zeros(threads, np.int64)
    for lo, hi in ((0, SAMPLED), (SAMPLED, graph.n)):
        skip = giant(parent) if lo else NOBODY
        plan = make_plan(graph.offsets, threads, schedule)
        hook_edges(
            graph.offsets, graph.neighbors, parent, lo, hi, skip, plan, work
        )
        flatten_in_parallel(parent)
    count(work)
    return parent.view(np.int32)


@kernel
def hook(parent: Array, u: Vertex, v: Vertex) -> None:
    """`link`, for many threads: if another thread has hooked the root meanwhile, try again."""
    a, b = find(parent, u), find(parent, v)
    while a != b and not compare_and_swap(
        parent, max(a, b), max(a, b), min(a, b)
    ):
        a, b = find(parent, a), find(parent, b)


@parallel_kernel
def hook_edges(
    offsets: Array, neighbors: Array, parent: Array,
    lo: int, hi: int, skip: int, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            edges = 0
            for u in range(first, end):
                if parent[u] != skip:
                    for e in range(
                        offsets[u] + lo, min(offsets[u] + hi, offsets[u + 1])
                    ):
                        hook(parent, np.uint32(u), neighbors[e])
                        edges += 1
            work[t] += edges


@parallel_kernel
def flatten_in_parallel(parent: Array) -> None:
    for u in prange(len(parent)):  # omp parallel for
        while parent[u] != parent[parent[u]]:
            parent[u] = parent[parent[u]]


# Ranks: each builds a forest from its own edges, and the forests are merged in pairs.


def mpi(comm: Comm, part: Part) -> Array | None:
    arrays = part.vertices, part.offsets, part.neighbors
    with phase("local forest"):
        parent = np.arange(part.n, dtype=np.uint32)
        count(link_part(*arrays, parent, 0, SAMPLED, NOBODY))
        flatten(parent)
        # Two ranks' giants need not be one component. But their trees around one agreed vertex are.
        if (hub := busiest_vertex(comm, part)) != NOBODY:
            count(link_part(*arrays, parent, SAMPLED, part.n, int(parent[hub])))
    with phase("merge"):
        return merge_forests(comm, parent)


def busiest_vertex(comm: Comm, part: Part) -> int:
    """A vertex of the highest degree, which is most likely in the giant component."""
    mine, degrees = (0, NOBODY), part.degrees
    if len(degrees):
        mine = int(degrees.max()), int(part.vertices[degrees.argmax()])
    return comm.allreduce(mine, max)[1]


@kernel
def link_part(
    vertices: Array,
    offsets: Array,
    neighbors: Array,
    parent: Array,
    lo: int,
    hi: int,
    skip: int,
) -> int:
    """`link_edges`, for a rank's own vertices."""
    edges = 0
    for i, u in enumerate(vertices):
        if parent[u] != skip:
            for e in range(
                offsets[i] + lo, min(offsets[i] + hi, offsets[i + 1])
            ):
                link(parent, np.uint32(u), neighbors[e])
                edges += 1
    return edges


def merge_forests(comm: Comm, parent: Array) -> Array | None:
    """Merge all ranks' forests in pairs, in log2(p) rounds. Rank 0 returns the labels."""
    size = np.empty(1, np.int64)
    for partner in pairs(comm):
        if partner < comm.rank:
            links = forest_links(parent)
            size[0] = len(links)
            comm.Send(size, dest=partner)
            comm.Send(links, dest=partner)
            return None
        comm.Recv(size, source=partner)
        comm.Recv(links := np.empty((size[0], 2), np.uint32), source=partner)
        link_pairs(parent, links)
        count(len(links))
    flatten(parent)
    return parent.view(np.int32)


@kernel
def forest_links(parent: Array) -> Array:
    """A forest as rows of (vertex, root), without the vertices that are roots."""
    flatten(parent)
    links, size = np.empty((len(parent), 2), np.uint32), 0
    for u in range(len(parent)):
        links[size, 0], links[size, 1] = u, parent[u]
        size += parent[u] != u
    return links[:size]


@kernel
def link_pairs(parent: Array, ends: Array) -> None:
    for i in range(len(ends)):
        link(parent, ends[i, 0], ends[i, 1])
