"""What graph algorithms keep needing: an exchange, a reduction, a merge."""

import functools
import math
from collections.abc import Iterator
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labkit.compiling import Array, kernel
from labkit.errors import InputError
from labkit.graph.partition import Part
from labkit.parallel.mpi_loader import MPI

Comm = Any  # an mpi4py communicator, or a virtual rank's stand-in for one
Op = Any  # an MPI.Op

# A *format* is the rows' width and type in one number. The type's letter is
# its lowest byte.
LETTERS = 256
NO_ROWS = 0  # the format of a rank that sends nothing, and accepts any
MOST_ROWS = 2**32 - 1
LARGEST_EXACT_FLOAT = 2**53


class RowFormat(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]  # of one row


def exchange(comm: Comm, rows: ArrayLike, owners: ArrayLike) -> Array:
    """Send `rows[i]` to rank `owners[i]`, and return the rows sent here.

    They arrive in the senders' order.
    """
    rows = np.asarray(rows)
    owners = np.asarray(owners)
    _require_rows_and_owners(rows, owners)
    owners = np.ascontiguousarray(owners, np.int64)
    order, counts = _group_by_owner(owners, comm.size)
    received, _ = exchange_grouped(comm, rows.take(order, axis=0), counts)
    return received


def _require_rows_and_owners(rows: Array, owners: Array) -> None:
    if rows.ndim not in (1, 2) or rows.dtype.kind not in "biufc":
        raise InputError(
            "exchange sends a 1-D or 2-D array of numbers, and got a "
            f"{rows.ndim}-D array of {rows.dtype}. Convert it, for example "
            "with rows.reshape(len(rows), -1)."
        )
    if owners.shape != (len(rows),):
        raise InputError(
            f"exchange got {len(rows)} rows and {owners.size} owners: give "
            "one per row, in 1-D."
        )
    if owners.dtype.kind in "biu":
        return
    if owners.dtype.kind != "f" or (owners % 1).any():
        raise InputError(
            "exchange got an owner that is no whole number. Divide with //, "
            "not /."
        )


def exchange_grouped(
    comm: Comm, rows: Array, counts: Array
) -> tuple[Array, Array]:
    """Send the first `counts[0]` rows to rank 0, the next to rank 1, and so on.

    Return the rows sent here, and how many came from each rank.
    """
    # A receiver must know the sizes before the data. MPI sends only bytes, so
    # the ranks must also agree on the format: that goes along in the same call.
    own_format = _format_of(rows)
    told, heard = np.empty((2, comm.size, 2), np.uint32)
    told[:, 0] = counts
    told[:, 1] = own_format
    comm.Alltoall(told, heard)
    arriving = heard[:, 0].astype(np.int64)
    formats = frozenset(heard[:, 1].tolist()) - {NO_ROWS}
    if formats:
        common = _common_format(formats)
        if own_format == NO_ROWS:
            rows = np.empty((0, *common.shape), common.dtype)
        rows = rows.astype(common.dtype, copy=False)

    total = sum(arriving.tolist())  # quicker than NumPy's sum, for few ranks
    received = np.empty((total, *rows.shape[1:]), rows.dtype)
    if rows.ndim == 1:
        comm.Alltoallv([rows, counts], [received, arriving])
    else:
        width = rows.shape[1]
        comm.Alltoallv([rows, counts * width], [received, arriving * width])
    return received, arriving


def exchange_words(comm: Comm, words: Array, counts: Array) -> Array:
    """`exchange_grouped` for many short rounds: 1-D arrays, all of one type."""
    arriving = np.empty_like(counts)
    comm.Alltoall(counts, arriving)
    received = np.empty(sum(arriving.tolist()), words.dtype)
    comm.Alltoallv([words, counts], [received, arriving])
    return received


def to_owners(comm: Comm, part: Part, vertices: Array) -> Array:
    """Send vertices to their owners.

    Return those sent here, as places in `part.vertices`.
    """
    starts = part.partition.starts.astype(np.uint32)
    # Once sorted, each owner's vertices lie together.
    positions = np.sort(part.partition.position(vertices))
    counts = np.diff(positions.searchsorted(starts))
    return exchange_words(comm, positions, counts) - starts[comm.rank]


def _format_of(rows: Array) -> int:
    if len(rows) > MOST_ROWS:
        raise InputError(
            f"exchange got {len(rows):,} rows. Send them in several rounds."
        )
    if len(rows) == 0:
        return NO_ROWS
    columns = 0 if rows.ndim == 1 else 1 + rows.shape[1]
    return LETTERS * columns + ord(rows.dtype.char)


