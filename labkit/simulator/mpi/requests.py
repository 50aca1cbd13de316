"""Operations that a virtual rank has started, and `MPI.Request` for waiting and testing."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from labkit.errors import RunError
from labkit.simulator import clock
from labkit.simulator.mpi.buffers import MPI, Buffer
from labkit.simulator.mpi.world import Rank


def off_the_clock(function: Callable[..., Any]) -> Any:
    """What MPI does is not the rank's computing: the cost model says how long it takes."""

    @functools.wraps(function)
    def paused(*args: Any, **kwargs: Any) -> Any:
        rank = current_rank()
        rank.pause()
        try:
            return function(*args, **kwargs)
        finally:
            rank.resume()

    return paused


def current_rank() -> Rank:
    if not isinstance(clock.running, Rank):
        raise RunError(
            "On virtual ranks, MPI can be called only while the program runs."
        )
    return clock.running


def on_the_clock(
    rank: Rank, function: Callable[..., Any], *arguments: Any
) -> Any:
    """For what a real rank computes inside a call, such as pickling."""
    rank.resume()
    try:
        return function(*arguments)
    finally:
        rank.pause()


def mpi_error(code: int, explanation: str) -> Exception:
    """The error that mpi4py would raise, with our words after its own."""
    error = MPI.Exception(code)
    error.add_note(explanation)
    return error


class Unsupported(RunError, AttributeError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"Virtual ranks do not support {what}. They have no one-sided calls, MPI-IO, spawning, "
            "intercommunicators, handles or stored attributes. Use real ranks for those: "
            'lk.run(..., backend="mpi").'
        )


class Partial(type):
    """Of a class that stands for one of mpi4py's: it says which of its methods it lacks."""

    real_classes = dict(vars(MPI), Comm=MPI.Intracomm)

    def __getattr__(cls, name: str) -> Any:
        if not name.startswith("_") and hasattr(
            Partial.real_classes.get(cls.__name__), name
        ):
            raise Unsupported(f"MPI.{cls.__name__}.{name}")
        raise AttributeError(f"MPI.{cls.__name__} has no attribute {name!r}.")


class Operation:
    """Something that a rank has started. As it is, it is done at once and does nothing."""

    source, tag, nbytes, cancelled = (
        MPI.ANY_SOURCE,
        MPI.ANY_TAG,
        0,
        False,
    )  # for its status
    buffers: Sequence[Buffer] = ()  # which belong to MPI until it is done
    before: Sequence[Any] = ()

    def __init__(self, rank: Rank) -> None:
        self.rank, self.call = rank, rank.call
        self.done_at: float | None = rank.clock  # None until that is known

    def finish(self) -> Any:
        """Deliver the outcome, and return it if it is an object."""

    def cancel(self) -> None:
        pass

    def guard(self) -> None:
        """The program goes on meanwhile, so remember what the buffers hold."""
        self.before = [buffer.read().copy() for buffer in self.buffers]

    def complete(self, status: Any = None) -> Any:
        rank = self.rank
        while self.done_at is None:
            rank.call = self.call
            rank.sleep()
        for buffer, before in zip(self.buffers, self.before, strict=False):
            if not np.array_equal(buffer.read(), before):
                raise RunError(
                    f"The buffer of {self.call} was changed before Wait. MPI may use it at any "
                    "moment until then, so wait first, or give each call an array of its own."
                )
        value = self.finish()
        self.describe(status)
        return value

    def describe(self, status: Any) -> None:
        if status is not None:
            status.source, status.tag, status.error = (
                self.source,
                self.tag,
                MPI.SUCCESS,
            )
            status.Set_elements(MPI.BYTE, self.nbytes)
            status.Set_cancelled(self.cancelled)


class Delivered(Operation):
    """One that `Get_status` has found done: its data is there, and its request is still open."""

    def __init__(self, operation: Operation) -> None:
        super().__init__(operation.rank)
        self.operation, self.value = operation, operation.complete()

    def finish(self) -> Any:
        return self.value

    def describe(self, status: Any) -> None:
        self.operation.describe(status)


def _operations(requests: Sequence[Any]) -> dict[int, Operation]:
    """Those that are under way, by their place in the list."""
    for request in requests:
        if not isinstance(request, Request) and request != MPI.REQUEST_NULL:
            raise TypeError(
                f"Expected a Request, not {type(request).__name__}."
            )
    return {
        i: r.operation
        for i, r in enumerate(requests)
        if getattr(r, "operation", None)
    }


def _done(
    operations: dict[int, Operation], name: str, block: bool
) -> list[int]:
    """Those that are done at this rank's time, the earliest first. `block` waits for one."""
    rank = current_rank()
    if len(operations) > 1 or not block:
        rank.world.log.timing_decides = name
    waited_until = (
        0.0  # the rank's clock gets there when it completes an operation
    )
    while True:
        rank.catch_up()
        now = max(rank.clock, waited_until)
        ends = {
            i: math.inf if op.done_at is None else op.done_at
            for i, op in operations.items()
        }
        rank.call = operations[max(ends, key=ends.__getitem__)].call
        if any(now < end < math.inf for end in ends.values()):
            rank.idle_loops = 0  # what it polls for is on its way
        first = min(ends.values())
        if first <= now or not block:
            return sorted(
                (i for i in ends if ends[i] <= now), key=ends.__getitem__
            )
        rank.sleep(first)
        if rank.world.now >= first:
            waited_until = first


