"""For each edge, the other two edges of every triangle that it lies in.

With these lists, removing an edge takes one step per triangle and no search. They cost 24 bytes per
triangle, which can be far more than the graph. So when they exceed the budget we store only those
of the edges in the fewest triangles, which are the next to go, and list again when we run out.
"""

import numpy as np
from numba import prange

from labkit.algorithms.trusses.orienting import Oriented, Wedges
from labkit.algorithms.trusses.wedges import (
    ALIVE,
    NONE_REMOVED,
    add_supports,
    closed,
    mark,
    unmark,
)
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import require_count
from labkit.parallel.atomics import atomic_add
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import edges_of

MEMORY = 2**30  # bytes
WORTH_THREADS = 4000  # triangles in one round


class TriangleIndex:
    """The triangles of `wedges`, whose lists begin with the own ones. `hits` counts them by thread.

    `support` has an entry for each own edge, and then a zero for each copy of another rank's.
    """

    def __init__(
        self,
        own: Oriented,
        wedges: Wedges,
        hits: Array,
        support: Array,
        memory: int,
    ) -> None:
        self.own, self.wedges, self.hits, self.support = (
            own,
            wedges,
            hits,
            support,
        )
        self.room, self.clock = require_count("memory", memory) // 8, 0
        self.removed = np.full(
            len(support), ALIVE, np.uint32
        )  # when, by the clock
        self.offsets, self.pairs = (
            np.zeros(len(support) + 1, np.int64),
            np.empty((0, 2), np.uint32),
        )
        self.stored: Array = ~np.asarray(hits.any(axis=0))
        self.losses = np.zeros(hits.shape, np.int32)  # in this round, by thread
        self.hurt = np.empty((len(hits), len(support) + 1), np.uint32)

    def remove(self, edges: Array, least: int) -> Array:
        """Return the own edges that this takes below `least`, and the copies that lose anything."""
        work = np.zeros(len(self.hits), np.int64)
        done, fallen = weaken(
            edges, self.clock, self.stored, self.removed, self.offsets, self.pairs,
            self.losses, self.hurt, self.support, len(self.own.heads), least, work,
        )  # fmt: skip
        count(work)
        self.clock += done
        waiting = edges[done:]
        while len(waiting):
            self.list_triangles(waiting)
            ready = self.stored[waiting]
            fallen = np.concatenate(
                [fallen, self.remove(waiting[ready], least)]
            )
            waiting = waiting[~ready]
        return fallen

    def list_triangles(self, needed: Array) -> None:
        """Store the lists of as many edges as fit: the needed ones first, then the shortest."""
        with phase("list triangles"):
            own, removed = self.own, NONE_REMOVED
            if len(self.pairs):  # triangles are gone since they were counted
                self.pairs, removed, self.hits[:] = (
                    self.pairs[:0].copy(),
                    self.removed,
                    0,
                )
                add_supports(own, self.wedges, self.hits, self.hits, removed)
            sizes, self.stored[:] = self.hits.sum(axis=0), True
            if sizes.sum() > self.room:
                urgency = sizes.copy()
                urgency[needed] = -1
                order = urgency.argsort(kind="stable")
                self.stored[
                    order[
                        max(1, sizes[order].cumsum().searchsorted(self.room)) :
                    ]
                ] = False
                self.stored |= sizes == 0
            self.offsets, free = lay_out(self.hits, self.stored)
            self.pairs = np.empty((self.offsets[-1] + 1, 2), np.uint32)
            fill(
                own.offsets,
                own.heads,
                *self.wedges,
                len(own.row_of),
                removed,
                free,
                self.pairs,
            )


@kernel
def lay_out(hits: Array, stored: Array) -> tuple[Array, Array]:
    """Where each edge's list begins, and where in it each thread writes: -1 if it is not stored."""
    offsets, free, at = (
        np.zeros(len(stored) + 1, np.int64),
        np.full(hits.shape, -1),
        0,
    )
    for e in range(len(stored)):
        for t in range(len(hits) if stored[e] else 0):
            free[t, e] = at
            at += hits[t, e]
        offsets[e + 1] = at
    return offsets, free


