"""`lk.project`: the real answer of many workers, and a model of their time.

The bytes that they send are real too. The model gives every worker a core, and
every rank a network link of its own. It leaves out contention in the network,
and what workers on one machine share: memory bandwidth, caches, turbo clocks.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

from labkit.algorithms import Runnable, resolve
from labkit.algorithms.algorithm import Algorithm
from labkit.compat.numba import is_parallel
from labkit.errors import InputError, require_choice
from labkit.runtime.request import Request, pop_option
from labkit.runtime.result import Result
from labkit.runtime.simulation import MOST_RANKS, MOST_THREADS
from labkit.simulator.log import Log
from labkit.simulator.network import Network, link_of, resolve_network
from labkit.simulator.replay import Replay
from labkit.simulator.virtual_backend import VirtualBackend

UPPER_BOUND = "virtual threads, an upper bound on speedup"


@dataclass(eq=False, repr=False)
class Projection(Result):
    """A Result whose seconds are projected. Threads alone have no `network`."""

    network: Network | None = field(kw_only=True)
    log: Log = field(kw_only=True)

    @property
    def model(self) -> str:
        """What it was projected for, in words."""
        return describe_model(self.network, self.threads)

    def reprice(self, network: Network | str) -> Projection:
        """The same run on another network. Nothing runs again."""
        network = resolve_network(network)
        if self.network is None:
            return self
        warn_if_order_may_change(self.log)
        replay = Replay(self.log, link_of(network), on_ranks=True)
        trace = replay.timed(self.trace)
        return replace(
            self, network=network, seconds=replay.seconds, trace=trace
        )

    def __repr__(self) -> str:
        return (
            f"{self.title}: {self.seconds:.4g} s (projected for {self.model})"
        )


def describe_model(network: Network | None, threads: int) -> str:
    if network is None:
        return UPPER_BOUND
    return f"{network} and {UPPER_BOUND}" if threads > 1 else str(network)


def warn_if_order_may_change(log: Log) -> None:
    if log.timing_decides:
        warnings.warn(
            f"This program uses {log.timing_decides}, so the order of its "
            "events depends on the network. reprice keeps the order of the "
            "first run, and its time may be far off. Project it again with "
            "network=.",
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
    """Run an algorithm on virtual ranks or threads, and project its time.

    backend   "mpi" or "threads"; by default "mpi", unless the function is a
              threaded one
    threads   virtual threads per rank
    network   "local" (this machine, measured once), "ethernet", "infiniband",
              or a Network
    The other arguments are as in `run`.

    >>> def total(comm, n):
    ...     return comm.allreduce(n)
    >>> project(total, 10, 64, network="ethernet").value
    640
    """
    if (
        callable(algorithm)
        and "backend" in inspect.signature(algorithm).parameters
    ):
        backend = pop_option("backend", backend, resolve(algorithm), options)
    backend = backend or _usual_backend(resolve(algorithm))
    require_choice("backend to project", backend, ("mpi", "threads"))
    algorithm = resolve(algorithm, backend)
    request = Request(
        algorithm,
        backend,
        cast(int, workers),
        options,
        threads,
        partition,
        timeout,
        watch,
        assemble,
    )
    return run_projected(request, graph, network)


def run_projected(
    request: Request, problem: object, network: Network | str
) -> Projection:
    """A study runs its serial version here too, to time it on this clock."""
    if request.job.ranks > MOST_RANKS or request.job.threads > MOST_THREADS:
        raise InputError(
            f"Projection goes up to {MOST_RANKS} ranks, and {MOST_THREADS} "
            "threads each."
        )
    problem = request.algorithm.view(problem)
    modelled = resolve_network(network) if request.backend == "mpi" else None
    backend = VirtualBackend(link_of(modelled))
    result = request.run(backend, problem)
    return Projection(
        **vars(result), network=modelled, log=cast(Log, backend.log)
    )


def _usual_backend(algorithm: Algorithm) -> str:
    if algorithm.threaded and not algorithm.mpi:
        return "threads"
    if not algorithm.mpi and is_parallel(algorithm.serial):
        return "threads"  # it will be told to take that parameter
    return "mpi"