def _complete(
    requests: Sequence[Any], which: Sequence[int], statuses: Any, keep: bool
) -> list[Any]:
    if isinstance(statuses, list):
        statuses += [MPI.Status() for _ in which[len(statuses) :]]
    values = []
    for place, i in enumerate(which):
        operation = getattr(requests[i], "operation", None) or Operation(
            current_rank()
        )
        status = statuses[place] if place < len(statuses or ()) else None
        if keep:
            if operation.buffers:
                requests[i].operation = Delivered(operation)
            operation.describe(status)
            continue
        if isinstance(requests[i], Request):
            requests[i].operation = None
        values.append(operation.complete(status))
    return values


@off_the_clock
def _all(
    requests: Any, statuses: Any, block: bool, keep: bool = False
) -> tuple[bool, Any]:
    operations = _operations(requests)
    if (
        operations
        and not block
        and len(_done(operations, "Test", False)) < len(operations)
    ):
        current_rank().poll_failed()
        return False, None
    return True, _complete(requests, range(len(requests)), statuses, keep)


@off_the_clock
def _some(
    requests: Any,
    statuses: Any,
    block: bool,
    most: int | None = None,
    keep: bool = False,
) -> tuple[Any, Any]:
    """The places of those that are done, and their values. None if none was under way."""
    if not (operations := _operations(requests)):
        return None, None
    which = sorted(
        _done(operations, "Waitany" if block else "Test", block)[:most]
    )
    if not which:
        current_rank().poll_failed()
    return which, _complete(requests, which, statuses, keep)


def _any(
    requests: Any, status: Any, block: bool, keep: bool = False
) -> tuple[int, bool, Any]:
    which, values = _some(requests, status and [status], block, 1, keep)
    if which is None:
        _all([MPI.REQUEST_NULL], status and [status], True)
    return (
        which[0] if which else MPI.UNDEFINED,
        which != [],
        values[0] if values else None,
    )


class Request(metaclass=Partial):
    """mpi4py's own names. The lower-case ones also return what was received."""

    operation: Operation | None = None

    def __init__(self, request: Any = None) -> None:
        if isinstance(request, Operation):
            self.operation = request
        elif isinstance(request, Request):
            self.__dict__ = request.__dict__

    def __bool__(self) -> bool:
        return self.operation is not None

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, Request):
            return self.__dict__ is other.__dict__ or not (self or other)
        return not self and other == MPI.REQUEST_NULL

    def wait(self, status: Any = None) -> Any:
        return _all([self], status and [status], True)[1][0]

    def test(self, status: Any = None) -> tuple[bool, Any]:
        done, values = _all([self], status and [status], False)
        return done, values[0] if done else None

    def Wait(self, status: Any = None) -> bool:
        return _all([self], status and [status], True)[0]

    def Test(self, status: Any = None) -> bool:
        return _all([self], status and [status], False)[0]

    def Get_status(self, status: Any = None) -> bool:
        return _all([self], status and [status], False, keep=True)[0]

    @off_the_clock
    def Cancel(self) -> None:
        if self.operation:
            self.operation.cancel()

    def Free(self) -> None:
        current_rank().receiving.pop(self.operation, None)
        self.__dict__.clear()

    waitall = staticmethod(
        lambda requests, statuses=None: _all(requests, statuses, True)[1]
    )
    testall = staticmethod(
        lambda requests, statuses=None: _all(requests, statuses, False)
    )
    Waitall = staticmethod(
        lambda requests, statuses=None: _all(requests, statuses, True)[0]
    )
    Testall = staticmethod(
        lambda requests, statuses=None: _all(requests, statuses, False)[0]
    )
    waitany = staticmethod(
        lambda requests, status=None: _any(requests, status, True)[::2]
    )
    testany = staticmethod(
        lambda requests, status=None: _any(requests, status, False)
    )
    Waitany = staticmethod(
        lambda requests, status=None: _any(requests, status, True)[0]
    )
    Testany = staticmethod(
        lambda requests, status=None: _any(requests, status, False)[:2]
    )
    waitsome = staticmethod(
        lambda requests, statuses=None: _some(requests, statuses, True)
    )
    testsome = staticmethod(
        lambda requests, statuses=None: _some(requests, statuses, False)
    )
    Waitsome = staticmethod(
        lambda requests, statuses=None: _some(requests, statuses, True)[0]
    )
    Testsome = staticmethod(
        lambda requests, statuses=None: _some(requests, statuses, False)[0]
    )
    Get_status_all = get_status_all = staticmethod(
        lambda requests, statuses=None: _all(
            requests, statuses, False, keep=True
        )[0]
    )
    Get_status_any = get_status_any = staticmethod(
        lambda requests, status=None: _any(requests, status, False, keep=True)[
            :2
        ]
    )
    Get_status_some = get_status_some = staticmethod(
        lambda requests, statuses=None: _some(
            requests, statuses, False, keep=True
        )[0]
    )
    get_status, cancel, free = Get_status, Cancel, Free


class Prequest(Request):
    """A persistent request: `again` makes its non-blocking call."""

    again: Callable[[], Request] | None = None

    def __bool__(self) -> bool:
        return self.again is not None

    def Start(self) -> None:
        if self.operation or not self.again:
            raise mpi_error(
                MPI.ERR_REQUEST,
                "Wait for this request before you start it again.",
            )
        self.operation = self.again().operation

    @staticmethod
    def Startall(requests: Sequence[Prequest]) -> None:
        for request in requests:
            request.Start()
