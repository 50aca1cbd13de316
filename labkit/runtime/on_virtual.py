"""A run on virtual ranks or virtual threads, which live in the worker."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numba.core import event

from labkit.graph.graph import Graph
from labkit.runtime import problems
from labkit.runtime.job import Job, using_threads, without_printing
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.tracing.trace import join_notes
from labkit.runtime.virtual import clock, threads
from labkit.runtime.virtual.world import World
from labkit.runtime.worker import pickling
from labkit.runtime.worker.client import Worker
from labkit.runtime.worker.failures import Failure

SHORT_RUN = 2.0  # seconds


class Link(NamedTuple):
    """The figures of a Network."""

    latency: float = 1e-6
    bandwidth: float = 5e9
    overhead: float = 5e-6


def run_virtually(
    job: Job, problem: Any, ranks: int | None, partition: str,
    link: Link, timeout: float | None, worker: Worker,
) -> dict[str, Any]:  # fmt: skip
    """The record of a run. With no `ranks`, the job is a threaded one."""
    if worker.pool:
        worker.call(_install_threads)
    if ranks:
        worker.call(_start_mpi)
    key = problems.send_to(worker, problem)
    return worker.call(partial(_record, pickling.dumps(job), key, ranks, partition, link), timeout)


def _install_threads() -> None:
    threads.install()


def _start_mpi() -> None:
    import labkit.runtime.virtual.ranks  # noqa: F401


def on_virtual_ranks(
    fresh_job: Callable[[], Job], share: Callable[[int], Any], world: World
) -> list[Any]:
    """In the worker: the ranks' values."""
    from labkit.runtime.virtual.ranks import run_ranks

    job = fresh_job()
    with job.surroundings(), using_threads(job.threads):
        return run_ranks(world, fresh_job, share)


def _record(
    pickled_job: bytes, key: Hashable, ranks: int | None, partition: str, link: Link
) -> dict[str, Any]:
    fresh_job, stored = partial(pickling.loads, pickled_job), problems.held[key]
    if ranks:
        share, random = stored.shares(ranks, partition), b"random" in pickled_job
        attempt = partial(_record_ranks, fresh_job, share, ranks, link, random)
    else:
        attempt = partial(_record_threads, fresh_job, stored.copy)
    Recorder()  # loads the timeline's kernel
    threads.errors.clear()
    began = perf_counter()
    with event.install_listener("numba:compiler_lock", event.TimingListener()) as compiler:
        record = attempt()
    compiling = compiler.duration if compiler.done else 0.0
    if threads.errors:
        raise Failure.of(threads.errors[0]).error("A thread")
    # The clock stands still for the compiler, but first calls are slow in other ways too.
    if compiling and perf_counter() - began - compiling < SHORT_RUN and not fresh_job().is_script:
        record = without_printing(attempt)
    return record | {"compile": compiling}


def _record_ranks(
    fresh_job: Callable[[], Job], share: Callable[[int], Any], ranks: int, link: Link, random: bool
) -> dict[str, Any]:
    job = fresh_job()
    world = World(ranks, link, job.watch, random or job.is_script)
    values = on_virtual_ranks(fresh_job, share, world)
    phases, work = join_notes(world.ranks)
    world.log.renumber_phases(np.array([phases.index(name) for name in world.phases]))
    first = world.ranks[0]
    trace = {"phases": phases, "work": work, "collectives": first.collectives}
    return {
        "values": values,
        "log": world.log,
        "details": first.details,
        "snapshots": [rank.snapshots for rank in world.ranks],
        "trace": trace
        | {"bytes_sent": world.bytes_sent(), "calls": [r.history for r in world.ranks]},
    }


def _record_threads(fresh_job: Callable[[], Job], fresh: Callable[[], Any]) -> dict[str, Any]:
    with clock.projected_time():
        job, problem = fresh_job(), fresh()
        if isinstance(problem, Graph):
            problem.reversed()
        with using_threads(job.threads):
            team = clock.running = threads.Team(job.threads, job.watch)
            team.resume()
            value = job.call(team, problem, job.threads)
            team.close_span()
    team.fold()
    phases, work = join_notes([team])
    trace = {
        "phases": phases,
        "work": np.pad(work, [(0, max(job.threads - len(work), 0)), (0, 0)])[: job.threads],
        "collectives": 0,
        "bytes_sent": np.zeros((1, 1), np.int64),
        "slices": team.timeline.seconds,
        "slice_width": team.timeline.width,
        "steps": np.array(team.steps),
    }
    return {
        "values": [value],
        "seconds": team.clock,
        "details": team.details,
        "snapshots": [team.snapshots],
        "trace": trace,
    }
