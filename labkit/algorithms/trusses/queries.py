"""Wedge queries: asking the owner of v whether it has the edges v->w that would close our wedges.

A query is the tail of one of our lists, from the first vertex that the receiver owns: one word an
edge, which stands for all the wedges among them. Queries go in batches of bounded size, so memory
does not follow the number of wedges. A reply comes only for an edge that closed at least one triangle.

The receiver keeps those edges as ghosts, since the triangles that it found are now its to watch.
"""

from collections.abc import Iterator

import numpy as np

from labkit.algorithms.trusses.ordering import Oriented
from labkit.algorithms.trusses.wedges import Wedges
from labkit.compiling import Array, kernel
from labkit.errors import require_choice, require_count
from labkit.parallel.exchange import Comm, allreduce, exchange, exchange_grouped
from labkit.parallel.mpi_loader import MPI

BATCH = 2_000_000  # words of 4 bytes
HEADER = 3  # words before a query's entries: the rank that asks, its first edge, and how many
HEAD, AFTER, EDGE, RANK = range(4)  # a ghost: AFTER counts the ghosts of its list that follow
HITS, SLOT = HEAD, AFTER  # a reply: the edge's triangles, and its slot on the RANK that replies
QUERY, REPLY, DONE_ASKING, DONE_ANSWERING = range(1, 5)  # the tags of the asynchronous way


class Conversation:
    """One rank's asking and answering. With `keep=False` it only counts triangles."""

    def __init__(self, comm: Comm, graph: Oriented, threads: int, keep: bool) -> None:
        self.comm, self.graph, self.threads, self.keep = comm, graph, threads, keep
        self.triangles = 0
        self.closing = np.zeros((threads, len(graph.heads) * keep), np.int32)
        self.slots = len(graph.heads)  # own edges come first, and then ghosts
        self.ghosts = [np.empty((0, 4), np.int32)]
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
            words, counts, vertex = pack(*lists, comm.rank, comm.size, vertex, batch)
            yield words, counts

    def answer(self, words: Array) -> tuple[Array, Array]:
        """Close the wedges of some queries. Return the replies, and the rank that each is for."""
        wedges = Wedges.of(self.graph, *unpack(words), self.threads)
        if not self.keep:
            self.triangles += wedges.closed()
            return np.empty((0, 4), np.int32), np.empty(0, np.int32)
        hits = np.zeros((self.threads, len(wedges.heads)), np.int32)
        wedges.add_hits(self.closing, hits)
        total = hits.sum(axis=0, dtype=np.int32)
        kept, replies = keep_hits(words, total, self.slots, self.comm.rank)
        self.ghosts.append(kept)
        self.ghost_hits.append(hits.compress(total > 0, axis=1))
        self.slots += len(kept)
        return replies, kept[:, RANK]

    def by_collectives(self, batches: Iterator[tuple[Array, Array]]) -> None:
        nothing = np.empty(0, np.uint32), np.zeros(self.comm.size, np.int64)
        while allreduce(self.comm, (batch := next(batches, None)) is not None):
            replies = self.answer(exchange_grouped(self.comm, *(batch or nothing))[0])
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

        def post(words: Array, rank: int, tag: int) -> None:
            sending.append((comm.Isend(words, dest=rank, tag=tag), words))

        def receive() -> None:
            words = np.empty(status.count // 4, np.uint32)
            comm.Recv(words, source=status.source, tag=status.tag)
            if status.tag == REPLY:
                self.replies.append(words.view(np.int32).reshape(-1, 4))
            elif status.tag != QUERY:
                finished[status.tag] += 1
            elif len(replies := self.answer(words)[0]):
                post(replies.view(np.uint32), status.source, REPLY)

        for words, counts in batches:
            for rank, its in enumerate(np.split(words, counts.cumsum()[:-1])):
                if len(its):
                    post(its, rank, QUERY)
            while sending:  # serve the others until this batch has left: that bounds our memory
                while comm.Iprobe(status=status):
                    receive()
                sending[:] = [(request, data) for request, data in sending if not request.Test()]
        for tag in finished:
            for rank in set(range(comm.size)) - {comm.rank}:
                post(np.empty(0, np.uint32), rank, tag)
            while finished[tag] < comm.size - 1:
                comm.Probe(status=status)
                receive()
        for request, _ in sending:
            request.Wait()


@kernel
def pack(
    offsets: Array, heads: Array, owner_of: Array, rank: int, ranks: int, vertex: int, batch: int
) -> tuple[Array, Array, int]:
    """The queries of the vertices from `vertex` on, until there are `batch` words or more.

    Return the words, grouped by receiver; how many are for each; and the vertex to go on from.
    """
    asked, counts, size = np.full(ranks, -1), np.zeros(ranks, np.int64), 0
    tails = [(0, 0) for _ in range(0)]  # empty, and Numba knows of what
    while vertex < len(offsets) - 1 and size < batch:
        end = offsets[vertex + 1]
        for e in range(offsets[vertex], end - 1):
            owner = owner_of[heads[e]]
            if owner != rank and asked[owner] != vertex:
                asked[owner] = vertex
                tails.append((e, end))
                counts[owner] += HEADER + end - e
                size += HEADER + end - e
        vertex += 1
    words, free = np.empty(size, np.uint32), counts.cumsum() - counts
    for first, end in tails:
        owner = owner_of[heads[first]]
        at = free[owner]
        words[at], words[at + 1], words[at + 2] = rank, first, end - first
        for i in range(end - first):
            words[np.uint64(at + HEADER + i)] = heads[np.uint64(first + i)]
        free[owner] += HEADER + end - first
    return words, counts, vertex


@kernel
def unpack(words: Array) -> tuple[Array, Array]:
    """The entries of all the queries, and for each where its query ends."""
    heads, ends = np.empty_like(words), np.empty_like(words)
    at = size = 0
    while at < len(words):
        length = words[at + 2]
        for i in range(length):
            heads[np.uint64(size + i)] = words[np.uint64(at + HEADER + i)]
        ends[size : size + length] = size + length
        at, size = at + HEADER + length, size + length
    return heads[:size], ends[:size]


@kernel
def keep_hits(words: Array, hits: Array, first_slot: int, rank: int) -> tuple[Array, Array]:
    """The entries that lie in a triangle, as ghosts in shorter lists; and a reply for each."""
    kept = np.empty((np.count_nonzero(hits), 4), np.int32)
    replies = np.empty_like(kept)
    at = entry = size = 0
    while at < len(words):
        asker, first, length, begin = words[at], words[at + 1], words[at + 2], size
        for i in range(length):
            if hits[entry + i]:
                kept[size, HEAD], kept[size, RANK] = words[at + HEADER + i], asker
                kept[size, EDGE] = replies[size, EDGE] = first + i
                replies[size, HITS], replies[size, SLOT] = hits[entry + i], first_slot + size
                replies[size, RANK] = rank
                size += 1
        for ghost in range(begin, size):
            kept[ghost, AFTER] = size - ghost - 1
        at, entry = at + HEADER + length, entry + length
    return kept, replies
