"""How much of which memory a buffer argument names.

Such an argument is `array`, `[array, counts]` and so on. mpi4py is the judge
of these arguments. This file reads only those that it has accepted.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from labkit.parallel.mpi_loader import MPI

Buffer = Any  # a buffer argument, in any of the forms that mpi4py accepts
Memory = Any  # the array, or the like, inside such an argument
Datatype = Any  # an MPI.Datatype

GPU_INTERFACE = "__cuda_array_interface__"


class Layout(NamedTuple):
    """Blocks of memory.

    Block i is `counts[i]` items of `datatypes[i]`, from byte `offsets[i]` on.
    """

    memory: Memory
    counts: list[int]
    offsets: list[int]
    datatypes: list[Datatype]
    counted: bool  # whether the caller gave the counts

    @property
    def sizes(self) -> list[int]:
        """Of each block, in bytes. An empty one may have a null datatype."""
        blocks = zip(self.counts, self.datatypes, strict=True)
        return [count * kind.size if count else 0 for count, kind in blocks]


def as_array(memory: Memory) -> np.ndarray:
    """Anything that mpi4py takes for memory, as an array that shares it."""
    if isinstance(memory, np.ndarray):
        return memory
    if memory is None or memory is MPI.BOTTOM:
        return np.empty(0, np.uint8)
    if hasattr(memory, "__dlpack__") or hasattr(memory, GPU_INTERFACE):
        # Mere bytes: NumPy cannot write to all of these, nor read every type.
        return np.frombuffer(MPI.buffer(memory), np.uint8)
    return np.asarray(memoryview(memory))


def _dtype_of(memory: Memory) -> np.dtype:
    if hasattr(memory, GPU_INTERFACE):
        return np.dtype(getattr(memory, GPU_INTERFACE)["typestr"])
    if hasattr(memory, "__dlpack__") and not isinstance(memory, np.ndarray):
        return np.from_dlpack(memory).dtype
    return as_array(memory).dtype


@functools.cache
def datatype_of(dtype: np.dtype) -> Datatype:
    return MPI.Datatype.fromcode(np.empty(0, dtype.char).data.format)


def equal_blocks(given: Buffer, blocks: int = 1) -> Layout:
    """An argument of `Send`, say, or of `Scatter` with a block per rank."""
    memory, count, displacement, datatype = _four_items(given, (list, tuple))
    start = (displacement or 0) * datatype.extent
    counted = count is not None
    if count is None:
        length = as_array(memory).nbytes - start
        count = length // datatype.extent // max(blocks, 1) if length else 0
    count = int(count)
    offsets = [start + i * count * datatype.extent for i in range(blocks)]
    datatypes = [datatype] * blocks
    return Layout(memory, [count] * blocks, offsets, datatypes, counted)


def varying_blocks(given: Buffer, blocks: int) -> Layout:
    """An argument of a call that ends in `v`."""
    memory, counts, displacements, datatype = _four_items(given, (tuple,))
    counted = counts is not None
    if counts is None:
        items = as_array(memory).nbytes // (datatype.extent or 1)
        each, extra = divmod(items, max(blocks, 1))
        counts = np.full(blocks, each)
        counts[:extra] += 1
    counts = np.broadcast_to(counts, blocks).astype(np.int64)
    if displacements is None:
        displacements = counts.cumsum() - counts
    elif np.ndim(displacements) == 0:  # a stride
        displacements = displacements * np.arange(blocks)
    offsets = np.asarray(displacements, np.int64) * datatype.extent
    datatypes = [datatype] * blocks
    return Layout(memory, counts.tolist(), offsets.tolist(), datatypes, counted)


def typed_blocks(given: Buffer, blocks: int) -> Layout:
    """An argument of a call that ends in `w`."""
    memory, *middle, datatypes = given
    if len(middle) == 1:  # the counts and the offsets, as a pair
        counts, offsets = middle[0]
    elif middle:
        counts, offsets = middle
    else:
        counts = offsets = None
    if counts is None or offsets is None:
        counts = [1] * blocks
        offsets = [0] * blocks
    counts = list(map(int, counts))
    offsets = list(map(int, offsets))
    return Layout(memory, counts, offsets, list(datatypes), counted=True)


# By the call's last letter.
READERS = {"": equal_blocks, "v": varying_blocks, "w": typed_blocks}


def _four_items(
    given: Buffer, pairs: tuple[type, ...]
) -> tuple[Memory, Any, Any, Datatype]:
    """The memory, counts, displacements and datatype.

    An item of a type in `pairs` holds the counts and displacements together.
    """
    memory, *rest = given if isinstance(given, list | tuple) else [given]
    counts: Any = None
    displacements = datatype = None
    if len(rest) == 3:
        counts, displacements, datatype = rest
    elif len(rest) == 2:
        counts, datatype = rest
    elif rest and isinstance(rest[0], str | MPI.Datatype):
        datatype = rest[0]
    elif rest:
        counts = rest[0]
    if len(rest) < 3 and isinstance(counts, pairs):
        counts, displacements = counts  # type: ignore[misc]

    if datatype is None:
        datatype = datatype_of(_dtype_of(memory))
    elif isinstance(datatype, str):
        datatype = MPI.Datatype.fromcode(datatype)
    return memory, counts, displacements, datatype
