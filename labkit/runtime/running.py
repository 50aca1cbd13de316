"""`lk.run`: one function, one problem, one backend, timed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from labkit.algorithms import Runnable, resolve
from labkit.errors import InputError
from labkit.parallel.distributed import DistributedGraph
from labkit.runtime.host.machine import usable_cores
from labkit.runtime.local_backend import run_locally
from labkit.runtime.request import Request
from labkit.runtime.result import Result
from labkit.runtime.scripts import is_script

if TYPE_CHECKING:
    from labkit.runtime.cluster.cluster import Cluster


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

    graph      the problem: a Graph, or for your own function anything that can
               be pickled. Every rank gets it whole; only a Graph is split
    backend    "serial", "threads" or "mpi"
    workers    threads or ranks; by default the usable cores, or the whole
               cluster
    threads    for each rank, in a hybrid MPI run
    cluster    the ranks to use; without one, an MPI run starts and stops its
               own
    partition  "block", "balanced", "cyclic" or "random"
    timeout    seconds after which the run is stopped, even inside compiled code
    watch      keep the vertices' values after each step, to draw them
    assemble   what to make of the ranks' values: "first" is rank 0's, "all" is
               a list, and "vertices" joins one entry per own vertex. By default
               "vertices" where it fits
    options    go to the algorithm

    >>> from labkit.graph.graph import Graph
    >>> graph = Graph.from_edges([0, 2], [1, 3])
    >>> run("bfs", graph, "threads", 2).value.tolist()
    [0, 0, 2, 2]
    """
    if backend is None and (cluster is not None or is_script(algorithm)):
        backend = "mpi"
    algorithm = resolve(algorithm, backend)
    backend = backend or algorithm.backends[0]
    if workers is None:
        workers = _usual_workers(backend, cluster)
    request = Request(
        algorithm,
        backend,
        workers,
        options,
        threads,
        partition,
        timeout,
        watch,
        assemble,
    )
    return run_measured(request, graph, cluster)


def run_measured(
    request: Request, problem: Any, cluster: Cluster | None
) -> Result:
    if request.backend != "mpi":
        return request.run(run_locally, request.algorithm.view(problem))
    # Only now: serial and threaded runs need none of the cluster's code.
    from labkit.runtime.cluster.cluster import Cluster
    from labkit.runtime.cluster_backend import run_on_cluster

    ranks = request.workers
    if cluster is not None and ranks > cluster.n:
        raise InputError(
            f"This cluster has {cluster.n} engines, too few for {ranks} ranks. "
            f"Start lk.Cluster({ranks}), or use lk.project."
        )
    if not isinstance(problem, DistributedGraph):
        problem = request.algorithm.view(problem)
    with contextlib.ExitStack() as stack:
        if cluster is None:
            cluster = stack.enter_context(Cluster(ranks, magics=False))
        return request.run(partial(run_on_cluster, cluster), problem)


def _usual_workers(backend: str, cluster: Cluster | None) -> int:
    if backend == "serial":
        return 1
    if backend == "mpi" and cluster is not None:
        return cluster.n
    return usable_cores()
