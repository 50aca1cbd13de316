"""Finding triangles on ranks, so that they can be peeled.

A triangle is watched by the one rank that found it. That rank keeps *copies* of
the two edges that it was asked about. It numbers its own edges first, and then
its copies.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from labkit.algorithms.arrays import Offsets
from labkit.algorithms.tuned.orienting import Oriented, Wedges
from labkit.algorithms.tuned.queries import (
    ASKER,
    FIRST_EDGE,
    HEADER,
    find_lists,
)
from labkit.algorithms.tuned.wedges import add_supports
from labkit.compiling import Array, kernel
from labkit.parallel.exchange import Comm, exchange

# An *address* is a rank, and an edge as that rank numbers it. A reply to an
# edge's owner has the copy's address, and two more columns.
RANK, EDGE, ORIGINAL, TRIANGLES = range(4)


class Copies(NamedTuple):
    """The first three are as `TriangleIndex` takes them."""

    wedges: Wedges
    hits: Array
    support: Array
    originals: Array  # the address of each copy's original
    first_holder: Offsets  # into `holders`, for each own edge
    holders: Array  # the addresses of our own edges' copies


def make_copies(
    comm: Comm, own: Oriented, arriving: Iterator[Wedges], threads: int
) -> Copies:
    """`arriving` has the wedges of our own lists, and then those of queries."""
    own_edges = len(own.heads)
    own_hits = np.zeros((threads, own_edges), np.int32)
    add_supports(own, next(arriving), own_hits, own_hits)
    heads = [own.heads]
    hits = [own_hits]
    sizes = [np.diff(own.offsets)]
    addresses = [np.empty((0, 2), np.uint32)]
    for wedges in arriving:
        asking = np.zeros((threads, len(wedges.heads)), np.int32)
        add_supports(own, wedges, own_hits, asking)
        starts, stops = find_lists(wedges.heads)
        kept, its_sizes, its_addresses = keep_useful(
            wedges.heads, starts, stops, asking.sum(axis=0, dtype=np.int32)
        )
        heads.append(wedges.heads.take(kept))
        hits.append(asking.take(kept, axis=1))
        sizes.append(its_sizes)
        addresses.append(its_addresses)
    offsets = np.concatenate([[0], *sizes]).cumsum()
    wedges = Wedges.of(own, np.concatenate(heads), offsets[:-1], offsets[1:])
    all_hits = np.hstack(hits)
    originals = np.concatenate(addresses)
    support = all_hits.sum(axis=0, dtype=np.int32)

    # Tell each copy's owner where it is kept, and its triangles here.
    replies = np.empty((len(originals), 4), np.uint32)
    replies[:, RANK] = comm.rank
    replies[:, EDGE] = np.arange(own_edges, len(support))
    replies[:, ORIGINAL] = originals[:, EDGE]
    replies[:, TRIANGLES] = support[own_edges:]
    support[own_edges:] = 0
    replies = exchange(comm, replies, originals[:, RANK])
    first_holder, holders = file_replies(replies, support[:own_edges])
    return Copies(wedges, all_hits, support, originals, first_holder, holders)


@kernel
def keep_useful(
    words: Array, starts: Array, stops: Array, triangles: Array
) -> tuple[Array, Array, Array]:
    """The entries of queries that lie in a triangle.

    Return their places, how many each query has, and their addresses.
    """
    kept = np.empty(len(words), np.int64)
    addresses = np.empty((len(words), 2), np.uint32)
    sizes = np.zeros(len(starts), np.int64)
    size = 0
    for j, start in enumerate(starts):
        header = words[start - HEADER : start]
        size_before = size
        for at in range(start, stops[j]):
            kept[size] = at
            addresses[size, RANK] = header[ASKER]
            addresses[size, EDGE] = header[FIRST_EDGE] + at - start
            size += triangles[at] > 0
        sizes[j] = size - size_before
    return kept[:size], sizes, addresses[:size].copy()


@kernel
def file_replies(replies: Array, support: Array) -> tuple[Offsets, Array]:
    """Add the replies to the supports, and list each own edge's holders."""
    first = np.zeros(len(support) + 1, np.int64)
    for i in range(len(replies)):
        e = replies[i, ORIGINAL]
        support[e] += replies[i, TRIANGLES]
        first[e + 1] += 1
    first = first.cumsum()
    holders = np.empty((len(replies), 2), np.uint32)
    free = first.copy()
    for i in range(len(replies)):
        e = replies[i, ORIGINAL]
        holders[free[e], RANK] = replies[i, RANK]
        holders[free[e], EDGE] = replies[i, EDGE]
        free[e] += 1
    return first, holders
