"""Each edge's trussness, in the order of the undirected `edges()`.

An edge's *support* is the number of triangles that it lies in. The k-truss is
the largest subgraph in which every support is at least k - 2, as in networkx.
An edge's trussness is the largest k whose truss holds it.

We count the supports once, and then *peel*, for k = 2, 3, ... An edge with a
support of at most k - 2 cannot be in the next truss, so it gets the trussness k
and is removed. That destroys its triangles, and so may weaken other edges: they
are the *frontier* of the next round.

That is method="plain". The default, "indexed", is many times as fast, takes up
to `memory` bytes for lists of triangles, and is in tuned/truss.py.

Cohen, "Trusses: Cohesive Subgraphs for Social Network Analysis" (2008).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import prange

from labkit.algorithms import truss_reference
from labkit.algorithms.arrays import Edges, Flags, Neighbors, Offsets
from labkit.algorithms.comparing import difference
from labkit.algorithms.triangles import list_wedges, orient
from labkit.algorithms.tuned import truss as tuned
from labkit.algorithms.tuned.index import MEMORY
from labkit.algorithms.tuned.queries import BATCH, require_plain_options
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import WrongAnswer, require_choice
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.atomics import atomic_add
from labkit.parallel.exchange import Comm, allreduce, exchange
from labkit.parallel.phases import phase

METHODS = ("indexed", "plain")
UNKNOWN = 0  # the trussness of an edge that is still there
NEVER = 2**62  # the turn of an edge that is still there


class Numbered(NamedTuple):
    """A graph whose edges have numbers: their places in `edges()`."""

    offsets: Offsets
    neighbors: Neighbors
    edge_of: Edges  # for each entry of `neighbors`
    ends: Array  # for each edge, a row with its two vertices


def with_numbers(graph: Graph) -> Numbered:
    edge_of = tuned.number_edges(graph.offsets, graph.neighbors)
    return Numbered(graph.offsets, graph.neighbors, edge_of, graph.edges())


def serial(
    graph: Graph, memory: int = MEMORY, method: str = "indexed"
) -> Array:
    require_choice("method", method, METHODS)
    if method == "indexed":
        return tuned.in_shared_memory(graph, 1, memory)
    numbered = with_numbers(graph)
    with phase("wedges"):
        support = count_supports(numbered)
    with phase("peel"):
        trussness = np.full(graph.m, UNKNOWN, np.int32)
        gone = np.zeros(graph.m, np.uint8)
        k = 2
        while UNKNOWN in trussness:
            frontier = np.flatnonzero(
                (trussness == UNKNOWN) & (support <= k - 2)
            )
            while len(frontier):
                trussness[frontier] = k
                frontier = remove(numbered, frontier, support, gone, k)
            k += 1
    return trussness


@kernel
def triangles_on(graph: Numbered, e: int, sides: Array) -> Array:
    """A row for each triangle on edge e, with its other two edges.

    Each neighbor of one end is looked up in the other end's longer list.
    `sides` is room for the rows.
    """
    offsets = graph.offsets
    u, v = graph.ends[e]
    if offsets[u + 1] - offsets[u] > offsets[v + 1] - offsets[v]:
        u, v = v, u
    longer = graph.neighbors[offsets[v] : offsets[v + 1]]
    size = 0
    for a in range(offsets[u], offsets[u + 1]):
        place = np.searchsorted(longer, graph.neighbors[a])
        if place < len(longer) and longer[place] == graph.neighbors[a]:
            sides[size, 0] = graph.edge_of[a]
            sides[size, 1] = graph.edge_of[offsets[v] + place]
            size += 1
    return sides[:size]


@kernel
def count_supports(graph: Numbered) -> Array:
    support = np.empty(len(graph.ends), np.int32)
    sides = np.empty((len(graph.offsets), 2), np.uint32)
    for e in range(len(support)):
        support[e] = len(triangles_on(graph, e, sides))
    return support


@kernel
def remove(
    graph: Numbered, frontier: Edges, support: Array, gone: Flags, k: int
) -> Edges:
    """Remove the frontier. Return the edges whose support falls to k - 2."""
    weakened = np.empty(len(support), np.int64)
    size = 0
    sides = np.empty((len(graph.offsets), 2), np.uint32)
    for e in frontier:
        gone[e] = 1
        for f, g in triangles_on(graph, e, sides):
            if gone[f] or gone[g]:
                continue  # this triangle was destroyed earlier
            for other in (f, g):
                support[other] -= 1
                if support[other] == k - 2:
                    weakened[size] = other
                    size += 1
    return weakened[:size]


# Threads: they share the edges of a round. Two may lower one support, so that
# takes an atomic. And two may remove edges of one triangle, which must be
# counted once. So each edge of the frontier gets a *turn*, its place in the
# list, and of a triangle's edges only the one with the first turn counts it.


def threaded(
    graph: Graph, threads: int, memory: int = MEMORY, method: str = "indexed"
) -> Array:
    require_choice("method", method, METHODS)
    if method == "indexed":
        return tuned.in_shared_memory(graph, threads, memory)
    numbered = with_numbers(graph)
    with phase("wedges"):
        support = count_supports_in_parallel(numbered, threads)
    with phase("peel"):
        trussness = np.full(graph.m, UNKNOWN, np.int32)
        turn = np.full(graph.m, NEVER)
        k = 2
        while UNKNOWN in trussness:
            frontier = np.flatnonzero(
                (trussness == UNKNOWN) & (support <= k - 2)
            )
            while len(frontier):
                trussness[frontier] = k
                turn[frontier] = np.arange(len(frontier))
                weakened = remove_in_parallel(
                    numbered, frontier, support, turn, k, threads
                )
                turn[frontier] = -1  # before all the turns of later rounds
                frontier = weakened
            k += 1
    return trussness


@parallel_kernel
def count_supports_in_parallel(graph: Numbered, threads: int) -> Array:
    support = np.empty(len(graph.ends), np.int32)
    for t in prange(threads):  # omp parallel private(sides)
        sides = np.empty((len(graph.offsets), 2), np.uint32)
        for e in range(t, len(support), threads):  # omp for schedule(static, 1)
            support[e] = len(triangles_on(graph, e, sides))
    return support


@parallel_kernel
def remove_in_parallel(
    graph: Numbered,
    frontier: Edges,
    support: Array,
    turn: Array,
    k: int,
    threads: int,
) -> Edges:
    weakened = np.empty(len(support), np.int64)
    size = np.zeros(1, np.int64)  # an array, so that the threads share it
    for t in prange(threads):  # omp parallel private(sides)
        sides = np.empty((len(graph.offsets), 2), np.uint32)
        for e in frontier[
            np.int64(t) :: threads
        ]:  # omp for schedule(static, 1)
            for f, g in triangles_on(graph, e, sides):
                if turn[f] < turn[e] or turn[g] < turn[e]:
                    continue
                for other in (f, g):
                    before = atomic_add(
                        support, other, -1
                    )  # omp atomic capture
                    if before - 1 == k - 2:
                        weakened[atomic_add(size, 0, 1)] = other
    return weakened[: size[0]]


# Ranks: the lists of an edge's two ends may be on different ranks. So they find
# the triangles once, by wedge queries as in triangles.py, and keep them. An
# edge belongs to the owner of its earlier end, by (degree, number).
#
# A triangle is kept three times, once with each of its edges. Each copy is a
# *side*: a row (a, b, c), for the edge a-b and the third corner c.


def mpi(
    comm: Comm,
    part: Part,
    threads: int = 1,
    memory: int = MEMORY,
    queries: str = "collective",
    batch: int = BATCH,
    method: str = "indexed",
) -> tuple[Array, Array]:
    """This rank's edges, as rows of two vertices; and the trussness of each."""
    require_choice("method", method, METHODS)
    if method == "indexed":
        peeled = tuned.peel_on_ranks(
            comm, part, threads, memory, queries, batch
        )
        return peeled.edges_in(2)
    require_plain_options(threads, queries, batch)
    with phase("order"):
        degrees = np.concatenate(comm.allgather(part.degrees))
        degrees = part.partition.in_vertex_order(degrees)
        # Own vertex i keeps its edges to heads[starts[i] : starts[i + 1]].
        starts, heads = orient(
            part.vertices, part.offsets, part.neighbors, degrees
        )
        tails = part.vertices.repeat(np.diff(starts))
        edges = pair(tails, heads)  # ascending, so they can be searched

    with phase("wedges"):
        found = [np.empty((0, 3), np.uint32)]
        row = 0
        while allreduce(comm, len(part.vertices) - row) > 0:  # rows are left
            # A wedge u-v, u-w is the side (v, w, u), if the edge v-w exists.
            wedges, row = list_wedges(part.vertices, starts, heads, row, batch)
            asked = send_to_edges(comm, part, degrees, wedges)
            closed = asked[contains(edges, pair(asked[:, 0], asked[:, 1]))]
            told = send_to_edges(comm, part, degrees, other_sides(closed))
            found += [closed, told]
        sides = np.concatenate(found)

    with phase("peel"):
        trussness = peel_on_ranks(comm, part, degrees, edges, sides)
    return np.column_stack([tails, heads]), trussness


