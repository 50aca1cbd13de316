"""Peeling: remove every edge in too few triangles, then those that this leaves short, and so on.

Supports are counted once, and only lowered afterwards, so peeling for a higher k goes on from where
the last k stopped. Cohen, "Trusses: Cohesive Subgraphs for Social Network Analysis" (2008).
"""

from dataclasses import dataclass

import numpy as np

from labkit.algorithms.trusses.index import MEMORY, TriangleIndex
from labkit.algorithms.trusses.ordering import Oriented, orient
from labkit.algorithms.trusses.queries import (
    AFTER,
    BATCH,
    EDGE,
    HEAD,
    HITS,
    RANK,
    SLOT,
    Conversation,
)
from labkit.algorithms.trusses.wedges import Wedges
from labkit.compiling import Array, kernel
from labkit.errors import require_count
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce, exchange
from labkit.parallel.mpi_loader import MPI
from labkit.parallel.notes import phase


@dataclass
class Tuning:
    threads: int = 1
    memory: int = MEMORY  # bytes for lists of triangles, on each rank
    queries: str = "collective"
    batch: int = BATCH

    def __post_init__(self) -> None:
        self.memory = require_count("memory", self.memory)


def start_peeling(comm: Comm, part: Part, tuning: Tuning, min_degree: int = 0) -> "Peeler":
    graph = orient(comm, part, tuning.threads, min_degree)
    with phase("wedges"):
        return Peeler(graph, tuning) if comm is None else RankPeeler(comm, graph, tuning)


class Peeler:
    """Peeling in shared memory. `trussness` is 0 for the edges that are still there."""

    def __init__(self, graph: Oriented, tuning: Tuning) -> None:
        self.graph, self.own = graph, len(graph.heads)
        self.trussness = np.zeros(self.own, np.int32)
        self.candidates = np.arange(self.own, dtype=np.uint32)  # all that are left, and some more
        wedges = Wedges.of(graph, graph.heads, graph.ends, tuning.threads)
        hits = np.zeros((tuning.threads, self.own), np.int32)
        wedges.add_hits(hits, hits)
        self.support = hits.sum(axis=0, dtype=np.int32)
        self.watch(wedges, hits, tuning)

    def watch(self, wedges: Wedges, hits: Array, tuning: Tuning) -> None:
        self.index = TriangleIndex(wedges, hits, tuning.memory)

    def total(self, number: int) -> int:
        """The sum of a number over all ranks."""
        return number

    def least(self, number: int) -> int:
        return number

    def remove(self, edges: Array, least: int) -> Array:
        """Remove edges, and return those that this leaves with a support under `least`."""
        return self.index.remove(edges, self.support, self.own, least)

    def peel(self, k: int) -> int:
        """Leave the k-truss, and return how many edges it has, on all ranks together."""
        with phase("peel"):
            self.candidates, doomed = survivors(
                self.candidates, self.trussness, self.support, k - 2
            )
            left = self.total(len(self.candidates))
            while going := self.total(len(doomed)):
                self.trussness[doomed] = k - 1
                left -= going
                if not left:
                    break  # nobody is left to weaken
                doomed = self.remove(doomed, k - 2)
        return left

    def weakest(self) -> int:
        """The least support of any edge that is left, on any rank."""
        supports = self.support[self.candidates][self.trussness[self.candidates] == 0]
        return self.least(int(supports.min(initial=2**31 - 1)))


