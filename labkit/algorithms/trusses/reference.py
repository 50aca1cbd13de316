"""Supports and trussness the plain way, for the verifiers: one edge at a time, on the whole graph.

No ordering, wedges or lists of triangles. Wang and Cheng, "Truss Decomposition in Massive
Networks" (2012).
"""

import numpy as np

from labkit.compiling import Array, kernel
from labkit.graph.graph import Graph


def _prepare(graph: Graph) -> tuple[Array, Array]:
    """The edges, and for each entry of `graph.neighbors` the edge that it is."""
    edges = graph.edges()
    tails = np.repeat(np.arange(graph.n), graph.degrees)
    entries = np.minimum(tails, graph.neighbors) * graph.n + np.maximum(
        tails, graph.neighbors
    )
    return edges, np.searchsorted(edges[:, 0] * graph.n + edges[:, 1], entries)


def supports(graph: Graph) -> Array:
    return _supports(graph.offsets, graph.neighbors, *_prepare(graph))


def trussness(graph: Graph) -> Array:
    arrays = graph.offsets, graph.neighbors, *_prepare(graph)
    support = _supports(*arrays)
    return _peel(*arrays, support, np.argsort(support))


@kernel
def _common(
    offsets: Array, neighbors: Array, u: int, v: int, found: Array
) -> int:
    """Fill `found` with the two entries of each neighbor that u and v share."""
    if offsets[u + 1] - offsets[u] > offsets[v + 1] - offsets[v]:
        u, v = v, u
    b, end, size = offsets[v], offsets[v + 1], 0
    for a in range(offsets[u], offsets[u + 1]):
        while (
            b + 16 < end and neighbors[b + 16] < neighbors[a]
        ):  # stride through a hub's list
            b += 16
        while b < end and neighbors[b] < neighbors[a]:
            b += 1
        if b < end and neighbors[b] == neighbors[a]:
            found[size, 0], found[size, 1] = a, b
            size += 1
    return size


@kernel
def _supports(
    offsets: Array, neighbors: Array, edges: Array, edge_of: Array
) -> Array:
    support, found = (
        np.empty(len(edges), np.int64),
        np.empty((len(offsets), 2), np.int64),
    )
    for e in range(len(edges)):
        support[e] = _common(
            offsets, neighbors, edges[e, 0], edges[e, 1], found
        )
    return support


@kernel
def _peel(
    offsets: Array,
    neighbors: Array,
    edges: Array,
    edge_of: Array,
    support: Array,
    queue: Array,
) -> Array:
    """`queue` stays sorted by support: an edge that loses 1 swaps with the first of its kind."""
    place, first = np.empty_like(queue), np.zeros(len(offsets) + 1, np.int64)
    for i, e in enumerate(queue):
        place[e] = i
        first[support[e] + 1] += 1
    first, found = first.cumsum(), np.empty((len(offsets), 2), np.int64)
    for i in range(len(queue)):
        e = queue[i]
        if support[e] == support[queue[-1]]:
            break  # all that are left are equal, and none can fall below this one
        for j in range(
            _common(offsets, neighbors, edges[e, 0], edges[e, 1], found)
        ):
            sides = edge_of[found[j, 0]], edge_of[found[j, 1]]
            for f in sides:
                if (
                    min(place[sides[0]], place[sides[1]]) > i
                    and support[f] > support[e]
                ):
                    other = queue[first[support[f]]]
                    queue[place[f]], queue[place[other]] = other, f
                    place[f], place[other] = place[other], place[f]
                    first[support[f]] += 1
                    support[f] -= 1
    return support + 2
