"""Trussness with method="indexed": the pipeline, and its loop of peeling.

We list each edge's triangles once, and then peel without any search.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labkit.algorithms.arrays import Edges, Neighbors, Offsets
from labkit.algorithms.tuned import sparse
from labkit.algorithms.tuned.copies import make_copies
from labkit.algorithms.tuned.index import TriangleIndex
from labkit.algorithms.tuned.ordering import has_hubs
from labkit.algorithms.tuned.orienting import Oriented, Wedges, orient
from labkit.algorithms.tuned.queries import wedge_queries
from labkit.algorithms.tuned.rounds import RoundsOnRanks
from labkit.algorithms.tuned.wedges import add_supports
from labkit.compiling import Array, kernel
from labkit.errors import require_count
from labkit.graph.graph import Graph, frozen
from labkit.graph.partition import Part, Partition, whole
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.mpi_loader import MPI
from labkit.parallel.phases import phase

NEVER = 2**31 - 1  # the trussness of an edge that is still there

Ks = Sequence[int] | None  # the ascending trusses that are wanted; None is all


class Peeled(NamedTuple):
    """With `ks`, a trussness tells only which of those hold the edge."""

    own: Oriented
    trussness: Array  # in the order of `own.heads`

    def edges_in(self, k: int) -> tuple[Array, Array]:
        """The k-truss's edges, as rows of two vertices; and their trussness."""
        edges = np.flatnonzero(self.trussness >= min(k, NEVER))
        return self.own.ends(edges), self.trussness[edges]


def in_shared_memory(graph: Graph, threads: int, memory: int) -> Array:
    """Each edge's trussness, in the order of `edges()`."""
    require_count("memory", memory)
    if has_hubs(graph.offsets):
        return in_edge_order(peel_part(whole(graph), threads, memory))
    # Most edges of a road network lie in no triangle, so look for those first.
    trussness = np.full(graph.m, 2, np.int32)
    with phase("corners"):
        corners = np.zeros(graph.n, np.uint8)
        if sparse.count_triangles(graph, threads, corners) == 0:
            return trussness
        offsets, neighbors, places = sparse.among(
            graph.offsets, graph.neighbors, corners
        )
    blocks = Partition.block(len(offsets) - 1, 1)
    smaller = Part(0, blocks, blocks.vertices(0), offsets, frozen(neighbors))
    trussness[places] = in_edge_order(peel_part(smaller, threads, memory))
    return trussness


def peel_part(
    part: Part, threads: int, memory: int, ks: Ks = None, min_degree: int = 0
) -> Peeled:
    """For a part that is a whole graph."""
    own = orient(None, part, threads, min_degree)
    with phase("wedges"):
        wedges = Wedges.of_own_lists(own)
        hits = np.zeros((threads, len(own.heads)), np.int32)
        add_supports(own, wedges, hits, hits)
        support = hits.sum(axis=0, dtype=np.int32)
        index = TriangleIndex(own, wedges, hits, support, memory)
    with phase("peel"):
        return Peeled(own, peel(None, support, index, ks))


def peel_on_ranks(
    comm: Comm,
    part: Part,
    threads: int,
    memory: int,
    queries: str,
    batch: int,
    ks: Ks = None,
    min_degree: int = 0,
) -> Peeled:
    own = orient(comm, part, threads, min_degree)
    with phase("wedges"):
        arriving = wedge_queries(comm, own, queries, batch)
        copies = make_copies(comm, own, arriving, threads)
        index = TriangleIndex(
            own, copies.wedges, copies.hits, copies.support, memory
        )
    with phase("peel"):
        support = copies.support[: len(own.heads)]
        rounds = RoundsOnRanks(comm, copies, index)
        return Peeled(own, peel(comm, support, rounds, ks))


def peel(
    comm: Comm, support: Array, rounds: TriangleIndex | RoundsOnRanks, ks: Ks
) -> Array:
    trussness = np.full(len(support), NEVER, np.int32)
    left = np.arange(len(support), dtype=np.uint32)
    remaining = len(left) if comm is None else allreduce(comm, len(left))
    while remaining:
        left, weakest = still_there(left, trussness, support)
        if comm is not None:
            weakest = allreduce(comm, weakest, MPI.MIN)
        k = weakest + 3  # the first truss that lacks some of these edges
        if ks is not None:
            if k > ks[-1]:
                break
            k = min(NEVER, *(each for each in ks if each >= k))
        frontier = too_weak(left, support, k - 2)
        while remaining:
            going = rounds.announce(frontier)
            if going == 0:
                break
            trussness[frontier] = k - 1
            remaining -= going
            if remaining:  # the last edges need no lists, which may be huge
                frontier = rounds.remove(frontier, k - 2)
    return trussness


@kernel
def still_there(
    edges: Edges, trussness: Array, support: Array
) -> tuple[Edges, int]:
    """Drop the removed ones from the list. Also return the least support."""
    size = 0
    for e in edges:
        edges[size] = e
        size += trussness[e] == NEVER
    weakest = NEVER
    for e in edges[:size]:
        weakest = min(weakest, support[e])
    return edges[:size], weakest


@kernel
def too_weak(edges: Edges, support: Array, needed: int) -> Edges:
    found = np.empty(len(edges), np.uint32)
    size = 0
    for e in edges:
        found[size] = e
        size += support[e] < needed
    return found[:size]


def in_edge_order(peeled: Peeled) -> Array:
    """Only the edges that lie in a triangle need to be put in their places."""
    part = peeled.own.part
    ordered = np.full(len(peeled.trussness), 2, np.int32)
    ends, trussness = peeled.edges_in(3)
    if len(ends):
        edge_of = number_edges(part.offsets, part.neighbors)
        entries = find_entries(part.offsets, part.neighbors, ends)
        ordered[edge_of[entries]] = trussness
    return ordered


@kernel
def number_edges(offsets: Offsets, neighbors: Neighbors) -> Edges:
    """For each entry of `neighbors`, its edge's place in `edges()`."""
    edge_of = np.empty(len(neighbors), np.uint32)
    free = offsets.copy()  # in each list, the first entry without a number
    edges = 0
    for u in range(len(offsets) - 1):
        for e in range(free[u], offsets[u + 1]):
            v = neighbors[e]
            edge_of[e] = edges
            edge_of[free[v]] = edges
            free[v] += 1
            edges += 1
    return edge_of


@kernel
def find_entries(offsets: Offsets, neighbors: Neighbors, ends: Array) -> Array:
    """For each row (u, v), the place of v in `neighbors`, in u's list."""
    entries = np.empty(len(ends), np.int64)
    for i, (u, v) in enumerate(ends):
        its = neighbors[offsets[u] : offsets[u + 1]]
        entries[i] = offsets[u] + np.searchsorted(its, v)
    return entries
