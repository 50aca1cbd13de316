"""The local half of a call on virtual ranks, which real mpi4py does: checking and copying buffers.

The worker is an MPI world of one. We hand it each argument, in a call that goes nowhere, so that it
refuses what it would refuse on a real rank. And it packs and unpacks whatever is not contiguous.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.errors import Deadlock, RunError
from labkit.parallel.mpi_loader import load_mpi
from labkit.runtime.tracing.buffer_layouts import (
    READERS,
    Layout,
    as_array,
    datatype_of,
)

MPI = load_mpi(initialize=True)
SELF = MPI.COMM_SELF.Dup()
IS_OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
NUMBERS = {np.dtype(code) for code in "?bBhHiIlLqQfdFD"}


@functools.cache
def _nobody(blocks: int) -> Any:
    """A communicator with that many neighbors, none of which exists."""
    return SELF.Create_dist_graph_adjacent(
        [MPI.PROC_NULL] * blocks, [MPI.PROC_NULL] * blocks
    )


def _let_mpi4py_check(
    given: Any, writable: bool, blocks: int | None, form: str
) -> None:
    if (
        blocks is not None and IS_OPEN_MPI
    ):  # it crashes on neighbors that do not exist
        given, blocks = (
            [given[0] if isinstance(given, list | tuple) else given, MPI.BYTE],
            None,
        )
    if blocks is None:
        (SELF.Recv_init if writable else SELF.Send_init)(given, 0).Free()
        return
    spare: Any = [bytearray(), 0, MPI.BYTE]
    if form == "w":
        spare = [bytearray(), [0] * blocks, [0] * blocks, [MPI.BYTE] * blocks]
    call = getattr(_nobody(blocks), f"Neighbor_alltoall{form}")
    call(spare, given) if writable else call(given, spare)


class Buffer:
    """A buffer argument: of one message, or of `blocks` that are equal (form "") or vary ("v", "w").

    sizes     the bytes of each block
    element   the dtype of its numbers, or None if they are mere bytes
    """

    window: Array | None = (
        None  # its bytes, if they lie side by side in their order
    )
    gaps: Any = None  # otherwise, a datatype that says where they lie
    misread = ""  # how its datatype disagrees with its array, if it does

    def __init__(
        self,
        given: Any,
        writable: bool,
        blocks: int | None = None,
        form: str = "",
    ):
        self.given = given
        if not self._is_usual(given, writable, blocks, form):
            _let_mpi4py_check(given, writable, blocks, form)
            layout = READERS[form](given, 1 if blocks is None else blocks)
            self._lay_out(layout)
            if writable and form == "v" and self.datatype.is_predefined:
                _require_no_overlap(layout)

    def _is_usual(
        self, given: Any, writable: bool, blocks: int | None, form: str
    ) -> bool:
        """A plain array, perhaps with an array of counts, is right at a glance."""
        array, counts = (
            given
            if form and type(given) is list and len(given) == 2
            else (given, None)
        )
        if (
            type(array) is not np.ndarray
            or array.dtype not in NUMBERS
            or blocks == 0
        ):
            return False
        if not array.flags.c_contiguous or (
            writable and not array.flags.writeable
        ):
            return False
        if (
            form == "v"
            and type(counts) is np.ndarray
            and counts.shape == (blocks,)
        ):
            self.sizes = (counts * np.int64(array.itemsize)).tolist()
            total = sum(self.sizes)
            if (
                type(total) is not int
                or min(self.sizes) < 0
                or total > array.nbytes
            ):
                return False
        elif not form and array.size % (blocks or 1) == 0:
            total = array.nbytes
            self.sizes = [total // (blocks or 1)] * (blocks or 1)
        else:
            return False
        self.window = np.frombuffer(array, np.uint8, total)
        self.memory, self.start, self.datatype = (
            array,
            0,
            datatype_of(array.dtype),
        )
        self.element = (
            array.dtype if array.itemsize > 1 or array.dtype == bool else None
        )
        return True

    def _lay_out(self, layout: Layout) -> None:
        self.memory, self.sizes = layout.memory, layout.sizes
        self.datatype = layout.datatypes[0] if layout.datatypes else MPI.BYTE
        self.start = layout.offsets[0] if layout.offsets else 0
        array = as_array(layout.memory)
        self._compare_types(array.dtype, layout.counted)
        filled = [i for i, size in enumerate(self.sizes) if size]
        if not filled:
            self.window = np.empty(0, np.uint8)
            return
        counts, offsets = (
            [layout.counts[i] for i in filled],
            [layout.offsets[i] for i in filled],
        )
        datatypes = [layout.datatypes[i] for i in filled]
        if (
            len(filled) == 1
            and datatypes[0].is_predefined
            and datatypes[0].size == datatypes[0].extent
        ):
            low, length = offsets[0], sum(self.sizes)
            self.window = array.ravel("K").view(np.uint8)[low : low + length]
        else:
            self.gaps = MPI.Datatype.Create_struct(
                counts, offsets, datatypes
            ).Commit()
            low, length = self.gaps.Get_true_extent()
        if (
            layout.memory is not MPI.BOTTOM
            and not 0 <= low <= low + length <= array.nbytes
        ):
            raise RunError(
                f"The counts and displacements reach from byte {low:,} to byte {low + length:,} of "
                f"a buffer that has {array.nbytes:,}. MPI would use the memory beyond its end."
            )

    def _compare_types(self, held: np.dtype[Any], counted: bool) -> None:
        basic = self.datatype
        while not basic.is_predefined and basic.combiner != MPI.COMBINER_STRUCT:
            basic = basic.decode()[0]
        code = basic.typechar if basic.is_predefined else ""
        stated = (
            np.dtype(code)
            if code and np.dtype(code) in NUMBERS and basic.size > 1
            else None
        )
        typed = held in NUMBERS and held.itemsize > 1
        self.element = held if typed and stated is not None else stated
        if typed and stated is not None and _kind(stated) != _kind(held):
            self.misread = (
                f"This array holds {held}, and the datatype says {stated}. MPI converts nothing: "
                "leave the datatype out, or make the two agree."
            )
            if (
                counted or basic != self.datatype
            ):  # without a count, all the bytes move as they are
                raise RunError(self.misread)

    def __del__(self) -> None:
        if self.gaps:
            self.gaps.Free()

    def read(self) -> Array:
        """Its blocks' bytes, end to end. This may be a view."""
        if self.window is not None:
            return self.window
        data = np.empty(sum(self.sizes), np.uint8)
        SELF.Sendrecv([self.memory, 1, self.gaps], 0, 0, data)
        return data

    def write(self, data: Array) -> None:
        if self.window is None:
            SELF.Sendrecv(
                np.ascontiguousarray(data), 0, 0, [self.memory, 1, self.gaps]
            )
        elif len(data):
            self.window[: len(data)] = data

    @property
    def count(self) -> int:
        return sum(self.sizes) // (self.datatype.size or 1)

    def operand(self) -> list[Any]:
        """A copy for `Op.Reduce_local`, which needs the gaps too."""
        if self.misread:
            raise RunError(self.misread)
        if self.window is not None:
            return [self.window.copy(), self.count, self.datatype]
        memory = as_array(self.memory).ravel("K").view(np.uint8)
        return [memory[self.start :].copy(), self.count, self.datatype]

    def require_element(self, sent: Any) -> None:
        """MPI moves bytes and converts nothing: whole numbers read as floats are nonsense."""
        held = self.element
        if (
            sent is not held
            and sent is not None
            and held is not None
            and _kind(sent) != _kind(held)
        ):
            raise RunError(
                f"{sent} is sent, and the receiving array holds {held}. MPI converts nothing, so "
                f"make that array with dtype=np.{sent}."
            )

    def require_sizes(self, sizes: list[int], senders: Any) -> None:
        if sizes != self.sizes:
            i = next(i for i in range(len(sizes)) if sizes[i] != self.sizes[i])
            raise Deadlock(
                f"Mismatched sizes: rank {senders[i]} sends {sizes[i]} bytes where this rank "
                f"expects {self.sizes[i]}. Check the counts and the dtypes."
            )

    def require_apart(
        self, other: Buffer, fix: str = "MPI.IN_PLACE for one of the two"
    ) -> None:
        if self.window is not None and other.window is not None:
            overlap = np.may_share_memory(self.window, other.window)
        else:  # blocks with gaps may lie between each other
            first, second = self._first_byte(), other._first_byte()
            overlap = first is not None and first == second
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
    blocks = sorted(
        block
        for block in zip(layout.offsets, layout.sizes, strict=True)
        if block[1]
    )
    for (start, size), (following, _) in itertools.pairwise(blocks):
        if start + size > following:
            raise RunError(
                f"Two blocks would be received at byte {following:,} of the buffer, and MPI leaves "
                "open which one stays. Each displacement must lie beyond the block before it."
            )


def _kind(dtype: np.dtype[Any]) -> tuple[bool, int]:
    """A complex number is two floats, and the sign of a whole number does not matter to MPI."""
    return dtype.kind in "fc", dtype.itemsize // (2 if dtype.kind == "c" else 1)
