"""The tasks that an engine carries out for `Cluster`. Only ranks import this file."""

import functools
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from labkit.compiling import Array
from labkit.graph.partition import Part, split
from labkit.runtime import machine, problems
from labkit.runtime.cluster import health
from labkit.runtime.job import Job, sample_graph, using_threads, without_compiling
from labkit.runtime.team import wake_threads
from labkit.runtime.tracing import communicators, deadlock
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.worker import pickling
from labkit.runtime.worker.failures import Failure

warm: set[Hashable] = set()
used: list[communicators.Run] = []  # the last run, kept until all that was sent in it has come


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
def store(key: Hashable, pickled_share: bytes) -> None:
    problems.hold(key, pickling.loads(pickled_share))


@task
def build(key: Hashable, ranks: int, pickled_graph: bytes, partition: str, directed: bool) -> Part:
    """Make this rank's part of a DistributedGraph. Return it without its edges."""
    part = pickling.loads(pickled_graph).build(_first_ranks(ranks), partition, directed)
    problems.hold(key, problems.Stored(part))
    return replace(part, neighbors=part.neighbors[:0], colors=None)


@task
def forget(keys: list[Hashable]) -> None:
    problems.release(keys)


@task
def warm_up(ranks: int, pickled_job: bytes, partition: str) -> None:
    _warm_up(ranks, pickled_job, partition)


def _warm_up(ranks: int, pickled_job: bytes, partition: str) -> None:
    job = pickling.loads(pickled_job)
    job.load_helpers()
    quick = job.warm_up()
    if quick and (key := (quick.function, repr(quick.options), ranks)) not in warm:
        part = split(sample_graph(), ranks, partition)[_first_ranks(ranks).rank]
        _attempt(lambda: quick, ranks, lambda: part)
        warm.add(key)


@task
def run(
    ranks: int, pickled_job: bytes, partition: str, key: Hashable
) -> tuple[Any, Recorder, Array, float, int]:
    """This rank's value, record, bytes to each peer, seconds spent compiling, and thread pool."""
    pickling.forget_edited_modules()
    began = time.perf_counter()
    _warm_up(ranks, pickled_job, partition)
    warming = time.perf_counter() - began

    def anywhere(compiled: bool) -> bool:
        deadlock.pending = deadlock.finished()
        # Sleeping, not spinning: a rank that is done must not take a core from one that is not.
        verdict = np.array([compiled and not fresh_job().is_script], np.int32)
        request = _first_ranks(ranks).Iallreduce(MPI.IN_PLACE, verdict, MPI.MAX)
        while not request.Test():
            time.sleep(0.0005)
        deadlock.pending, deadlock.history = None, []
        return bool(verdict[0])

    fresh_job = functools.partial(pickling.loads, pickled_job)
    attempt = functools.partial(_attempt, fresh_job, ranks, problems.held[key].copy)
    outcome, lost = without_compiling(attempt, anywhere)
    pickling.forget_edited_modules()  # this notes the files that the function has imported
    return *outcome, warming + lost, machine.thread_pool()


@functools.cache
def _first_ranks(ranks: int) -> Any:
    """labkit's own communicator for ranks 0..ranks-1. The other engines take no part, and sleep."""
    world = communicators.PlainComm(MPI.COMM_WORLD)
    return world.Create_group(world.group.Incl(range(ranks)))


def _new_run(ranks: int) -> tuple[Any, communicators.Run]:
    """labkit's own communicator, and a new one for the user, with no earlier run's message in it."""
    try:
        ours = _first_ranks(ranks)
        plain = ours.Dup()
        while used:
            used.pop().free()
        used.append(communicators.Run(plain))
    except BaseException:
        health.damage.append("labkit could not prepare the run")
        raise
    health.lent[:] = [used[-1].world]
    return ours, used[-1]


def _attempt(
    fresh_job: Callable[[], Job], ranks: int, fresh_share: Callable[[], Any]
) -> tuple[Any, Recorder, Array]:
    ours, run = _new_run(ranks)

    def latest(entries: Array) -> Array:
        ours.Allreduce(MPI.IN_PLACE, entries, MPI.MAX)
        return entries

    with run.as_the_world():  # first, since a global variable of the job's may hold COMM_WORLD
        job, part = fresh_job(), fresh_share()
        with job.surroundings(), using_threads(job.threads):
            recorder = run.recorder = Recorder(job.watch, latest)
            deadlock.history = recorder.history
            machine.step_aside(ours.allgather(machine.whereabouts()), ours.rank)
            wake_threads()
            ours.Barrier()
            recorder.restart()
            value = job.call(recorder, run.world, part)
            recorder.finish()
    return value, recorder, run.bytes_sent()
