"""Wedge queries: asking the owner of v whether it has the edges v-w that would close our wedges.

A query is one of our lists, up to the last vertex that the receiver owns: one word per edge, which
stands for all the wedges among them. Queries go in batches of bounded size, so memory does not
follow the number of wedges.
"""

from collections.abc import Iterator

import numpy as np

from labkit.algorithms.trusses.orienting import Oriented, Wedges
from labkit.compiling import Array, kernel
from labkit.errors import require_choice, require_count
from labkit.parallel.exchange import Comm, allreduce, exchange_grouped
from labkit.parallel.mpi_loader import MPI

BATCH = 2_000_000  # words of 4 bytes
ASKER, FIRST_EDGE, LENGTH, HEADER = range(
    4
)  # the words before a query's entries, and how many
QUERY, DONE = 1, 2  # tags

Batch = tuple[
    Array, Array
]  # the words, grouped by receiver; and how many are for each


def wedge_queries(
    comm: Comm, own: Oriented, queries: str, batch: int
) -> Iterator[Wedges]:
    """The wedges that this rank can close: first its own, and then those of each batch that arrives."""
    require_choice("way to send queries", queries, ("collective", "async"))
    send = by_collectives if queries == "collective" else by_probing
    yield Wedges.of(own, own.heads, own.offsets[:-1], own.offsets[1:])
    for words in send(comm, batches(comm, own, require_count("batch", batch))):
        yield Wedges.of(own, words, *find_lists(words))


def batches(comm: Comm, own: Oriented, batch: int) -> Iterator[Batch]:
    partition, row = own.part.partition, 0
    owners = np.arange(comm.size, dtype=np.int32).repeat(
        np.diff(partition.starts)
    )
    owner_of = partition.in_vertex_order(owners).take(own.vertex_of)
    while row < len(own.tails):
        words, counts, row = pack(
            own.offsets, own.heads, owner_of, comm.rank, comm.size, row, batch
        )
        yield words, counts


def by_collectives(comm: Comm, outgoing: Iterator[Batch]) -> Iterator[Array]:
    nothing = np.empty(0, np.uint32), np.zeros(comm.size, np.int64)
    while allreduce(comm, (batch := next(outgoing, None)) is not None):
        yield exchange_grouped(comm, *(batch or nothing))[0]


def by_probing(comm: Comm, outgoing: Iterator[Batch]) -> Iterator[Array]:
    """No rank waits for a round. Each ends by telling all others that it has asked everything.

    Messages between two ranks keep their order, so that message cannot overtake a query.
    """
    status, others = (
        MPI.Status(),
        [rank for rank in range(comm.size) if rank != comm.rank],
    )
    finished: list[int] = []

    def receive() -> Iterator[Array]:
        comm.Recv(
            words := np.empty(status.count // 4, np.uint32),
            status.source,
            status.tag,
        )
        if status.tag == QUERY:
            yield words
        else:
            finished.append(status.source)

    for words, counts in outgoing:
        pieces = enumerate(np.split(words, counts.cumsum()[:-1]))
        sending = [
            comm.Isend(piece, rank, QUERY)
            for rank, piece in pieces
            if len(piece)
        ]
        while not MPI.Request.Testall(
            sending
        ):  # serve the others until this batch has left
            while comm.Iprobe(status=status):
                yield from receive()
    sending = [
        comm.Isend(np.empty(0, np.uint32), rank, DONE) for rank in others
    ]
    while len(finished) < len(others):
        comm.Probe(status=status)
        yield from receive()
    MPI.Request.Waitall(sending)


@kernel
def pack(
    offsets: Array,
    heads: Array,
    owner_of: Array,
    rank: int,
    ranks: int,
    row: int,
    batch: int,
) -> tuple[Array, Array, int]:
    """The queries of the rows from `row` on, until there are `batch` words. Also the next row."""
    asked, counts, size = np.full(ranks, -1), np.zeros(ranks, np.int64), 0
    queries = [(0, 0) for _ in range(0)]  # empty, and Numba knows of what
    while row < len(offsets) - 1 and size < batch:
        start = offsets[row]
        for last in range(offsets[row + 1] - 1, start, -1):
            owner = owner_of[heads[last]]
            if owner != rank and asked[owner] != row:
                asked[owner] = row
                queries.append((start, last + 1))
                counts[owner] += HEADER + last + 1 - start
                size += HEADER + last + 1 - start
        row += 1
    words, free = np.empty(size, np.uint32), counts.cumsum() - counts
    for start, stop in queries:
        owner = owner_of[heads[stop - 1]]
        query = words[free[owner] :]
        query[ASKER], query[FIRST_EDGE], query[LENGTH] = (
            rank,
            start,
            stop - start,
        )
        for i, head in enumerate(heads[start:stop]):
            query[np.uint64(HEADER + i)] = head
        free[owner] += HEADER + stop - start
    return words, counts, row


@kernel
def find_lists(words: Array) -> tuple[Array, Array]:
    """Where the entries of each query start and stop."""
    starts, stops = np.empty((2, len(words) // HEADER), np.int64)
    at = size = 0
    while at < len(words):
        starts[size], at = at + HEADER, at + HEADER + words[at + LENGTH]
        stops[size] = at
        size += 1
    return starts[:size], stops[:size]
