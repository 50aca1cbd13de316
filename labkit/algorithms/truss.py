"""Each edge's trussness, in the order of the undirected `edges()`.

An edge's *support* is the number of triangles that it lies in. The k-truss is the largest subgraph
in which every support is at least k - 2, as in networkx, and an edge's trussness is the largest k
whose truss holds it. We count the supports once, and then *peel*: remove the edges of too little
support, lower the support of the edges that shared a triangle with them, and repeat.
Cohen, "Trusses: Cohesive Subgraphs for Social Network Analysis" (2008).

method="plain" finds an edge's triangles by intersecting two lists. The default, "indexed", stores
them in up to `memory` bytes, and is several times faster: its stages are in trusses/.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numba import prange

from labkit.algorithms.algorithm import difference
from labkit.algorithms.trusses import reference
from labkit.algorithms.trusses.copies import Copies
from labkit.algorithms.trusses.index import MEMORY, TriangleIndex
from labkit.algorithms.trusses.orienting import Oriented, Wedges, orient
from labkit.algorithms.trusses.queries import BATCH, wedge_queries
from labkit.algorithms.trusses.wedges import add_supports
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import WrongAnswer, require_choice
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.atomics import atomic_add
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.mpi_loader import MPI
from labkit.parallel.phases import phase

NEVER = (
    2**31 - 1
)  # the trussness, and the moment of removal, of an edge that is still there


def peel(
    support: Array, remove: Callable[[Array, int], Array],
    ks: Sequence[int] | None = None, comm: Comm = None,
) -> Array:  # fmt: skip
    """The loop of every version. `remove(edges, least)` returns the edges that fall below `least`.

    Given ascending `ks`, peel only for those: the result then tells which of their trusses hold an edge.
    """

    def over_ranks(number: int, op: str = "SUM") -> int:
        return (
            number
            if comm is None
            else allreduce(comm, number, getattr(MPI, op))
        )

    trussness = np.full(len(support), NEVER, np.int32)
    left = np.arange(len(support), dtype=np.uint32)
    while remaining := over_ranks(len(left)):
        # The first k that removes anything.
        k = over_ranks(int(support[left].min(initial=NEVER)), "MIN") + 3
        if ks is not None and not (
            k := next((each for each in ks if each >= k), 0)
        ):
            break
        k = min(k, NEVER)
        doomed = left[support[left] < k - 2]
        while going := over_ranks(len(doomed)):
            trussness[doomed], remaining = k - 1, remaining - going
            doomed = remove(doomed, k - 2) if remaining else doomed[:0]
        left = left[trussness[left] == NEVER]
    return trussness


def serial(
    graph: Graph, memory: int = MEMORY, method: str = "indexed"
) -> Array:
    require_choice("method", method, ("indexed", "plain"))
    if method == "indexed":
        return in_edge_order(graph, *indexed(graph, 1, memory))
    edge_of = number_edges(graph.offsets, graph.neighbors)
    lists = graph.offsets, graph.neighbors, edge_of, graph.edges()
    support, gone = count_supports(*lists), np.zeros(graph.m, np.bool_)
    return peel(support, partial(remove_edges, *lists, support, gone))


@kernel
def triangles_on(
    offsets: Array, neighbors: Array, edge_of: Array, ends: Array, sides: Array
) -> Array:
    """The other two edges of each triangle on an edge: walk its ends' sorted lists side by side."""
    u, v = ends
    a, b, size = offsets[u], offsets[v], 0
    while a < offsets[u + 1] and b < offsets[v + 1]:
        x, y = neighbors[a], neighbors[b]
        if x == y:
            sides[size, 0], sides[size, 1] = edge_of[a], edge_of[b]
            size += 1
        a, b = a + (x <= y), b + (y <= x)
    return sides[:size]


@kernel
def count_supports(
    offsets: Array, neighbors: Array, edge_of: Array, ends: Array
) -> Array:
    support, sides = (
        np.empty(len(ends), np.int32),
        np.empty((len(offsets), 2), np.uint32),
    )
    for e in range(len(ends)):
        support[e] = len(
            triangles_on(offsets, neighbors, edge_of, ends[e], sides)
        )
    return support


@kernel
def remove_edges(
    offsets: Array, neighbors: Array, edge_of: Array, ends: Array,
    support: Array, gone: Array, doomed: Array, least: int,
) -> Array:  # fmt: skip
    fallen, size, sides = (
        np.empty(len(ends), np.uint32),
        0,
        np.empty((len(offsets), 2), np.uint32),
    )
    for e in doomed:
        gone[e] = True
        for f, g in triangles_on(offsets, neighbors, edge_of, ends[e], sides):
            if not gone[f] and not gone[g]:
                for other in (f, g):
                    support[other] -= 1
                    if support[other] == least - 1:
                        fallen[size] = other
                        size += 1
    return fallen[:size]


# Threads: they share the edges of a round. Two may lower one support, so that takes an atomic. And
# two may remove edges of one triangle, which must be counted once: the earlier in the list does it.


def threaded(
    graph: Graph, threads: int, memory: int = MEMORY, method: str = "indexed"
) -> Array:
    require_choice("method", method, ("indexed", "plain"))
    if method == "indexed":
        return in_edge_order(graph, *indexed(graph, threads, memory))
    edge_of = number_edges(graph.offsets, graph.neighbors)
    lists = graph.offsets, graph.neighbors, edge_of, graph.edges()
    support, turn = (
        count_supports_in_parallel(*lists, threads),
        np.full(graph.m, NEVER),
    )
    return peel(
        support, partial(remove_in_parallel, *lists, threads, support, turn)
    )


