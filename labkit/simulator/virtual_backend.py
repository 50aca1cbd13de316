"""The virtual backend, which runs a job in the worker, on the virtual clock.

The job may be for ranks, for threads, or a serial function.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from labkit.compat import numba as numba_compat
from labkit.graph.graph import Graph
from labkit.runtime import problems
from labkit.runtime.host.threads import using_threads
from labkit.runtime.job import Job, Outcome, WorkerRecord
from labkit.runtime.result import PROJECTED
from labkit.runtime.simulation import MOST_THREADS
from labkit.runtime.timing import without_printing
from labkit.runtime.tracing.recorder import Notes
from labkit.runtime.tracing.trace import Trace, join_notes
from labkit.runtime.worker import pickling
from labkit.runtime.worker.client import Worker, in_worker
from labkit.runtime.worker.failures import Failure
from labkit.simulator import clock, threads
from labkit.simulator.log import Link, Log, LogWriter
from labkit.simulator.mpi.world import World
from labkit.simulator.replay import Replay
from labkit.simulator.unseen import Unseen

# A run that compiled is made again, if it takes fewer seconds than this.
SHORT_RUN = 2.0


class Recording(NamedTuple):
    """What the worker sends back."""

    records: list[WorkerRecord]
    log: Log
    collectives: int


@dataclass
class VirtualBackend:
    """Call it as any backend. It keeps the log of its first run."""

    link: Link
    log: Log | None = None

    def __call__(self, job: Job, problem: Any) -> Outcome:
        on_ranks = job.backend == "mpi"
        began = perf_counter()
        parts = []
        if on_ranks:
            parts = problems.parts_of(problem, job.ranks, job.partition)
        distribute_seconds = perf_counter() - began
        has_threads = job.backend == "threads" or job.threads > 1
        work = partial(_ask_worker, job, problem, self.link)
        recording = in_worker(work, pool=MOST_THREADS if has_threads else 0)
        if self.log is None:
            self.log = recording.log
        replay = Replay(recording.log, self.link, on_ranks)
        trace = replay.timed(_untimed_trace(job, recording))
        return Outcome(
            recording.records,
            replay.seconds,
            PROJECTED,
            trace,
            parts,
            distribute_seconds,
        )


def run_again(job: Job, problem: Any, worker: Worker) -> None:
    """For finding the line at which real ranks crashed."""
    _ask_worker(replace(job, timeout=None), problem, Link(), worker)


def _untimed_trace(job: Job, recording: Recording) -> Trace:
    notes = [record.notes for record in recording.records]
    phases, work = join_notes(notes)
    if job.backend != "mpi":
        # One row per thread, whether or not it counted any work.
        missing = max(job.threads - len(work), 0)
        work = np.pad(work, [(0, missing), (0, 0)])[: job.threads]
    bytes_sent = [record.bytes_sent for record in recording.records]
    return Trace(
        phases,
        slices=np.empty(0),
        slice_width=0.0,
        bytes_sent=np.array(bytes_sent),
        work=work,
        collectives=recording.collectives,
        steps=np.empty(0),
        calls=[each.history for each in notes] if job.backend == "mpi" else [],
    )


def _ask_worker(
    job: Job, problem: Any, link: Link, worker: Worker
) -> Recording:
    worker.call(partial(_prepare, bool(worker.pool), job.backend == "mpi"))
    key = problems.send_to(worker, problem)
    record = partial(_record, pickling.dumps(job), key, link)
    return worker.call(record, job.timeout)


# The rest runs in the worker.


def _prepare(virtual_threads: bool, virtual_ranks: bool) -> None:
    """Done apart from the run, since its timeout is not for this."""
    if virtual_threads:
        threads.install()
    if virtual_ranks:
        import labkit.simulator.mpi.ranks  # noqa: F401  (this starts MPI)


def on_virtual_ranks(
    fresh_job: Callable[[], Job], share: Callable[[int], Any], world: World
) -> list[Any]:
    """The ranks' values."""
    from labkit.simulator.mpi.ranks import run_ranks

    job = fresh_job()
    with job.surroundings(), using_threads(job.threads):
        return run_ranks(world, fresh_job, share)


def _record(pickled_job: bytes, key: Hashable, link: Link) -> Recording:
    fresh_job = partial(pickling.loads, pickled_job)
    job = fresh_job()
    stored = problems.held[key]
    if job.backend == "mpi":
        share = stored.shares(job.ranks, job.partition)
        attempt = partial(_record_ranks, fresh_job, share, link)
    else:
        attempt = partial(_record_one_rank, fresh_job, stored.copy)
    threads.errors.clear()
    began = perf_counter()
    timer = numba_compat.TimingListener()
    with numba_compat.listening_to_compiler(timer) as compiler:
        recording = attempt()
    if threads.errors:
        raise Failure.of(threads.errors[0]).error("A thread")
    if not compiler.done:
        return recording
    # The clock stands still for the compiler, but first calls are slow in other
    # ways too.
    seconds = perf_counter() - began - compiler.duration
    if seconds < SHORT_RUN and not job.is_script:
        recording = without_printing(attempt)
    recording.records[0].compile_seconds = compiler.duration
    return recording


def _record_ranks(
    fresh_job: Callable[[], Job],
    share: Callable[[int], Any],
    link: Link,
) -> Recording:
    job = fresh_job()
    world = World(job.ranks, link, job.watch, job.threads, job.is_script)
    values = on_virtual_ranks(fresh_job, share, world)
    bytes_sent = world.bytes_sent()
    records = [
        WorkerRecord(value, _plain(rank), bytes_sent[rank.number])
        for rank, value in zip(world.ranks, values, strict=True)
    ]
    log = _finish_log(job, world.log, records, world.unseen)
    return Recording(records, log, world.ranks[0].collectives)


def _record_one_rank(
    fresh_job: Callable[[], Job], fresh_problem: Callable[[], Any]
) -> Recording:
    with fresh_job().surroundings(), clock.projected_time() as unseen:
        job = fresh_job()  # here, so that its `from time import sleep` is ours
        problem = fresh_problem()
        if isinstance(problem, Graph):
            problem.reversed()
        writer = LogWriter(1, Link(), job.threads)
        stopwatch = clock.Stopwatch(writer, 0, job.watch)
        with using_threads(job.threads):
            clock.running = stopwatch
            value = job.call(stopwatch, problem)
            clock.running = None
    records = [WorkerRecord(value, _plain(stopwatch))]
    log = _finish_log(job, writer, records, unseen)
    return Recording(records, log, collectives=0)


def _finish_log(
    job: Job, writer: LogWriter, records: list[WorkerRecord], unseen: Unseen
) -> Log:
    """Refuse work that the clock did not see, or add it at the ranks' ends."""
    phases, _ = join_notes([record.notes for record in records])
    log = writer.finish(phases)
    # One core does all of a serial run's work, wherever that is.
    if job.backend != "serial":
        unseen.require_little(log.events["computed"].sum(), job.ranks)
    log.add_to_last_bursts(unseen.seconds / job.ranks)
    return log


def _plain(stopwatch: clock.Stopwatch) -> Notes:
    """Its notes, without the machinery that cannot leave this process."""
    notes = Notes()
    for name in vars(notes):
        setattr(notes, name, getattr(stopwatch, name))
    return notes
