"""Wedge queries: asking the owner of v whether it has the edges v->w that would close our wedges.

A query is the tail of one of our lists, from the first vertex that the receiver owns: one row an
edge, which stands for all the wedges among them. Rows go in batches of bounded size, so memory does
not follow the number of wedges. A reply comes only for an edge that closed at least one triangle.

The receiver keeps those edges as ghosts, since the triangles that it found are now its to watch.
"""

from collections.abc import Iterator

import numpy as np

from labkit.algorithms.trusses.ordering import Oriented
from labkit.algorithms.trusses.wedges import Wedges
from labkit.compiling import Array, kernel
from labkit.errors import require_choice, require_count
from labkit.parallel.exchange import Comm, allreduce, exchange
from labkit.parallel.library import MPI

BATCH = 1_000_000  # rows of 16 bytes
HEAD, AFTER, EDGE, RANK = range(4)  # a query: AFTER counts the rows of its list that follow
HITS, SLOT = HEAD, AFTER  # a reply: the edge's triangles, and its slot on the RANK that replies
QUERY, REPLY, DONE_ASKING, DONE_ANSWERING = range(1, 5)  # the tags of the asynchronous way


class Conversation:
    """One rank's asking and answering. With `keep=False` it only counts triangles."""

    def __init__(self, comm: Comm, graph: Oriented, threads: int, keep: bool) -> None:
        self.comm, self.graph, self.threads, self.keep = comm, graph, threads, keep
        self.triangles = 0
        self.closing = np.zeros((threads, len(graph.heads) * keep), np.int32)
        self.slots = len(graph.heads)  # own edges come first, and then ghosts
        self.ghosts = [np.empty((0, 4), np.int32)]  # the rows that we keep
        self.ghost_hits = [np.empty((threads, 0), np.int32)]
        self.replies = [np.empty((0, 4), np.int32)]

    def run(self, queries: str, batch: int) -> None:
        require_choice("way to send queries", queries, ("collective", "async"))
        batches = self.batches(require_count("batch", batch))
        if queries == "collective":
            self.by_collectives(batches)
        else:
            self.by_probing(batches)

    def batches(self, batch: int) -> Iterator[tuple[Array, Array]]:
        graph, comm, vertex = self.graph, self.comm, 0
        owner_of = graph.part.owner(graph.vertex_of).astype(np.int32)
        while vertex < len(graph.offsets) - 1:
            lists = graph.offsets, graph.heads, owner_of
            rows, owners, vertex = pack(*lists, comm.rank, comm.size, vertex, batch)
            yield rows, owners

    def answer(self, rows: Array) -> tuple[Array, Array]:
        """Close the wedges of some queries. Return the replies, and the rank that each is for."""
        ends = (np.arange(1, len(rows) + 1) + rows[:, AFTER]).astype(np.uint32)
        wedges = Wedges.of(self.graph, rows[:, HEAD].astype(np.uint32), ends, self.threads)
        if not self.keep:
            self.triangles += wedges.closed()
            return rows[:0], rows[:0, RANK]
        hits = np.zeros((self.threads, len(rows)), np.int32)
        wedges.add_hits(self.closing, hits)
        total = hits.sum(axis=0, dtype=np.int32)
        kept, replies = keep_hits(rows, total, self.slots, self.comm.rank)
        self.ghosts.append(kept)
        self.ghost_hits.append(hits.compress(total > 0, axis=1))
        self.slots += len(kept)
        return replies, kept[:, RANK]

    def by_collectives(self, batches: Iterator[tuple[Array, Array]]) -> None:
        nothing = np.empty((0, 4), np.int32), np.empty(0, np.int64)
        while allreduce(self.comm, (batch := next(batches, None)) is not None):
            replies = self.answer(exchange(self.comm, *(batch or nothing)))
            if self.keep:
                self.replies.append(exchange(self.comm, *replies))

    def by_probing(self, batches: Iterator[tuple[Array, Array]]) -> None:
        """No rank waits for a round. But silence may mean "no such edge" or "not answered yet", so
        it takes two rounds of finish messages: "I have asked all", then "I have answered all".
        Messages between two ranks keep their order, so neither can overtake what it speaks of.
        """
        comm, status = self.comm, MPI.Status()
        sending: list[tuple[MPI.Request, Array]] = []
        finished = {DONE_ASKING: 0, DONE_ANSWERING: 0}

        def post(rows: Array, rank: int, tag: int) -> None:
            sending.append((comm.Isend(rows, dest=rank, tag=tag), rows))

        def receive() -> None:
            rows = np.empty((status.count // 16, 4), np.int32)
            comm.Recv(rows, source=status.source, tag=status.tag)
            if status.tag == REPLY:
                self.replies.append(rows)
            elif status.tag != QUERY:
                finished[status.tag] += 1
            elif len(replies := self.answer(rows)[0]):
                post(replies, status.source, REPLY)

        for rows, owners in batches:
            for rank in np.unique(owners).tolist():
                post(rows[owners == rank], rank, QUERY)
            while sending:  # serve the others until this batch has left: that bounds our memory
                while comm.Iprobe(status=status):
                    receive()
                sending[:] = [(request, data) for request, data in sending if not request.Test()]
        for tag in finished:
            for rank in set(range(comm.size)) - {comm.rank}:
                post(np.empty((0, 4), np.int32), rank, tag)
            while finished[tag] < comm.size - 1:
                comm.Probe(status=status)
                receive()
        for request, _ in sending:
            request.Wait()


@kernel
def pack(
    offsets: Array, heads: Array, owner_of: Array, rank: int, ranks: int, vertex: int, batch: int
) -> tuple[Array, Array, int]:
    """The queries of the vertices from `vertex` on, until there are `batch` rows or more."""
    asked, tails, size = np.full(ranks, -1), [], 0
    while vertex < len(offsets) - 1 and size < batch:
        end = offsets[vertex + 1]
        for e in range(offsets[vertex], end - 1):
            owner = owner_of[heads[e]]
            if owner != rank and asked[owner] != vertex:
                asked[owner] = vertex
                tails.append((e, end))
                size += end - e
        vertex += 1
    rows, owners, at = np.empty((size, 4), np.int32), np.empty(size, np.int64), 0
    for first, end in tails:
        owners[at : at + end - first] = owner_of[heads[first]]
        for e in range(first, end):
            rows[at, HEAD], rows[at, AFTER] = heads[e], end - e - 1
            rows[at, EDGE], rows[at, RANK] = e, rank
            at += 1
    return rows, owners, vertex


@kernel
def keep_hits(rows: Array, hits: Array, first_slot: int, rank: int) -> tuple[Array, Array]:
    """The rows that lie in a triangle, as shorter lists; and a reply for each."""
    before = np.cumsum(hits > 0)
    size = before[-1] if len(rows) else 0
    kept, replies = np.empty((size, 4), np.int32), np.empty((size, 4), np.int32)
    for j in range(len(rows)):
        if hits[j]:
            at = before[j] - 1
            kept[at, HEAD], kept[at, AFTER] = rows[j, HEAD], before[j + rows[j, AFTER]] - before[j]
            kept[at, EDGE], kept[at, RANK] = rows[j, EDGE], rows[j, RANK]
            replies[at, HITS], replies[at, SLOT] = hits[j], first_slot + at
            replies[at, EDGE], replies[at, RANK] = rows[j, EDGE], rank
    return kept, replies