@parallel_kernel
def count_supports_in_parallel(
    offsets: Array, neighbors: Array, edge_of: Array, ends: Array, threads: int
) -> Array:
    support = np.empty(len(ends), np.int32)
    for t in prange(
        threads
    ):  # omp parallel for schedule(static, 1) private(sides)
        sides = np.empty((len(offsets), 2), np.uint32)
        for e in range(t, len(ends), threads):
            support[e] = len(
                triangles_on(offsets, neighbors, edge_of, ends[e], sides)
            )
    return support


@parallel_kernel
def remove_in_parallel(
    offsets: Array, neighbors: Array, edge_of: Array, ends: Array, threads: int,
    support: Array, turn: Array, doomed: Array, least: int,
) -> Array:  # fmt: skip
    fallen, size = np.empty(len(ends), np.uint32), np.zeros(1, np.int64)
    turn[doomed] = np.arange(len(doomed))
    for t in prange(
        threads
    ):  # omp parallel for schedule(static, 1) private(sides)
        sides = np.empty((len(offsets), 2), np.uint32)
        for e in doomed[np.int64(t) :: threads]:
            for f, g in triangles_on(
                offsets, neighbors, edge_of, ends[e], sides
            ):
                if turn[e] < min(turn[f], turn[g]):
                    for other in (f, g):
                        if (
                            atomic_add(support, other, -1) == least
                        ):  # omp atomic capture
                            fallen[atomic_add(size, 0, 1)] = other
    turn[doomed] = -1
    return fallen[: size[0]]


# Ranks: none has both lists of an edge. So a triangle is found by a query, and stays with its finder.


def mpi(
    comm: Comm, part: Part, threads: int = 1, memory: int = MEMORY,
    queries: str = "collective", batch: int = BATCH,
) -> tuple[Array, Array]:  # fmt: skip
    """This rank's edges, and the trussness of each."""
    own, trussness = distributed(comm, part, threads, memory, queries, batch)
    return own.ends(np.arange(len(trussness))), trussness


def distributed(
    comm: Comm, part: Part, threads: int, memory: int, queries: str, batch: int,
    ks: Sequence[int] | None = None, min_degree: int = 0,
) -> tuple[Oriented, Array]:  # fmt: skip
    own = orient(comm, part, threads, min_degree)
    with phase("wedges"):
        copies = Copies(
            comm, own, wedge_queries(comm, own, queries, batch), threads
        )
        index = TriangleIndex(
            own, copies.wedges, copies.hits, copies.support, memory
        )
    with phase("peel"):
        return own, peel(
            copies.support[: copies.own],
            partial(copies.remove, index),
            ks,
            comm,
        )


def indexed(
    graph: Graph,
    threads: int,
    memory: int,
    ks: Sequence[int] | None = None,
    min_degree: int = 0,
) -> tuple[Oriented, Array]:
    """The same stages in shared memory, with no queries and no copies."""
    own = orient(None, whole(graph), threads, min_degree)
    with phase("wedges"):
        wedges = Wedges.of(own, own.heads, own.offsets[:-1], own.offsets[1:])
        add_supports(
            own,
            wedges,
            hits := np.zeros((threads, len(own.heads)), np.int32),
            hits,
        )
        index = TriangleIndex(
            own, wedges, hits, hits.sum(axis=0, dtype=np.int32), memory
        )
    with phase("peel"):
        return own, peel(index.support, index.remove, ks)


# The order of the edges.


@kernel
def number_edges(offsets: Array, neighbors: Array) -> Array:
    """For each entry of `neighbors`, its edge's place in `edges()`."""
    edge_of, free, edges = (
        np.empty(len(neighbors), np.uint32),
        offsets.copy(),
        0,
    )
    for u in range(len(offsets) - 1):
        for e in range(
            free[u], offsets[u + 1]
        ):  # its smaller neighbors have been here already
            edge_of[e] = edge_of[free[neighbors[e]]] = edges
            free[neighbors[e]] += 1
            edges += 1
    return edge_of


def in_edge_order(graph: Graph, own: Oriented, trussness: Array) -> Array:
    """Most edges of a sparse graph lie in no triangle, so only the others are put in their places."""
    ordered, higher = (
        np.full(graph.m, 2, np.int32),
        np.flatnonzero(trussness > 2),
    )
    if len(higher):
        edge_of = number_edges(graph.offsets, graph.neighbors)
        entries = find_entries(graph.offsets, graph.neighbors, own.ends(higher))
        ordered[edge_of[entries]] = trussness[higher]
    return ordered


@kernel
def find_entries(offsets: Array, neighbors: Array, ends: Array) -> Array:
    entries = np.empty(len(ends), np.int64)
    for i, (u, v) in enumerate(ends):
        entries[i] = offsets[u] + np.searchsorted(
            neighbors[offsets[u] : offsets[u + 1]], v
        )
    return entries


def assemble(
    values: Sequence[tuple[Array, Array]], parts: Sequence[Part] = ()
) -> Array:
    """Put the ranks' edges in sorted order."""
    ends, trussness = (
        np.concatenate(arrays) for arrays in zip(*values, strict=True)
    )
    u, v = ends.T.astype(np.int64)
    return trussness[np.argsort(np.minimum(u, v) << 32 | np.maximum(u, v))]


def verify(graph: Graph, trussness: Array) -> bool:
    """Check against a peeling of one edge at a time."""
    if wrong := difference(trussness, reference.trussness(graph), "trussness"):
        raise WrongAnswer(f"{wrong}.")
    return True