def peel_on_ranks(
    comm: Comm, part: Part, degrees: Array, edges: Array, sides: Array
) -> Array:
    def names_of(sides: Array) -> Array:
        """One number for each side: its edge's place here, and its corner."""
        places = edges.searchsorted(pair(sides[:, 0], sides[:, 1]))
        return pair(places, sides[:, 2])

    names = names_of(sides)
    order = names.argsort()
    names = names[order]
    sides = sides[order]  # each edge's sides lie together
    edge_of = names >> 32  # for each side: this undoes `pair`
    support = np.bincount(edge_of, minlength=len(edges))
    first_side = np.concatenate([[0], support.cumsum()])
    alive = np.ones(len(sides), bool)

    trussness = np.full(len(edges), UNKNOWN, np.int32)
    k = 2
    while allreduce(comm, np.count_nonzero(trussness == UNKNOWN)) > 0:
        frontier = np.flatnonzero((trussness == UNKNOWN) & (support <= k - 2))
        while allreduce(comm, len(frontier)) > 0:
            trussness[frontier] = k
            # Tell the other two edges of each triangle that it is destroyed.
            destroyed = sides[living_sides(frontier, first_side, alive)]
            news = send_to_edges(comm, part, degrees, other_sides(destroyed))
            # An edge may hear that twice, from two others. It counts once.
            lost = np.unique(names.searchsorted(names_of(news)))
            lost = lost[alive[lost]]
            alive[lost] = False
            touched, losses = np.unique(edge_of[lost], return_counts=True)
            support[touched] -= losses
            is_weak = support[touched] <= k - 2
            frontier = touched[is_weak & (trussness[touched] == UNKNOWN)]
        k += 1
    return trussness


