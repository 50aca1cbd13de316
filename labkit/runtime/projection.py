"""`lk.project`: the real answer and the real bytes of many workers, and a model of their time.

The model gives every worker a core, and every rank a network link of its own. It leaves out what
workers on one machine share (memory bandwidth, caches, turbo clocks) and contention in the network.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from labkit.algorithms import Runnable, resolve
from labkit.algorithms.algorithm import Algorithm
from labkit.compiling import Array
from labkit.errors import InputError, require_choice, require_count
from labkit.graph.partition import PARTITIONS
from labkit.runtime import answers, problems
from labkit.runtime.job import Job, without_printing
from labkit.runtime.on_virtual import Link, run_virtually
from labkit.runtime.result import PROJECTED, Result
from labkit.runtime.running import require_fitting, require_timeout, unless_its_own
from labkit.runtime.tracing.timeline import Timeline
from labkit.runtime.tracing.trace import Trace, join_states
from labkit.runtime.virtual.log import Log
from labkit.runtime.virtual.network import Network, resolve_network
from labkit.runtime.virtual.threads import MOST_THREADS
from labkit.runtime.worker.client import in_worker

MOST_RANKS = 2048  # an all-to-all has p * p blocks
UPPER_BOUND = "virtual threads, an upper bound on speedup"


@dataclass(eq=False, repr=False)
class Projection(Result):
    """A Result whose seconds are projected. Threads alone have no `network`."""

    network: Network | None = field(kw_only=True)
    log: Log | None = field(kw_only=True)

    @property
    def model(self) -> str:
        """What it was projected for, in words."""
        return describe_model(self.network, self.threads)

    def reprice(self, network: Network | str) -> Projection:
        """The same run on another network. Nothing runs again."""
        network = resolve_network(network)
        if self.log is None:
            return self
        warn_if_order_may_change(self.log)
        seconds, timing = _price(self.log, len(self.trace.phases), network)
        return replace(self, network=network, seconds=seconds, trace=replace(self.trace, **timing))

    def __repr__(self) -> str:
        return f"{self.title}: {self.seconds:.4g} s (projected for {self.model})"


def describe_model(network: Network | None, threads: int) -> str:
    if network is None:
        return UPPER_BOUND
    return f"{network} and {UPPER_BOUND}" if threads > 1 else str(network)


def warn_if_order_may_change(log: Log) -> None:
    if log.timing_decides:
        warnings.warn(
            f"This program uses {log.timing_decides}, so the order of its events depends on the "
            "network. reprice keeps the order of the first run, and its time may be far off. Project "
            "it again with network=.",
            stacklevel=3,
        )


def project(
    algorithm: Runnable,
    graph: Any = None,
    workers: int | None = None,
    *,
    backend: str | None = None,
    threads: int = 1,
    network: Network | str = "local",
    partition: str | None = None,
    timeout: float | None = None,
    watch: bool = False,
    assemble: str | Callable[..., Any] | None = None,
    **options: Any,
) -> Projection:
    """Run an algorithm on virtual ranks or virtual threads, and project its time.

    backend   "mpi" or "threads"; by default "mpi", unless the function is a threaded one
    threads   virtual threads per rank
    network   "local" (this machine, measured once), "ethernet", "infiniband", or a Network
    The other arguments are as in `run`.

    >>> project(lambda comm, n: comm.allreduce(n), 10, 64, network="ethernet").value
    640
    """
    if callable(algorithm) and "backend" in inspect.signature(algorithm).parameters:
        backend = unless_its_own("backend", backend, resolve(algorithm), options)
    backend = backend or _usual_backend(resolve(algorithm))
    require_choice("backend to project", backend, ("mpi", "threads"))
    algorithm, workers = resolve(algorithm, backend), require_count("workers", workers)
    require_fitting(backend, workers, threads, partition)
    ranks, pool = (workers, threads) if backend == "mpi" else (None, workers)
    if workers > MOST_RANKS or pool > MOST_THREADS:
        raise InputError(
            f"Projection goes up to {MOST_RANKS} ranks, and {MOST_THREADS} threads each."
        )
    require_timeout(timeout)
    assemble = unless_its_own("assemble", assemble, algorithm, options)
    job, problem = Job.of(algorithm, backend, pool, options, watch), algorithm.view(graph)
    require_choice("partition", partition := partition or algorithm.partition, PARTITIONS)
    model = resolve_network(network) if ranks else None
    link = Link(model.latency, model.bandwidth, model.overhead) if model else Link()
    began = perf_counter()
    parts = problems.parts_of(problem, ranks, partition) if ranks else []
    setup = {"distribute": perf_counter() - began}

    def take_turns(ranks: int | None) -> dict[str, Any]:
        work = partial(run_virtually, job, problem, ranks, partition, link, timeout)
        return in_worker(work, MOST_THREADS if pool > 1 or not ranks else 0)

    join = answers.WAYS["first"]
    if ranks:
        on_one_rank = partial(without_printing, lambda: take_turns(1)["values"][0])
        join = answers.assembler(assemble, algorithm, on_one_rank)
    record = take_turns(ranks)
    if model:
        record["seconds"], timing = _price(record["log"], len(record["trace"]["phases"]), model)
        record["trace"] |= timing
    return Projection(
        algorithm, problem, options, backend, workers, threads,
        value=join(record["values"], parts),
        seconds=record["seconds"],
        kind=PROJECTED,
        trace=Trace(**record["trace"]),
        setup=setup | {"compile": record["compile"]},
        details=record["details"],
        states=join_states(record["snapshots"], parts),
        partition=parts[0].partition if parts else None,
        network=model,
        log=record.get("log"),
    )  # fmt: skip


def _usual_backend(algorithm: Algorithm) -> str:
    return "threads" if algorithm.threaded and not algorithm.mpi else "mpi"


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
