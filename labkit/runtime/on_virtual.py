"""A run on virtual ranks, which live in the worker."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from labkit.graph.partition import split
from labkit.runtime import problems
from labkit.runtime.job import Job, sample_graph, using_threads, without_compiling
from labkit.runtime.tracing.trace import join_notes
from labkit.runtime.virtual.comm import VirtualComm
from labkit.runtime.virtual.requests import standing_in
from labkit.runtime.virtual.world import World
from labkit.runtime.worker import pickling
from labkit.runtime.worker.client import Worker


def run_on_virtual_ranks(
    job: Job, problem: Any, ranks: int, partition: str, timeout: float | None, worker: Worker
) -> dict[str, Any]:
    key = problems.send_to(worker, problem)
    return worker.call(partial(_take_turns, pickling.dumps(job), key, ranks, partition), timeout)


def run_virtually(
    fresh_job: Callable[[], Job], share: Callable[[int], Any], ranks: int
) -> tuple[World, list[Any]]:
    """Each rank gets a job of its own, so that ranks share no global variables, as in real MPI."""
    with standing_in(), using_threads(1):
        jobs, shares = [fresh_job() for _ in range(ranks)], [*map(share, range(ranks))]
        world = World(ranks, jobs[0].watch)
        return world, world.run(lambda r: jobs[r.number].call(r, VirtualComm(r), shares[r.number]))


def _take_turns(pickled_job: bytes, key: Hashable, ranks: int, partition: str) -> dict[str, Any]:
    if quick := pickling.loads(pickled_job).warm_up():
        run_virtually(lambda: quick, split(sample_graph(), 2).__getitem__, 2)
    share = problems.held[key].shares(ranks, partition)
    attempt = partial(run_virtually, partial(pickling.loads, pickled_job), share, ranks)
    (world, values), lost = without_compiling(attempt)
    phases, work = join_notes(world.ranks)
    world.log.renumber_phases(np.array([phases.index(name) for name in world.phases]))
    first = world.ranks[0]
    trace = {"phases": phases, "work": work, "collectives": first.collectives}
    return {
        "values": values,
        "log": world.log,
        "lost": lost,
        "details": first.details,
        "snapshots": [rank.snapshots for rank in world.ranks],
        "trace": trace | {"bytes_sent": world.bytes_sent},
    }
