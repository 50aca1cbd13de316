"""Wedge queries: asking v's owner for the edges v-w that close our wedges.

A query is one of our lists, up to the last vertex that the receiver owns: one
word per edge, which stands for all the wedges among them. Queries go in batches
of bounded size, so memory does not follow the number of wedges.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from labkit.algorithms.arrays import Neighbors, Offsets
from labkit.algorithms.tuned.orienting import Oriented, Wedges
from labkit.compiling import Array, kernel
from labkit.errors import InputError, require_choice, require_count
from labkit.parallel.exchange import Comm, allreduce, exchange_grouped
from labkit.parallel.mpi_loader import MPI

BATCH = 2_000_000  # words
WORD_BYTES = 4

# The words before a query's entries, and how many they are.
ASKER, FIRST_EDGE, LENGTH, HEADER = range(4)

QUERY_TAG = 1
DONE_TAG = 2


class Batch(NamedTuple):
    words: Array  # grouped by receiver
    counts: Array  # how many are for each


def require_plain_options(threads: int, queries: str, batch: int) -> None:
    """The plain methods have one thread per rank, and one way to ask."""
    require_count("batch", batch)
    if threads != 1 or queries != "collective":
        raise InputError(
            'On ranks, method="plain" takes neither threads= nor queries=. '
            "Leave those out, or use the default method."
        )


def wedge_queries(
    comm: Comm, own: Oriented, queries: str, batch: int
) -> Iterator[Wedges]:
    """The wedges that this rank can close: its own, and then each batch's."""
    require_choice("way to send queries", queries, ("collective", "async"))
    send = by_collectives if queries == "collective" else by_probing
    yield Wedges.of_own_lists(own)
    for words in send(comm, batches(comm, own, require_count("batch", batch))):
        starts, stops = find_lists(words)
        yield Wedges.of(own, words, starts, stops)


def batches(comm: Comm, own: Oriented, batch: int) -> Iterator[Batch]:
    partition = own.part.partition
    ranks = np.arange(comm.size, dtype=np.int32)
    owners = partition.in_vertex_order(ranks.repeat(np.diff(partition.starts)))
    owner_of = owners.take(own.vertex_of)  # by number
    row = 0
    while row < len(own.tails):
        words, counts, row = pack(
            own.offsets, own.heads, owner_of, comm.rank, comm.size, row, batch
        )
        yield Batch(words, counts)


def by_collectives(comm: Comm, outgoing: Iterator[Batch]) -> Iterator[Array]:
    nothing = Batch(np.empty(0, np.uint32), np.zeros(comm.size, np.int64))
    while True:
        batch = next(outgoing, nothing)
        if allreduce(comm, batch is not nothing) == 0:
            return
        words, _ = exchange_grouped(comm, batch.words, batch.counts)
        yield words


def by_probing(comm: Comm, outgoing: Iterator[Batch]) -> Iterator[Array]:
    """No rank waits for a round. Each ends by telling all that it is done.

    Messages between two ranks keep their order, so that one comes last.
    """
    status = MPI.Status()
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    finished: list[int] = []

    def receive() -> Iterator[Array]:
        words = np.empty(status.count // WORD_BYTES, np.uint32)
        comm.Recv(words, status.source, status.tag)
        if status.tag == QUERY_TAG:
            yield words
        else:
            finished.append(status.source)

    for words, counts in outgoing:
        sending = []
        for rank, piece in enumerate(np.split(words, counts.cumsum()[:-1])):
            if len(piece):
                sending.append(comm.Isend(piece, rank, QUERY_TAG))
        # Serve the others until this batch has left.
        while not MPI.Request.Testall(sending):
            while comm.Iprobe(status=status):
                yield from receive()
    empty = np.empty(0, np.uint32)
    sending = [comm.Isend(empty, rank, DONE_TAG) for rank in others]
    while len(finished) < len(others):
        comm.Probe(status=status)
        yield from receive()
    MPI.Request.Waitall(sending)


@kernel
def pack(
    offsets: Offsets,
    heads: Neighbors,
    owner_of: Array,
    rank: int,
    ranks: int,
    row: int,
    batch: int,
) -> tuple[Array, Array, int]:
    """A batch of queries, from that row on: words, counts and the next row."""
    latest_row = np.full(ranks, -1)  # that each rank was asked about
    counts = np.zeros(ranks, np.int64)
    size = 0
    queries = []
    while row < len(offsets) - 1 and size < batch:
        start = offsets[row]
        for last in range(offsets[row + 1] - 1, start, -1):
            owner = owner_of[heads[last]]
            if owner != rank and latest_row[owner] != row:
                latest_row[owner] = row
                queries.append((start, last + 1))
                counts[owner] += HEADER + last + 1 - start
                size += HEADER + last + 1 - start
        row += 1

    words = np.empty(size, np.uint32)
    free = counts.cumsum() - counts
    for start, stop in queries:
        owner = owner_of[heads[stop - 1]]
        query = words[free[owner] :]
        query[ASKER] = rank
        query[FIRST_EDGE] = start
        query[LENGTH] = stop - start
        for i, head in enumerate(heads[start:stop]):
            query[np.uint64(HEADER + i)] = head
        free[owner] += HEADER + stop - start
    return words, counts, row


@kernel
def find_lists(words: Array) -> tuple[Array, Array]:
    """Where the entries of each query start and stop."""
    starts, stops = np.empty((2, len(words) // HEADER), np.int64)
    at = 0
    size = 0
    while at < len(words):
        starts[size] = at + HEADER
        at += HEADER + words[at + LENGTH]
        stops[size] = at
        size += 1
    return starts[:size], stops[:size]
