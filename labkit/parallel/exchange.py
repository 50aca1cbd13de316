"""The communication that graph algorithms keep needing: an exchange, a reduction, a merge."""

import functools
import math
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labkit.compiling import Array, kernel
from labkit.errors import InputError
from labkit.graph.partition import Part
from labkit.parallel.mpi_loader import MPI

Comm = Any  # an mpi4py communicator, or a virtual rank's stand-in for one
NO_ROWS = 0  # the format of a rank that sends nothing, and so accepts the others' format


def exchange(comm: Comm, rows: ArrayLike, owners: ArrayLike) -> Array:
    """Send `rows[i]` to rank `owners[i]`. Return the rows sent here, in the senders' order."""
    rows, owners = np.asarray(rows), np.asarray(owners)
    if rows.ndim not in (1, 2) or rows.dtype.kind not in "biufc":
        raise InputError(
            f"exchange sends a 1-D or 2-D array of numbers, and got a {rows.ndim}-D array of "
            f"{rows.dtype}. Convert it, for example with rows.reshape(len(rows), -1)."
        )
    if owners.shape != (len(rows),):
        raise InputError(
            f"exchange got {len(rows)} rows and {owners.size} owners: give one per row, in 1-D."
        )
    if owners.dtype.kind not in "biu" and (
        owners.dtype.kind != "f" or (owners % 1).any()
    ):
        raise InputError(
            "exchange got an owner that is no whole number. Divide with //, not /."
        )
    order, counts = _group_by_owner(
        np.ascontiguousarray(owners, np.int64), comm.size
    )
    return exchange_grouped(comm, rows.take(order, axis=0), counts)[0]


def exchange_grouped(
    comm: Comm, rows: Array, counts: Array
) -> tuple[Array, Array]:
    """Send the first `counts[0]` rows to rank 0, the next `counts[1]` to rank 1, and so on.

    Return the rows sent here, and how many came from each rank.
    """
    # A receiver must know the sizes before the data. MPI sends only bytes, so the ranks must also
    # agree on the rows' type and width: that goes along in the same call.
    told, heard = np.empty((2, comm.size, 2), np.uint32)
    mine = _format_of(rows)
    told[:, 0], told[:, 1] = counts, mine
    comm.Alltoall(told, heard)
    arriving = heard[:, 0].astype(np.int64)
    if formats := frozenset(heard[:, 1].tolist()) - {NO_ROWS}:
        dtype, shape = _common_format(formats)
        rows = (
            np.empty((0, *shape), dtype)
            if mine == NO_ROWS
            else rows.astype(dtype, copy=False)
        )
    received = np.empty((sum(arriving.tolist()), *rows.shape[1:]), rows.dtype)
    if rows.ndim == 1:
        comm.Alltoallv([rows, counts], [received, arriving])
    else:
        width = rows.shape[1]
        comm.Alltoallv([rows, counts * width], [received, arriving * width])
    return received, arriving


def exchange_words(comm: Comm, words: Array, counts: Array) -> Array:
    """`exchange_grouped` for a loop of many short rounds: all ranks have 1-D arrays of one type."""
    comm.Alltoall(counts, arriving := np.empty_like(counts))
    comm.Alltoallv(
        [words, counts],
        [received := np.empty(sum(arriving.tolist()), words.dtype), arriving],
    )
    return received


def to_owners(comm: Comm, part: Part, vertices: Array) -> Array:
    """Send vertices to their owners. Return those sent here, as places in `part.vertices`."""
    starts = part.partition.starts.astype(np.uint32)
    positions = np.sort(
        part.partition.position(vertices)
    )  # so that each owner's lie together
    return (
        exchange_words(comm, positions, np.diff(positions.searchsorted(starts)))
        - starts[comm.rank]
    )


def _format_of(rows: Array) -> int:
    """The rows' width and type in one number: the type's letter is its lowest byte."""
    if len(rows) >= 2**32:
        raise InputError(
            f"exchange got {len(rows):,} rows. Send them in several rounds."
        )
    columns = 0 if rows.ndim == 1 else 1 + rows.shape[1]
    return 256 * columns + ord(rows.dtype.char) if len(rows) else NO_ROWS


@functools.cache
def _common_format(
    formats: frozenset[int],
) -> tuple[np.dtype[Any], tuple[int, ...]]:
    """The type that holds every rank's rows, and the shape of one row."""
    dtypes = [np.dtype(chr(code % 256)) for code in sorted(formats)]
    shapes = {() if code < 256 else (code // 256 - 1,) for code in formats}
    if len(shapes) > 1:
        raise InputError(
            f"exchange got rows of the shapes {sorted(shapes)} on different ranks. "
            "Give every rank's array the same number of columns."
        )
    common = np.result_type(*dtypes)
    if common.kind in "fc" and any(
        d.kind in "iu" and d.itemsize == 8 for d in dtypes
    ):
        raise InputError(
            f"exchange got rows of {' and '.join(map(str, dtypes))} on different ranks, and no "
            "type holds both exactly. Choose one for all ranks, with np.array(rows, dtype)."
        )
    return common, shapes.pop()


def allreduce(comm: Comm, number: Any, op: Any = None) -> Any:
    """Combine one number from every rank (by default, add them up), and tell all ranks.

    As in Python, integers give an exact integer, and one float among them gives a float.
    """
    if isinstance(number, np.ndarray | np.generic) and number.size == 1:
        number = number.item()
    if not isinstance(number, Number):
        raise InputError(
            f"lk.allreduce combines one number per rank, and got a {type(number).__name__}. "
            "For an array, use comm.Allreduce(array, result)."
        )
    op = MPI.SUM if op is None else op
    if op in (MPI.SUM, MPI.MIN, MPI.MAX):
        return _reduce_as_floats(comm, number, op)
    if op == MPI.PROD:  # products soon outgrow 64 bits
        return comm.allreduce(number, op)
    mine = np.array(
        [int(bool(number)) if op in (MPI.LAND, MPI.LOR, MPI.LXOR) else number]
    )
    combined = np.empty_like(mine)
    comm.Allreduce(mine, combined, op)
    return combined.item()


def _reduce_as_floats(comm: Comm, number: Any, op: Any) -> Any:
    """All ranks must send the same type, and none knows what the others hold. So each sends a
    float, and beside it a mark that says what it was: the reduction keeps the strongest mark.
    """
    if (
        isinstance(number, int) and abs(number) * comm.size <= 2**53
    ):  # a float holds the sum
        value, mark = number, 0.0
    elif isinstance(number, float):
        value, mark = number, 1.0  # type: ignore[assignment]
    else:
        value, mark = 0, math.inf
    combined = np.empty(2)
    comm.Allreduce(
        np.array([value, -mark if op == MPI.MIN else mark], np.float64),
        combined,
        op,
    )
    result, mark = combined.tolist()
    if math.isinf(
        mark
    ):  # a huge integer or a complex number: combine Python objects instead
        return comm.allreduce(number, op)
    return result if mark else int(result)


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
            raise InputError(
                "exchange got an owner that is no rank: use part.owner(vertices)."
            )
        counts[owner] += 1
    free = np.cumsum(counts) - counts
    order = np.empty(len(owners), np.int64)
    for i, owner in enumerate(owners):
        order[free[owner]] = i
        free[owner] += 1
    return order, counts
