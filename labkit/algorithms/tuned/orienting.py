"""Giving each edge to its end of lower degree, and grouping the wedges."""

from typing import NamedTuple

import numpy as np

from labkit.algorithms.arrays import Edges, Neighbors, Offsets, Vertices
from labkit.algorithms.tuned.ordering import by_degree, renumber
from labkit.compiling import Array, kernel
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce, to_owners
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import edges_of

# A long path sheds only two vertices per round. Peeling takes what is left.
PREFILTER_ROUNDS = 32
NO_ROW = -1


class Oriented(NamedTuple):
    """A part's edges, each listed once. Vertices have *numbers*, hubs first.

    Row i is that of the vertex `tails[i]`. Its edges offsets[i]..offsets[i+1]-1
    lead to the smaller numbers `heads[e]`, ascending.
    """

    tails: Vertices
    offsets: Offsets
    heads: Neighbors
    vertex_of: Vertices  # by number
    row_of: Array  # by number; NO_ROW for another rank's vertex
    part: Part

    def ends(self, edges: Edges) -> Array:
        """Those edges, as rows of two vertices."""
        tails = self.tails.repeat(np.diff(self.offsets))[edges]
        heads = self.vertex_of[self.heads[edges]]
        return np.column_stack([tails.view(np.uint32), heads])


class Wedges(NamedTuple):
    """An entry v of a list makes a wedge with each entry before it.

    v's own row may close those. `asked[first[i] : first[i + 1]]` is for row i:
    pairs of (where a list starts in `heads`, where its entry v stands).
    """

    heads: Neighbors
    first: Offsets
    asked: Array

    @classmethod
    def of(
        cls, own: Oriented, heads: Neighbors, starts: Array, stops: Array
    ) -> "Wedges":
        """For the lists heads[starts[j] : stops[j]]."""
        rows = len(own.tails)
        first, asked = group_by_row(heads, starts, stops, own.row_of, rows)
        return cls(heads, first, asked)

    @classmethod
    def of_own_lists(cls, own: Oriented) -> "Wedges":
        return cls.of(own, own.heads, own.offsets[:-1], own.offsets[1:])


def orient(
    comm: Comm, part: Part, threads: int, min_degree: int = 0
) -> Oriented:
    degrees = part.degrees.astype(np.int32)
    if min_degree > 1:
        with phase("prefilter"):
            prefilter(comm, part, degrees, min_degree)
    with phase("order"):
        rows = np.flatnonzero(degrees)
        if comm is not None:
            gathered = np.empty(part.n, np.int32)
            comm.Allgatherv(degrees, [gathered, np.diff(part.partition.starts)])
            degrees = part.partition.in_vertex_order(gathered)
        numbers, vertex_of = by_degree(degrees)
        tails = part.vertices[rows]
        own_numbers = numbers[tails]
        row_of = np.full(part.n, NO_ROW, np.int32)
        row_of[own_numbers] = np.arange(len(rows))
        lists = renumber(
            part.offsets, part.neighbors, rows, own_numbers, numbers, threads
        )
        offsets, heads = keep_smaller(*lists)
        return Oriented(tails, offsets, heads, vertex_of, row_of, part)


def prefilter(comm: Comm, part: Part, degrees: Array, min_degree: int) -> None:
    """A vertex of a k-truss has k - 1 neighbors in it. Others get degree 0."""
    for _ in range(PREFILTER_ROUNDS):
        frontier = np.flatnonzero((0 < degrees) & (degrees < min_degree))
        dropping = len(frontier)
        if comm is not None:
            dropping = allreduce(comm, dropping)
        if dropping == 0:
            break
        reached, _ = part.lists_of(frontier)
        count(len(reached))
        degrees[frontier] = 0
        if comm is not None:
            reached = to_owners(comm, part, reached)
        losses = np.bincount(reached, minlength=len(degrees))
        degrees -= np.minimum(degrees, losses)


@kernel
def keep_smaller(
    offsets: Offsets, neighbors: Neighbors, smaller: Array
) -> tuple[Offsets, Neighbors]:
    kept = np.zeros(len(offsets), np.int64)
    heads = np.empty(smaller.sum(), np.uint32)
    for i, size in enumerate(smaller):
        kept[i + 1] = kept[i] + size
        for j, e in enumerate(edges_of(kept, i)):
            heads[e] = neighbors[offsets[i] + j]
    return kept, heads


@kernel
def group_by_row(
    heads: Neighbors, starts: Array, stops: Array, row_of: Array, rows: int
) -> tuple[Offsets, Array]:
    """A counting sort of the entries that have a row here."""
    found = np.empty((len(heads) + 1, 2), np.uint32)
    size = 0
    for j in range(len(starts)):
        # A list's first entry makes no wedge.
        for e in range(np.uint64(starts[j] + 1), np.uint64(stops[j])):
            found[size, 0] = starts[j]
            found[size, 1] = e
            size += row_of[heads[e]] != NO_ROW
    first = np.zeros(rows + 1, np.int64)
    for q in range(size):
        first[row_of[heads[found[q, 1]]] + 1] += 1
    first = first.cumsum()
    asked = np.empty((size, 2), np.uint32)
    free = first.copy()
    for q in range(size):
        row = row_of[heads[found[q, 1]]]
        asked[free[row], 0] = found[q, 0]
        asked[free[row], 1] = found[q, 1]
        free[row] += 1
    return first, asked
