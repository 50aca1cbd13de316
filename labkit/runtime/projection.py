"""`lk.project`: the real answer and the real bytes of many ranks, and a model of their time.

The model gives every rank a core and a network link of its own. It leaves out what ranks on one
machine share (memory bandwidth, caches, turbo clocks) and any contention in the network.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from labkit.algorithms import Runnable, resolve
from labkit.compiling import Array
from labkit.errors import InputError, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, split
from labkit.runtime.job import Job, sample_graph, using_threads, without_compiling
from labkit.runtime.result import PROJECTED, Result
from labkit.runtime.running import join_states, make_job, require_timeout
from labkit.runtime.tracing.timeline import Timeline
from labkit.runtime.tracing.trace import Trace, join_notes
from labkit.runtime.virtual.comm import VirtualComm
from labkit.runtime.virtual.log import Log
from labkit.runtime.virtual.network import Network, resolve_network
from labkit.runtime.virtual.requests import standing_in
from labkit.runtime.virtual.world import World
from labkit.runtime.worker.client import call_isolated

MAX_RANKS = 2048  # an all-to-all has p * p blocks


@dataclass(eq=False, repr=False)
class Projection(Result):
    """A Result whose seconds are projected, for `network`."""

    network: Network = field(kw_only=True)
    log: Log = field(kw_only=True)

    def reprice(self, network: Network | str) -> Projection:
        """The same run on another network. Nothing runs again."""
        network = resolve_network(network)
        seconds, timing = _price(self.log, len(self.trace.phases), network)
        return replace(self, network=network, seconds=seconds, trace=replace(self.trace, **timing))

    def __repr__(self) -> str:
        return f"{self.title}: {self.seconds:.4g} s (projected for {self.network})"


def project(
    algorithm: Runnable,
    graph: Graph,
    workers: int,
    *,
    network: Network | str = "local",
    partition: str | None = None,
    timeout: float | None = None,
    watch: bool = False,
    **options: Any,
) -> Projection:
    """Run an algorithm's MPI function on virtual ranks, and project its time.

    network   "local" (this machine, measured once), "ethernet", "infiniband", or a Network
    The other arguments are as in `run`.

    >>> path = Graph.from_edges([0, 1, 2], [1, 2, 3])
    >>> project("unionfind", path, 64, network="ethernet").value.tolist()
    [0, 0, 0, 0]
    """
    algorithm = resolve(algorithm, "mpi")
    if (workers := require_count("workers", workers)) > MAX_RANKS:
        raise InputError(f"Projection goes up to {MAX_RANKS} ranks, not {workers:,}.")
    if options.pop("threads", 1) != 1:
        raise InputError("Projection models ranks of one thread each. Leave out threads=.")
    require_timeout(timeout)
    job = make_job(algorithm, "mpi", workers, 1, watch, options)
    network, view = resolve_network(network), algorithm.view(graph)
    began = perf_counter()
    parts = split(view, workers, partition or algorithm.partition)
    setup = {"distribute": perf_counter() - began}

    work, rehearse = partial(_take_turns, job, parts), partial(_rehearse, job)
    if timeout is None:
        rehearse()
    record = work() if timeout is None else call_isolated(work, timeout, rehearse)
    seconds, timing = _price(record["log"], len(record["trace"]["phases"]), network)
    return Projection(
        algorithm, view, options, "mpi", workers, 1,
        value=algorithm.assemble(record["values"], parts),
        seconds=seconds,
        kind=PROJECTED,
        trace=Trace(**record["trace"], **timing),
        setup=setup | {"compile": record["lost"]},
        details=record["details"],
        states=record["states"],
        partition=parts[0].partition,
        network=network,
        log=record["log"],
    )  # fmt: skip


def run_virtually(job: Job, parts: list[Part]) -> tuple[World, list[Any]]:
    world = World(len(parts), job.watch)
    with standing_in(), using_threads(1):
        return world, world.run(lambda rank: job.call(rank, VirtualComm(rank), parts[rank.number]))


def _rehearse(job: Job) -> None:
    if job.rehearsal is not None:
        run_virtually(job.rehearse(), split(sample_graph(), 2))


def _take_turns(job: Job, parts: list[Part]) -> dict[str, Any]:
    (world, values), lost = without_compiling(partial(run_virtually, job, parts))
    phases, work = join_notes(world.ranks)
    world.log.renumber_phases(np.array([phases.index(name) for name in world.phases]))
    first = world.ranks[0]
    trace = {"phases": phases, "work": work, "collectives": first.collectives}
    return {
        "values": values,
        "log": world.log,
        "lost": lost,
        "details": first.details,
        "states": join_states(world.ranks, parts),
        "trace": trace | {"bytes_sent": world.bytes_sent},
    }


def _price(log: Log, phases: int, network: Network) -> tuple[float, dict[str, Any]]:
    spans, steps = log.replay(network.latency, network.bandwidth, network.overhead)
    timeline = Timeline(log.ranks, phases)
    timeline.add(*spans.T)
    timing = {"slices": timeline.seconds, "slice_width": timeline.width, "steps": steps}
    return float(spans[:, 1].max(initial=1e-9)), timing


def totals(log: Log, network: Network) -> tuple[float, Array]:
    """The projected seconds, and the ranks' mean seconds in each activity, with no timeline."""
    spans, _ = log.replay(network.latency, network.bandwidth, network.overhead)
    seconds = np.bincount(spans[:, 2].astype(int), spans[:, 1] - spans[:, 0], minlength=3)
    return float(spans[:, 1].max(initial=1e-9)), seconds / log.ranks
