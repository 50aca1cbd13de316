"""What a virtual rank has started, and whose time it takes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from labkit.compiling import Array
from labkit.errors import RunError
from labkit.simulator import clock
from labkit.simulator.mpi.buffers import Buffer
from labkit.simulator.mpi.other_threads import require_main_thread
from labkit.simulator.mpi.real_mpi import MPI, Status
from labkit.simulator.mpi.world import Rank

P = ParamSpec("P")
T = TypeVar("T")


def current_rank() -> Rank:
    if not isinstance(clock.running, Rank):
        require_main_thread()
        raise RunError(
            "On virtual ranks, MPI can be called only while the program runs."
        )
    return clock.running


def off_the_clock(function: Callable[P, T]) -> Callable[P, T]:
    """MPI's work is not the rank's computing: the cost model gives its time."""

    @functools.wraps(function)
    def paused(*args: P.args, **kwargs: P.kwargs) -> T:
        rank = current_rank()
        rank.pause()
        try:
            return function(*args, **kwargs)
        finally:
            rank.resume()

    return paused


def on_the_clock(rank: Rank, function: Callable[..., T], *args: object) -> T:
    """Time what a real rank computes inside a call, such as pickling."""
    rank.resume()
    try:
        return function(*args)
    finally:
        rank.pause()


class Operation:
    """Something that a rank has started. This base class is done at once."""

    # What its status says.
    source = MPI.ANY_SOURCE
    tag = MPI.ANY_TAG
    nbytes = 0
    cancelled = False

    buffers: Sequence[Buffer] = ()  # they belong to MPI until it is done
    snapshots: Sequence[Array] = ()  # what they held at the start

    def __init__(self, rank: Rank) -> None:
        self.rank = rank
        self.call = rank.call
        self.done_at: float | None = rank.clock  # None until that is known

    def finish(self) -> Any:
        """Deliver the outcome, and return it if it is an object."""

    def cancel(self) -> None:
        pass

    def guard(self) -> None:
        """The program goes on meanwhile, so remember what the buffers hold."""
        self.snapshots = [buffer.read().copy() for buffer in self.buffers]

    def complete(self, status: Status = None) -> Any:
        """Wait until it is done, and then finish it."""
        rank = self.rank
        while self.done_at is None:
            rank.call = self.call
            rank.sleep()
        for buffer, snapshot in zip(self.buffers, self.snapshots, strict=False):
            if not np.array_equal(buffer.read(), snapshot):
                raise RunError(
                    f"The buffer of {self.call} was changed before Wait. MPI "
                    "may use it at any moment until then, so wait first, or "
                    "give each call an array of its own."
                )
        value = self.finish()
        self.describe(status)
        return value

    def describe(self, status: Status) -> None:
        if status is not None:
            status.source = self.source
            status.tag = self.tag
            status.error = MPI.SUCCESS
            status.Set_elements(MPI.BYTE, self.nbytes)
            status.Set_cancelled(self.cancelled)