class RankPeeler(Peeler):
    """Peeling on ranks. A triangle is watched by the one rank that found it.

    In each round, owners tell the watchers which edges go. A watcher adds up what each of its
    ghosts loses, and tells the owners: a message an edge, not a message a triangle.
    """

    def __init__(self, comm: Comm, graph: Oriented, tuning: Tuning) -> None:
        self.comm = comm
        super().__init__(graph, tuning)

    def watch(self, wedges: Wedges, hits: Array, tuning: Tuning) -> None:
        graph, talk = self.graph, Conversation(self.comm, self.graph, tuning.threads, keep=True)
        talk.run(tuning.queries, tuning.batch)
        self.ghosts, replies = np.concatenate(talk.ghosts), np.concatenate(talk.replies)
        self.support += talk.closing.sum(axis=0, dtype=np.int32)
        self.first_watcher, self.watchers = file_replies(replies, self.support)
        self.support = np.append(self.support, np.zeros(len(self.ghosts), np.int32))

        heads = np.append(graph.heads, self.ghosts[:, HEAD].astype(np.uint32))
        ends = np.arange(self.own, talk.slots) + 1 + self.ghosts[:, AFTER]
        ends = np.append(graph.ends, ends.astype(np.uint32))
        wedges = Wedges.of(graph, heads, ends, tuning.threads)
        super().watch(wedges, np.hstack([hits + talk.closing, *talk.ghost_hits]), tuning)

    def total(self, number: int) -> int:
        return allreduce(self.comm, number)

    def least(self, number: int) -> int:
        return allreduce(self.comm, number, MPI.MIN)

    def remove(self, edges: Array, least: int) -> Array:
        theirs = exchange(self.comm, *watchers_of(edges, self.first_watcher, self.watchers))
        fallen = super().remove(np.concatenate([edges, theirs]), least)
        mine, losses, owners = ghost_losses(fallen, self.support, self.ghosts, self.own)
        return take_losses(mine, exchange(self.comm, losses, owners), self.support, least)


@kernel
def survivors(edges: Array, trussness: Array, support: Array, least: int) -> tuple[Array, Array]:
    """The edges that are still there, and those of them with a support under `least`."""
    weak, size, weaklings = np.empty(len(edges), np.int64), 0, 0
    for e in edges:
        edges[size] = weak[weaklings] = e
        size += trussness[e] == 0
        weaklings += (trussness[e] == 0) & (support[e] < least)
    return edges[:size], weak[:weaklings]


@kernel
def file_replies(replies: Array, support: Array) -> tuple[Array, Array]:
    """Add the replies to the supports, and note for each edge its (slot, rank) on every watcher."""
    first = np.zeros(len(support) + 1, np.int64)
    for i in range(len(replies)):
        support[replies[i, EDGE]] += replies[i, HITS]
        first[replies[i, EDGE] + 1] += 1
    first = first.cumsum()
    watchers, free = np.empty((len(replies), 2), np.int32), first.copy()
    for i in range(len(replies)):
        at = free[replies[i, EDGE]]
        watchers[at, 0], watchers[at, 1] = replies[i, SLOT], replies[i, RANK]
        free[replies[i, EDGE]] += 1
    return first, watchers


@kernel
def watchers_of(edges: Array, first: Array, watchers: Array) -> tuple[Array, Array]:
    size, at = (first[edges + 1] - first[edges]).sum(), 0
    slots, ranks = np.empty(size, np.int32), np.empty(size, np.int64)
    for e in edges:
        for i in range(first[e], first[e + 1]):
            slots[at], ranks[at] = watchers[i, 0], watchers[i, 1]
            at += 1
    return slots, ranks


@kernel
def ghost_losses(
    fallen: Array, support: Array, ghosts: Array, own: int
) -> tuple[Array, Array, Array]:
    """Split off the ghosts, as rows of (edge, loss) with their owners, and reset them to 0."""
    theirs = fallen[fallen >= own]
    losses, owners = np.empty((len(theirs), 2), np.int32), np.empty(len(theirs), np.int64)
    for i, slot in enumerate(theirs):
        losses[i, 0], losses[i, 1] = ghosts[slot - own, EDGE], -support[slot]
        owners[i], support[slot] = ghosts[slot - own, RANK], 0
    return fallen[fallen < own], losses, owners


@kernel
def take_losses(fallen: Array, losses: Array, support: Array, least: int) -> Array:
    more, size = np.empty(len(losses), np.int64), 0
    for i in range(len(losses)):
        e, loss = losses[i, 0], losses[i, 1]
        more[size] = e
        size += support[e] >= least > support[e] - loss
        support[e] -= loss
    return np.concatenate((fallen, more[:size]))
