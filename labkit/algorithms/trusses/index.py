"""For each edge, the other two edges of every triangle that it lies in.

With these lists, removing an edge takes one step a triangle and no search. They cost 24 bytes a
triangle, which can be far more than the graph. So when they exceed the budget we store only those
of the edges in the fewest triangles, which are the next to go, and list again when we run out.
"""

import numpy as np
from numba import prange

from labkit.algorithms.trusses.wedges import ALIVE, Wedges, closers, move_marks, question_at
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.parallel.atomics import atomic_add
from labkit.parallel.notes import count, phase
from labkit.parallel.prefetch import ahead, edges_of, prefetch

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
        self.losses = np.zeros(hits.shape, np.int32)  # in this round, by thread
        self.hurt = np.empty((self.threads, hits.shape[1] + 1), np.uint32)

    def remove(self, edges: Array, support: Array, own: int, least: int) -> Array:
        """Remove edges, and take their triangles off the others' support.

        Return the edges whose support fell below `least`; or, for those from `own` on, below 0.
        """
        fallen, work = [np.empty(0, np.int64)], np.zeros(self.threads, np.int64)
        while len(edges):
            ready = self.stored[edges]
            if not ready.any():
                self._list(edges)
                continue
            now, edges = (edges, edges[:0]) if ready.all() else (edges[ready], edges[~ready])
            load = stamp(now, self.removed, self.clock, self.offsets)
            self.clock += len(now)
            sizes = np.zeros(self.threads if load > WORTH_THREADS else 1, np.int64)
            lists = self.offsets, self.pairs, self.removed, self.losses, self.hurt
            weaken(now, *lists, support, own, least, sizes, work)
            fallen += [self.hurt[t, :size].astype(np.int64) for t, size in enumerate(sizes)]
            if load:
                self.hits = None  # they counted triangles that are gone now
        count(work)
        return np.concatenate(fallen)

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
            gone = self.removed if self.clock else self.removed[:0]  # none: no need to look
            fill(*self.wedges.arrays, n, gone, free, self.pairs)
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
    for q in range(len(questions)):
        v, e = question_at(questions, q, heads, ends)
        if v != marked:
            move_marks(marks, offsets, own, marked, v, removed)
            marked = v
        size = closers(marks, heads, e, ends[e], removed, found)
        for i in range(size):
            prefetch(pairs, free[found[i]])
        for i in range(size):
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
def count_losses(
    edges: Array, offsets: Array, pairs: Array, removed: Array, losses: Array, hurt: Array
) -> tuple[int, int]:
    """Count what each edge loses as `edges` go, and list in `hurt` those that lose anything.

    A triangle may lose several edges in one round. Only the first to go accounts for it.
    """
    work = size = 0
    for i, e in enumerate(edges):
        for line in (0, 8, 16, 24):  # lists lie anywhere, so send for a later one now
            prefetch(pairs, offsets[edges[min(i + 2, len(edges) - 1)]] + line)
        work += offsets[e + 1] - offsets[e]
        for at in edges_of(offsets, e):
            prefetch(pairs, at + np.uint64(96))
            soon = pairs[min(at + np.uint64(16), np.uint64(len(pairs) - 1))]
            prefetch(removed, soon >> np.uint64(32))
            prefetch(removed, np.uint32(soon))
            f, g = np.uint32(pairs[at] >> np.uint64(32)), np.uint32(pairs[at])
            if min(removed[f], removed[g]) > removed[e]:
                for other in (f, g):
                    hurt[np.uint64(size)] = other
                    size += losses[other] == 0  # no branch to mispredict
                    losses[other] += 1
    return work, size


@kernel
def settle(hurt: Array, losses: Array, support: Array, own: int, least: int, alone: bool) -> int:
    """Take the losses off the supports. Leave in `hurt` the edges that this takes below the limit."""
    size = 0
    for i, e in enumerate(hurt):
        prefetch(support, ahead(hurt, i))
        prefetch(losses, ahead(hurt, i))
        loss, losses[e] = losses[e], 0
        if alone:
            before = support[e]
            support[e] -= loss
        else:
            before = atomic_add(support, e, -loss)  # omp atomic capture
        limit, hurt[size] = least if e < own else 0, e
        size += (before >= limit) & (limit > before - loss)
    return size


@parallel_kernel
def weaken(
    edges: Array, offsets: Array, pairs: Array, removed: Array, losses: Array, hurt: Array,
    support: Array, own: int, least: int, sizes: Array, work: Array,
) -> None:  # fmt: skip
    # Each thread first counts in private. With an atomic a triangle, they would fight over hubs.
    for t in prange(len(sizes)):  # omp parallel
        first = np.int64(t) * len(edges) // len(sizes)
        end = (np.int64(t) + 1) * len(edges) // len(sizes)
        found = count_losses(edges[first:end], offsets, pairs, removed, losses[t], hurt[t])
        work[t] += found[0]
        sizes[t] = settle(hurt[t][: found[1]], losses[t], support, own, least, len(sizes) == 1)
