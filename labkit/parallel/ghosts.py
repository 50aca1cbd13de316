"""Ghosts: a rank's local copies of the neighbors that other ranks own.

A rank gives a *slot* to every vertex that it owns or borders on, and keeps one value per slot.
Kernels then run as they do on a whole graph, and between steps the ranks refresh the ghosts.
Slots are in the partition's order, so each owner's ghosts lie side by side, ready for MPI:

    slots:  | ghosts of lower ranks | own vertices | ghosts of higher ranks |
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic, overload

from labkit.compiling import Array, kernel
from labkit.errors import InputError
from labkit.graph.graph import frozen
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, exchange_grouped


class Ghosts:
    """The plan of who needs what, agreed once. All ranks must build it together.

    size        the number of slots
    own         the slice of slots that holds this rank's own vertices
    neighbors   `part.neighbors`, as slots
    """

    def __init__(self, comm: Comm, part: Part) -> None:
        self.comm = comm
        starts, rank = part.partition.starts, comm.rank
        wanted = frozen(part.partition.position(part.neighbors))
        slots = np.empty(
            len(wanted), np.uint32
        )  # by NumPy, which asks for huge pages
        positions = _number_slots(
            wanted, part.n, starts[rank], starts[rank + 1], slots
        )
        bounds = positions.searchsorted(starts.astype(np.uint32))
        self.size, self.neighbors = len(positions), frozen(slots)
        self.own = slice(int(bounds[rank]), int(bounds[rank + 1]))

        # The ghosts of each owner: how many, and from which slot on.
        self._ghost_counts, self._ghost_starts = np.diff(bounds), bounds[:-1]
        self._ghost_counts[rank] = 0
        ghosts = np.concatenate(
            [positions[: self.own.start], positions[self.own.stop :]]
        )
        # The own vertices that are ghosts elsewhere, grouped by the rank that borders on them.
        shared, self._shared_counts = exchange_grouped(
            comm, ghosts, self._ghost_counts
        )
        self._shared = shared - np.uint32(starts[rank])

    def refresh(self, values: Array) -> None:
        """Fill every ghost slot of `values` with its owner's value. All ranks need one dtype."""
        self._require_slots(values)
        self.comm.Alltoallv(
            [values[self.own].take(self._shared), self._shared_counts],
            [values, (self._ghost_counts, self._ghost_starts)],
        )

    def refresh_changed(self, values: Array, changed: Array) -> None:
        """Like `refresh`, but send only the own vertices i with `changed[i]`."""
        self._require_slots(values)
        own, changed = values[self.own], np.asarray(changed, np.bool_)
        if changed.shape != own.shape:
            raise InputError(
                f"changed has the shape {changed.shape}. Give True or False for each of this "
                f"rank's {len(own)} own vertices, such as values[ghosts.own] != before."
            )
        # A row holds an index beside the value, so its type must be wide enough for both.
        wide = values.dtype.kind in "iu" and values.itemsize >= 4
        dtype = (
            values.dtype if wide else np.promote_types(values.dtype, np.int32)
        )
        news = np.empty((len(self._shared), 2), dtype)
        news, counts = _pack_changed(
            own, changed, self._shared, self._shared_counts, news
        )
        news, counts = exchange_grouped(self.comm, news, counts)
        if news.dtype != dtype:
            raise InputError(
                f"values holds {values.dtype} on this rank, and {news.dtype} on another. "
                "Give it the same dtype on all ranks."
            )
        _unpack_changed(values, news, counts, self._ghost_starts)

    def collect(self, values: Array) -> None:
        """The way back: add what stands in every ghost slot to its owner's value."""
        self._require_slots(values)
        arrived = np.empty(len(self._shared), values.dtype)
        self.comm.Alltoallv(
            [values, (self._ghost_counts, self._ghost_starts)],
            [arrived, self._shared_counts],
        )
        add_at(values[self.own], self._shared, arrived)

    def _require_slots(self, values: Array) -> None:
        if not isinstance(values, np.ndarray) or values.shape != (self.size,):
            raise InputError(
                f"Ghosts needs a 1-D array with one value for each of its {self.size} slots, and "
                f"got a {type(values).__name__} of shape {np.shape(values)}. Make it with "
                "np.zeros(ghosts.size, dtype), and put this rank's values in values[ghosts.own]."
            )


@kernel
def add_at(values: Array, places: Array, amounts: Array) -> None:
    for i in range(len(places)):
        values[places[i]] += amounts[i]


def _ones(word: Any) -> int:
    """How many bits are set: one instruction, once compiled. In C: `__builtin_popcount`."""
    return int(word).bit_count()


@intrinsic
def _popcount(typing_context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, args: builder.ctpop(
        args[0]
    )


@overload(_ones, strict=False)
def _compiled_ones(word: Any) -> Any:
    return lambda word: _popcount(word)


@kernel
def _number_slots(
    wanted: Array, n: int, first: int, end: int, slots: Array
) -> Array:
    """Return the position in each slot, and fill in the slot of each wanted position.

    One bit per vertex marks those in use, and a vertex's slot is the number of marks before it.
    That fits in a cache, where a sort or a hash table of the edges would not.
    """
    marks = np.zeros(n // 32 + 1, np.uint32)
    for v in wanted:
        marks[np.uint32(v >> 5)] |= 1 << (v & 31)
    for v in range(first, end):
        marks[v >> 5] |= 1 << (v & 31)
    before = np.zeros(len(marks) + 1, np.uint32)
    for i in range(len(marks)):
        before[i + 1] = before[i] + _ones(marks[i])

    positions = np.empty(before[-1], np.uint32)
    for i in range(len(marks)):
        word = np.int64(marks[i])
        for slot in range(before[i], before[i + 1]):
            positions[slot] = 32 * i + _ones(
                np.uint32((word & -word) - 1)
            )  # its lowest mark
            word &= word - 1
    for e in range(len(wanted)):
        at, below = np.uint32(wanted[e] >> 5), (1 << (wanted[e] & 31)) - 1
        slots[e] = before[at] + _ones(np.uint32(marks[at] & below))
    return positions


@kernel
def _pack_changed(
    own: Array, changed: Array, shared: Array, counts: Array, news: Array
) -> tuple[Array, Array]:
    """Rows of (which of the receiver's ghosts from here, its new value), grouped by receiver."""
    news_counts = np.zeros_like(counts)
    size = start = 0
    for rank in range(len(counts)):
        size_before = size
        for k, i in enumerate(shared[start : start + counts[rank]]):
            news[size, 0], news[size, 1] = k, own[i]
            size += changed[
                i
            ]  # no branch to mispredict: an unchanged row is written over
        news_counts[rank] = size - size_before
        start += counts[rank]
    return news[:size], news_counts


@kernel
def _unpack_changed(
    values: Array, news: Array, counts: Array, ghost_starts: Array
) -> None:
    row = 0
    for rank in range(len(counts)):
        for _ in range(counts[rank]):
            values[ghost_starts[rank] + np.int64(news[row, 0].real)] = news[
                row, 1
            ]
            row += 1
