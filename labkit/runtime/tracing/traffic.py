"""What each MPI call sends, and to whom, on real and virtual ranks.

Bytes are payload, from the rank that has the data to each rank that gets it. So
`Bcast` counts its buffer once for every other rank, whatever tree the MPI
library uses to deliver it.
"""

import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np

from labkit.parallel.mpi_loader import MPI
from labkit.runtime.tracing.buffer_layouts import (
    Buffer,
    equal_blocks,
    typed_blocks,
    varying_blocks,
)

latest_pickle = 0  # bytes: a long transfer is no deadlock


def pickle_message(value: object, protocol: int = 5, **options: Any) -> bytes:
    """Pickle as mpi4py does, or else with cloudpickle.

    An object of a notebook's own class has no module to be found in.
    """
    global latest_pickle
    try:
        data = pickle.dumps(value, protocol, **options)
    except (pickle.PicklingError, AttributeError):
        data = cloudpickle.dumps(value, protocol, **options)
    latest_pickle = len(data)
    return data


def pickled_size(value: object) -> int:
    """An object's size as a message, found without copying its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    size = len(pickle_message(value, buffer_callback=arrays.append))
    return size + sum(memoryview(array).nbytes for array in arrays)


def in_place(buffer: Buffer) -> bool:
    return buffer is None or type(buffer).__name__ == "InPlaceType"


def _size(buffer: Buffer, blocks: int = 1) -> int:
    """The bytes of a message, or of each of its equal blocks."""
    if type(buffer) is np.ndarray:
        return buffer.nbytes // blocks
    if in_place(buffer):
        return 0
    return equal_blocks(buffer, blocks).sizes[0]


class Traffic:
    """One rank's bytes to each peer in one communicator.

    There is a method for each blocking call, which takes mpi4py's arguments.
    `members` are the communicator's ranks, as the world numbers them.
    """

    def __init__(self, rank: int, members: Sequence[int]) -> None:
        self.rank = rank
        self.members = members
        self.size = len(members)
        # Where a topology's edges lead from here.
        self.neighbors: Sequence[int] = []
        # Kept apart, because adding to an int is quicker than to an array.
        self.to_all = 0
        self.to_each = np.zeros(self.size, np.int64)

    def blank(self) -> "Traffic":
        """The same ranks and neighbors, with nothing counted."""
        traffic = Traffic(self.rank, self.members)
        traffic.neighbors = self.neighbors
        return traffic

    def add(self, other: "Traffic") -> None:
        self.to_all += other.to_all
        self.to_each += other.to_each

    def add_to(self, row: np.ndarray) -> None:
        """`row` has an entry for each rank of the world."""
        sent = self.to_each + self.to_all
        sent[self.rank] = 0
        row[self.members] += sent

    def size_of(self, thing: object) -> int:
        return pickled_size(thing)

    def _to(self, peer: int, nbytes: int) -> None:
        if 0 <= peer < self.size:  # not MPI.PROC_NULL
            self.to_each[peer] += nbytes

    def _to_neighbors(self, sizes: Sequence[int]) -> None:
        for neighbor, size in zip(self.neighbors, sizes, strict=True):
            self._to(neighbor, size)

    def Send(self, buf: Buffer, dest: int, tag: int = 0) -> None:
        if dest != MPI.PROC_NULL:  # then `buf` may be anything
            self._to(dest, _size(buf))

    def send(self, obj: object, dest: int, tag: int = 0) -> None:
        self._to(dest, self.size_of(obj))

    def Recv(
        self,
        buf: Buffer = None,
        source: int | None = None,
        tag: int | None = None,
        status: object = None,
    ) -> None:
        pass

    def Probe(
        self,
        source: int | None = None,
        tag: int | None = None,
        status: object = None,
    ) -> None:
        pass

    def Sendrecv(
        self,
        sendbuf: Buffer,
        dest: int,
        sendtag: int = 0,
        recvbuf: Buffer = None,
        source: int | None = None,
        recvtag: int | None = None,
        status: object = None,
    ) -> None:
        self.Send(sendbuf, dest)

    def Sendrecv_replace(
        self,
        buf: Buffer,
        dest: int,
        sendtag: int = 0,
        source: int | None = None,
        recvtag: int | None = None,
        status: object = None,
    ) -> None:
        self.Send(buf, dest)

    def sendrecv(
        self,
        sendobj: object,
        dest: int,
        sendtag: int = 0,
        recvbuf: Buffer = None,
        source: int | None = None,
        recvtag: int | None = None,
        status: object = None,
    ) -> None:
        self.send(sendobj, dest)

    def Barrier(self) -> None:
        pass

    def Bcast(self, buf: Buffer, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += _size(buf)

    def Reduce(
        self, sendbuf: Buffer, recvbuf: Buffer, op: object = None, root: int = 0
    ) -> None:
        self.Gather(sendbuf, recvbuf, root)

    def Allreduce(
        self, sendbuf: Buffer, recvbuf: Buffer, op: object = None
    ) -> None:
        self.to_all += _size(recvbuf)

    def Scan(self, sendbuf: Buffer, recvbuf: Buffer, op: object = None) -> None:
        self.to_each[self.rank :] += _size(sendbuf) or _size(recvbuf)

    def Gather(self, sendbuf: Buffer, recvbuf: Buffer, root: int = 0) -> None:
        self._to(root, _size(sendbuf))

    def Scatter(self, sendbuf: Buffer, recvbuf: Buffer, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += _size(sendbuf, self.size)

    def Scatterv(self, sendbuf: Buffer, recvbuf: Buffer, root: int = 0) -> None:
        if self.rank == root:
            self.to_each += varying_blocks(sendbuf, self.size).sizes

    def Alltoall(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        self.to_all += _size(recvbuf, self.size)

    def Allgatherv(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        size = _size(sendbuf)
        if size == 0:  # perhaps MPI.IN_PLACE
            size = varying_blocks(recvbuf, self.size).sizes[self.rank]
        self.to_all += size

    def Alltoallv(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        # The usual form, [array, counts], is counted quickly.
        if type(sendbuf) is list and len(sendbuf) == 2:
            array, counts = sendbuf
            are_arrays = type(array) is type(counts) is np.ndarray
            if are_arrays and counts.dtype == np.int64:
                self.to_each += counts * array.itemsize
                return
        sent = recvbuf if in_place(sendbuf) else sendbuf
        self.to_each += varying_blocks(sent, self.size).sizes

    def Alltoallw(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        sent = recvbuf if in_place(sendbuf) else sendbuf
        self.to_each += typed_blocks(sent, self.size).sizes

    def Reduce_scatter_block(
        self, sendbuf: Buffer, recvbuf: Buffer, op: object = None
    ) -> None:
        blocks = self.size if in_place(sendbuf) else 1
        self.to_all += _size(recvbuf, blocks)

    def Reduce_scatter(
        self,
        sendbuf: Buffer,
        recvbuf: Buffer,
        recvcounts: Any = None,
        op: object = None,
    ) -> None:
        if recvcounts is None:  # this rank knows only the sum of the counts
            self.to_all += _size(sendbuf) // self.size
        else:
            datatype = equal_blocks(recvbuf).datatypes[0]
            self.to_each += np.asarray(recvcounts) * datatype.size

    def Neighbor_allgather(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        self._to_neighbors([_size(sendbuf)] * len(self.neighbors))

    def Neighbor_alltoall(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        self._to_neighbors(equal_blocks(sendbuf, len(self.neighbors)).sizes)

    def Neighbor_alltoallv(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        self._to_neighbors(varying_blocks(sendbuf, len(self.neighbors)).sizes)

    def Neighbor_alltoallw(self, sendbuf: Buffer, recvbuf: Buffer) -> None:
        self._to_neighbors(typed_blocks(sendbuf, len(self.neighbors)).sizes)

    def bcast(self, obj: object, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += self.size_of(obj)

    def reduce(self, sendobj: object, op: object = None, root: int = 0) -> None:
        self.send(sendobj, root)

    def allreduce(self, sendobj: object, op: object = None) -> None:
        self.to_all += self.size_of(sendobj)

    def scan(self, sendobj: object, op: object = None) -> None:
        self.to_each[self.rank :] += self.size_of(sendobj)

    def gather(self, sendobj: object, root: int = 0) -> None:
        self.send(sendobj, root)

    def scatter(self, sendobj: Any, root: int = 0) -> None:
        if self.rank == root and sendobj is not None:
            self.alltoall(sendobj)

    def alltoall(self, sendobj: Any) -> None:
        # Looking into a generator would use it up.
        if hasattr(sendobj, "__len__"):
            self.to_each += [self.size_of(item) for item in sendobj]

    def neighbor_allgather(self, sendobj: object) -> None:
        self._to_neighbors([self.size_of(sendobj)] * len(self.neighbors))

    def neighbor_alltoall(self, sendobj: Any) -> None:
        if hasattr(sendobj, "__len__"):
            self._to_neighbors([self.size_of(item) for item in sendobj])

    # These calls are counted as others are.
    Ssend = Bsend = Rsend = Send
    ssend = bsend = send
    recv = Recv
    probe = Mprobe = mprobe = Probe
    Exscan = Scan
    Gatherv = Gather
    Allgather = Alltoall
    Neighbor_allgatherv = Neighbor_allgather
    barrier = Barrier
    exscan = scan
    allgather = allreduce
