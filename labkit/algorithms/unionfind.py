"""Connected components by union-find.

The value is each vertex's label: the smallest vertex of its component.

Components are trees in a forest. An edge between two trees hooks the larger
root under the smaller, so a root is always the smallest vertex of its tree. Two
edges per vertex are enough to join most of a real graph into one giant tree.
The other edges of its vertices can then be skipped: an edge that leaves the
giant is also in the list of its far end.

Sutton, Ben-Nun and Barak, "Optimizing Parallel Graph Connectivity Computation
via Subgraph Sampling" (2018), who call this Afforest.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import (
    Labels,
    Neighbors,
    Offsets,
    Parents,
    Vertices,
    Work,
)
from labkit.algorithms.components import verify
from labkit.compiling import Array, Vertex, kernel, parallel_kernel
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.atomics import compare_and_swap
from labkit.parallel.exchange import Comm, pairs
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import Plan, chunks, make_plan

__all__ = ["serial", "threaded", "mpi", "verify"]

SAMPLED = 2  # edges of each vertex that are linked before we look for the giant
VOTERS = 256  # vertices that are asked for their root, to find the giant
NOBODY = -1


def serial(graph: Graph) -> Labels:
    offsets = graph.offsets
    neighbors = graph.neighbors
    parent = np.arange(graph.n, dtype=np.uint32)
    edges = link_edges(offsets, neighbors, parent, 0, SAMPLED, NOBODY)
    flatten(parent)
    skip = giant(parent)
    edges += link_edges(offsets, neighbors, parent, SAMPLED, graph.n, skip)
    flatten(parent)
    count(edges)
    return parent.view(np.int32)


@kernel
def find(parent: Parents, u: Vertex) -> Vertex:
    """The root of u's tree. On the way, vertices move up to grandparents."""
    while parent[u] != parent[parent[u]]:
        parent[u] = parent[parent[u]]
        u = parent[u]
    return parent[u]


@kernel
def link(parent: Parents, u: Vertex, v: Vertex) -> None:
    a = find(parent, u)
    b = find(parent, v)
    parent[max(a, b)] = min(a, b)


@kernel
def link_edges(
    offsets: Offsets,
    neighbors: Neighbors,
    parent: Parents,
    start: int,
    stop: int,
    skip: int,
) -> int:
    """Link each vertex to the entries start..stop-1 of its list. Count them.

    The children of the root `skip` are left out.
    """
    edges = 0
    for u in range(len(parent)):
        if parent[u] != skip:
            end = min(offsets[u] + stop, offsets[u + 1])
            for e in range(offsets[u] + start, end):
                link(parent, np.uint32(u), neighbors[e])
                edges += 1
    return edges


@kernel
def flatten(parent: Parents) -> None:
    """Point every vertex at its root. A parent is smaller, and done already."""
    for u in range(len(parent)):
        parent[u] = parent[parent[u]]