@parallel_kernel
def fill(
    offsets: Array, own: Array, heads: Array, first: Array, asked: Array,
    n: int, removed: Array, free: Array, pairs: Array,
) -> None:  # fmt: skip
    for t in prange(
        len(free)
    ):  # omp parallel for schedule(static, 1) private(marks)
        marks, found = np.zeros(n, np.uint32), np.empty(n, np.uint32)
        for v in range(t, len(first) - 1, len(free)):
            mark(marks, offsets, own, v, removed)
            for q in edges_of(first, v):
                e = asked[q, 1]
                for i in range(
                    closed(marks, heads, asked[q, 0], e, removed, found)
                ):
                    f, g = found[i], np.uint32(marks[heads[found[i]]] - 1)
                    for edge, one, other in ((e, f, g), (f, e, g), (g, e, f)):
                        at = free[t, edge]
                        if at >= 0:
                            pairs[at, 0], pairs[at, 1], free[t, edge] = (
                                one,
                                other,
                                at + 1,
                            )
            unmark(marks, offsets, own, v)


@kernel
def weaken(
    edges: Array, clock: int, stored: Array, removed: Array, offsets: Array, pairs: Array,
    losses: Array, hurt: Array, support: Array, own: int, least: int, work: Array,
) -> tuple[int, Array]:  # fmt: skip
    """Remove edges, up to the first whose list is not stored. Return how many, and what fell."""
    done = load = 0
    while done < len(edges) and stored[edges[done]]:
        removed[edges[done]] = clock + done
        load += offsets[edges[done] + 1] - offsets[edges[done]]
        done += 1
    if (
        len(work) > 1 and load > WORTH_THREADS
    ):  # omp parallel if(load > WORTH_THREADS)
        lists = edges[:done], removed, offsets, pairs
        return done, weaken_in_parallel(
            *lists, losses, hurt, support, own, least, work
        )
    work[0] += load
    size = count_losses(
        edges[:done], removed, offsets, pairs, losses[0], hurt[0]
    )
    return done, settle(
        hurt[0][:size], losses[0], support, own, least, False
    ).copy()


@parallel_kernel
def weaken_in_parallel(
    edges: Array, removed: Array, offsets: Array, pairs: Array, losses: Array, hurt: Array,
    support: Array, own: int, least: int, work: Array,
) -> Array:  # fmt: skip
    # Each thread first counts in private. With an atomic per triangle, they would fight over hubs.
    sizes = np.zeros(len(work), np.int64)
    starts = [t * len(edges) // len(work) for t in range(len(work) + 1)]
    for t in prange(len(work)):  # omp parallel
        mine = edges[starts[t] : starts[t + 1]]
        size = count_losses(mine, removed, offsets, pairs, losses[t], hurt[t])
        sizes[t] = len(
            settle(hurt[t][:size], losses[t], support, own, least, True)
        )
        for e in mine:
            work[t] += offsets[e + 1] - offsets[e]
    fallen, at = np.empty(sizes.sum(), np.uint32), 0
    for t in range(len(sizes)):
        fallen[at : at + sizes[t]] = hurt[t, : sizes[t]]
        at += sizes[t]
    return fallen


@kernel
def count_losses(
    edges: Array,
    removed: Array,
    offsets: Array,
    pairs: Array,
    losses: Array,
    hurt: Array,
) -> int:
    """Count what each edge loses as `edges` go, and list in `hurt` those that lose anything.

    A triangle may lose several edges in one round. Only the first to go accounts for it.
    """
    size = 0
    for e in edges:
        for at in edges_of(offsets, e):
            f, g = pairs[at, 0], pairs[at, 1]
            if min(removed[f], removed[g]) > removed[e]:
                for other in (f, g):
                    hurt[size] = other
                    size += losses[other] == 0  # no branch to mispredict
                    losses[other] += 1
    return size


@kernel
def settle(
    hurt: Array,
    losses: Array,
    support: Array,
    own: int,
    least: int,
    shared: bool,
) -> Array:
    """Take the losses off the supports. Return the edges that this takes below their limit."""
    size = 0
    for e in hurt:
        loss, losses[e] = losses[e], 0
        if shared:
            before = atomic_add(support, e, -loss)  # omp atomic capture
        else:
            before = support[e]
            support[e] -= loss
        limit, hurt[size] = least if e < own else 0, e
        size += (before >= limit) & (limit > before - loss)
    return hurt[:size]
