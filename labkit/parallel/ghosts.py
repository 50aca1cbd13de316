"""Ghosts: a rank's local copies of the neighbors that other ranks own.

A rank gives a *slot* to every vertex that it owns or borders on, and keeps one
value per slot. Compiled kernels then run as they do on a whole graph, and
between steps the ranks refresh the ghosts. Slots are in the partition's order,
so each owner's ghosts lie side by side, ready for MPI:

    slots:  | ghosts of lower ranks | own vertices | ghosts of higher ranks |
"""

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import InputError
from labkit.graph.graph import frozen
from labkit.graph.partition import Part
from labkit.parallel.bits import count_ones
from labkit.parallel.exchange import Comm, exchange_grouped


class Ghosts:
    """The plan of who needs what. All ranks must build it together, once.

    size        the number of slots
    own         the slice of slots that holds this rank's own vertices
    neighbors   `part.neighbors`, as slots
    """

    def __init__(self, comm: Comm, part: Part) -> None:
        self.comm = comm
        starts = part.partition.starts
        first = starts[comm.rank]
        end = starts[comm.rank + 1]
        wanted = frozen(part.partition.position(part.neighbors))
        # NumPy makes this array, since it asks for huge pages and Numba not.
        slots = np.empty(len(wanted), np.uint32)
        positions = _number_slots(wanted, part.n, first, end, slots)
        bounds = positions.searchsorted(starts.astype(np.uint32))
        self.size = len(positions)
        self.neighbors = frozen(slots)
        self.own = slice(int(bounds[comm.rank]), int(bounds[comm.rank + 1]))

        # The ghosts of each owner: how many, and from which slot on.
        self._ghost_counts = np.diff(bounds)
        self._ghost_counts[comm.rank] = 0
        self._ghost_starts = bounds[:-1]
        lower = positions[: self.own.start]
        higher = positions[self.own.stop :]
        ghosts = np.concatenate([lower, higher])

        # The own vertices that are ghosts elsewhere, grouped by that rank.
        shared, counts = exchange_grouped(comm, ghosts, self._ghost_counts)
        self._shared = shared - np.uint32(first)
        self._shared_counts = counts

    def refresh(self, values: Array) -> None:
        """Fill every ghost slot of `values` with its owner's value.

        All ranks need one dtype.
        """
        self._require_slots(values)
        outgoing = values[self.own].take(self._shared)
        self.comm.Alltoallv(
            [outgoing, self._shared_counts],
            [values, (self._ghost_counts, self._ghost_starts)],
        )

    def refresh_changed(self, values: Array, changed: Array) -> None:
        """Like `refresh`, but send only own vertices i with `changed[i]`."""
        self._require_slots(values)
        own = values[self.own]
        changed = np.asarray(changed, np.bool_)
        if changed.shape != own.shape:
            raise InputError(
                f"changed has the shape {changed.shape}. Give True or False "
                f"for each of this rank's {len(own)} own vertices, such as "
                "values[ghosts.own] != before."
            )
        # A row holds an index beside the value, so its type must hold both.
        dtype = values.dtype
        if dtype.kind not in "iu" or dtype.itemsize < 4:
            dtype = np.promote_types(dtype, np.int32)
        room = np.empty((len(self._shared), 2), dtype)
        news, counts = _pack_changed(
            own, changed, self._shared, self._shared_counts, room
        )
        news, counts = exchange_grouped(self.comm, news, counts)
        if news.dtype != dtype:
            raise InputError(
                f"values holds {values.dtype} on this rank, and {news.dtype} "
                "on another. Give it the same dtype on all ranks."
            )
        _unpack_changed(values, news, counts, self._ghost_starts)

    def collect(self, values: Array) -> None:
        """The way back: add every ghost slot's value to its owner's value."""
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
                "Ghosts needs a 1-D array with one value for each of its "
                f"{self.size} slots, and got a {type(values).__name__} of "
                f"shape {np.shape(values)}. Make it with "
                "np.zeros(ghosts.size, dtype), and put this rank's values in "
                "values[ghosts.own]."
            )


@kernel
def add_at(values: Array, places: Array, amounts: Array) -> None:
    for i in range(len(places)):
        values[places[i]] += amounts[i]


@kernel
def _number_slots(
    wanted: Array, n: int, first: int, end: int, slots: Array
) -> Array:
    """Return the position in each slot, and fill in each wanted one's slot.

    One bit per vertex marks those in use, and a vertex's slot is the number of
    marks before it. That fits in a cache, where a sort or a hash table of the
    edges would not. Vertex v has bit v & 31 of word v >> 5.
    """
    marks = np.zeros(n // 32 + 1, np.uint32)
    for v in wanted:
        marks[np.uint32(v >> 5)] |= 1 << (v & 31)
    for v in range(first, end):
        marks[v >> 5] |= 1 << (v & 31)
    before = np.zeros(len(marks) + 1, np.uint32)
    for i in range(len(marks)):
        before[i + 1] = before[i] + count_ones(marks[i])

    positions = np.empty(before[-1], np.uint32)
    for i in range(len(marks)):
        word = np.int64(marks[i])
        for slot in range(before[i], before[i + 1]):
            lowest_mark = word & -word
            positions[slot] = 32 * i + count_ones(np.uint32(lowest_mark - 1))
            word -= lowest_mark
    for e in range(len(wanted)):
        at = np.uint32(wanted[e] >> 5)
        lower_bits = (1 << (wanted[e] & 31)) - 1
        slots[e] = before[at] + count_ones(np.uint32(marks[at] & lower_bits))
    return positions


@kernel
def _pack_changed(
    own: Array, changed: Array, shared: Array, counts: Array, news: Array
) -> tuple[Array, Array]:
    """Rows of (which of the receiver's ghosts from here, its new value).

    They are grouped by receiver. Also return how many are for each.
    """
    news_counts = np.zeros_like(counts)
    size = 0
    start = 0
    for rank in range(len(counts)):
        size_before = size
        for k, i in enumerate(shared[start : start + counts[rank]]):
            news[size, 0] = k
            news[size, 1] = own[i]
            # An unchanged row is written over: an `if` would be mispredicted.
            size += changed[i]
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
            ghost = np.int64(news[row, 0].real)
            values[ghost_starts[rank] + ghost] = news[row, 1]
            row += 1
