"""Problems: what a function is run on, and how one is sent to another process only once.

Any object that can be pickled is a problem, and every run and every rank gets a copy of its own. A
graph is the exception: no run can change its edges, so runs share it, and ranks get a part each.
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
from typing import Any

import numpy as np
import psutil

from labkit.graph.graph import Graph
from labkit.graph.partition import Part, split
from labkit.parallel.distributed import DistributedGraph
from labkit.runtime.worker import pickling

ROOM = (
    psutil.virtual_memory().total // 5
)  # bytes for the problems that a process keeps
MOST_KEPT = 64


def name_of(problem: Any) -> str:
    """For titles and tables."""
    if isinstance(problem, Graph | DistributedGraph):
        return problem.name
    if problem is None:
        return "its own input"
    if isinstance(problem, numbers.Real):
        return format(problem, ",")
    if isinstance(problem, np.ndarray):
        return f"an array of {' x '.join(f'{length:,}' for length in problem.shape or [1])}"
    kind = type(problem).__name__
    return (
        f"{kind} of length {len(problem):,}"
        if isinstance(problem, Sized)
        else kind
    )


def size_of(problem: Any) -> float:
    """A graph's edges, a number itself, or how many items there are. 1 where nothing tells."""
    if isinstance(problem, Graph):
        return problem.m
    if isinstance(problem, numbers.Real) and 0 < float(problem) < np.inf:
        return (
            int(float(problem))
            if float(problem).is_integer()
            else float(problem)
        )
    if isinstance(problem, np.ndarray):
        return problem.size
    return len(problem) if isinstance(problem, Sized) else 1


def parts_of(problem: Any, ranks: int, partition: str) -> list[Part]:
    """A part for each rank. A problem that is no graph has none."""
    return (
        split(problem, ranks, partition) if isinstance(problem, Graph) else []
    )


class Stored:
    """A problem, or a part of one, from which any number of runs can start alike."""

    def __init__(self, problem: Any) -> None:
        self.graph: Any = problem if isinstance(problem, Graph | Part) else None
        self.buffers: list[Any] = []
        # Of a graph, only the colors can be changed by a run.
        self.pickled = pickling.dumps(
            problem.colors if self.graph else problem, self.buffers
        )

    @property
    def nbytes(self) -> int:
        edges = (
            self.graph.neighbors.nbytes + 3 * self.graph.offsets.nbytes
            if self.graph
            else 0
        )
        return (
            edges
            + len(self.pickled)
            + sum(memoryview(each).nbytes for each in self.buffers)
        )

    def key(self) -> Hashable:
        """Equal for equal problems, and different once the user has changed one."""
        digest, edges = hashlib.sha1(self.pickled), ()
        for buffer in self.buffers:
            digest.update(buffer.raw())
        if graph := self.graph:
            digest.update(pickle.dumps((graph.ids, graph.name, graph.directed)))
            edges = id(graph.offsets), id(graph.neighbors)  # type: ignore[assignment]
        return digest.hexdigest(), *edges

    def copy(self) -> Any:
        return self._unpickle(
            [
                np.frombuffer(_raw(each), np.uint8).copy()
                for each in self.buffers
            ]
        )

    def shares(self, ranks: int, partition: str) -> Callable[[int], Any]:
        """For ranks that live in one process: a function that gives each its share."""
        if self.graph:
            return split(self.copy(), ranks, partition).__getitem__
        if ranks * self.nbytes < ROOM:
            return lambda rank: self.copy()
        files = [tempfile.TemporaryFile() for _ in self.buffers]
        for file, buffer in zip(files, self.buffers, strict=True):
            file.writelines(
                [_raw(buffer), b"\0"]
            )  # an empty file cannot be mapped
            file.flush()
        # Copy on write: the ranks share each page of memory until one of them changes it.
        return lambda rank: self._unpickle(
            [
                memoryview(mmap.mmap(f.fileno(), 0, access=mmap.ACCESS_COPY))[
                    :-1
                ]
                for f in files
            ]
        )

    def _unpickle(self, buffers: list[Any]) -> Any:
        thing = pickling.loads(self.pickled, buffers)
        if self.graph:
            self.graph.colors = thing
        return self.graph or thing


def _raw(buffer: Any) -> memoryview:
    return pickle.PickleBuffer(buffer).raw()


held: dict[Hashable, Stored] = {}  # in the worker, or on a rank


def hold(key: Hashable, stored: Stored) -> None:
    held[key] = stored


def release(keys: list[Hashable]) -> None:
    for key in keys:
        held.pop(key, None)


@dataclass
class Entry:
    """A problem that another process holds for as long as `anchors` exist here."""

    nbytes: int
    anchors: list[weakref.ref[Any]]
    parts: list[Part]

    @classmethod
    def of(cls, problem: Any, nbytes: int, parts: list[Part]) -> "Entry":
        things = (
            [problem.offsets, problem.neighbors]
            if isinstance(problem, Graph)
            else [problem]
        )
        anchors = [
            weakref.ref(thing)
            for thing in things
            if type(thing).__weakrefoffset__
        ]
        return cls(nbytes, anchors, parts)


class Inventory(dict[Hashable, Entry]):
    """What we have sent to one process or cluster, the most recently used last."""

    def unwanted(self) -> list[Hashable]:
        """Take out the problems that are gone from here, and the oldest of those that do not fit."""
        room, keys = ROOM, []
        for age, (key, entry) in enumerate(reversed(self.items())):
            room -= entry.nbytes
            gone = any(anchor() is None for anchor in entry.anchors)
            if gone or (room < 0 and age > 0) or age >= MOST_KEPT:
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
        if keys := self.unwanted():
            drop(keys)
        self[key] = self.pop(key) if key in self else send()
        return self[key]


inventories: weakref.WeakKeyDictionary[Any, Inventory] = (
    weakref.WeakKeyDictionary()
)  # by holder


def send_to(worker: Any, problem: Any) -> Hashable:
    """Make sure that the worker holds the problem. Return its key in `held` there."""
    stored = Stored(problem)
    key = stored.key()

    def send() -> Entry:
        worker.call(partial(hold, key, stored))
        return Entry.of(problem, stored.nbytes, [])

    inventory = inventories.setdefault(worker, Inventory())
    inventory.place(key, send, lambda keys: worker.call(partial(release, keys)))
    return key
