"""`MPI.Request` for virtual ranks: waiting for operations, and testing them.

Each method asks for all, some or any one of its requests, in one of three ways:

    Wait         blocks until they are done, and closes them
    Test         returns at once, and closes those that are done
    Get_status   returns at once, and keeps them open
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from labkit.simulator.mpi.operations import (
    Operation,
    current_rank,
    off_the_clock,
)
from labkit.simulator.mpi.real_mpi import MPI, Imitation, Status, mpi_error

# The values of `block`.
WAIT = True
TEST = False

Requests = Sequence[Any]  # each is our Request, or the real MPI.REQUEST_NULL
Statuses = list[Status] | None
Indices = list[int] | None  # into the requests; None if none was under way
Values = list[Any] | None  # what they have received


class Request(metaclass=Imitation):
    """It has mpi4py's methods. Lower-case ones return what was received too."""

    operation: Operation | None = None

    def __init__(self, request: object = None) -> None:
        if isinstance(request, Operation):
            self.operation = request
        elif isinstance(request, Request):  # another handle of the same request
            self.__dict__ = request.__dict__

    def __bool__(self) -> bool:
        return self.operation is not None

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Request):
            return self.__dict__ is other.__dict__ or not (self or other)
        return not self and other == MPI.REQUEST_NULL

    def __reduce__(self) -> tuple[type, tuple]:
        if self:
            raise ValueError("An open request cannot be pickled or copied.")
        return type(self), ()

    # This request.

    def Wait(self, status: Status = None) -> bool:
        _all([self], [status] if status else None, WAIT)
        return True

    def wait(self, status: Status = None) -> Any:
        values = _all([self], [status] if status else None, WAIT)
        return values[0] if values else None

    def Test(self, status: Status = None) -> bool:
        values = _all([self], [status] if status else None, TEST)
        return values is not None

    def test(self, status: Status = None) -> tuple[bool, Any]:
        values = _all([self], [status] if status else None, TEST)
        if values is None:
            return False, None
        return True, values[0]

    def Get_status(self, status: Status = None) -> bool:
        values = _all([self], [status] if status else None, TEST, keep=True)
        return values is not None

    @off_the_clock
    def Cancel(self) -> None:
        if self.operation:
            self.operation.cancel()

    def Free(self) -> None:
        current_rank().receiving.pop(self.operation, None)
        self.__dict__.clear()

    # All requests of a list.

    @staticmethod
    def Waitall(requests: Requests, statuses: Statuses = None) -> bool:
        _all(requests, statuses, WAIT)
        return True

    @staticmethod
    def waitall(requests: Requests, statuses: Statuses = None) -> Values:
        return _all(requests, statuses, WAIT)

    @staticmethod
    def Testall(requests: Requests, statuses: Statuses = None) -> bool:
        return _all(requests, statuses, TEST) is not None

    @staticmethod
    def testall(
        requests: Requests, statuses: Statuses = None
    ) -> tuple[bool, Values]:
        values = _all(requests, statuses, TEST)
        return values is not None, values

    @staticmethod
    def Get_status_all(requests: Requests, statuses: Statuses = None) -> bool:
        return _all(requests, statuses, TEST, keep=True) is not None

    # The one that is done first.

    @staticmethod
    def Waitany(requests: Requests, status: Status = None) -> int:
        index, _, _ = _any(requests, status, WAIT)
        return index

    @staticmethod
    def waitany(requests: Requests, status: Status = None) -> tuple[int, Any]:
        index, _, value = _any(requests, status, WAIT)
        return index, value

    @staticmethod
    def Testany(requests: Requests, status: Status = None) -> tuple[int, bool]:
        index, done, _ = _any(requests, status, TEST)
        return index, done

    @staticmethod
    def testany(
        requests: Requests, status: Status = None
    ) -> tuple[int, bool, Any]:
        return _any(requests, status, TEST)

    @staticmethod
    def Get_status_any(
        requests: Requests, status: Status = None
    ) -> tuple[int, bool]:
        index, done, _ = _any(requests, status, TEST, keep=True)
        return index, done

    # All those that are done.

    @staticmethod
    def Waitsome(requests: Requests, statuses: Statuses = None) -> Indices:
        indices, _ = _some(requests, statuses, WAIT)
        return indices

    @staticmethod
    def waitsome(
        requests: Requests, statuses: Statuses = None
    ) -> tuple[Indices, Values]:
        return _some(requests, statuses, WAIT)

    @staticmethod
    def Testsome(requests: Requests, statuses: Statuses = None) -> Indices:
        indices, _ = _some(requests, statuses, TEST)
        return indices

    @staticmethod
    def testsome(
        requests: Requests, statuses: Statuses = None
    ) -> tuple[Indices, Values]:
        return _some(requests, statuses, TEST)

    @staticmethod
    def Get_status_some(
        requests: Requests, statuses: Statuses = None
    ) -> Indices:
        indices, _ = _some(requests, statuses, TEST, keep=True)
        return indices

    get_status = Get_status
    get_status_all = Get_status_all
    get_status_any = Get_status_any
    get_status_some = Get_status_some
    cancel = Cancel
    free = Free


