"""Stand-ins for `MPI.Request` and `MPI.Status` on virtual ranks."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labkit.errors import RunError
from labkit.parallel.mpi_loader import MPI, NoWorld, load_mpi
from labkit.runtime.tracing.calls import Call
from labkit.runtime.virtual.log import AWAIT
from labkit.runtime.virtual.world import Rank


@dataclass
class Status:
    source: int = -1
    tag: int = -1
    count: int = 0  # bytes

    def Get_source(self) -> int:
        return self.source

    def Get_tag(self) -> int:
        return self.tag

    def Get_count(self, datatype: Any = None) -> int:
        return self.count // (1 if datatype is None else np.dtype(datatype.typechar).itemsize)


def fill_status(status: Any, found: Status) -> None:
    if isinstance(status, Status):
        vars(status).update(vars(found))
    elif status is not None:
        raise RunError("For virtual ranks, make the status inside your function: MPI.Status().")


@dataclass(eq=False)
class Request:
    """Something that a rank has started. `outcome` gives its transfer, value and status."""

    rank: Rank
    call: Call
    ready: Callable[[], Any]
    outcome: Callable[[], tuple[int, Any, Status]]
    active: bool = True

    def __bool__(self) -> bool:
        return self.active

    def complete(self, status: Any = None) -> Any:
        """Wait, with the stopwatch already stopped."""
        if not self.active:
            return None
        self.rank.wait_until(self.ready, self.call)
        self.active = False
        transfer, value, found = self.outcome()
        self.rank.note(AWAIT, transfer)
        fill_status(status, found)
        return value

    def wait(self, status: Any = None) -> Any:
        with stopped(self.rank):
            return self.complete(status)

    def Wait(self, status: Any = None) -> bool:
        self.wait(status)
        return True

    def test(self, status: Any = None) -> tuple[bool, Any]:
        return (True, self.wait(status)) if self._poll([self], all) else (False, None)

    def Test(self, status: Any = None) -> bool:
        return self.test(status)[0]

    @staticmethod
    def _poll(requests: Sequence[Request], enough: Callable[[Any], bool]) -> bool:
        active = [request for request in requests if request]
        if not active or enough(request.ready() for request in active):
            return True
        with stopped(active[0].rank):
            active[0].rank.give_way(next(r.call for r in active if not r.ready()))
        return False

    @staticmethod
    def waitall(requests: Sequence[Request], statuses: list[Any] | None = None) -> list[Any]:
        if statuses is not None:
            statuses += [Status() for _ in requests[len(statuses) :]]
        return [
            r.wait(statuses[i] if statuses else None) if r else None for i, r in enumerate(requests)
        ]

    @staticmethod
    def Waitall(requests: Sequence[Request], statuses: list[Any] | None = None) -> bool:
        Request.waitall(requests, statuses)
        return True

    @staticmethod
    def waitany(requests: Sequence[Request], status: Any = None) -> tuple[int, Any]:
        active = [request for request in requests if request]
        if not active:
            return MPI.UNDEFINED, None
        with stopped(active[0].rank):
            active[0].rank.wait_until(lambda: any(r.ready() for r in active), active[0].call)
            index = next(i for i, request in enumerate(requests) if request and request.ready())
            return index, requests[index].complete(status)

    @staticmethod
    def Waitany(requests: Sequence[Request], status: Any = None) -> int:
        return Request.waitany(requests, status)[0]

    @staticmethod
    def testall(requests: Sequence[Request], statuses: list[Any] | None = None) -> tuple[bool, Any]:
        done = Request._poll(requests, all)
        return done, Request.waitall(requests, statuses) if done else None

    @staticmethod
    def Testall(requests: Sequence[Request], statuses: list[Any] | None = None) -> bool:
        return Request.testall(requests, statuses)[0]

    @staticmethod
    def testany(requests: Sequence[Request], status: Any = None) -> tuple[int, bool, Any]:
        if not Request._poll(requests, any):
            return MPI.UNDEFINED, False, None
        index, value = Request.waitany(requests, status)
        return index, True, value

    @staticmethod
    def Testany(requests: Sequence[Request], status: Any = None) -> tuple[int, bool]:
        return Request.testany(requests, status)[:2]

    def __getattr__(self, name: str) -> Any:
        raise unsupported(f"Request.{name}")


class Unsupported(RunError, AttributeError):
    pass


def unsupported(what: str) -> Unsupported:
    return Unsupported(
        f"Virtual ranks do not support {what}. They have the collectives, and send, receive, "
        'probe, wait and test. Use those, or real ranks: lk.run(..., backend="mpi").'
    )


class stopped:
    """A block that is not timed as the rank's computing."""

    def __init__(self, rank: Rank) -> None:
        self.rank = rank

    def __enter__(self) -> None:
        self.rank.pause()

    def __exit__(self, *exception: object) -> None:
        self.rank.resume()


@contextlib.contextmanager
def standing_in() -> Iterator[None]:
    """While virtual ranks run, `MPI.Request.Waitall` and `MPI.Status()` mean ours.

    `MPI.COMM_WORLD` would be a world of one, so it explains itself instead.
    """
    module = load_mpi()
    real = module.Request, module.Status, module.COMM_WORLD
    module.Request, module.Status, module.COMM_WORLD = Request, Status, NoWorld()
    try:
        yield
    finally:
        module.Request, module.Status, module.COMM_WORLD = real
