"""What a function is run on, and how it is sent to another process only once.

Any object that can be pickled is a problem, and every run and every rank gets a
copy of its own. A graph is the exception: no run can change its edges, so runs
share it, and ranks get a part each.
"""

import hashlib
import mmap
import numbers
import pickle
import tempfile
import weakref
from collections.abc import Callable, Hashable, Sized
from dataclasses import dataclass
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import psutil

from labkit.graph.graph import Graph
from labkit.graph.partition import Part, split
from labkit.parallel.distributed import DistributedGraph
from labkit.runtime.worker import pickling

if TYPE_CHECKING:
    from labkit.runtime.worker.client import Worker

# A process keeps problems up to this many bytes, and leaves the rest to runs.
ROOM = psutil.virtual_memory().total // 5
MOST_KEPT = 64  # small problems, such as numbers, would never fill the room


def name_of(problem: object) -> str:
    """For titles and tables."""
    if isinstance(problem, Graph | DistributedGraph):
        return problem.name
    if problem is None:
        return "its own input"
    if isinstance(problem, numbers.Real):
        return format(problem, ",")
    if isinstance(problem, np.ndarray):
        lengths = [f"{length:,}" for length in problem.shape or [1]]
        return f"an array of {' x '.join(lengths)}"
    kind = type(problem).__name__
    if isinstance(problem, Sized):
        return f"{kind} of length {len(problem):,}"
    return kind


def size_of(problem: object) -> float:
    """A graph's edges, a number itself, the number of items, or else 1."""
    if isinstance(problem, Graph):
        return problem.m
    if isinstance(problem, numbers.Real) and 0 < float(problem) < np.inf:
        size = float(problem)
        return int(size) if size.is_integer() else size
    if isinstance(problem, np.ndarray):
        return problem.size
    return len(problem) if isinstance(problem, Sized) else 1


def parts_of(problem: object, ranks: int, partition: str) -> list[Part]:
    """A part for each rank. A problem that is no graph has none."""
    if isinstance(problem, Graph):
        return split(problem, ranks, partition)
    return []


class Stored:
    """A problem, or a part of one, from which many runs can start alike."""

    def __init__(self, problem: Any) -> None:
        self.graph: Any = problem if isinstance(problem, Graph | Part) else None
        self.buffers: list[Any] = []  # the memory of its arrays
        # Of a graph, only the colors can be changed by a run.
        changeable = problem.colors if self.graph else problem
        self.pickled = pickling.dumps(changeable, self.buffers)

    @property
    def nbytes(self) -> int:
        total = len(self.pickled)
        total += sum(memoryview(buffer).nbytes for buffer in self.buffers)
        if self.graph:
            # The offsets stand for all arrays with an entry per vertex.
            total += self.graph.neighbors.nbytes + 3 * self.graph.offsets.nbytes
        return total

    def key(self) -> Hashable:
        """Equal for equal problems, and different once one has been changed."""
        digest = hashlib.sha1(self.pickled)
        for buffer in self.buffers:
            digest.update(buffer.raw())
        graph = self.graph
        if not graph:
            return (digest.hexdigest(),)
        digest.update(pickle.dumps((graph.ids, graph.name, graph.directed)))
        return digest.hexdigest(), id(graph.offsets), id(graph.neighbors)

    def copy(self) -> Any:
        arrays = [np.frombuffer(_raw(each), np.uint8) for each in self.buffers]
        return self._unpickle([array.copy() for array in arrays])

    def shares(self, ranks: int, partition: str) -> Callable[[int], Any]:
        """For ranks in one process: a function that gives each its share."""
        if self.graph:
            parts = split(self.copy(), ranks, partition)
            return lambda rank: parts[rank]
        if ranks * self.nbytes < ROOM:
            return lambda rank: self.copy()
        files = [_in_a_file(buffer) for buffer in self.buffers]
        return lambda rank: self._unpickle([_mapped(file) for file in files])

    def _unpickle(self, buffers: list[Any]) -> Any:
        changeable = pickling.loads(self.pickled, buffers)
        if not self.graph:
            return changeable
        self.graph.colors = changeable
        return self.graph


def _raw(buffer: Any) -> memoryview:
    return pickle.PickleBuffer(buffer).raw()


def _in_a_file(buffer: Any) -> IO[bytes]:
    file = tempfile.TemporaryFile()
    file.write(_raw(buffer))
    file.write(b"\0")  # an empty file cannot be mapped
    file.flush()
    return file


def _mapped(file: IO[bytes]) -> memoryview:
    """Copy on write: ranks share each page of memory until one changes it."""
    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return memoryview(memory)[:-1]  # without the added byte


held: dict[Hashable, Stored] = {}  # in the worker, or on a rank


def hold(key: Hashable, stored: Stored) -> None:
    held[key] = stored


def release(keys: list[Hashable]) -> None:
    for key in keys:
        held.pop(key, None)


@dataclass
class Entry:
    """A problem that another process holds while its `anchors` exist here."""

    nbytes: int
    anchors: list[weakref.ref[Any]]
    parts: list[Part]

    @classmethod
    def of(cls, problem: object, nbytes: int, parts: list[Part]) -> "Entry":
        things = [problem]
        if isinstance(problem, Graph):
            things = [problem.offsets, problem.neighbors]
        anchors = []
        for thing in things:
            if type(thing).__weakrefoffset__:  # numbers and lists allow none
                anchors.append(weakref.ref(thing))
        return cls(nbytes, anchors, parts)


class Inventory(dict[Hashable, Entry]):
    """What one process or cluster was sent, the most recently used last."""

    def unwanted(self) -> list[Hashable]:
        """Take out the problems that are gone, and old ones that do not fit."""
        room = ROOM
        keys = []
        for age, (key, entry) in enumerate(reversed(self.items())):
            room -= entry.nbytes
            gone = any(anchor() is None for anchor in entry.anchors)
            fits = room >= 0 or age == 0  # the newest is kept, however large
            if gone or not fits or age >= MOST_KEPT:
                keys.append(key)
        for key in keys:
            del self[key]
        return keys

    def place(
        self,
        key: Hashable,
        send: Callable[[], Entry],
        drop: Callable[[list[Hashable]], object],
    ) -> Entry:
        """Call `send` unless the problem is there already."""
        unwanted = self.unwanted()
        if unwanted:
            drop(unwanted)
        entry = self.pop(key) if key in self else send()
        self[key] = entry  # at the end, as the most recently used
        return entry


# By the worker or the cluster that holds the problems.
inventories = weakref.WeakKeyDictionary[object, Inventory]()


def send_to(worker: "Worker", problem: object) -> Hashable:
    """Make sure that the worker holds the problem. Return its key in `held`."""
    stored = Stored(problem)
    key = stored.key()

    def send() -> Entry:
        worker.call(partial(hold, key, stored))
        return Entry.of(problem, stored.nbytes, [])

    def drop(keys: list[Hashable]) -> None:
        worker.call(partial(release, keys))

    inventory = inventories.setdefault(worker, Inventory())
    inventory.place(key, send, drop)
    return key
