"""The tasks that an engine carries out for `cluster_backend`.

Only ranks import this file.
"""

import functools
import time
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from labkit.compiling import Array
from labkit.graph.partition import Part, split
from labkit.runtime import problems
from labkit.runtime.cluster import health
from labkit.runtime.host import machine
from labkit.runtime.host.threads import wake_threads
from labkit.runtime.job import Job, WorkerRecord, sample_graph
from labkit.runtime.timing import (
    load_timing_kernels,
    measure,
    without_compiling,
)
from labkit.runtime.tracing import communicators, deadlock
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.worker import modules, pickling
from labkit.runtime.worker.failures import Failure

POLL_SECONDS = 0.0005  # while a rank that is done waits for the others

warm: set[Hashable] = set()
# The last run, which is kept until all that was sent in it has arrived.
used: list[communicators.Run] = []


def task(function: Callable[..., object]) -> Callable[..., bytes | Failure]:
    """Make a function return its pickled value, or a Failure.

    Not even `sys.exit` then ends the engine.
    """

    @functools.wraps(function)
    def guarded(*arguments: object) -> bytes | Failure:
        try:
            return pickling.dumps(function(*arguments))
        except BaseException as error:
            health.note_error(error)
            return Failure.of(error)

    return guarded


@task
def store(key: Hashable, pickled_share: bytes) -> None:
    problems.hold(key, pickling.loads(pickled_share))


@task
def build(
    key: Hashable,
    ranks: int,
    pickled_graph: bytes,
    partition: str,
    directed: bool,
) -> Part:
    """Make this rank's part of a DistributedGraph. Return it without edges."""
    graph = pickling.loads(pickled_graph)
    part = graph.build(_first_ranks(ranks), partition, directed)
    problems.hold(key, problems.Stored(part))
    return replace(part, neighbors=part.neighbors[:0], colors=None)


@task
def forget(keys: list[Hashable]) -> None:
    problems.release(keys)


@task
def warm_up(pickled_job: bytes) -> None:
    _warm_up(pickling.loads(pickled_job))


def _warm_up(job: Job) -> None:
    load_timing_kernels(job)
    quick = job.warm_up()
    if quick is None:
        return
    key = (quick.function, repr(quick.options), job.ranks)
    if key not in warm:
        parts = split(sample_graph(), job.ranks, job.partition)
        part = parts[_first_ranks(job.ranks).rank]
        _attempt(lambda: quick, job.ranks, lambda: part)
        warm.add(key)


@task
def run(ranks: int, pickled_job: bytes, key: Hashable) -> WorkerRecord:
    modules.forget_if_edited()
    fresh_job = functools.partial(pickling.loads, pickled_job)
    began = time.perf_counter()
    job = fresh_job()
    _warm_up(job)
    warm_up_seconds = time.perf_counter() - began

    def must_repeat(compiled: bool) -> bool:
        return _on_any_rank(ranks, compiled and not job.is_script)

    attempt = functools.partial(
        _attempt, fresh_job, ranks, problems.held[key].copy
    )
    record = without_compiling(attempt, must_repeat)
    record.compile_seconds += warm_up_seconds
    # This notes the files that the function has imported.
    modules.forget_if_edited()
    return record


def _on_any_rank(ranks: int, condition: bool) -> bool:
    """Reduce a condition over ranks that have finished their function."""
    deadlock.pending = deadlock.finished()
    verdict = np.array([condition], np.int32)
    request = _first_ranks(ranks).Iallreduce(MPI.IN_PLACE, verdict, MPI.MAX)
    # Sleeping, not spinning: a rank that is done must not take a core from one
    # that is not.
    while not request.Test():
        time.sleep(POLL_SECONDS)
    deadlock.pending = None
    deadlock.history = []
    return bool(verdict[0])


@functools.cache
def _first_ranks(ranks: int) -> MPI.Intracomm:
    """labkit's own communicator for ranks 0..ranks-1.

    The other engines take no part, and sleep.
    """
    world = communicators.PlainComm(MPI.COMM_WORLD)
    return world.Create_group(world.group.Incl(range(ranks)))


def _new_run(ranks: int) -> communicators.Run:
    """Make the user a communicator that holds no message of an earlier run."""
    try:
        plain = _first_ranks(ranks).Dup()
        while used:
            used.pop().free()
        run = communicators.Run(plain)
        used.append(run)
    except BaseException:
        health.damage.append("labkit could not prepare the run")
        raise
    health.lent[:] = [run.world]
    return run


def _attempt(
    fresh_job: Callable[[], Job], ranks: int, fresh_share: Callable[[], object]
) -> WorkerRecord:
    run = _new_run(ranks)
    ours = _first_ranks(ranks)

    def latest(entries: Array) -> Array:
        ours.Allreduce(MPI.IN_PLACE, entries, MPI.MAX)
        return entries

    def synchronize() -> None:
        positions = ours.allgather(machine.position())
        machine.move_to_free_cpu(positions, ours.rank)
        wake_threads()
        ours.Barrier()

    # This comes first, since a global variable of the job may hold COMM_WORLD.
    with run.as_the_world():
        job = fresh_job()
        recorder = Recorder(job.watch, latest)
        run.recorder = recorder
        deadlock.history = recorder.history
        record = measure(job, recorder, fresh_share(), run.world, synchronize)
    record.bytes_sent = run.bytes_sent()
    return record
