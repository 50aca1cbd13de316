"""`lk.run`: one function, one problem, one backend, timed."""

from __future__ import annotations

import contextlib
import inspect
import numbers
from collections.abc import Callable
from typing import Any

from labkit.algorithms import Runnable, resolve
from labkit.algorithms.algorithm import Algorithm
from labkit.errors import InputError, require_choice, require_count
from labkit.graph.partition import PARTITIONS
from labkit.parallel.distributed import DistributedGraph
from labkit.runtime import answers, machine
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.job import Job, is_script, without_printing
from labkit.runtime.machine import usable_cores
from labkit.runtime.on_cluster import run_on_cluster
from labkit.runtime.on_threads import run_on_threads
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, Result


def run(
    algorithm: Runnable,
    graph: Any = None,
    backend: str | None = None,
    workers: int | None = None,
    *,
    threads: int = 1,
    cluster: Cluster | None = None,
    partition: str | None = None,
    timeout: float | None = None,
    watch: bool = False,
    assemble: str | Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """Run an algorithm, given by name or as your own function, and time it.

    graph      the problem: a Graph, or for your own function anything that can be pickled. Every
               rank gets it whole; only a Graph is split
    backend    "serial", "threads" or "mpi"
    workers    threads or ranks; by default the usable cores, or the whole cluster
    threads    for each rank, in a hybrid MPI run
    cluster    the ranks to use; without one, an MPI run starts and stops its own
    partition  "block", "balanced", "cyclic" or "random"
    timeout    seconds after which the run is stopped, even inside compiled code
    watch      keep the vertices' values after each step, to draw them
    assemble   what to make of the ranks' values: "first" is rank 0's, "all" is a list, and
               "vertices" joins one entry per own vertex. By default "vertices" where it fits
    options    go to the algorithm

    >>> from labkit.graph.graph import Graph
    >>> run("bfs", Graph.from_edges([0, 2], [1, 3]), "threads", 2).value.tolist()
    [0, 0, 2, 2]
    """
    if backend is None and (cluster is not None or is_script(algorithm)):
        backend = "mpi"
    algorithm = resolve(algorithm, backend)
    backend = backend or algorithm.backends[0]
    assemble = unless_its_own("assemble", assemble, algorithm, options)
    workers = _count_workers(backend, workers, threads, cluster, partition)
    job = Job.of(algorithm, backend, workers if backend == "threads" else threads, options, watch)
    require_timeout(timeout)
    on_ranks = isinstance(graph, DistributedGraph) and backend == "mpi"
    problem = graph if on_ranks else algorithm.view(graph)

    if backend != "mpi":
        fields = run_on_threads(job, problem, [workers] if backend == "threads" else [], timeout)
        placements = [machine.placement()] * workers
    else:
        partition = partition or algorithm.partition
        require_choice("partition", partition, PARTITIONS)

        how = partition, algorithm.directed, timeout

        def on_one_rank() -> Any:
            first = answers.WAYS["first"]
            return without_printing(lambda: run_on_cluster(ranks, job, problem, 1, *how, first))[
                "value"
            ]

        join = answers.assembler(assemble, algorithm, on_one_rank)
        with contextlib.ExitStack() as stack:
            ranks = cluster or stack.enter_context(Cluster(workers, magics=False))
            fields = run_on_cluster(ranks, job, problem, workers, *how, join)
            placements = ranks.placements[:workers]
    crowded = job.threads > fields.pop("pool") or machine.crowded(placements, threads)
    kind = OVERSUBSCRIBED if crowded else MEASURED
    return Result(algorithm, problem, options, backend, workers, threads, kind=kind, **fields)


def unless_its_own(name: str, given: Any, algorithm: Algorithm, options: dict[str, Any]) -> Any:
    """An argument of ours. But if the user's function has an option of that name, it is theirs."""
    versions = map(algorithm.version, algorithm.backends)
    if given is None or not any(name in inspect.signature(f).parameters for f in versions):
        return given
    options[name] = given
    return None


def require_timeout(timeout: object) -> None:
    if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")


def require_fitting(backend: str, workers: int, threads: int, partition: str | None) -> None:
    if backend == "serial" and workers > 1:
        raise InputError(f'For {workers} workers, choose backend="threads" or backend="mpi".')
    if require_count("threads", threads) > 1 and backend != "mpi":
        raise InputError("threads= is for hybrid MPI runs. Give the number of threads as workers=.")
    if backend != "mpi" and partition is not None:
        raise InputError('partition= is for backend="mpi". Threads share work by schedule=.')


def _count_workers(
    backend: str, workers: int | None, threads: int, cluster: Cluster | None, partition: str | None
) -> int:
    if workers is None:
        workers = {"serial": 1, "threads": usable_cores()}.get(backend)
        workers = workers or (cluster.n if cluster else usable_cores())
    workers = require_count("workers", workers)
    require_fitting(backend, workers, threads, partition)
    if backend == "mpi" and cluster is not None and workers > cluster.n:
        raise InputError(
            f"This cluster has {cluster.n} engines, too few for {workers} ranks. Start "
            f"lk.Cluster({workers}), or use lk.project."
        )
    return workers
