"""Order the vertices by (degree, id), and give each edge to its lower end.

Then a triangle is found once, from its lowest vertex, and a hub's list is short: no vertex keeps
more than the square root of 2m edges. Chiba and Nishizeki, "Arboricity and Subgraph Listing
Algorithms" (1985).
"""

from dataclasses import dataclass

import numpy as np
from numba import prange

from labkit.compiling import Array, kernel, parallel_kernel
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce, exchange
from labkit.parallel.notes import count, phase
from labkit.parallel.sorting import sort_pieces

PREFILTER_ROUNDS = 32  # a long path sheds two vertices a round; peeling will take what is left


@dataclass
class Oriented:
    """A part's edges, pointed upward. A vertex's *number* is its place in the order.

    Edge e of the part's i-th vertex, for e in offsets[i]..offsets[i+1]-1, leads to the vertex
    numbered heads[e]. Each list is ascending, and ends[e] is where e's list ends.
    """

    part: Part
    vertex_of: Array  # by number
    local_of: Array  # by number: the vertex's place in this part, or -1
    offsets: Array
    heads: Array
    ends: Array

    def endpoints(self) -> Array:
        """Each edge as a row of two vertices."""
        tails = np.repeat(self.part.vertices, np.diff(self.offsets))
        return np.column_stack([tails.view(np.uint32), self.vertex_of[self.heads]])


def orient(comm: Comm, part: Part, threads: int, min_degree: int = 0) -> Oriented:
    degrees = part.degrees.astype(np.int32)
    if min_degree > 1:
        with phase("prefilter"):
            prefilter(comm, part, degrees, min_degree)
    with phase("order"):
        if comm is not None:
            everyones = np.empty(part.n, np.int32)
            comm.Allgatherv(degrees, [everyones, np.diff(part.partition.starts)])
            degrees = part.partition.in_vertex_order(everyones)
        numbers, vertex_of = by_degree(degrees)
        local_of = np.full(part.n, -1, np.int32)
        mine = numbers[part.vertices]
        local_of[mine[mine >= 0]] = np.flatnonzero(mine >= 0)

        # Threads take vertices with equally many edges, and each sorts the edges that it keeps.
        cuts = part.offsets.searchsorted(np.arange(threads + 1) * part.offsets[-1] // threads)
        keys, kept = np.empty(len(part.neighbors), np.int64), np.zeros(len(mine) + 1, np.int64)
        keep_upward(part.offsets, part.neighbors, mine, numbers, cuts, keys, kept)
        offsets = kept.cumsum()
        sort_pieces(keys, part.offsets[cuts[:-1]], np.diff(offsets[cuts]))
        heads, ends = np.empty((2, offsets[-1]), np.uint32)
        unpack(keys, part.offsets, offsets, cuts, heads, ends)
        return Oriented(part, vertex_of, local_of, offsets, heads, ends)


def prefilter(comm: Comm, part: Part, degrees: Array, min_degree: int) -> None:
    """A vertex of a k-truss has k-1 neighbors in it. Set the degree of the hopeless to -1."""
    doomed = np.flatnonzero(degrees < min_degree)
    degrees[doomed] = -1
    for _ in range(PREFILTER_ROUNDS):
        if not (len(doomed) if comm is None else allreduce(comm, len(doomed))):
            return
        bereft = neighbors_of(part.offsets, part.neighbors, doomed)
        count(len(bereft))
        if comm is not None:
            bereft = exchange(comm, bereft, part.owner(bereft))
        doomed = lose_a_neighbor(degrees, part.local(bereft).astype(np.int64), min_degree)


@kernel
def neighbors_of(offsets: Array, neighbors: Array, vertices: Array) -> Array:
    found, size = np.empty((offsets[vertices + 1] - offsets[vertices]).sum(), np.uint32), 0
    for i in vertices:
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            found[size] = v
            size += 1
    return found


@kernel
def lose_a_neighbor(degrees: Array, vertices: Array, min_degree: int) -> Array:
    doomed, size = np.empty_like(vertices), 0
    for i in vertices:
        if degrees[i] == min_degree:
            degrees[i], doomed[size] = -1, i
            size += 1
        elif degrees[i] > 0:
            degrees[i] -= 1
    return doomed[:size]


@kernel
def by_degree(degrees: Array) -> tuple[Array, Array]:
    """A counting sort. Return each vertex's number (-1 if it was dropped), and the reverse."""
    free = np.zeros(len(degrees) + 1, np.int64)
    for degree in degrees:
        free[degree + 1] += degree >= 0
    free = free.cumsum()
    numbers, vertex_of = np.full(len(degrees), -1, np.int32), np.zeros(len(degrees), np.uint32)
    for u, degree in enumerate(degrees):
        if degree >= 0:
            numbers[u], vertex_of[free[degree]] = free[degree], u
            free[degree] += 1
    return numbers, vertex_of


@parallel_kernel
def keep_upward(
    offsets: Array, neighbors: Array, mine: Array, numbers: Array,
    cuts: Array, keys: Array, kept: Array,
) -> None:  # fmt: skip
    for t in prange(len(cuts) - 1):  # omp parallel
        at = offsets[cuts[t]]
        for i in range(cuts[t], cuts[t + 1]):
            before = at
            if mine[i] >= 0:
                for v in neighbors[offsets[i] : offsets[i + 1]]:
                    keys[at] = np.int64(i) << 32 | numbers[v]
                    at += numbers[v] > mine[i]  # no branch to mispredict
            kept[i + 1] = at - before


@parallel_kernel
def unpack(keys: Array, old: Array, offsets: Array, cuts: Array, heads: Array, ends: Array) -> None:
    for t in prange(len(cuts) - 1):  # omp parallel
        shift = old[cuts[t]] - offsets[cuts[t]]
        for e in range(offsets[cuts[t]], offsets[cuts[t + 1]]):
            heads[e], ends[e] = keys[e + shift] & 0xFFFFFFFF, offsets[(keys[e + shift] >> 32) + 1]
