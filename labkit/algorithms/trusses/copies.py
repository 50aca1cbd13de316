"""Peeling on ranks. A triangle is watched by the one rank that found it, which keeps *copies* of the
two edges that it was asked about.

In each round, owners tell the holders of copies which edges go. A holder adds up what each of its
copies loses, and tells the owners: one message per edge, and not one per triangle.
"""

from collections.abc import Iterator

import numpy as np

from labkit.algorithms.trusses.index import TriangleIndex
from labkit.algorithms.trusses.orienting import Oriented, Wedges
from labkit.algorithms.trusses.queries import (
    ASKER,
    FIRST_EDGE,
    HEADER,
    find_lists,
)
from labkit.algorithms.trusses.wedges import add_supports
from labkit.compiling import Array, kernel
from labkit.parallel.exchange import Comm, exchange, exchange_words
from labkit.parallel.schedules import edges_of

RANK, EDGE = range(
    2
)  # the columns of an address: a rank, and an edge as that rank numbers it


class Copies:
    """This rank numbers its own edges first, and then its copies.

    wedges, hits, support   as `TriangleIndex` takes them
    """

    def __init__(
        self,
        comm: Comm,
        own: Oriented,
        arriving: Iterator[Wedges],
        threads: int,
    ) -> None:
        self.comm, self.own = comm, len(own.heads)
        heads, hits = [own.heads], [np.zeros((threads, self.own), np.int32)]
        sizes, addresses = [np.diff(own.offsets)], [np.empty((0, 2), np.uint32)]
        add_supports(own, next(arriving), hits[0], hits[0])
        for wedges in arriving:
            asking = np.zeros((threads, len(wedges.heads)), np.int32)
            add_supports(own, wedges, hits[0], asking)
            kept = keep_useful(wedges.heads, *find_lists(wedges.heads), asking)
            for pieces, piece in zip(
                (heads, hits, sizes, addresses), kept, strict=True
            ):
                pieces.append(piece)
        offsets = np.concatenate([[0], *sizes]).cumsum()
        self.wedges = Wedges.of(
            own, np.concatenate(heads), offsets[:-1], offsets[1:]
        )
        self.hits, self.originals = np.hstack(hits), np.concatenate(addresses)
        self.support = self.hits.sum(axis=0, dtype=np.int32)
        self.reply()

    def reply(self) -> None:
        """Tell the owner of each copy how many triangles it lies in here, and where it is kept."""
        replies = np.empty((len(self.originals), 4), np.uint32)
        replies[:, RANK], replies[:, EDGE] = (
            self.comm.rank,
            np.arange(self.own, len(self.support)),
        )
        replies[:, 2], replies[:, 3] = (
            self.originals[:, EDGE],
            self.support[self.own :],
        )
        self.support[self.own :] = 0
        replies = exchange(self.comm, replies, self.originals[:, RANK])
        self.first_copy, self.copies = file_replies(
            replies, self.support[: self.own]
        )

    def remove(self, index: TriangleIndex, edges: Array, least: int) -> Array:
        """One round. Return the own edges that it leaves with a support under `least`."""
        notices = tell_holders(
            edges, self.first_copy, self.copies, self.comm.size
        )
        fallen = index.remove(
            np.concatenate([edges, exchange_words(self.comm, *notices)]), least
        )
        losses = tell_owners(
            fallen, self.own, self.originals, self.support, self.comm.size
        )
        return take_losses(
            fallen,
            self.own,
            exchange_words(self.comm, *losses),
            self.support,
            least,
        )


@kernel
def keep_useful(
    words: Array, starts: Array, stops: Array, asking: Array
) -> tuple[Array, Array, Array, Array]:
    """The entries of queries that lie in a triangle: their heads, hits, list sizes and addresses."""
    kept, addresses = (
        np.empty(len(words), np.uint32),
        np.empty((len(words), 2), np.uint32),
    )
    sizes, totals, size = np.zeros(len(starts), np.int64), asking.sum(axis=0), 0
    for j, start in enumerate(starts):
        header, before = words[start - HEADER : start], size
        for at in range(start, stops[j]):
            kept[size], addresses[size, RANK] = at, header[ASKER]
            addresses[size, EDGE] = header[FIRST_EDGE] + at - start
            size += (
                totals[at] > 0
            )  # any other is written over: no branch to mispredict
        sizes[j] = size - before
    hits = np.empty((len(asking), size), np.int32)
    for t in range(len(asking)):
        hits[t] = asking[t][kept[:size]]
    return words[kept[:size]], hits, sizes, addresses[:size].copy()


@kernel
def file_replies(replies: Array, support: Array) -> tuple[Array, Array]:
    """Add the replies to the supports, and list the addresses of each own edge's copies."""
    first = np.zeros(len(support) + 1, np.int64)
    for i in range(len(replies)):
        support[replies[i, 2]] += replies[i, 3]
        first[replies[i, 2] + 1] += 1
    first = first.cumsum()
    copies, free = np.empty((len(replies), 2), np.uint32), first.copy()
    for i in range(len(replies)):
        at = free[replies[i, 2]]
        copies[at, RANK], copies[at, EDGE] = replies[i, RANK], replies[i, EDGE]
        free[replies[i, 2]] += 1
    return first, copies


@kernel
def tell_holders(
    edges: Array, first: Array, copies: Array, ranks: int
) -> tuple[Array, Array]:
    """The copies of these edges, grouped by rank; and how many each rank holds."""
    counts = np.zeros(ranks, np.int64)
    for e in edges:
        for c in edges_of(first, e):
            counts[copies[c, RANK]] += 1
    words, free = np.empty(counts.sum(), np.uint32), counts.cumsum() - counts
    for e in edges:
        for c in edges_of(first, e):
            words[free[copies[c, RANK]]] = copies[c, EDGE]
            free[copies[c, RANK]] += 1
    return words, counts


@kernel
def tell_owners(
    fallen: Array, own: int, originals: Array, support: Array, ranks: int
) -> tuple[Array, Array]:
    """An edge and its loss for each copy among the fallen, grouped by owner. Copies return to 0."""
    copies, counts = fallen[fallen >= own], np.zeros(ranks, np.int64)
    for c in copies:
        counts[originals[c - own, RANK]] += 2
    words, free = np.empty(2 * len(copies), np.uint32), counts.cumsum() - counts
    for c in copies:
        owner = originals[c - own, RANK]
        words[free[owner]], words[free[owner] + 1] = (
            originals[c - own, EDGE],
            -support[c],
        )
        free[owner], support[c] = free[owner] + 2, 0
    return words, counts


@kernel
def take_losses(
    fallen: Array, own: int, words: Array, support: Array, least: int
) -> Array:
    more, size = np.empty(len(words) // 2, np.uint32), 0
    for i in range(0, len(words), 2):
        e, loss = words[i], np.int64(words[i + 1])
        more[size] = e
        size += (support[e] >= least) & (least > support[e] - loss)
        support[e] -= loss
    return np.concatenate((fallen[fallen < own], more[:size]))