class Prequest(Request):
    """A persistent request. `again` makes its non-blocking call."""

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


@off_the_clock
def _all(
    requests: Requests, statuses: Statuses, block: bool, keep: bool = False
) -> Values:
    """Complete all of the requests. Return None if some are not done yet."""
    operations = _under_way(requests)
    if operations and not block:
        done = _find_done(operations, TEST)
        if len(done) < len(operations):
            current_rank().poll_failed()
            return None
    return _complete(requests, range(len(requests)), statuses, keep)


@off_the_clock
def _some(
    requests: Requests,
    statuses: Statuses,
    block: bool,
    most: int | None = None,
    keep: bool = False,
) -> tuple[Indices, Values]:
    """Complete the requests that are done, or the `most` earliest of them."""
    operations = _under_way(requests)
    if not operations:
        return None, None
    indices = sorted(_find_done(operations, block)[:most])
    if not indices:
        current_rank().poll_failed()
    return indices, _complete(requests, indices, statuses, keep)


def _any(
    requests: Requests, status: Status, block: bool, keep: bool = False
) -> tuple[int, bool, Any]:
    """Complete the earliest. Return its index, MPI's flag and its value."""
    statuses = [status] if status else None
    indices, values = _some(requests, statuses, block, 1, keep)
    if indices is None:  # MPI counts that as done, with an empty status
        _all([MPI.REQUEST_NULL], statuses, WAIT)
        return MPI.UNDEFINED, True, None
    if not indices:
        return MPI.UNDEFINED, False, None
    return indices[0], True, values[0] if values else None


def _under_way(requests: Requests) -> dict[int, Operation]:
    """The operations of the open requests, by their index in the list."""
    operations = {}
    for index, request in enumerate(requests):
        if isinstance(request, Request):
            if request.operation:
                operations[index] = request.operation
        elif request != MPI.REQUEST_NULL:
            kind = type(request).__name__
            raise TypeError(f"Expected a Request, not {kind}.")
    return operations


def _find_done(operations: dict[int, Operation], block: bool) -> list[int]:
    """Those that are done at this rank's time, the earliest first.

    With `block`, this waits until there is one.
    """
    rank = current_rank()
    if not block:
        rank.world.log.timing_decides = "Test"
    elif len(operations) > 1:
        rank.world.log.timing_decides = "Waitany"
    # The rank's clock gets to this moment when it completes an operation.
    waited_until = 0.0
    while True:
        rank.catch_up()
        now = max(rank.clock, waited_until)
        ends = {
            index: math.inf if operation.done_at is None else operation.done_at
            for index, operation in operations.items()
        }
        last = max(ends, key=ends.__getitem__)
        rank.call = operations[last].call  # for a report of a deadlock
        if any(now < end < math.inf for end in ends.values()):
            rank.idle_loops = 0  # what it polls for is on its way
        first_end = min(ends.values())
        if first_end <= now or not block:
            done = [index for index in ends if ends[index] <= now]
            return sorted(done, key=ends.__getitem__)
        rank.sleep(first_end)
        if rank.world.now >= first_end:
            waited_until = first_end


def _complete(
    requests: Requests, indices: Sequence[int], statuses: Statuses, keep: bool
) -> list[Any]:
    """Fill in those requests' statuses. Unless `keep`, close them too."""
    if isinstance(statuses, list):  # as in mpi4py, a short list grows
        statuses += [MPI.Status() for _ in indices[len(statuses) :]]
    values = []
    for place, index in enumerate(indices):
        request = requests[index]
        operation = getattr(request, "operation", None)
        if operation is None:
            operation = Operation(current_rank())
        status = None
        if statuses and place < len(statuses):
            status = statuses[place]
        if keep:
            if operation.buffers:
                request.operation = Delivered(operation)
            operation.describe(status)
        else:
            if isinstance(request, Request):
                request.operation = None
            values.append(operation.complete(status))
    return values


class Delivered(Operation):
    """An operation that `Get_status` has found done.

    Its data is there, and its request is still open.
    """

    def __init__(self, operation: Operation) -> None:
        super().__init__(operation.rank)
        self.operation = operation
        self.value = operation.complete()

    def finish(self) -> Any:
        return self.value

    def describe(self, status: Status) -> None:
        self.operation.describe(status)
