"""Running a program on virtual ranks.

Importing this file starts MPI, so only the worker does.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from labkit.runtime.job import Job
from labkit.runtime.tracing.patching import as_a_whole_program, replaced
from labkit.runtime.worker.modules import fresh_modules
from labkit.simulator import clock
from labkit.simulator.mpi import topologies
from labkit.simulator.mpi.call_errors import refusing_compiled_calls
from labkit.simulator.mpi.comm import Comm
from labkit.simulator.mpi.groups import Group
from labkit.simulator.mpi.joining import Context
from labkit.simulator.mpi.messages import Message
from labkit.simulator.mpi.operations import current_rank
from labkit.simulator.mpi.ops import VirtualOp
from labkit.simulator.mpi.real_mpi import MPI, BufferSpec, Unsupported
from labkit.simulator.mpi.requests import Prequest, Request
from labkit.simulator.mpi.world import World

UNLIMITED_BYTES = 2**62  # the room of MPI.BUFFER_AUTOMATIC


class _Refused(type):
    """The type of a class of mpi4py's of which virtual ranks have nothing."""

    def __getattr__(cls, name: str) -> object:
        raise Unsupported(f"MPI.{cls.__name__}")


def _attach_buffer(buf: BufferSpec) -> None:
    if buf is getattr(MPI, "BUFFER_AUTOMATIC", 0):
        buf = UNLIMITED_BYTES
    current_rank().attached = buf


def _detach_buffer() -> BufferSpec:
    rank = current_rank()
    buffer = rank.attached
    rank.attached = None
    return buffer


@contextlib.contextmanager
def _standing_in() -> Iterator[None]:
    """Make mpi4py's names mean our classes, however a program imports them."""
    ours: dict[str, object] = {
        "COMM_WORLD": None,  # each rank sets these two in its turn
        "COMM_SELF": None,
        "Comm": Comm,
        "Intracomm": Comm,
        "Group": Group,
        "Request": Request,
        "Prequest": Prequest,
        "Message": Message,
        "Op": VirtualOp,
        "Wtime": clock.wtime,
        "Attach_buffer": _attach_buffer,
        "Detach_buffer": _detach_buffer,
    }
    for name in ("Topocomm", "Cartcomm", "Graphcomm", "Distgraphcomm"):
        ours[name] = getattr(topologies, name)
    for name in ("Win", "File", "Grequest", "Session"):
        ours[name] = _Refused(name, (), {})
    with as_a_whole_program(), replaced(MPI, **ours):
        yield


def run_ranks(
    world: World, fresh_job: Callable[[], Job], share: Callable[[int], object]
) -> list[Any]:
    """Return the ranks' values.

    Each rank gets a job of its own, and with it its own global variables.
    """
    everyone = Context(world, range(world.size))
    calls = []
    with (
        _standing_in(),
        clock.projected_time() as world.unseen,
        fresh_modules(),
    ):
        for rank in world.ranks:
            alone = Context(world, [rank.number])
            comm = Comm.of(rank, everyone, rank.number, "MPI_COMM_WORLD")
            comm_self = Comm.of(rank, alone, 0, "MPI_COMM_SELF")
            names = {"COMM_WORLD": comm, "COMM_SELF": comm_self}
            rank.rank_state.names = names
            # A global variable of the job may hold one of the two.
            vars(MPI).update(names)
            job = fresh_job()
            calls.append(partial(job.call, rank, share(rank.number), comm))
        explained = refusing_compiled_calls()
        return world.run(explained(lambda rank: calls[rank.number]()))
