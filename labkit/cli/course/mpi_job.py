"""Running a command on all the ranks of `mpiexec`, so that they also fail together."""

import os
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from labkit.algorithms import ALGORITHMS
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

    def abort(
        *exception: Any,
    ) -> None:  # or the other ranks would wait for this one forever
        traceback.print_exception(*exception)
        comm.Abort(1)

    sys.excepthook = abort
    return comm


def agreed(comm: Comm, step: Callable[[], Value]) -> Value:
    """Take a step on every rank. If it fails on any, all raise that error."""
    value: Any = None
    try:
        value, problem = step(), None
    except LabError as error:
        problem = str(error)
    if problem := next(filter(None, comm.allgather(problem)), None):
        raise InputError(problem)
    return value


def on_rank_0(comm: Comm, step: Callable[[], Any]) -> Any:
    return agreed(comm, step if comm.rank == 0 else lambda: None)


def read_and_scatter(
    comm: Comm, start: Callable[[], tuple[int, Iterator[Edges]]], directed: bool
) -> Part:
    """Rank 0 reads the file piece by piece, and each piece goes straight to its owners."""
    n, pieces = on_rank_0(comm, start) or (0, iter(()))
    builder = PartBuilder(
        comm, Partition.block(comm.bcast(n), comm.size), directed
    )
    nothing = np.empty(0, np.int64)
    while True:
        piece = on_rank_0(comm, lambda: next(pieces, None))
        if comm.bcast(piece is None):
            return builder.finish()
        builder.add(*(piece or (nothing, nothing)))


def timed(
    comm: Comm, name: str, part: Part, **options: Any
) -> tuple[Any, Recorder]:
    """Run an algorithm's MPI version, once it is compiled. Return this rank's value and record."""
    threads = options.pop("threads", 1)
    job = Request(ALGORITHMS[name], "mpi", comm.size, options, threads).job
    sample = split(sample_graph(), comm.size)[comm.rank]
    measure(job.warm_up() or job, Recorder(), sample, comm)

    def until_all_are_done(comm: Comm, part: Part, **options: Any) -> Any:
        value = job.function(comm, part, **options)
        comm.Barrier()
        return value

    recorder = Recorder()
    record = measure(
        replace(job, function=until_all_are_done),
        recorder,
        part,
        comm,
        comm.Barrier,
    )
    return record.value, recorder


def report(comm: Comm, line: str, threads: int = 1) -> None:
    """Print a line with a time in it, and say so if the workers had to take turns."""
    if placements := comm.gather(machine.placement()):
        print(line, flush=True)
        if machine.crowded(placements, threads):
            print(
                "That time is oversubscribed: more workers than cores.",
                file=sys.stderr,
            )
