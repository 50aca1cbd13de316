"""Counting each edge's triangles. As in `triangles.py`, we mark v's edges and try the wedges at v.

Thread t takes every row whose place is t modulo the threads, and counts in an array of its own.
"""

import numpy as np
from numba import prange

from labkit.algorithms.trusses.orienting import Oriented, Wedges
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.parallel.phases import count
from labkit.parallel.schedules import edges_of

ALIVE = 2**32 - 1  # the removal time of an edge that is still there
NONE_REMOVED = np.empty(0, np.uint32)


def add_supports(
    own: Oriented,
    wedges: Wedges,
    closing: Array,
    asking: Array,
    removed: Array = NONE_REMOVED,
) -> None:
    """For each triangle, add 1 to its own edge in `closing`, and to its two entries in `asking`."""
    work = np.zeros(len(closing), np.int64)
    tally(
        own.offsets,
        own.heads,
        *wedges,
        len(own.row_of),
        removed,
        closing,
        asking,
        work,
    )
    count(work)


@parallel_kernel
def tally(
    offsets: Array, own: Array, heads: Array, first: Array, asked: Array,
    n: int, removed: Array, closing: Array, asking: Array, work: Array,
) -> None:  # fmt: skip
    for t in prange(
        len(work)
    ):  # omp parallel for schedule(static, 1) private(marks)
        marks, found, wedges = np.zeros(n, np.uint32), np.empty(n, np.uint32), 0
        for v in range(t, len(first) - 1, len(work)):
            if first[v] == first[v + 1]:
                continue
            mark(marks, offsets, own, v, removed)
            for q in edges_of(first, v):
                start, e = asked[q, 0], asked[q, 1]
                size = closed(marks, heads, start, e, removed, found)
                asking[t, e] += size
                for i in range(size):
                    asking[t, found[i]] += 1
                    closing[t, np.uint32(marks[heads[found[i]]] - 1)] += 1
                wedges += e - start
            unmark(marks, offsets, own, v)
        work[t] += wedges


@kernel
def mark(
    marks: Array, offsets: Array, own: Array, v: int, removed: Array
) -> None:
    """marks[w] is 1 + the edge from v to w, or 0 if there is none."""
    for g in edges_of(offsets, v):
        marks[own[g]] = (
            g + np.uint64(1) if len(removed) == 0 or removed[g] == ALIVE else 0
        )


@kernel
def unmark(marks: Array, offsets: Array, own: Array, v: int) -> None:
    for g in edges_of(offsets, v):
        marks[own[g]] = 0


@kernel
def closed(
    marks: Array, heads: Array, start: int, e: int, removed: Array, found: Array
) -> int:
    """Put in `found` the entries from `start` on whose wedge with entry e is closed. Count them."""
    size = np.uint32(0)
    if len(removed) == 0:
        for f in range(start, e):
            found[size] = f
            size = np.uint32(
                size + (marks[heads[f]] != 0)
            )  # no branch to mispredict
    elif removed[e] == ALIVE:
        for f in range(start, e):
            found[size] = f
            size = np.uint32(
                size + ((marks[heads[f]] != 0) & (removed[f] == ALIVE))
            )
    return int(size)
