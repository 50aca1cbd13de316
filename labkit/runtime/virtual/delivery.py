"""What each collective does to the ranks' data, once all of them have called it."""

import functools
import itertools
import operator
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.errors import Deadlock, RunError
from labkit.parallel.mpi_loader import MPI
from labkit.runtime.tracing.calls import Buffer

Calls = list[dict[str, Any]]  # each rank's arguments, by name
OPERATIONS = {
    "SUM": np.add, "PROD": np.multiply, "MIN": np.minimum, "MAX": np.maximum,
    "LAND": np.logical_and, "LOR": np.logical_or, "LXOR": np.logical_xor,
    "BAND": np.bitwise_and, "BOR": np.bitwise_or, "BXOR": np.bitwise_xor,
}  # fmt: skip


def raw(given: Any) -> Array:
    """A buffer's bytes, as a view."""
    buffer = Buffer.of(given)
    if buffer.array is None or not buffer.array.flags.forc or buffer.array.dtype.hasobject:
        raise RunError("MPI needs a contiguous array of numbers here. Use np.ascontiguousarray.")
    return buffer.array.ravel("K").view(np.uint8)


def message(given: Any) -> Array:
    """The bytes that a buffer argument names: all of them, unless it gives a count."""
    buffer = Buffer.of(given)
    return raw(given)[(buffer.displacements or 0) * buffer.itemsize :][: buffer.nbytes()]


def blocks(given: Any, ranks: int, varying: bool) -> list[Array]:
    """A buffer cut into one view for each rank."""
    buffer, data = Buffer.of(given), raw(given)
    if not varying and buffer.counts is None and buffer.array.size % ranks:
        raise RunError(f"{buffer.array.size} items cannot be shared equally among {ranks} ranks.")
    sizes = buffer.sizes(ranks)
    starts = np.cumsum(sizes) - sizes
    if buffer.displacements is not None:
        starts = np.asarray(buffer.displacements) * buffer.itemsize
    if len(sizes) != ranks or (starts + sizes).max() > len(data):
        raise RunError(f"The counts need one entry for each of {ranks} ranks, within the buffer.")
    return [data[a:b] for a, b in zip(starts.tolist(), (starts + sizes).tolist(), strict=True)]


def require_same_kind(sent: Any, room: Any, exactly: bool = False) -> None:
    """MPI moves bytes and converts nothing: whole numbers read as floats are nonsense."""
    unlike = sent != room if exactly else (sent.kind == "f") != (room.kind == "f")
    if unlike and (exactly or min(sent.itemsize, room.itemsize) > 1):
        raise RunError(
            f"{sent} is sent, and the receiving array holds {room}. MPI converts nothing, so make "
            f"that array with dtype=np.{sent}."
        )


def require_usable_pair(name: str, sendbuf: Any, recvbuf: Any) -> None:
    """Refuse a collective's two buffers where real MPI would."""
    sent, room = Buffer.of(sendbuf).array, Buffer.of(recvbuf).array
    if sent is None or room is None or not sent.size:
        return
    if sent.ctypes.data == room.ctypes.data:
        raise RunError(
            f"{name} cannot send from the array that it receives into. Give it MPI.IN_PLACE for "
            "one of the two, or a second array."
        )
    reduces = "reduce" in name.lower() or "scan" in name.lower()
    require_same_kind(sent.dtype, room.dtype, exactly=reduces)


def _absent(given: Any) -> bool:
    return Buffer.of(given).array is None


def _copy(data: Array, room: Array, sender: int, receiver: int) -> None:
    if len(data) != len(room):
        raise Deadlock(
            f"Mismatched sizes: rank {sender} sends {len(data)} bytes where rank {receiver} "
            f"expects {len(room)}. Check the counts and the dtypes."
        )
    if len(data):
        room[:] = data


def _bcast(calls: Calls, varying: bool) -> None:
    root = calls[0]["root"]
    for rank, call in enumerate(calls):
        if rank != root:
            _copy(message(calls[root]["buf"]), message(call["buf"]), root, rank)


def _gather(calls: Calls, varying: bool) -> None:
    """Gather, and without a root, Allgather."""
    p = len(calls)
    pieces = [
        blocks(call["recvbuf"], p, varying)[rank]
        if _absent(call["sendbuf"])
        else message(call["sendbuf"])
        for rank, call in enumerate(calls)
    ]
    for receiver in [calls[0]["root"]] if "root" in calls[0] else range(p):
        for sender, room in enumerate(blocks(calls[receiver]["recvbuf"], p, varying)):
            _copy(pieces[sender], room, sender, receiver)


def _scatter(calls: Calls, varying: bool) -> None:
    root = calls[0]["root"]
    for rank, piece in enumerate(blocks(calls[root]["sendbuf"], len(calls), varying)):
        if rank != root or not _absent(calls[rank]["recvbuf"]):
            _copy(piece, message(calls[rank]["recvbuf"]), root, rank)