def send_to_edges(
    comm: Comm, part: Part, degrees: Array, sides: Array
) -> Array:
    """Send each side to its edge's owner, with the edge's earlier end first."""
    a = sides[:, 0]
    b = sides[:, 1]
    is_backwards = pair(degrees[b], b) < pair(degrees[a], a)
    sides = np.where(is_backwards[:, np.newaxis], sides[:, [1, 0, 2]], sides)
    return exchange(comm, sides, part.owner(sides[:, 0]))


def other_sides(sides: Array) -> Array:
    """For each (a, b, c), the same triangle as (b, c, a) and as (c, a, b)."""
    return np.concatenate([sides[:, [1, 2, 0]], sides[:, [2, 0, 1]]])


def pair(first: Array, second: Array) -> Array:
    """Two numbers of 32 bits as one, which sorts as the pair would."""
    return first.astype(np.int64) << 32 | second


def contains(ascending: Array, wanted: Array) -> Array:
    """For each wanted number, whether it is among the ascending ones."""
    before = ascending.searchsorted(wanted, side="left")
    after = ascending.searchsorted(wanted, side="right")
    return before < after


@kernel
def living_sides(frontier: Edges, first_side: Offsets, alive: Flags) -> Array:
    """The places of these edges' sides whose triangles are still there."""
    found = []
    for e in frontier:
        for side in range(first_side[e], first_side[e + 1]):
            if alive[side]:
                found.append(side)
    return np.array(found, np.int64)


def assemble(
    values: Sequence[tuple[Array, Array]], parts: Sequence[Part] = ()
) -> Array:
    """Make one value of the ranks' values: put their edges in sorted order."""
    ends = np.concatenate([its_ends for its_ends, _ in values])
    trussness = np.concatenate([its_trussness for _, its_trussness in values])
    u, v = ends.T
    return trussness[np.argsort(pair(np.minimum(u, v), np.maximum(u, v)))]


def verify(graph: Graph, trussness: Array) -> bool:
    """Check against a peeling of one edge at a time."""
    fault = difference(trussness, truss_reference.trussness(graph), "trussness")
    if fault:
        raise WrongAnswer(f"{fault}.")
    return True
