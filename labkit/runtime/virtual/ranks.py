"""Running a program on virtual ranks. Importing this file starts MPI, so only the worker does."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from labkit.runtime.job import Job
from labkit.runtime.tracing.replacing import as_a_whole_program, replaced
from labkit.runtime.virtual import clock, topologies
from labkit.runtime.virtual.buffers import MPI
from labkit.runtime.virtual.collectives import Context, Op
from labkit.runtime.virtual.comm import Comm
from labkit.runtime.virtual.groups import Group
from labkit.runtime.virtual.messages import Message
from labkit.runtime.virtual.private import fresh_modules
from labkit.runtime.virtual.requests import Prequest, Request, Unsupported, current_rank
from labkit.runtime.virtual.world import World


class _Refused(type):
    def __getattr__(cls, name: str) -> Any:
        raise Unsupported(f"MPI.{cls.__name__}")


def _attach_buffer(buf: Any) -> None:
    current_rank().attached = 2**62 if buf is getattr(MPI, "BUFFER_AUTOMATIC", 0) else buf


def _detach_buffer() -> Any:
    buffer, current_rank().attached = current_rank().attached, None
    return buffer


@contextlib.contextmanager
def _standing_in() -> Iterator[None]:
    """In this block, mpi4py's names mean our classes, however a program imports them."""
    kinds = ("Topocomm", "Cartcomm", "Graphcomm", "Distgraphcomm")
    ours = {name: getattr(topologies, name) for name in kinds}
    ours |= {name: _Refused(name, (), {}) for name in ("Win", "File", "Grequest", "Session")}
    with (
        as_a_whole_program(),
        replaced(MPI, COMM_WORLD=None, COMM_SELF=None, Comm=Comm, Intracomm=Comm, **ours),
        replaced(MPI, Group=Group, Request=Request, Prequest=Prequest, Message=Message, Op=Op),
        replaced(
            MPI, Wtime=clock.wtime, Attach_buffer=_attach_buffer, Detach_buffer=_detach_buffer
        ),
    ):
        yield


def run_ranks(world: World, fresh_job: Callable[[], Job], share: Callable[[int], Any]) -> list[Any]:
    """Return the ranks' values. Each gets a job of its own, and with it its own global variables."""
    everyone, jobs = Context(world, range(world.size)), []
    with _standing_in(), clock.projected_time(), fresh_modules():
        for rank in world.ranks:
            comm = Comm.of(rank, everyone, rank.number, "MPI_COMM_WORLD")
            alone = Comm.of(rank, Context(world, [rank.number]), 0, "MPI_COMM_SELF")
            rank.private.names = {"COMM_WORLD": comm, "COMM_SELF": alone}
            vars(MPI).update(rank.private.names)  # a global variable of the job's may hold one
            jobs.append((fresh_job(), comm, share(rank.number)))
        return world.run(lambda rank: jobs[rank.number][0].call(rank, *jobs[rank.number][1:]))
