"""For each edge, the other two edges of every triangle that it lies in.

With these lists, removing an edge takes one step per triangle and no search.
They cost 24 bytes per triangle, which can be far more than the graph. So when
they exceed the budget we store only those of the edges in the fewest triangles,
which are the next to go, and list again when we run out.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Edges, Flags, Neighbors, Offsets
from labkit.algorithms.tuned.orienting import Oriented, Wedges
from labkit.algorithms.tuned.removal import remove_stored
from labkit.algorithms.tuned.wedges import (
    ALIVE,
    NONE_REMOVED,
    add_supports,
    closed,
    mark,
    unmark,
)
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import require_count
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import edges_of

MEMORY = 2**30  # bytes
PAIR_BYTES = 8
NOT_STORED = -1


class TriangleIndex:
    """The triangles of `wedges`, whose lists begin with our own.

    hits      how many each thread has found on each edge
    support   an entry for each own edge, and then a zero for each copy
    """

    def __init__(
        self,
        own: Oriented,
        wedges: Wedges,
        hits: Array,
        support: Array,
        memory: int,
    ) -> None:
        self.own = own
        self.wedges = wedges
        self.hits = hits
        self.support = support
        self.most_pairs = require_count("memory", memory) // PAIR_BYTES
        self.clock = 0  # how many edges have gone
        self.removed = np.full(len(support), ALIVE, np.uint32)  # when each did

        # Edge e's triangles are pairs[offsets[e] : offsets[e + 1]], if stored.
        self.offsets = np.zeros(len(support) + 1, np.int64)
        self.pairs = np.empty((0, 2), np.uint32)
        self.stored: Flags = ~np.asarray(hits.any(axis=0))

        # Room for one round, with a row per thread.
        self.losses = np.zeros(hits.shape, np.int32)
        self.touched = np.empty((len(hits), len(support) + 1), np.uint32)

    def announce(self, frontier: Edges) -> int:
        """How many edges go in this round. Only ranks have more to do here."""
        return len(frontier)

    def remove(self, frontier: Edges, needed: int) -> Edges:
        """Remove these edges, and return those that they weaken.

        Those are own edges that fall below the `needed` support, and copies
        that lose anything.
        """
        work = np.zeros(len(self.hits), np.int64)
        done, weakened = remove_stored(
            frontier,
            self.clock,
            self.stored,
            self.removed,
            self.offsets,
            self.pairs,
            self.losses,
            self.touched,
            self.support,
            len(self.own.heads),
            needed,
            work,
        )
        count(work)
        self.clock += done
        waiting = frontier[done:]
        while len(waiting):
            with phase("list triangles"):
                self.list_triangles(waiting)
            is_ready = self.stored[waiting]
            more = self.remove(waiting[is_ready], needed)
            weakened = np.concatenate([weakened, more])
            waiting = waiting[~is_ready]
        return weakened

    def list_triangles(self, urgent: Edges) -> None:
        """Store as many lists as fit: the urgent ones, then the shortest."""
        own = self.own
        removed = NONE_REMOVED
        if len(self.pairs):  # triangles have gone since they were counted
            removed = self.removed
            self.pairs = np.empty((0, 2), np.uint32)  # frees the old lists
            self.hits[:] = 0
            add_supports(own, self.wedges, self.hits, self.hits, removed)
        sizes = self.hits.sum(axis=0)
        self.stored[:] = True
        if sizes.sum() > self.most_pairs:
            priority = sizes.copy()
            priority[urgent] = -1
            order = priority.argsort(kind="stable")
            fitting = sizes[order].cumsum().searchsorted(self.most_pairs)
            self.stored[order[max(fitting, 1) :]] = False
            self.stored |= sizes == 0
        self.offsets, free = lay_out(self.hits, self.stored)
        self.pairs = np.empty((self.offsets[-1] + 1, 2), np.uint32)
        n = len(own.row_of)
        fill(own.offsets, own.heads, *self.wedges, n, removed, free, self.pairs)


@kernel
def lay_out(hits: Array, stored: Flags) -> tuple[Offsets, Array]:
    """Where each edge's list begins, and where in it each thread writes."""
    offsets = np.zeros(len(stored) + 1, np.int64)
    free = np.full(hits.shape, NOT_STORED)
    at = 0
    for e in range(len(stored)):
        if stored[e]:
            for t in range(len(hits)):
                free[t, e] = at
                at += hits[t, e]
        offsets[e + 1] = at
    return offsets, free


@parallel_kernel
def fill(
    offsets: Offsets,
    own_heads: Neighbors,
    heads: Neighbors,
    first: Offsets,
    asked: Array,
    n: int,
    removed: Array,
    free: Array,
    pairs: Array,
) -> None:
    """Find the triangles as `tally` did, each on the same thread."""
    for t in prange(len(free)):  # omp parallel private(marks, found)
        marks = np.zeros(n, np.uint32)
        found = np.empty(n, np.uint32)
        for v in range(t, len(first) - 1, len(free)):  # schedule(static, 1)
            mark(marks, offsets, own_heads, v, removed)
            for q in edges_of(first, v):
                e = asked[q, 1]
                size = closed(marks, heads, asked[q, 0], e, removed, found)
                for i in range(size):
                    f = found[i]
                    g = np.uint32(marks[heads[f]] - 1)
                    for edge, one, other in ((e, f, g), (f, e, g), (g, e, f)):
                        at = free[t, edge]
                        if at != NOT_STORED:
                            pairs[at, 0] = one
                            pairs[at, 1] = other
                            free[t, edge] = at + 1
            unmark(marks, offsets, own_heads, v)
