"""For each edge, the other two edges of every triangle that it lies in.

With these lists, removing an edge takes one step a triangle and no search. They cost 24 bytes a
triangle, which can be far more than the graph. So when they exceed the budget we store only those
of the edges in the fewest triangles, which are the next to go, and list again when we run out.
"""

import numpy as np
from numba import prange

from labkit.algorithms.trusses.wedges import ALIVE, Wedges, closers, move_marks
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.parallel.atomics import atomic_add
from labkit.parallel.notes import count, phase

MEMORY = 2**30  # bytes
WORTH_THREADS = 4000  # triangles in one round


class TriangleIndex:
    """The triangles that one part has found. `hits` counts them, by thread and by edge."""

    def __init__(self, wedges: Wedges, hits: Array, memory: int) -> None:
        self.wedges, self.threads, self.room = wedges, len(hits), memory // 8
        self.hits: Array | None = hits
        self.removed = np.full(hits.shape[1], ALIVE, np.uint32)  # when, counting from 0
        self.clock = 0
        self.stored = hits.sum(axis=0) == 0
        self.offsets, self.pairs = np.zeros(len(self.stored) + 1, np.int64), np.empty(0, np.uint64)
        self.fallen = np.empty(len(self.stored), np.int64)

    def remove(self, edges: Array, support: Array, own: int, least: int) -> Array:
        """Remove edges, and take their triangles off the others' support.

        Return the edges whose support fell below `least`; or, for those from `own` on, below 0.
        """
        size, work = np.zeros(1, np.int64), np.zeros(self.threads, np.int64)
        while len(edges):
            ready = self.stored[edges]
            if not ready.any():
                self._list(edges)
                continue
            now, edges = (edges, edges[:0]) if ready.all() else (edges[ready], edges[~ready])
            load = stamp(now, self.removed, self.clock, self.offsets)
            self.clock += len(now)
            state = self.offsets, self.pairs, self.removed, support, own, least, self.fallen, size
            # A first round is always shared, so that even a rehearsal compiles the parallel loop.
            if self.threads > 1 and (load > WORTH_THREADS or self.clock == len(now)):
                weaken_in_parallel(now, *state, work)
            else:
                work[0] += weaken(now, *state, False)
            if load:
                self.hits = None  # they counted triangles that are gone now
        count(work)
        return self.fallen[: size[0]].copy()

    def _list(self, needed: Array) -> None:
        """Store the lists of as many edges as fit: the needed ones first, then the shortest."""
        with phase("list triangles"):
            self.pairs = np.empty(0, np.uint64)  # free the old lists first
            if (hits := self.hits) is None:
                hits = np.zeros((self.threads, len(self.stored)), np.int32)
                self.wedges.add_hits(hits, hits, self.removed)
            sizes = hits.sum(axis=0)
            self.stored = np.ones(len(sizes), np.bool_)
            if sizes.sum() > self.room:
                urgency = sizes.copy()
                urgency[needed] = -1
                order = urgency.argsort(kind="stable")
                self.stored[order[max(1, sizes[order].cumsum().searchsorted(self.room)) :]] = False
                self.stored |= sizes == 0
            self.offsets, free = lay_out(hits, self.stored)
            self.pairs = np.empty(self.offsets[-1], np.uint64)
            n = len(self.wedges.graph.local_of)
            fill(*self.wedges.arrays, n, self.removed, free, self.pairs)
            self.hits = None


@kernel
def lay_out(hits: Array, stored: Array) -> tuple[Array, Array]:
    """Where each edge's list begins, and where in it each thread writes: -1 if it is not stored."""
    offsets, free, at = np.zeros(len(stored) + 1, np.int64), np.full(hits.shape, -1), 0
    for e in range(len(stored)):
        for t in range(len(hits) if stored[e] else 0):
            free[t, e] = at
            at += hits[t, e]
        offsets[e + 1] = at
    return offsets, free


@kernel
def fill_share(
    offsets: Array, own: Array, heads: Array, ends: Array, questions: Array,
    n: int, removed: Array, free: Array, pairs: Array,
) -> None:  # fmt: skip
    marks, found, marked = np.zeros(n, np.uint32), np.empty(n, np.uint32), -1
    for question in questions:
        v, e = question >> 32, question & 0xFFFFFFFF
        if v != marked:
            move_marks(marks, offsets, own, marked, v, removed)
            marked = v
        for i in range(closers(marks, heads, e, ends[e], removed, found)):
            f = np.int64(found[i])
            g = np.int64(marks[heads[found[i]]]) - 1
            for edge, others in ((e, f << 32 | g), (f, e << 32 | g), (g, e << 32 | f)):
                at = free[np.uint64(edge)]
                if at >= 0:
                    pairs[at], free[np.uint64(edge)] = others, at + 1


@parallel_kernel
def fill(
    offsets: Array, own: Array, heads: Array, ends: Array, questions: Array, cuts: Array,
    n: int, removed: Array, free: Array, pairs: Array,
) -> None:  # fmt: skip
    for t in prange(len(free)):  # omp parallel
        mine = questions[cuts[t] : cuts[t + 1]]
        fill_share(offsets, own, heads, ends, mine, n, removed, free[t], pairs)


@kernel
def stamp(edges: Array, removed: Array, clock: int, offsets: Array) -> int:
    """Give each edge its own moment of removal. Return how many triangles their lists hold."""
    load = 0
    for i, e in enumerate(edges):
        removed[e] = clock + i
        load += offsets[e + 1] - offsets[e]
    return load


@kernel
def weaken(
    edges: Array, offsets: Array, pairs: Array, removed: Array, support: Array,
    own: int, least: int, fallen: Array, size: Array, shared: bool,
) -> int:  # fmt: skip
    """A triangle may lose several edges in one round. Only the first to go accounts for it."""
    work, hit = 0, np.empty(258, np.uint32)
    for e in edges:
        moment, end = removed[e], offsets[e + 1]
        work += end - offsets[e]
        for first in range(offsets[e], end, 128):
            hits = 0
            for at in range(np.uint64(first), np.uint64(min(first + 128, end))):
                f, g = np.uint32(pairs[at] >> np.uint64(32)), np.uint32(pairs[at])
                hit[hits], hit[hits + 1] = f, g
                hits += 2 * (min(removed[f], removed[g]) > moment)  # no branch to mispredict
            for i in range(hits):
                f = hit[i]
                if shared:
                    before = atomic_add(support, f, -1)  # omp atomic capture
                else:
                    before, support[f] = support[f], support[f] - 1
                if before == (least if f < own else 0):
                    fallen[atomic_add(size, 0, 1)] = f
    return work


@parallel_kernel
def weaken_in_parallel(
    edges: Array, offsets: Array, pairs: Array, removed: Array, support: Array,
    own: int, least: int, fallen: Array, size: Array, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel for
        first, end = (
            (np.int64(t) * len(edges)) // len(work),
            (np.int64(t) + 1) * len(edges) // len(work),
        )
        work[t] += weaken(
            edges[first:end], offsets, pairs, removed, support, own, least, fallen, size, True
        )
