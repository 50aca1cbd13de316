"""`lk.project`: the real answer and the real bytes of many ranks, and a model of their time.

The model gives every rank a core and a network link of its own. It leaves out what ranks on one
machine share (memory bandwidth, caches, turbo clocks) and any contention in the network.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from labkit.algorithms import Runnable, resolve
from labkit.compiling import Array
from labkit.errors import InputError, require_count
from labkit.runtime import answers, problems
from labkit.runtime.job import Job
from labkit.runtime.on_virtual import run_on_virtual_ranks
from labkit.runtime.result import PROJECTED, Result
from labkit.runtime.running import require_timeout, unless_its_own
from labkit.runtime.tracing.timeline import Timeline
from labkit.runtime.tracing.trace import Trace, join_states
from labkit.runtime.virtual.log import Log
from labkit.runtime.virtual.network import Network, resolve_network
from labkit.runtime.worker.client import in_worker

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
    graph: Any,
    workers: int,
    *,
    network: Network | str = "local",
    partition: str | None = None,
    timeout: float | None = None,
    watch: bool = False,
    assemble: str | Callable[..., Any] | None = None,
    **options: Any,
) -> Projection:
    """Run an algorithm's MPI function on virtual ranks, and project its time.

    network   "local" (this machine, measured once), "ethernet", "infiniband", or a Network
    The other arguments are as in `run`.

    >>> project(lambda comm, n: comm.allreduce(n), 10, 64, network="ethernet").value
    640
    """
    algorithm = resolve(algorithm, "mpi")
    if (workers := require_count("workers", workers)) > MAX_RANKS:
        raise InputError(f"Projection goes up to {MAX_RANKS} ranks, not {workers:,}.")
    if options.pop("threads", 1) != 1:
        raise InputError("Projection models ranks of one thread each. Leave out threads=.")
    require_timeout(timeout)
    assemble = unless_its_own("assemble", assemble, algorithm, options)
    job = Job.of(algorithm, "mpi", 1, options, watch)
    network, problem = resolve_network(network), algorithm.view(graph)
    partition = partition or algorithm.partition
    began = perf_counter()
    parts = problems.parts_of(problem, workers, partition)
    setup = {"distribute": perf_counter() - began}

    def take_turns(ranks: int) -> dict[str, Any]:
        return in_worker(partial(run_on_virtual_ranks, job, problem, ranks, partition, timeout))

    def on_one_rank() -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            return take_turns(1)["values"][0]

    join = answers.assembler(assemble, algorithm, on_one_rank)
    record = take_turns(workers)
    seconds, timing = _price(record["log"], len(record["trace"]["phases"]), network)
    return Projection(
        algorithm, problem, options, "mpi", workers, 1,
        value=join(record["values"], parts),
        seconds=seconds,
        kind=PROJECTED,
        trace=Trace(**record["trace"], **timing),
        setup=setup | {"compile": record["lost"]},
        details=record["details"],
        states=join_states(record["snapshots"], parts),
        partition=parts[0].partition if parts else None,
        network=network,
        log=record["log"],
    )  # fmt: skip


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
