"""Running a command on all ranks of `mpiexec`, so that they fail together."""

import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from labkit.algorithms import ALGORITHMS
from labkit.compiling import Array
from labkit.errors import InputError, LabError
from labkit.graph.formats.course_files import Edges
from labkit.graph.partition import Part, Partition, split
from labkit.parallel.exchange import Comm
from labkit.parallel.mpi_loader import launched_by_mpiexec, load_mpi
from labkit.parallel.scatter import PartBuilder
from labkit.runtime.host import machine
from labkit.runtime.job import sample_graph
from labkit.runtime.request import Request
from labkit.runtime.timing import measure
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.worker.supervisor import MPI_ENVIRONMENT

Value = TypeVar("Value")


def world() -> Comm:
    """All ranks of this job: just one, without mpiexec."""
    if not launched_by_mpiexec():
        os.environ.update(MPI_ENVIRONMENT | dict(os.environ))
    comm = load_mpi(initialize=True).COMM_WORLD

    def abort(*exception: Any) -> None:
        """Without this, the other ranks would wait for this one forever."""
        traceback.print_exception(*exception)
        comm.Abort(1)

    sys.excepthook = abort
    return comm


def agreed(comm: Comm, step: Callable[[], Value]) -> Value:
    """Take a step on every rank. If it fails on any, all raise that error."""
    problem = None
    try:
        value = step()
    except LabError as error:
        problem = str(error)
    for message in comm.allgather(problem):
        if message is not None:
            raise InputError(message)
    return value


def on_rank_0(comm: Comm, step: Callable[[], Value]) -> Value | None:
    """Take a step on rank 0. If it fails, all ranks raise that error."""
    if comm.rank == 0:
        return agreed(comm, step)
    return agreed(comm, lambda: None)


def read_and_scatter(
    comm: Comm, start: Callable[[], tuple[int, Iterator[Edges]]], directed: bool
) -> Part:
    """Rank 0 reads the file in pieces, and sends each piece to its owners."""
    n, pieces = on_rank_0(comm, start) or (0, iter(()))
    partition = Partition.block(comm.bcast(n), comm.size)
    builder = PartBuilder(comm, partition, directed)
    nothing = np.empty(0, np.int64)
    while True:
        piece = on_rank_0(comm, lambda: next(pieces, None))
        if comm.bcast(piece is None):
            return builder.finish()
        tails, heads = piece or (nothing, nothing)
        builder.add(tails, heads)


def write_in_rank_order(
    comm: Comm, mine: Array, write: Callable[[Iterable[Array]], None]
) -> None:
    """Give all ranks' arrays to `write`, on rank 0.

    They arrive one at a time, so that rank 0 never holds them all.
    """

    def receive() -> Iterator[Array]:
        yield mine
        for rank in range(1, comm.size):
            yield comm.recv(source=rank)

    def receive_and_write() -> None:
        blocks = receive()
        try:
            write(blocks)
        finally:
            # If writing failed, the other ranks still wait to be received.
            list(blocks)

    if comm.rank != 0:
        comm.send(mine, dest=0)
    on_rank_0(comm, receive_and_write)


def timed(
    comm: Comm, name: str, part: Part, **options: Any
) -> tuple[Any, Recorder]:
    """Run an algorithm's MPI version, once it is compiled.

    Return this rank's value and record.
    """
    threads = options.pop("threads", 1)
    job = Request(ALGORITHMS[name], "mpi", comm.size, options, threads).job
    sample = split(sample_graph(), comm.size)[comm.rank]
    measure(job.warm_up() or job, Recorder(), sample, comm)

    def until_all_are_done(comm: Comm, part: Part, **options: Any) -> Any:
        value = job.function(comm, part, **options)
        comm.Barrier()
        return value

    recorder = Recorder()
    whole_job = replace(job, function=until_all_are_done)
    record = measure(whole_job, recorder, part, comm, comm.Barrier)
    return record.value, recorder


def report(comm: Comm, line: str, threads: int = 1) -> None:
    """Print a line with a time in it, and say if workers had to share cores."""
    placements = comm.gather(machine.placement())
    if comm.rank == 0:
        print(line, flush=True)
        if machine.crowded(placements, threads):
            print(
                "That time is oversubscribed: more workers than cores.",
                file=sys.stderr,
            )
