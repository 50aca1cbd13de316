"""`lk.run`: one algorithm, one graph, one backend, timed."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from labkit.algorithms import Runnable, resolve
from labkit.algorithms.algorithm import Algorithm, accepted, by_vertex
from labkit.compiling import Array
from labkit.errors import InputError, require_choice, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import PARTITIONS, Part
from labkit.parallel.distributed import DistributedGraph
from labkit.runtime import machine
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.job import Job, rehearsal_options, run_here, sample_graph
from labkit.runtime.machine import usable_cores
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, Result
from labkit.runtime.tracing.recorder import Notes
from labkit.runtime.tracing.trace import Trace
from labkit.runtime.worker import pickling
from labkit.runtime.worker.client import call_isolated

KINDS_OF_FUNCTION = "Your function's parameters begin (graph), (graph, threads) or (comm, part)."
_rehearsed: set[Any] = set()


def run(
    algorithm: Runnable,
    graph: Graph | DistributedGraph,
    backend: str | None = None,
    workers: int | None = None,
    *,
    threads: int = 1,
    cluster: Cluster | None = None,
    partition: str | None = None,
    timeout: float | None = None,
    watch: bool = False,
    **options: Any,
) -> Result:
    """Run an algorithm, given by name or as your own function, and time it.

    backend    "serial", "threads" or "mpi"
    workers    threads or ranks; by default the usable cores, or the whole cluster
    threads    for each rank, in a hybrid MPI run
    cluster    the ranks to use; without one, an MPI run starts and stops its own
    partition  "block", "balanced", "cyclic" or "random"
    timeout    seconds after which the run is stopped, even inside compiled code
    watch      keep the vertices' values after each step, to draw them
    options    go to the algorithm

    >>> run("bfs", Graph.from_edges([0, 2], [1, 3]), "threads", 2).value.tolist()
    [0, 0, 2, 2]
    """
    if backend is None and cluster is not None:
        backend = "mpi"
    algorithm = resolve(algorithm, backend)
    backend = backend or algorithm.backends[0]
    algorithm.version(backend)
    workers = _count_workers(backend, workers, threads, cluster, partition)
    job = make_job(algorithm, backend, workers, threads, watch, options)
    require_timeout(timeout)
    on_ranks = isinstance(graph, DistributedGraph) and backend == "mpi"
    view: Any = graph if on_ranks else algorithm.view(graph)

    if backend != "mpi":
        fields = _run_locally(job, view, [workers] * (backend == "threads"), timeout)
        seats = [machine.seat()] * workers
    else:
        partition = partition or algorithm.partition
        require_choice("partition", partition, PARTITIONS)
        ranks = cluster or Cluster(workers, magics=False)
        try:
            fields = _run_on_ranks(algorithm, job, view, workers, partition, ranks, timeout)
            seats = ranks.seats[:workers]
        finally:
            if cluster is None:
                ranks.stop()
    kind = OVERSUBSCRIBED if machine.crowded(seats, threads) else MEASURED
    return Result(algorithm, view, options, backend, workers, threads, kind=kind, **fields)


def require_timeout(timeout: object) -> None:
    if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")


def _count_workers(
    backend: str, workers: int | None, threads: int, cluster: Cluster | None, partition: str | None
) -> int:
    if workers is None:
        workers = {"serial": 1, "threads": usable_cores()}.get(backend)
        workers = workers or (cluster.n if cluster else usable_cores())
    workers = require_count("workers", workers)
    if backend == "serial" and workers > 1:
        raise InputError(f'For {workers} workers, choose backend="threads" or backend="mpi".')
    if backend != "mpi" and require_count("threads", threads) > 1:
        raise InputError("threads= is for hybrid MPI runs. Give the number of threads as workers=.")
    if backend != "mpi" and partition is not None:
        raise InputError('partition= is for backend="mpi". Threads share work by schedule=.')
    if backend == "mpi" and cluster is not None and workers > cluster.n:
        raise InputError(
            f"This cluster has {cluster.n} engines, too few for {workers} ranks. Start "
            f"lk.Cluster({workers}), or use lk.project."
        )
    return workers


def make_job(
    algorithm: Algorithm, backend: str, workers: int, threads: int,
    watch: bool, options: dict[str, Any],
) -> Job:  # fmt: skip
    """Check the options against the function now, while the mistake is easy to explain."""
    function = algorithm.version(backend)
    signature = inspect.signature(function)
    if backend == "mpi" and "threads" in signature.parameters:
        options = {**options, "threads": require_count("threads", threads)}
    elif require_count("threads", threads) > 1:
        raise InputError(f"The ranks of {algorithm.name} use no threads. Leave out threads=.")
    given = {"serial": ["graph"], "threads": ["graph", "threads"], "mpi": ["comm", "part"]}[backend]
    try:
        signature.bind(*given, **options)
    except TypeError as error:
        known = [name for name in list(signature.parameters)[len(given) :] if name != "threads"]
        advice = "" if algorithm.verify else f" {KINDS_OF_FUNCTION}"
        raise InputError(
            f"{algorithm.name} ({backend}): {error}. It is called with ({', '.join(given)}), and "
            f"its options are: {', '.join(known) or 'none'}.{advice}"
        ) from None
    pool = {"serial": 1, "threads": workers, "mpi": threads}[backend]
    rehearsal = rehearsal_options(algorithm, options)
    return Job(function, options, pool, watch, rehearsal and accepted(function, rehearsal))


def _run_locally(job: Job, graph: Graph, extra: list[int], timeout: float | None) -> dict[str, Any]:
    began = perf_counter()
    rehearse = None
    if job.rehearsal is not None:
        rehearse = partial(run_here, job.rehearse(), sample_graph(), *extra)
    if timeout is not None:
        value, recorder, _ = call_isolated(partial(run_here, job, graph, *extra), timeout, rehearse)
    else:
        if rehearse and (key := (job.function, repr(job.rehearsal))) not in _rehearsed:
            rehearse()
            _rehearsed.add(key)
        value, recorder, _ = run_here(job, graph, *extra)
    return {
        "value": value,
        "seconds": recorder.seconds,
        "setup": {"compile": perf_counter() - began - recorder.seconds},
        "trace": Trace.of([recorder], np.zeros((1, 1), np.int64)),
        "details": recorder.details,
        "states": recorder.snapshots or [],
    }


def _run_on_ranks(
    algorithm: Algorithm, job: Job, graph: Graph, ranks: int,
    partition: str, cluster: Cluster, timeout: float | None,
) -> dict[str, Any]:  # fmt: skip
    shipped = pickling.dumps(job)
    began = perf_counter()
    placed = cluster.place(graph, ranks, partition, algorithm.directed)
    distributed = perf_counter()
    key = (job.function, repr(job.rehearsal), ranks)
    if job.rehearsal is not None and key not in cluster.rehearsed:
        cluster.ask("rehearse", [(ranks, shipped, partition)] * ranks)
        cluster.rehearsed.add(key)
    rehearsed = perf_counter()
    replies = cluster.ask("run", [(ranks, shipped, placed.key)] * ranks, timeout)
    values, recorders, rows, lost = zip(*replies, strict=True)
    return {
        "value": algorithm.assemble(values, placed.parts),
        "seconds": max(recorder.seconds for recorder in recorders),
        "setup": {
            "distribute": distributed - began,
            "compile": rehearsed - distributed + max(lost),
        },
        "trace": Trace.of(recorders, np.array(rows)),
        "details": recorders[0].details,
        "states": join_states(recorders, placed.parts),
        "partition": placed.parts[0].partition,
    }


def join_states(notes: Sequence[Notes], parts: Sequence[Part]) -> list[Array]:
    steps = zip(*(rank.snapshots or [] for rank in notes), strict=False)
    return [by_vertex(step, parts) for step in steps]
