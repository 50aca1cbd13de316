"""Running a program on virtual ranks. Importing this file starts MPI, so only the worker does."""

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
from labkit.simulator.mpi.buffers import MPI
from labkit.simulator.mpi.collectives import Context, Op
from labkit.simulator.mpi.comm import Comm
from labkit.simulator.mpi.groups import Group
from labkit.simulator.mpi.messages import Message
from labkit.simulator.mpi.requests import (
    Prequest,
    Request,
    Unsupported,
    current_rank,
)
from labkit.simulator.mpi.world import World


class _Refused(type):
    def __getattr__(cls, name: str) -> Any:
        raise Unsupported(f"MPI.{cls.__name__}")


def _attach_buffer(buf: Any) -> None:
    current_rank().attached = (
        2**62 if buf is getattr(MPI, "BUFFER_AUTOMATIC", 0) else buf
    )


def _detach_buffer() -> Any:
    buffer, current_rank().attached = current_rank().attached, None
    return buffer


@contextlib.contextmanager
def _standing_in() -> Iterator[None]:
    """In this block, mpi4py's names mean our classes, however a program imports them."""
    kinds = ("Topocomm", "Cartcomm", "Graphcomm", "Distgraphcomm")
    ours = {name: getattr(topologies, name) for name in kinds}
    ours |= {
        name: _Refused(name, (), {})
        for name in ("Win", "File", "Grequest", "Session")
    }
    with (
        as_a_whole_program(),
        replaced(
            MPI,
            COMM_WORLD=None,
            COMM_SELF=None,
            Comm=Comm,
            Intracomm=Comm,
            **ours,
        ),
        replaced(
            MPI,
            Group=Group,
            Request=Request,
            Prequest=Prequest,
            Message=Message,
            Op=Op,
        ),
        replaced(
            MPI,
            Wtime=clock.wtime,
            Attach_buffer=_attach_buffer,
            Detach_buffer=_detach_buffer,
        ),
    ):
        yield


def run_ranks(
    world: World, fresh_job: Callable[[], Job], share: Callable[[int], Any]
) -> list[Any]:
    """Return the ranks' values. Each gets a job of its own, and with it its own global variables."""
    everyone = Context(world, range(world.size))
    calls = []
    with (
        _standing_in(),
        clock.projected_time() as world.unseen,
        fresh_modules(),
    ):
        for rank in world.ranks:
            comm = Comm.of(rank, everyone, rank.number, "MPI_COMM_WORLD")
            alone = Comm.of(
                rank, Context(world, [rank.number]), 0, "MPI_COMM_SELF"
            )
            rank.private.names = {"COMM_WORLD": comm, "COMM_SELF": alone}
            vars(MPI).update(
                rank.private.names
            )  # a global variable of the job's may hold one
            calls.append(
                partial(fresh_job().call, rank, share(rank.number), comm)
            )
        return world.run(lambda rank: calls[rank.number]())