def _alltoall(calls: Calls, varying: bool) -> None:
    p = len(calls)
    rooms = [blocks(call["recvbuf"], p, varying) for call in calls]
    pieces = [
        [room.copy() for room in its]
        if _absent(call["sendbuf"])
        else blocks(call["sendbuf"], p, varying)
        for call, its in zip(calls, rooms, strict=True)
    ]
    for sender, receiver in itertools.product(range(p), repeat=2):
        _copy(pieces[sender][receiver], rooms[receiver][sender], sender, receiver)


def _running_totals(calls: Calls) -> Any:
    """Rank 0's contribution, then that combined with rank 1's, and so on: each as bytes."""
    op = calls[0]["op"]
    known = (ufunc for name, ufunc in OPERATIONS.items() if op is None or op == getattr(MPI, name))
    if (combine := next(known, None)) is None:
        raise RunError(f"On virtual ranks, arrays can be reduced only by {', '.join(OPERATIONS)}.")
    total = None
    for rank, call in enumerate(calls):
        given = call["recvbuf" if _absent(call["sendbuf"]) else "sendbuf"]
        term = message(given).view(Buffer.of(given).array.dtype)
        if total is not None and (term.dtype, len(term)) != (total.dtype, len(total)):
            raise Deadlock(
                f"Mismatched sizes: rank 0 contributes {len(total)} of {total.dtype}, and rank "
                f"{rank} {len(term)} of {term.dtype}. They must be alike."
            )
        total = (
            term.copy() if total is None else combine(total, term).astype(term.dtype, copy=False)
        )
        yield total.view(np.uint8)


def _total(calls: Calls) -> Array:
    return functools.reduce(lambda _, latest: latest, _running_totals(calls))


def _reduce(calls: Calls, varying: bool) -> None:
    """Reduce, and without a root, Allreduce."""
    total = _total(calls)
    for rank in [calls[0]["root"]] if "root" in calls[0] else range(len(calls)):
        _copy(total, message(calls[rank]["recvbuf"]), 0, rank)


def _scan(calls: Calls, varying: bool, shift: int = 0) -> None:
    totals = list(_running_totals(calls))
    for rank in range(shift, len(calls)):
        _copy(totals[rank - shift], message(calls[rank]["recvbuf"]), 0, rank)


def _reduce_scatter(calls: Calls, varying: bool) -> None:
    total, start = _total(calls), 0
    for rank, call in enumerate(calls):
        room, counts = Buffer.of(call["recvbuf"]), call.get("recvcounts")
        shares = len(calls) if _absent(call["sendbuf"]) else 1
        size = room.nbytes(shares) if counts is None else counts[rank] * room.itemsize
        _copy(total[start : start + size], raw(call["recvbuf"])[:size], 0, rank)
        start += size


MOVES: dict[str, Callable[[Calls, bool], None]] = {
    "Barrier": lambda calls, varying: None,
    "Bcast": _bcast,
    "Scatter": _scatter,
    "Alltoall": _alltoall,
    "Scan": _scan,
    "Exscan": functools.partial(_scan, shift=1),
    **dict.fromkeys(("Gather", "Allgather"), _gather),
    **dict.fromkeys(("Reduce", "Allreduce"), _reduce),
    **dict.fromkeys(("Reduce_scatter", "Reduce_scatter_block"), _reduce_scatter),
}


def deliver(name: str, calls: Calls) -> list[Any]:
    """Carry out a collective. Return what each rank's call returns."""
    if name[0].isupper():
        MOVES[name.removesuffix("v")](calls, name.endswith("v"))
        return [None] * len(calls)
    return [_clone(outcome) for outcome in _object_outcomes(name, calls)]  # ranks share nothing


def _clone(value: Any) -> Any:
    return pickle.loads(pickle.dumps(value, protocol=5))


def _object_outcomes(name: str, calls: Calls) -> list[Any]:
    p, root = len(calls), calls[0].get("root", 0)
    items: list[Any] = [call.get("sendobj", call.get("obj")) for call in calls]
    if name in ("scatter", "alltoall"):
        rows = [list(item) for item in (items if name == "alltoall" else [items[root]])]
        if any(len(row) != p for row in rows):
            raise RunError(f"{name} needs exactly {p} items: one for each rank.")
        return (
            rows[0] if name == "scatter" else [list(column) for column in zip(*rows, strict=True)]
        )
    if name in ("barrier", "bcast"):
        return [items[root]] * p
    outcome: Any = items
    if "gather" not in name:
        totals = list(itertools.accumulate(map(_clone, items), calls[0]["op"] or operator.add))
        if name.endswith("scan"):
            return totals if name == "scan" else [None, *totals[:-1]]
        outcome = totals[-1]
    return [outcome if name.startswith("all") or rank == root else None for rank in range(p)]
