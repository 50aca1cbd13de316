"""How much of which memory a buffer argument names: `array`, `[array, counts]` and so on.

mpi4py is the judge of these arguments. This file reads only those that it has accepted.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from labkit.parallel.mpi_loader import MPI


class Layout(NamedTuple):
    """Block i is `counts[i]` items of `datatypes[i]`, from byte `offsets[i]` of the memory on."""

    memory: Any
    counts: list[int]
    offsets: list[int]
    datatypes: list[Any]
    counted: bool  # whether the caller gave the counts

    @property
    def sizes(self) -> list[int]:
        """Of each block, in bytes."""
        return [
            n and n * kind.size
            for n, kind in zip(self.counts, self.datatypes, strict=True)
        ]


def as_array(memory: Any) -> np.ndarray:
    """Anything that mpi4py takes for memory, as an array that shares it."""
    if isinstance(memory, np.ndarray):
        return memory
    if memory is None or memory is MPI.BOTTOM:
        return np.empty(0, np.uint8)
    return (
        np.from_dlpack(memory)
        if hasattr(memory, "__dlpack__")
        else np.asarray(memoryview(memory))
    )


@functools.cache
def datatype_of(dtype: np.dtype[Any]) -> Any:
    return MPI.Datatype.fromcode(np.empty(0, dtype.char).data.format)


def equal_blocks(given: Any, blocks: int = 1) -> Layout:
    """An argument of a call such as `Send`, or `Scatter` with a block for each rank."""
    memory, count, displacement, datatype = _four_items(given, (list, tuple))
    start, counted = (displacement or 0) * datatype.extent, count is not None
    if count is None:
        length = as_array(memory).nbytes - start
        count = length and length // datatype.extent // max(blocks, 1)
    offsets = [start + i * int(count) * datatype.extent for i in range(blocks)]
    return Layout(
        memory, [int(count)] * blocks, offsets, [datatype] * blocks, counted
    )


def varying_blocks(given: Any, blocks: int) -> Layout:
    """An argument of a call that ends in `v`."""
    memory, counts, displacements, datatype = _four_items(given, (tuple,))
    counted = counts is not None
    if counts is None:
        each, extra = divmod(
            as_array(memory).nbytes // (datatype.extent or 1), max(blocks, 1)
        )
        counts = each + (np.arange(blocks) < extra)
    counts = np.broadcast_to(counts, blocks).astype(np.int64)
    if displacements is None:
        displacements = counts.cumsum() - counts
    elif np.ndim(displacements) == 0:  # a stride
        displacements = displacements * np.arange(blocks)
    offsets = np.asarray(displacements, np.int64) * datatype.extent
    return Layout(
        memory, counts.tolist(), offsets.tolist(), [datatype] * blocks, counted
    )


def typed_blocks(given: Any, blocks: int) -> Layout:
    """An argument of a call that ends in `w`."""
    memory, *middle, datatypes = given
    counts, offsets = middle[0] if len(middle) == 1 else middle or (None, None)
    if counts is None or offsets is None:
        counts, offsets = [1] * blocks, [0] * blocks
    return Layout(
        memory, [*map(int, counts)], [*map(int, offsets)], list(datatypes), True
    )


READERS = {
    "": equal_blocks,
    "v": varying_blocks,
    "w": typed_blocks,
}  # by the call's last letter


def _four_items(
    given: Any, pairs: tuple[type, ...]
) -> tuple[Any, Any, Any, Any]:
    """The memory, counts, displacements and datatype. `pairs` may hold the middle two together."""
    memory, *rest = given if isinstance(given, list | tuple) else [given]
    if len(rest) == 1 and isinstance(rest[0], str | MPI.Datatype):
        rest = [None, *rest]
    counts, displacements = (
        rest[:2] if len(rest) == 3 else (rest[0] if rest else None, None)
    )
    if len(rest) < 3 and isinstance(counts, pairs):
        counts, displacements = counts  # type: ignore[misc]
    datatype = rest[-1] if len(rest) > 1 else None
    if datatype is None:
        datatype = datatype_of(as_array(memory).dtype)
    elif isinstance(datatype, str):
        datatype = MPI.Datatype.fromcode(datatype)
    return memory, counts, displacements, datatype