@kernel
def giant(parent: Parents) -> int:
    """The most common root among some vertices of a flat forest."""
    roots = np.sort(parent[:: len(parent) // VOTERS + 1])
    winner = NOBODY
    most_votes = 0
    for i in range(len(roots)):
        if i >= most_votes and roots[i] == roots[i - most_votes]:
            winner = roots[i]
            most_votes += 1
    return winner


# Threads: two of them may hook the same root, so hooking is a compare-and-swap.
# `find` needs none: it only replaces a parent by another ancestor.


def threaded(graph: Graph, threads: int, schedule: str = "dynamic") -> Labels:
    offsets = graph.offsets
    neighbors = graph.neighbors
    parent = np.arange(graph.n, dtype=np.uint32)
    plan = make_plan(offsets, threads, schedule)
    work = np.zeros(threads, np.int64)
    hook_edges(offsets, neighbors, parent, 0, SAMPLED, NOBODY, plan, work)
    flatten_in_parallel(parent)
    skip = giant(parent)
    hook_edges(offsets, neighbors, parent, SAMPLED, graph.n, skip, plan, work)
    flatten_in_parallel(parent)
    count(work)
    return parent.view(np.int32)


@kernel
def hook(parent: Parents, u: Vertex, v: Vertex) -> None:
    """`link`, for threads: if another has hooked the root first, try again."""
    a = find(parent, u)
    b = find(parent, v)
    while a != b:
        larger = max(a, b)
        if compare_and_swap(parent, larger, larger, min(a, b)):
            return
        a = find(parent, a)
        b = find(parent, b)


@parallel_kernel
def hook_edges(
    offsets: Offsets,
    neighbors: Neighbors,
    parent: Parents,
    start: int,
    stop: int,
    skip: int,
    plan: Plan,
    work: Work,
) -> None:
    for t in prange(len(work)):  # omp parallel
        for first, last in chunks(plan, t):  # omp for schedule(dynamic)
            edges = 0
            for u in range(first, last):
                if parent[u] != skip:
                    end = min(offsets[u] + stop, offsets[u + 1])
                    for e in range(offsets[u] + start, end):
                        hook(parent, np.uint32(u), neighbors[e])
                        edges += 1
            work[t] += edges


@parallel_kernel
def flatten_in_parallel(parent: Parents) -> None:
    for u in prange(len(parent)):  # omp parallel for
        while parent[u] != parent[parent[u]]:
            parent[u] = parent[parent[u]]


# Ranks: each builds a forest over all n vertices from its own edges, and the
# forests are merged in pairs.


def mpi(comm: Comm, part: Part) -> Labels | None:
    """Only rank 0 returns the labels."""
    lists = (part.vertices, part.offsets, part.neighbors)
    with phase("local forest"):
        parent = np.arange(part.n, dtype=np.uint32)
        count(link_part(*lists, parent, 0, SAMPLED, NOBODY))
        flatten(parent)
        # Two ranks' giants need not be one component. But their trees around
        # one agreed vertex are, and a hub is most likely in the giant.
        _, hub = comm.allreduce(busiest(part.vertices, part.offsets), max)
        if hub != NOBODY:
            skip = int(parent[hub])
            count(link_part(*lists, parent, SAMPLED, part.n, skip))
    with phase("merge"):
        return merge_forests(comm, parent)


@kernel
def busiest(vertices: Vertices, offsets: Offsets) -> tuple[int, int]:
    """The highest degree among these vertices, and a vertex that has it."""
    highest = -1
    hub = NOBODY
    for i, u in enumerate(vertices):
        if offsets[i + 1] - offsets[i] > highest:
            highest = offsets[i + 1] - offsets[i]
            hub = u
    return highest, hub


@kernel
def link_part(
    vertices: Vertices,
    offsets: Offsets,
    neighbors: Neighbors,
    parent: Parents,
    start: int,
    stop: int,
    skip: int,
) -> int:
    """`link_edges`, for a rank's own vertices."""
    edges = 0
    for i in range(len(vertices)):
        u = np.uint32(vertices[i])
        if parent[u] != skip:
            end = min(offsets[i] + stop, offsets[i + 1])
            for e in range(offsets[i] + start, end):
                link(parent, u, neighbors[e])
                edges += 1
    return edges


def merge_forests(comm: Comm, parent: Parents) -> Labels | None:
    """Merge all ranks' forests, in log2(p) rounds. Rank 0 gets the labels.

    `pairs` names the higher ranks to receive from, and then one to send to.
    """
    size = np.empty(1, np.int64)
    for partner in pairs(comm):
        if partner < comm.rank:
            links = forest_links(parent)
            size[0] = len(links)
            comm.Send(size, dest=partner)
            comm.Send(links, dest=partner)
            return None
        comm.Recv(size, source=partner)
        links = np.empty((size[0], 2), np.uint32)
        comm.Recv(links, source=partner)
        link_pairs(parent, links)
        count(len(links))
    flatten(parent)
    return parent.view(np.int32)


@kernel
def forest_links(parent: Parents) -> Array:
    """A forest as rows of (vertex, root), without the roots themselves."""
    flatten(parent)
    links = np.empty((len(parent), 2), np.uint32)
    size = 0
    for u in range(len(parent)):
        links[size, 0] = u
        links[size, 1] = parent[u]
        # A root's row is written over: an `if` would often be mispredicted.
        size += parent[u] != u
    return links[:size]


@kernel
def link_pairs(parent: Parents, ends: Array) -> None:
    for i in range(len(ends)):
        link(parent, ends[i, 0], ends[i, 1])
