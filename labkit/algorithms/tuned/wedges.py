"""Counting each edge's triangles: we mark v's edges, and try the wedges at v.

Thread t takes every row whose place is t modulo the threads, and counts in an
array of its own.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Neighbors, Offsets, Work
from labkit.algorithms.tuned.orienting import Oriented, Wedges
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.parallel.phases import count
from labkit.parallel.schedules import edges_of

# `removed` has the moment at which each edge went, or is NONE_REMOVED.
ALIVE = 2**32 - 1  # the moment of an edge that is still there
NONE_REMOVED = np.empty(0, np.uint32)


def add_supports(
    own: Oriented,
    wedges: Wedges,
    closing: Array,
    asking: Array,
    removed: Array = NONE_REMOVED,
) -> None:
    """Count each triangle for its three edges, in a row per thread.

    `closing` is for our own edges, and `asking` for the entries of `wedges`.
    """
    work = np.zeros(len(closing), np.int64)
    n = len(own.row_of)
    tally(own.offsets, own.heads, *wedges, n, removed, closing, asking, work)
    count(work)


@parallel_kernel
def tally(
    offsets: Offsets,
    own_heads: Neighbors,
    heads: Neighbors,
    first: Offsets,
    asked: Array,
    n: int,
    removed: Array,
    closing: Array,
    asking: Array,
    work: Work,
) -> None:
    for t in prange(len(work)):  # omp parallel private(marks, found)
        marks = np.zeros(n, np.uint32)
        found = np.empty(n, np.uint32)
        wedges = 0
        for v in range(t, len(first) - 1, len(work)):  # schedule(static, 1)
            if first[v] == first[v + 1]:
                continue
            mark(marks, offsets, own_heads, v, removed)
            for q in edges_of(first, v):
                start = asked[q, 0]
                e = asked[q, 1]
                size = closed(marks, heads, start, e, removed, found)
                asking[t, e] += size
                for i in range(size):
                    f = found[i]
                    asking[t, f] += 1
                    closing[t, np.uint32(marks[heads[f]] - 1)] += 1
                wedges += e - start
            unmark(marks, offsets, own_heads, v)
        work[t] += wedges


@kernel
def mark(
    marks: Array, offsets: Offsets, heads: Neighbors, v: int, removed: Array
) -> None:
    """marks[w] is 1 + the edge from v to w, or 0 if there is none."""
    for g in edges_of(offsets, v):
        if len(removed) == 0 or removed[g] == ALIVE:
            marks[heads[g]] = g + np.uint64(1)


@kernel
def unmark(marks: Array, offsets: Offsets, heads: Neighbors, v: int) -> None:
    for g in edges_of(offsets, v):
        marks[heads[g]] = 0


@kernel
def closed(
    marks: Array,
    heads: Neighbors,
    start: int,
    e: int,
    removed: Array,
    found: Array,
) -> int:
    """Put in `found` the entries whose wedge with e is closed. Count them."""
    size = np.uint32(0)
    if len(removed) == 0:
        for f in range(start, e):
            found[size] = f
            size = np.uint32(size + (marks[heads[f]] != 0))
    elif removed[e] == ALIVE:
        for f in range(start, e):
            found[size] = f
            is_closed = (marks[heads[f]] != 0) & (removed[f] == ALIVE)
            size = np.uint32(size + is_closed)
    return int(size)
