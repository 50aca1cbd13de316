"""Reading mpi4py's arguments: what a call sends, and to whom.

Bytes are payload, from the rank that has the data to each rank that gets it. So `Bcast` counts its
buffer once for every other rank, whatever tree the MPI library uses to deliver it.
"""

import inspect
import pickle
from typing import Any, NamedTuple

import numpy as np

COLLECTIVES = (
    *("Barrier", "Bcast", "Reduce", "Allreduce", "Scan", "Exscan", "Gather", "Gatherv"),
    *("Scatter", "Scatterv", "Allgather", "Allgatherv", "Alltoall", "Alltoallv"),
    *("Reduce_scatter", "Reduce_scatter_block"),
)
OBJECT_COLLECTIVES = (
    *("barrier", "bcast", "reduce", "allreduce", "scan", "exscan"),
    *("gather", "scatter", "allgather", "alltoall"),
)
STARTED_COLLECTIVES = {"I" + name.lower(): name for name in COLLECTIVES}
ANY = -99  # stands for MPI.ANY_SOURCE and MPI.ANY_TAG, whose values depend on the library


class Buffer(NamedTuple):
    """One of mpi4py's buffer arguments: `array`, `[array, counts]`, `[array, counts, type]`..."""

    array: Any  # None for MPI.IN_PLACE, or where no buffer was given
    itemsize: int
    counts: Any = None
    displacements: Any = None

    @classmethod
    def of(cls, given: Any) -> "Buffer":
        if type(given) is np.ndarray:
            return cls(given, given.itemsize)
        array, *rest = given if isinstance(given, list | tuple) else [given]
        if array is None or type(array).__name__ == "InPlaceType":
            return cls(None, 0)
        if not isinstance(array, np.ndarray):
            array = np.asarray(memoryview(array))
        itemsize = array.itemsize
        if rest and (isinstance(rest[-1], str) or hasattr(rest[-1], "typechar")):
            datatype = rest.pop()
            code = datatype if isinstance(datatype, str) else datatype.typechar
            itemsize = np.dtype(code).itemsize if code else datatype.size
        if len(rest) == 1 and isinstance(rest[0], tuple):
            rest = list(rest[0])
        return cls(array, itemsize, *rest)

    def nbytes(self, blocks: int = 1) -> int:
        """The size of the message, or of each of its equal blocks."""
        if self.counts is None:
            return 0 if self.array is None else self.array.nbytes // blocks
        return int(self.counts) * self.itemsize

    def sizes(self, ranks: int) -> np.ndarray:
        """The size in bytes of each rank's block, in a call that ends in `v`."""
        if isinstance(self.counts, np.ndarray):
            return self.counts.astype(np.int64, copy=False) * self.itemsize
        if self.counts is None:
            each, extra = divmod(self.array.nbytes // self.itemsize, ranks)
            return (each + (np.arange(ranks) < extra)) * self.itemsize
        return np.broadcast_to(self.counts, ranks) * self.itemsize


def pickled_size(value: Any) -> int:
    """The size of a Python object as a message, found without copying its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    size = len(pickle.dumps(value, protocol=5, buffer_callback=arrays.append))
    return size + sum(memoryview(array).nbytes for array in arrays)


class Traffic:
    """One rank's bytes to each peer. The methods take the same arguments as mpi4py's."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size
        self.to_all = 0  # kept apart, because adding to an int is quicker than to an array
        self.to_each = np.zeros(size, np.int64)
        self.items: dict[int, Any] = {}  # by the size of an item, how many went to each peer

    def row(self) -> np.ndarray:
        sent = self.to_each + self.to_all + sum(size * n for size, n in self.items.items())
        return np.where(np.arange(self.size) == self.rank, 0, sent)

    def _to(self, peer: int, nbytes: int) -> None:
        if 0 <= peer < self.size:  # not MPI.PROC_NULL
            self.to_each[peer] += nbytes

    def Send(self, buf: Any, dest: int, tag: int = 0) -> None:
        self._to(dest, buf.nbytes if type(buf) is np.ndarray else Buffer.of(buf).nbytes())

    def send(self, obj: Any, dest: int, tag: int = 0) -> None:
        self._to(dest, pickled_size(obj))

    def Recv(self, buf: Any = None, source: int = ANY, tag: int = ANY, status: Any = None) -> None:
        pass

    def Probe(self, source: int = ANY, tag: int = ANY, status: Any = None) -> None:
        pass

    def Sendrecv(
        self, sendbuf: Any, dest: int, sendtag: int = 0, recvbuf: Any = None,
        source: int = ANY, recvtag: int = ANY, status: Any = None,
    ) -> None:  # fmt: skip
        self.Send(sendbuf, dest)

    def sendrecv(
        self, sendobj: Any, dest: int, sendtag: int = 0, recvbuf: Any = None,
        source: int = ANY, recvtag: int = ANY, status: Any = None,
    ) -> None:  # fmt: skip
        self.send(sendobj, dest)

    def Barrier(self) -> None:
        pass

    def Bcast(self, buf: Any, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += Buffer.of(buf).nbytes()

    def Reduce(self, sendbuf: Any, recvbuf: Any, op: Any = None, root: int = 0) -> None:
        self.Gather(sendbuf, recvbuf, root)

    def Allreduce(self, sendbuf: Any, recvbuf: Any, op: Any = None) -> None:
        simple = type(recvbuf) is np.ndarray
        self.to_all += recvbuf.nbytes if simple else Buffer.of(recvbuf).nbytes()

    def Scan(self, sendbuf: Any, recvbuf: Any, op: Any = None) -> None:
        self.to_each[self.rank :] += Buffer.of(sendbuf).nbytes() or Buffer.of(recvbuf).nbytes()

    def Gather(self, sendbuf: Any, recvbuf: Any, root: int = 0) -> None:
        self._to(root, Buffer.of(sendbuf).nbytes())

    def Scatter(self, sendbuf: Any, recvbuf: Any, root: int = 0) -> None:
        if self.rank == root:
            self.to_all += Buffer.of(sendbuf).nbytes(self.size)

    def Scatterv(self, sendbuf: Any, recvbuf: Any, root: int = 0) -> None:
        if self.rank == root:
            self.to_each += Buffer.of(sendbuf).sizes(self.size)

    def Alltoall(self, sendbuf: Any, recvbuf: Any) -> None:
        simple = type(recvbuf) is np.ndarray
        self.to_all += (
            recvbuf.nbytes // self.size if simple else Buffer.of(recvbuf).nbytes(self.size)
        )

    def Allgatherv(self, sendbuf: Any, recvbuf: Any) -> None:
        self.to_all += int(Buffer.of(recvbuf).sizes(self.size)[self.rank])

    def Alltoallv(self, sendbuf: Any, recvbuf: Any) -> None:
        if type(sendbuf) is list and len(sendbuf) == 2:  # the usual form, counted quickly
            array, counts = sendbuf
            if type(array) is type(counts) is np.ndarray and counts.dtype == np.int64:
                self.items[array.itemsize] = self.items.get(array.itemsize, 0) + counts
                return
        sent = Buffer.of(sendbuf)
        self.to_each += (Buffer.of(recvbuf) if sent.array is None else sent).sizes(self.size)

    def Reduce_scatter_block(self, sendbuf: Any, recvbuf: Any, op: Any = None) -> None:
        in_place = Buffer.of(sendbuf).array is None
        self.to_all += Buffer.of(recvbuf).nbytes(self.size if in_place else 1)

    def Reduce_scatter(
        self, sendbuf: Any, recvbuf: Any, recvcounts: Any = None, op: Any = None
    ) -> None:
        if recvcounts is None:
            self.Reduce_scatter_block(sendbuf, recvbuf)
        else:
            self.to_each += np.asarray(recvcounts) * Buffer.of(recvbuf).itemsize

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
        if self.rank == root:
            self.alltoall(sendobj)

    def alltoall(self, sendobj: Any) -> None:
        if hasattr(sendobj, "__len__"):  # looking into a generator would use it up
            self.to_each += [pickled_size(item) for item in sendobj]

    Isend = Ssend = Issend = Send
    isend = ssend = issend = send
    Irecv = irecv = recv = Recv
    Iprobe = iprobe = probe = Probe
    Exscan, Gatherv, Allgather = Scan, Gather, Alltoall
    barrier, exscan, allgather = Barrier, scan, allreduce


for _started, _blocking in STARTED_COLLECTIVES.items():
    setattr(Traffic, _started, getattr(Traffic, _blocking))

CALLS = [name for name in vars(Traffic) if name[0] != "_" and name != "row"]
SIGNATURES = {name: inspect.signature(getattr(Traffic, name)) for name in CALLS}


class Call(NamedTuple):
    """One call on a communicator."""

    name: str
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}

    def named(self) -> dict[str, Any]:
        """Its arguments by name, defaults included."""
        bound = SIGNATURES[self.name].bind(None, *self.args, **self.kwargs)
        bound.apply_defaults()
        return dict(bound.arguments)

    def __str__(self) -> str:
        """For example `Recv(source=1, tag=7)`."""
        shown = [
            f"{name}={'any' if value < 0 else value}"
            for name, value in self.named().items()
            if name in ("source", "dest", "root") or (name.endswith("tag") and value > 0)
        ]
        return f"{self.name}({', '.join(shown)})"

    def awaited(self) -> str:
        """Whom this call waits for, in words."""
        named = self.named()
        if "source" in named:
            sender = "any rank" if named["source"] < 0 else f"rank {named['source']}"
            return f"for a message from {sender}"
        if "dest" in named:
            return f"for rank {named['dest']} to receive"
        return "for all ranks to make the same call"
