"""The tasks that an engine carries out for `Cluster`. Only ranks import this file."""

import functools
import pickle
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from labkit.compiling import Array
from labkit.errors import RunError
from labkit.graph.partition import Part, split
from labkit.runtime import machine
from labkit.runtime.cluster import health
from labkit.runtime.job import Job, sample_graph, using_threads, without_compiling
from labkit.runtime.tracing import communicators, deadlock
from labkit.runtime.tracing.calls import Traffic
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.worker import pickling
from labkit.runtime.worker.failures import Failure

parts: dict[Hashable, Part] = {}  # graphs stay here from one run to the next
used: list[Any] = []  # the last run's communicator, kept until all that was sent on it has come


def task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Send back the pickled value, or a Failure. Not even `sys.exit` ends the engine."""

    @functools.wraps(function)
    def guarded(*arguments: Any) -> bytes | Failure:
        try:
            return pickling.dumps(function(*arguments))
        except BaseException as error:
            health.note_error(error)
            return Failure.of(error)

    return guarded


@task
def store(key: Hashable, pickled_part: bytes) -> None:
    parts[key] = pickle.loads(pickled_part)


@task
def build(key: Hashable, ranks: int, shipped_graph: bytes, partition: str, directed: bool) -> Part:
    """Make this rank's part of a DistributedGraph. Return it without its edges."""
    part = parts[key] = pickling.loads(shipped_graph).build(
        _first_ranks(ranks), partition, directed
    )
    return replace(part, neighbors=part.neighbors[:0], colors=None)


@task
def forget(keys: list[Hashable]) -> None:
    for key in keys:
        parts.pop(key, None)


@task
def rehearse(ranks: int, shipped_job: bytes, partition: str) -> None:
    part = split(sample_graph(), ranks, partition)[_first_ranks(ranks).rank]
    _attempt(pickling.loads(shipped_job).rehearse(), ranks, part)


@task
def run(ranks: int, shipped_job: bytes, key: Hashable) -> tuple[Any, Recorder, Array, float]:
    """This rank's value, its record, its bytes to each peer, and the seconds spent compiling."""
    job = pickling.loads(shipped_job)

    def anywhere(compiled: bool) -> bool:
        deadlock.pending = deadlock.finished()
        # Sleeping, not spinning: a rank that is done must not take a core from one that is not.
        verdict = np.array([compiled], np.int32)
        request = _first_ranks(ranks).Iallreduce(MPI.IN_PLACE, verdict, MPI.MAX)
        while not request.Test():
            time.sleep(0.0005)
        deadlock.pending = None
        return bool(verdict[0])

    outcome, lost = without_compiling(lambda: _attempt(job, ranks, parts[key]), anywhere)
    return *outcome, lost


@functools.cache
def _first_ranks(ranks: int) -> Any:
    """labkit's own communicator for ranks 0..ranks-1. The other engines take no part, and sleep."""
    world = communicators.PlainComm(MPI.COMM_WORLD)
    return world.Create_group(world.group.Incl(range(ranks)))


def _communicators(ranks: int) -> tuple[Any, communicators.TracedComm]:
    """labkit's own, and a new one for the user's function, with no earlier run's message in it."""
    try:
        ours = _first_ranks(ranks)
        comm = communicators.traced(ours.Dup())
        while used:
            _retire(used.pop())
    except BaseException:
        health.damage.append("labkit could not prepare the run")
        raise
    used.append(comm)
    health.lent[:] = [comm]
    return ours, comm


def _attempt(job: Job, ranks: int, part: Part) -> tuple[Any, Recorder, Array]:
    ours, comm = _communicators(ranks)
    comm.traffic = traffic = Traffic(comm.rank, ranks)

    def latest(entries: Array) -> Array:
        ours.Allreduce(MPI.IN_PLACE, entries, MPI.MAX)
        return entries

    with using_threads(job.threads):
        recorder = communicators.current.recorder = Recorder(job.watch, latest)
        machine.step_aside(ours.allgather(machine.whereabouts()), ours.rank)
        ours.Barrier()
        recorder.restart()
        try:
            value = job.call(recorder, comm, part)
            if MPI.Is_finalized():
                raise RunError(
                    "Remove MPI.Finalize(): labkit needs MPI after the function returns."
                )
            recorder.finish()
        finally:
            communicators.current.recorder = None
    return value, recorder, traffic.row()


def _retire(comm: Any) -> None:
    """Drop the messages that nobody received: MPI may give this communicator's number out again."""
    if comm == MPI.COMM_NULL:  # the user's function has freed it
        return
    plain, status = communicators.PlainComm(comm), MPI.Status()
    while plain.Iprobe(status=status):
        plain.Recv([bytearray(status.count), MPI.BYTE], status.source, status.tag)
    comm.Free()
