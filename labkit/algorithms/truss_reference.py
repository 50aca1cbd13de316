"""Supports and trussness for the verifiers: one edge at a time.

This shares no code with the algorithms: it has no ordering, wedges or rounds.
Wang and Cheng, "Truss Decomposition in Massive Networks" (2012).
"""

import numpy as np

from labkit.algorithms.arrays import Edges, Neighbors, Offsets
from labkit.compiling import Array, kernel
from labkit.graph.graph import Graph

STRIDE = 16  # entries that we skip at a time in a hub's list


def supports(graph: Graph) -> Array:
    return _supports(graph.offsets, graph.neighbors, graph.edges())


def trussness(graph: Graph) -> Array:
    ends = graph.edges()
    tails = np.repeat(np.arange(graph.n), graph.degrees)
    smaller = np.minimum(tails, graph.neighbors)
    larger = np.maximum(tails, graph.neighbors)
    keys = ends[:, 0] * graph.n + ends[:, 1]
    edge_of = np.searchsorted(keys, smaller * graph.n + larger)
    support = _supports(graph.offsets, graph.neighbors, ends)
    queue = np.argsort(support)
    return _peel(graph.offsets, graph.neighbors, ends, edge_of, support, queue)


@kernel
def _common(
    offsets: Offsets, neighbors: Neighbors, u: int, v: int, found: Array
) -> int:
    """Fill `found` with the two entries of each neighbor that u and v share."""
    if offsets[u + 1] - offsets[u] > offsets[v + 1] - offsets[v]:
        u, v = v, u
    b = offsets[v]
    end = offsets[v + 1]
    size = 0
    for a in range(offsets[u], offsets[u + 1]):
        while b + STRIDE < end and neighbors[b + STRIDE] < neighbors[a]:
            b += STRIDE
        while b < end and neighbors[b] < neighbors[a]:
            b += 1
        if b < end and neighbors[b] == neighbors[a]:
            found[size, 0] = a
            found[size, 1] = b
            size += 1
    return size


@kernel
def _supports(offsets: Offsets, neighbors: Neighbors, ends: Array) -> Array:
    support = np.empty(len(ends), np.int64)
    found = np.empty((len(offsets), 2), np.int64)
    for e in range(len(ends)):
        support[e] = _common(offsets, neighbors, ends[e, 0], ends[e, 1], found)
    return support


@kernel
def _peel(
    offsets: Offsets,
    neighbors: Neighbors,
    ends: Array,
    edge_of: Edges,
    support: Array,
    queue: Edges,
) -> Array:
    """`queue` stays sorted by support.

    For that, an edge that loses 1 swaps places with the first of its support.
    """
    place = np.empty_like(queue)
    first = np.zeros(len(offsets) + 1, np.int64)  # place, for each support
    for i, e in enumerate(queue):
        place[e] = i
        first[support[e] + 1] += 1
    first = first.cumsum()
    found = np.empty((len(offsets), 2), np.int64)
    for i in range(len(queue)):
        e = queue[i]
        if support[e] == support[queue[-1]]:
            break  # all that are left are equal, and none can fall below this
        size = _common(offsets, neighbors, ends[e, 0], ends[e, 1], found)
        for j in range(size):
            sides = (edge_of[found[j, 0]], edge_of[found[j, 1]])
            if min(place[sides[0]], place[sides[1]]) < i:
                continue  # that triangle is gone
            for f in sides:
                if support[f] > support[e]:
                    front = first[support[f]]
                    other = queue[front]
                    queue[place[f]] = other
                    place[other] = place[f]
                    queue[front] = f
                    place[f] = front
                    first[support[f]] += 1
                    support[f] -= 1
    return support + 2
