"""Give each edge to its end of lower degree, and group the wedges by the vertex that can close them."""

from typing import NamedTuple

import numpy as np

from labkit.compiling import Array, kernel
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce, to_owners
from labkit.parallel.ordering import by_degree, renumber
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import edges_of

PREFILTER_ROUNDS = 32  # a long path sheds two vertices per round; peeling will take what is left


class Oriented(NamedTuple):
    """A part's edges, each listed once. Vertices have *numbers* here, with the hubs first.

    Row i is that of the vertex `tails[i]`. Its edges offsets[i]..offsets[i+1]-1 lead to the smaller
    numbers `heads[e]`, ascending.
    """

    tails: Array
    offsets: Array
    heads: Array
    vertex_of: Array  # by number
    row_of: Array  # by number; -1 for another rank's vertex
    part: Part

    def ends(self, edges: Array) -> Array:
        """Those edges, as rows of two vertices."""
        tails = self.tails.repeat(np.diff(self.offsets))[edges]
        return np.column_stack(
            [tails.view(np.uint32), self.vertex_of[self.heads[edges]]]
        )


class Wedges(NamedTuple):
    """An entry v of a list makes a wedge with each entry before it, and v's own row may close them.

    asked[first[i]:first[i+1]] is for row i: pairs of (where a list starts, where that entry stands).
    """

    heads: Array
    first: Array
    asked: Array

    @classmethod
    def of(
        cls, own: Oriented, heads: Array, starts: Array, stops: Array
    ) -> "Wedges":
        """For the lists heads[starts[j]:stops[j]]."""
        return cls(
            heads,
            *group_by_row(heads, starts, stops, own.row_of, len(own.tails)),
        )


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
            everyones = np.empty(part.n, np.int32)
            comm.Allgatherv(
                degrees, [everyones, np.diff(part.partition.starts)]
            )
            degrees = part.partition.in_vertex_order(everyones)
        numbers, vertex_of = by_degree(degrees)
        tails, row_of = part.vertices[rows], np.full(part.n, -1, np.int32)
        row_of[mine := numbers[tails]] = np.arange(len(rows))
        lists = renumber(
            part.offsets, part.neighbors, rows, mine, numbers, threads
        )
        return Oriented(tails, *keep_smaller(*lists), vertex_of, row_of, part)


def prefilter(comm: Comm, part: Part, degrees: Array, min_degree: int) -> None:
    """A vertex of a k-truss has k - 1 neighbors in it. Set the degree of any other to 0."""
    for _ in range(PREFILTER_ROUNDS):
        doomed = np.flatnonzero((0 < degrees) & (degrees < min_degree))
        if not (len(doomed) if comm is None else allreduce(comm, len(doomed))):
            break
        neighbors, _ = part.lists_of(doomed)
        count(len(neighbors))
        degrees[doomed] = 0
        reached = (
            neighbors if comm is None else to_owners(comm, part, neighbors)
        )
        degrees -= np.minimum(
            degrees, np.bincount(reached, minlength=len(degrees))
        )


@kernel
def keep_smaller(
    offsets: Array, neighbors: Array, smaller: Array
) -> tuple[Array, Array]:
    kept, heads = (
        np.zeros(len(offsets), np.int64),
        np.empty(smaller.sum(), np.uint32),
    )
    for i, size in enumerate(smaller):
        kept[i + 1] = kept[i] + size
        for j, e in enumerate(edges_of(kept, i)):
            heads[e] = neighbors[offsets[i] + j]
    return kept, heads


@kernel
def group_by_row(
    heads: Array, starts: Array, stops: Array, row_of: Array, rows: int
) -> tuple[Array, Array]:
    """A counting sort of the entries that have a row here. A list's first entry makes no wedge."""
    found, size = np.empty((len(heads) + 1, 2), np.uint32), 0
    for j in range(len(starts)):
        for e in range(np.uint64(starts[j] + 1), np.uint64(stops[j])):
            found[size, 0], found[size, 1] = starts[j], e
            size += (
                row_of[heads[e]] >= 0
            )  # any other is written over: no branch to mispredict
    first = np.zeros(rows + 1, np.int64)
    for q in range(size):
        first[row_of[heads[found[q, 1]]] + 1] += 1
    first = first.cumsum()
    asked, free = np.empty((size, 2), np.uint32), first.copy()
    for q in range(size):
        row = row_of[heads[found[q, 1]]]
        asked[free[row], 0], asked[free[row], 1] = found[q, 0], found[q, 1]
        free[row] += 1
    return first, asked