@functools.cache
def _common_format(formats: frozenset[int]) -> RowFormat:
    """The type that holds every rank's rows, and the shape of one row."""
    dtypes = []
    shapes: set[tuple[int, ...]] = set()
    for code in sorted(formats):
        columns, letter = divmod(code, LETTERS)
        dtypes.append(np.dtype(chr(letter)))
        shapes.add((columns - 1,) if columns else ())
    if len(shapes) > 1:
        raise InputError(
            f"exchange got rows of the shapes {sorted(shapes)} on different "
            "ranks. Give every rank's array the same number of columns."
        )
    common = np.result_type(*dtypes)
    has_long_integers = np.int64 in dtypes or np.uint64 in dtypes
    if common.kind in "fc" and has_long_integers:
        names = " and ".join(str(dtype) for dtype in dtypes)
        raise InputError(
            f"exchange got rows of {names} on different ranks, and no type "
            "holds both exactly. Choose one for all ranks, with "
            "np.array(rows, dtype)."
        )
    return RowFormat(common, shapes.pop())


def allreduce(comm: Comm, number: Any, op: Op = None) -> Any:
    """Combine one number from every rank, and tell all ranks.

    By default the numbers are added up. As in Python, integers give an exact
    integer, and one float among them gives a float.
    """
    if isinstance(number, np.ndarray | np.generic) and number.size == 1:
        number = number.item()
    if not isinstance(number, Number):
        raise InputError(
            "lk.allreduce combines one number per rank, and got a "
            f"{type(number).__name__}. For an array, use "
            "comm.Allreduce(array, result)."
        )
    if op is None:
        op = MPI.SUM
    if op in (MPI.SUM, MPI.MIN, MPI.MAX):
        return _reduce_as_floats(comm, number, op)
    if op == MPI.PROD:  # products soon outgrow 64 bits
        return comm.allreduce(number, op)
    if op in (MPI.LAND, MPI.LOR, MPI.LXOR):
        number = 1 if number else 0
    mine = np.array([number])
    combined = np.empty_like(mine)
    comm.Allreduce(mine, combined, op)
    return combined.item()


def _reduce_as_floats(comm: Comm, number: Any, op: Op) -> Any:
    """All ranks must send one type, and none knows what the others hold.

    So each sends a float, and beside it a mark that says what the number was:
    0 for an integer, 1 for a float, and infinity for anything that a float
    cannot hold. The reduction keeps the strongest mark.
    """
    value = number
    if isinstance(number, float):
        mark = 1.0
    elif isinstance(number, int) and _sum_is_exact(number, comm.size):
        mark = 0.0
    else:
        value = 0
        mark = math.inf
    if op == MPI.MIN:
        mark = -mark
    combined = np.empty(2)
    comm.Allreduce(np.array([value, mark], np.float64), combined, op)
    result, strongest = combined.tolist()
    if math.isinf(strongest):
        return comm.allreduce(number, op)  # combine Python's own objects
    return result if strongest else int(result)


def _sum_is_exact(number: int, ranks: int) -> bool:
    return abs(number) * ranks <= LARGEST_EXACT_FLOAT


def pairs(comm: Comm) -> Iterator[int]:
    """This rank's partners when all ranks merge into rank 0.

    That takes log2(p) rounds, for any p. Receive from each higher partner. The
    last partner is a lower one: send to it, and stop.
    """
    distance = 1
    while distance < comm.size and comm.rank % (2 * distance) == 0:
        if comm.rank + distance < comm.size:
            yield comm.rank + distance
        distance *= 2
    if comm.rank:
        yield comm.rank - distance


NO_SUCH_RANK = (
    "exchange got an owner that is no rank: use part.owner(vertices)."
)


@kernel
def _group_by_owner(owners: Array, ranks: int) -> tuple[Array, Array]:
    """A counting sort: the order that groups the rows, and the counts."""
    counts = np.zeros(ranks, np.int64)
    for owner in owners:
        if not 0 <= owner < ranks:
            raise InputError(NO_SUCH_RANK)
        counts[owner] += 1
    free = np.cumsum(counts) - counts
    order = np.empty(len(owners), np.int64)
    for i, owner in enumerate(owners):
        order[free[owner]] = i
        free[owner] += 1
    return order, counts
