"""The conversations that graph algorithms keep having: an exchange, a vote, a merge in pairs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from labkit.compiling import Array, kernel

Comm = Any  # an mpi4py communicator, or a virtual rank's stand-in for one


def exchange(comm: Comm, rows: Array, owners: Array) -> Array:
    """Send `rows[i]` to rank `owners[i]`. Return the rows sent here, in the senders' order."""
    if len(rows) != len(owners):
        raise ValueError(f"exchange got {len(rows)} rows and {len(owners)} owners: give one a row.")
    order, counts = _group_by_owner(np.ascontiguousarray(owners, np.int64), comm.size)
    return exchange_grouped(comm, rows.take(order, axis=0), counts)[0]


def exchange_grouped(comm: Comm, rows: Array, counts: Array) -> tuple[Array, Array]:
    """Send the first `counts[0]` rows to rank 0, the next `counts[1]` to rank 1, and so on.

    Return the rows sent here, and how many came from each rank.
    """
    arriving = np.empty_like(counts)
    comm.Alltoall(counts, arriving)  # a receiver must know the sizes before the data
    received = np.empty((sum(arriving.tolist()), *rows.shape[1:]), rows.dtype)
    if rows.ndim == 1:
        comm.Alltoallv([rows, counts], [received, arriving])
    else:
        width = rows.shape[1]
        comm.Alltoallv([rows, counts * width], [received, arriving * width])
    return received, arriving


def allreduce(comm: Comm, number: Any, op: Any = None) -> Any:
    """Combine one number from every rank (by default, add them up), and tell all ranks."""
    mine = np.array([number], np.float64 if isinstance(number, float) else np.int64)
    combined = np.empty_like(mine)
    if op is None:
        comm.Allreduce(mine, combined)
    else:
        comm.Allreduce(mine, combined, op)
    return combined.item()


def pairs(comm: Comm) -> Iterator[int]:
    """This rank's partners when all ranks merge into rank 0, in log2(p) rounds, for any p.

    Receive from each higher partner. The last partner is a lower one: send to it, and stop.
    """
    distance = 1
    while distance < comm.size and comm.rank % (2 * distance) == 0:
        if comm.rank + distance < comm.size:
            yield comm.rank + distance
        distance *= 2
    if comm.rank:
        yield comm.rank - distance


@kernel
def _group_by_owner(owners: Array, ranks: int) -> tuple[Array, Array]:
    """A counting sort: the order that groups the rows by owner, and the size of each group."""
    counts = np.zeros(ranks, np.int64)
    for owner in owners:
        if not 0 <= owner < ranks:
            raise ValueError("exchange got an owner that is no rank: use part.owner(vertices).")
        counts[owner] += 1
    free = np.cumsum(counts) - counts
    order = np.empty(len(owners), np.int64)
    for i, owner in enumerate(owners):
        order[free[owner]] = i
        free[owner] += 1
    return order, counts
