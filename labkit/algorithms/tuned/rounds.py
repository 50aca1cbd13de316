"""The two exchanges of a round of peeling on ranks.

First, owners tell the holders of copies which edges go. Then a holder adds up
what each of its copies loses, and tells the owners: one entry per edge, and not
one per triangle.

There are hundreds of rounds, and most have little to say. So an exchange begins
with one Alltoall that has room for short messages, and needs an Alltoallv only
if some rank has a longer one.
"""

import numpy as np

from labkit.algorithms.arrays import Edges, Offsets
from labkit.algorithms.tuned.copies import EDGE, RANK, Copies
from labkit.algorithms.tuned.index import TriangleIndex
from labkit.compiling import Array, kernel
from labkit.parallel.exchange import Comm
from labkit.parallel.schedules import edges_of

TABLE_WORDS = 2048  # in the Alltoall, for all receivers together

# The words before a short message: its length, its sender's longest message,
# and its sender's share of a sum that goes along for free.
LENGTH, LONGEST, SHARE, HEADER = range(4)


class RoundsOnRanks:
    """For `peel`, this stands in for the index."""

    def __init__(
        self, comm: Comm, copies: Copies, index: TriangleIndex
    ) -> None:
        self.comm = comm
        self.copies = copies
        self.index = index
        self.own_edges = len(index.own.heads)
        self.going_copies = np.empty(0, np.uint32)
        width = HEADER + TABLE_WORDS // comm.size
        self.outbox, self.inbox = np.zeros((2, comm.size, width), np.uint32)

    def announce(self, frontier: Edges) -> int:
        """Tell the holders. Return how many edges go, on all ranks."""
        copies = self.copies
        words, counts = tell_holders(
            frontier, copies.first_holder, copies.holders, self.comm.size
        )
        self.going_copies, going = self.exchange(words, counts, len(frontier))
        return going

    def remove(self, frontier: Edges, needed: int) -> Edges:
        """Return the own edges that fall below the `needed` support."""
        support = self.index.support
        going = np.concatenate([frontier, self.going_copies])
        weakened = self.index.remove(going, needed)
        words, counts = tell_owners(
            weakened,
            self.own_edges,
            self.copies.originals,
            support,
            self.comm.size,
        )
        losses, _ = self.exchange(words, counts, 0)
        return take_losses(weakened, self.own_edges, losses, support, needed)

    def exchange(
        self, words: Array, counts: Array, share: int
    ) -> tuple[Array, int]:
        """Return the words sent here, and the sum of all ranks' shares."""
        fill_table(self.outbox, words, counts, share)
        self.comm.Alltoall(self.outbox, self.inbox)
        received, arriving, total, is_whole = read_table(self.inbox)
        if not is_whole:
            self.comm.Alltoallv([words, counts], [received, arriving])
        return received, total


@kernel
def fill_table(table: Array, words: Array, counts: Array, share: int) -> None:
    longest = counts.max()
    all_fit = HEADER + longest <= table.shape[1]
    at = 0
    for rank, length in enumerate(counts):
        table[rank, LENGTH] = length
        table[rank, LONGEST] = longest
        table[rank, SHARE] = share
        if all_fit:
            for i in range(length):
                table[rank, HEADER + i] = words[at + i]
            at += length


@kernel
def read_table(table: Array) -> tuple[Array, Array, int, bool]:
    """The words, their counts, the sum, and whether the words are there yet."""
    counts = table[:, LENGTH].astype(np.int64)
    words = np.empty(counts.sum(), np.uint32)
    all_fit = HEADER + table[:, LONGEST].max() <= table.shape[1]
    if all_fit:
        at = 0
        for rank, length in enumerate(counts):
            for i in range(length):
                words[at + i] = table[rank, HEADER + i]
            at += length
    return words, counts, table[:, SHARE].sum(), all_fit


@kernel
def tell_holders(
    frontier: Edges, first_holder: Offsets, holders: Array, ranks: int
) -> tuple[Array, Array]:
    """The copies of these edges, grouped by rank; and how many each holds."""
    counts = np.zeros(ranks, np.int64)
    for e in frontier:
        for c in edges_of(first_holder, e):
            counts[holders[c, RANK]] += 1
    words = np.empty(counts.sum(), np.uint32)
    free = counts.cumsum() - counts
    for e in frontier:
        for c in edges_of(first_holder, e):
            rank = holders[c, RANK]
            words[free[rank]] = holders[c, EDGE]
            free[rank] += 1
    return words, counts


@kernel
def tell_owners(
    weakened: Edges,
    own_edges: int,
    originals: Array,
    support: Array,
    ranks: int,
) -> tuple[Array, Array]:
    """An edge and its loss for each weakened copy, grouped by owner.

    The copies' supports return to 0.
    """
    copies = weakened[weakened >= own_edges]
    counts = np.zeros(ranks, np.int64)
    for c in copies:
        counts[originals[c - own_edges, RANK]] += 2
    words = np.empty(2 * len(copies), np.uint32)
    free = counts.cumsum() - counts
    for c in copies:
        owner = originals[c - own_edges, RANK]
        words[free[owner]] = originals[c - own_edges, EDGE]
        words[free[owner] + 1] = -support[c]
        free[owner] += 2
        support[c] = 0
    return words, counts


@kernel
def take_losses(
    weakened: Edges, own_edges: int, words: Array, support: Array, needed: int
) -> Edges:
    """The next frontier: own edges that were weakened here, or by the words."""
    more = np.empty(len(words) // 2, np.uint32)
    size = 0
    for i in range(0, len(words), 2):
        e = words[i]
        before = support[e]
        support[e] -= np.int64(words[i + 1])
        more[size] = e
        size += (before >= needed) & (needed > support[e])
    return np.concatenate((weakened[weakened < own_edges], more[:size]))
