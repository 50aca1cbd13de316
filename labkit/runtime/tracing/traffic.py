"""What each MPI call sends, and to whom. Real and virtual ranks both count with this.

Bytes are payload, from the rank that has the data to each rank that gets it. So `Bcast` counts its
buffer once for every other rank, whatever tree the MPI library uses to deliver it.
"""

import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np

from labkit.parallel.mpi_loader import MPI
from labkit.runtime.tracing.buffer_layouts import (
    equal_blocks,
    typed_blocks,
    varying_blocks,
)

latest_pickle = 0  # bytes: a long transfer is no deadlock


def pickle_message(value: Any, protocol: int = 5, **options: Any) -> bytes:
    """As mpi4py does it; but an object of a notebook's own class has no module to be found in."""
    global latest_pickle
    try:
        data = pickle.dumps(value, protocol, **options)
    except (pickle.PicklingError, AttributeError):
        data = cloudpickle.dumps(value, protocol, **options)
    latest_pickle = len(data)
    return data


def pickled_size(value: Any) -> int:
    """The size of a Python object as a message, found without copying its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    size = len(pickle_message(value, buffer_callback=arrays.append))
    return size + sum(memoryview(array).nbytes for array in arrays)


def in_place(buffer: Any) -> bool:
    return buffer is None or type(buffer).__name__ == "InPlaceType"


def _size(buffer: Any, blocks: int = 1) -> int:
    """The bytes of a message, or of each of its equal blocks."""
    if type(buffer) is np.ndarray:
        return buffer.nbytes // blocks
    return 0 if in_place(buffer) else equal_blocks(buffer, blocks).sizes[0]


class Traffic:
    """One rank's bytes to each peer in one communicator. The methods take mpi4py's arguments.

    `members` are the communicator's ranks, as the world numbers them.
    """

    def __init__(self, rank: int, members: Sequence[int]) -> None:
        self.rank, self.members, self.size = rank, members, len(members)
        self.neighbors: Sequence[
            int
        ] = []  # where a topology's edges lead from here
        self.to_all = 0  # kept apart, because adding to an int is quicker than to an array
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

    def _to(self, peer: int, nbytes: int) -> None:
        if 0 <= peer < self.size:  # not MPI.PROC_NULL
            self.to_each[peer] += nbytes

    def _to_neighbors(self, sizes: Sequence[int]) -> None:
        for neighbor, size in zip(self.neighbors, sizes, strict=True):
            self._to(neighbor, size)

    def Send(self, buf: Any, dest: int, tag: int = 0) -> None:
        if dest != MPI.PROC_NULL:  # then `buf` may be anything
            self._to(dest, _size(buf))

    def send(self, obj: Any, dest: int, tag: int = 0) -> None:
        self._to(dest, pickled_size(obj))

    def Recv(
        self,
        buf: Any = None,
        source: Any = None,
        tag: Any = None,
        status: Any = None,
    ) -> None:
        pass

    def Probe(
        self, source: Any = None, tag: Any = None, status: Any = None
    ) -> None:
        pass

    def Sendrecv(
        self, sendbuf: Any, dest: int, sendtag: int = 0, recvbuf: Any = None,
        source: Any = None, recvtag: Any = None, status: Any = None,
    ) -> None:  # fmt: skip
        self.Send(sendbuf, dest)

    def Sendrecv_replace(
        self, buf: Any, dest: int, sendtag: int = 0,
        source: Any = None, recvtag: Any = None, status: Any = None,
    ) -> None:  # fmt: skip
        self.Send(buf, dest)

    def sendrecv(
        self, sendobj: Any, dest: int, sendtag: int = 0, recvbuf: Any = None,
        source: Any = None, recvtag: Any = None, status: Any = None,
    ) -> None:  # fmt: skip
        self.send(sendobj, dest)

    def Barrier(self) -> None:
        pass

    def Bcast(self, buf: Any, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += _size(buf)

    def Reduce(
        self, sendbuf: Any, recvbuf: Any, op: Any = None, root: int = 0
    ) -> None:
        self.Gather(sendbuf, recvbuf, root)

    def Allreduce(self, sendbuf: Any, recvbuf: Any, op: Any = None) -> None:
        self.to_all += _size(recvbuf)

    def Scan(self, sendbuf: Any, recvbuf: Any, op: Any = None) -> None:
        self.to_each[self.rank :] += _size(sendbuf) or _size(recvbuf)

    def Gather(self, sendbuf: Any, recvbuf: Any, root: int = 0) -> None:
        self._to(root, _size(sendbuf))

    def Scatter(self, sendbuf: Any, recvbuf: Any, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += _size(sendbuf, self.size)

    def Scatterv(self, sendbuf: Any, recvbuf: Any, root: int = 0) -> None:
        if self.rank == root:
            self.to_each += varying_blocks(sendbuf, self.size).sizes

    def Alltoall(self, sendbuf: Any, recvbuf: Any) -> None:
        self.to_all += _size(recvbuf, self.size)

    def Allgatherv(self, sendbuf: Any, recvbuf: Any) -> None:
        self.to_all += (
            _size(sendbuf)
            or varying_blocks(recvbuf, self.size).sizes[self.rank]
        )

    def Alltoallv(self, sendbuf: Any, recvbuf: Any) -> None:
        if (
            type(sendbuf) is list and len(sendbuf) == 2
        ):  # the usual form, counted quickly
            array, counts = sendbuf
            if (
                type(array) is type(counts) is np.ndarray
                and counts.dtype == np.int64
            ):
                self.to_each += counts * array.itemsize
                return
        self.to_each += varying_blocks(
            recvbuf if in_place(sendbuf) else sendbuf, self.size
        ).sizes

    def Alltoallw(self, sendbuf: Any, recvbuf: Any) -> None:
        self.to_each += typed_blocks(
            recvbuf if in_place(sendbuf) else sendbuf, self.size
        ).sizes

    def Reduce_scatter_block(
        self, sendbuf: Any, recvbuf: Any, op: Any = None
    ) -> None:
        self.to_all += _size(recvbuf, self.size if in_place(sendbuf) else 1)

    def Reduce_scatter(
        self, sendbuf: Any, recvbuf: Any, recvcounts: Any = None, op: Any = None
    ) -> None:
        if recvcounts is None:  # this rank knows only the sum of the counts
            self.to_all += _size(sendbuf) // self.size
        else:
            self.to_each += (
                np.asarray(recvcounts) * equal_blocks(recvbuf).datatypes[0].size
            )

    def Neighbor_allgather(self, sendbuf: Any, recvbuf: Any) -> None:
        self._to_neighbors([_size(sendbuf)] * len(self.neighbors))

    def Neighbor_alltoall(self, sendbuf: Any, recvbuf: Any) -> None:
        self._to_neighbors(equal_blocks(sendbuf, len(self.neighbors)).sizes)

    def Neighbor_alltoallv(self, sendbuf: Any, recvbuf: Any) -> None:
        self._to_neighbors(varying_blocks(sendbuf, len(self.neighbors)).sizes)

    def Neighbor_alltoallw(self, sendbuf: Any, recvbuf: Any) -> None:
        self._to_neighbors(typed_blocks(sendbuf, len(self.neighbors)).sizes)

    def bcast(self, obj: Any, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += pickled_size(obj)

    def reduce(self, sendobj: Any, op: Any = None, root: int = 0) -> None:
        self.send(sendobj, root)

    def allreduce(self, sendobj: Any, op: Any = None) -> None:
        self.to_all += pickled_size(sendobj)

    def scan(self, sendobj: Any, op: Any = None) -> None:
        self.to_each[self.rank :] += pickled_size(sendobj)

    def gather(self, sendobj: Any, root: int = 0) -> None:
        self.send(sendobj, root)

    def scatter(self, sendobj: Any, root: int = 0) -> None:
        if self.rank == root and sendobj is not None:
            self.alltoall(sendobj)

    def alltoall(self, sendobj: Any) -> None:
        if hasattr(
            sendobj, "__len__"
        ):  # looking into a generator would use it up
            self.to_each += [pickled_size(item) for item in sendobj]

    def neighbor_allgather(self, sendobj: Any) -> None:
        self._to_neighbors([pickled_size(sendobj)] * len(self.neighbors))

    def neighbor_alltoall(self, sendobj: Any) -> None:
        if hasattr(sendobj, "__len__"):
            self._to_neighbors([pickled_size(item) for item in sendobj])

    Ssend = Bsend = Rsend = Send
    ssend = bsend = send
    recv = Recv
    probe = Mprobe = mprobe = Probe
    Exscan, Gatherv, Allgather = Scan, Gather, Alltoall
    Neighbor_allgatherv = Neighbor_allgather
    barrier, exscan, allgather = Barrier, scan, allreduce
