"""Checking and copying the buffers of a call on virtual ranks.

Real mpi4py does this local half of a call. We hand it each argument, in a call
that goes nowhere, so that it refuses what it would refuse on a real rank. It
also packs and unpacks whatever is not contiguous.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.errors import Deadlock, RunError
from labkit.runtime.tracing.buffer_layouts import (
    READERS,
    Layout,
    as_array,
    datatype_of,
)
from labkit.simulator.mpi.real_mpi import MPI, SELF, BufferSpec, Datatype

IS_OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
NUMBERS = {np.dtype(code) for code in "?bBhHiIlLqQfdFD"}

# What a call does with a buffer: the values of `writable`.
READ = False
WRITE = True

Element = np.dtype | None  # the type of a buffer's numbers; None for mere bytes
Operand = list[Any]  # [memory, count, datatype], as `Op.Reduce_local` takes it


@functools.cache
def _with_null_neighbors(count: int) -> Any:
    """A real communicator with that many neighbors, none of which exists."""
    neighbors = [MPI.PROC_NULL] * count
    return SELF.Create_dist_graph_adjacent(neighbors, neighbors)


def _let_mpi4py_check(
    given: BufferSpec, writable: bool, blocks: int | None, form: str
) -> None:
    if blocks is not None and IS_OPEN_MPI:
        # It crashes on neighbors that do not exist, so check only the memory.
        memory = given[0] if isinstance(given, list | tuple) else given
        given = [memory, MPI.BYTE]
        blocks = None
    if blocks is None:
        prepare = SELF.Recv_init if writable else SELF.Send_init
        prepare(given, 0).Free()
        return
    empty: BufferSpec = [bytearray(), 0, MPI.BYTE]
    if form == "w":
        empty = [bytearray(), [0] * blocks, [0] * blocks, [MPI.BYTE] * blocks]
    alltoall = getattr(_with_null_neighbors(blocks), f"Neighbor_alltoall{form}")
    if writable:
        alltoall(empty, given)
    else:
        alltoall(given, empty)


class Buffer:
    """A buffer argument, which holds one message or several `blocks`.

    form      "" if the blocks are equal, and else "v" or "w", as the call ends
    sizes     the bytes of each block
    element   the dtype of its numbers, or None if they are mere bytes
    """

    element: Element
    window: Array | None = None  # its bytes, if they are contiguous
    gaps: Datatype = None  # otherwise, a datatype that says where they lie
    type_mismatch = ""  # how its datatype disagrees with its array, if it does

    def __init__(
        self,
        given: BufferSpec,
        writable: bool,
        blocks: int | None = None,
        form: str = "",
    ):
        if not self._read_plain_array(given, writable, blocks, form):
            _let_mpi4py_check(given, writable, blocks, form)
            layout = READERS[form](given, 1 if blocks is None else blocks)
            self._lay_out(layout)
            if writable and form == "v" and self.datatype.is_predefined:
                _require_no_overlap(layout)

    def _read_plain_array(
        self, given: BufferSpec, writable: bool, blocks: int | None, form: str
    ) -> bool:
        """Take a plain array, perhaps with counts. Return False for all else.

        Most calls give one, and this spares them the check by mpi4py.
        """
        array = given
        counts = None
        if form and type(given) is list and len(given) == 2:
            array, counts = given
        if type(array) is not np.ndarray or array.dtype not in NUMBERS:
            return False
        if blocks == 0 or not array.flags.c_contiguous:
            return False
        if writable and not array.flags.writeable:
            return False

        if form == "v":
            if type(counts) is not np.ndarray or counts.shape != (blocks,):
                return False
            self.sizes = (counts * np.int64(array.itemsize)).tolist()
            total = sum(self.sizes)
            if type(total) is not int:
                return False
            if min(self.sizes) < 0 or total > array.nbytes:
                return False
        else:
            blocks = blocks or 1
            if form or array.size % blocks != 0:
                return False
            total = array.nbytes
            self.sizes = [total // blocks] * blocks

        self.window = np.frombuffer(array, np.uint8, total)
        self.memory = array
        self.start = 0
        self.datatype = datatype_of(array.dtype)
        is_typed = array.itemsize > 1 or array.dtype == bool
        self.element = array.dtype if is_typed else None
        return True

    def _lay_out(self, layout: Layout) -> None:
        self.memory = layout.memory
        self.sizes = layout.sizes
        self.datatype = layout.datatypes[0] if layout.datatypes else MPI.BYTE
        self.start = layout.offsets[0] if layout.offsets else 0
        array = as_array(layout.memory)
        self._compare_types(array.dtype, layout.counted)

        filled = [i for i, size in enumerate(self.sizes) if size]
        if not filled:
            self.window = np.empty(0, np.uint8)
            return
        counts = [layout.counts[i] for i in filled]
        offsets = [layout.offsets[i] for i in filled]
        datatypes = [layout.datatypes[i] for i in filled]
        first = datatypes[0]
        is_dense = first.is_predefined and first.size == first.extent
        if len(filled) == 1 and is_dense:
            low = offsets[0]
            length = sum(self.sizes)
            self.window = array.ravel("K").view(np.uint8)[low : low + length]
        else:
            struct = MPI.Datatype.Create_struct(counts, offsets, datatypes)
            self.gaps = struct.Commit()
            low, length = self.gaps.Get_true_extent()

        high = low + length
        fits = 0 <= low <= high <= array.nbytes
        if not fits and layout.memory is not MPI.BOTTOM:
            raise RunError(
                f"The counts and displacements reach from byte {low:,} to "
                f"byte {high:,} of a buffer that has {array.nbytes:,}. MPI "
                "would use the memory beyond its end."
            )

    def _compare_types(self, held: np.dtype, counted: bool) -> None:
        """Set `element`, from the array's dtype and the stated datatype."""
        basic = self.datatype
        while not basic.is_predefined and basic.combiner != MPI.COMBINER_STRUCT:
            basic = basic.decode()[0]
        code = basic.typechar if basic.is_predefined else ""
        if not (code and np.dtype(code) in NUMBERS and basic.size > 1):
            self.element = None
            return
        stated = np.dtype(code)
        if held not in NUMBERS or held.itemsize == 1:
            self.element = stated
            return
        self.element = held
        if _kind(stated) != _kind(held):
            self.type_mismatch = (
                f"This array holds {held}, and the datatype says {stated}. MPI "
                "converts nothing: leave the datatype out, or make the two "
                "agree."
            )
            # Without a count, all the bytes move as they are.
            if counted or basic != self.datatype:
                raise RunError(self.type_mismatch)

    def __del__(self) -> None:
        if self.gaps:
            self.gaps.Free()

    def read(self) -> Array:
        """Its blocks' bytes, end to end. This may be a view."""
        if self.window is not None:
            return self.window
        # MPI may skip the padding of a long double, and two reads must agree.
        data = np.zeros(sum(self.sizes), np.uint8)
        SELF.Sendrecv([self.memory, 1, self.gaps], 0, 0, data)
        return data

    def write(self, data: Array) -> None:
        if self.window is None:
            data = np.ascontiguousarray(data)
            SELF.Sendrecv(data, 0, 0, [self.memory, 1, self.gaps])
        elif len(data):
            self.window[: len(data)] = data

    @property
    def count(self) -> int:
        return sum(self.sizes) // (self.datatype.size or 1)

    def operand(self) -> Operand:
        """A copy for `Op.Reduce_local`, which needs the gaps too."""
        if self.type_mismatch:
            raise RunError(self.type_mismatch)
        if self.window is not None:
            return [self.window.copy(), self.count, self.datatype]
        memory = as_array(self.memory).ravel("K").view(np.uint8)
        return [memory[self.start :].copy(), self.count, self.datatype]

    def require_element(self, sent: Element) -> None:
        """MPI converts nothing, and integers read as floats are nonsense."""
        held = self.element
        if sent is held or sent is None or held is None:
            return
        if _kind(sent) != _kind(held):
            raise RunError(
                f"{sent} is sent, and the receiving array holds {held}. MPI "
                f"converts nothing, so make that array with dtype=np.{sent}."
            )

    def require_sizes(self, sizes: list[int], senders: Sequence[int]) -> None:
        if sizes != self.sizes:
            i = next(i for i in range(len(sizes)) if sizes[i] != self.sizes[i])
            raise Deadlock(
                f"Mismatched sizes: rank {senders[i]} sends {sizes[i]} bytes "
                f"where this rank expects {self.sizes[i]}. Check the counts "
                "and the dtypes."
            )

    def require_apart(
        self, other: Buffer, fix: str = "MPI.IN_PLACE for one of the two"
    ) -> None:
        if self.window is not None and other.window is not None:
            overlap = np.may_share_memory(self.window, other.window)
        else:  # blocks with gaps may lie between each other
            first = self._first_byte()
            overlap = first is not None and first == other._first_byte()
        if overlap:
            raise RunError(
                "A call cannot send from the memory that it receives into. "
                f"Use {fix}, or a second array."
            )

    def _first_byte(self) -> int | None:
        if self.memory is MPI.BOTTOM or not any(self.sizes):
            return None
        offset = self.gaps.true_lb if self.gaps else self.start
        return MPI.Get_address(self.memory) + offset


def _require_no_overlap(layout: Layout) -> None:
    blocks = zip(layout.offsets, layout.sizes, strict=True)
    filled = sorted((start, size) for start, size in blocks if size)
    for (start, size), (following, _) in itertools.pairwise(filled):
        if start + size > following:
            raise RunError(
                f"Two blocks would be received at byte {following:,} of the "
                "buffer, and MPI leaves open which one stays. Each "
                "displacement must lie beyond the block before it."
            )


def _kind(dtype: np.dtype) -> tuple[bool, int]:
    """Whether its numbers are floats, and their size. MPI ignores signs."""
    if dtype.kind == "c":  # a complex number is two floats
        return True, dtype.itemsize // 2
    return dtype.kind == "f", dtype.itemsize
