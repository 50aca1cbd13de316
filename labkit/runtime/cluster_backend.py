"""The MPI backend, from the caller's side.

`engine_tasks` has the ranks' side.
"""

import uuid
from collections.abc import Hashable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

from labkit.errors import RunError
from labkit.graph.partition import Part
from labkit.parallel.distributed import DistributedGraph
from labkit.runtime import problems
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.host import machine
from labkit.runtime.job import Job, Outcome
from labkit.runtime.problems import Entry, Inventory, Stored
from labkit.runtime.simulation import has_simulator, simulator
from labkit.runtime.timing import measured_outcome
from labkit.runtime.worker import pickling
from labkit.runtime.worker.client import locate
from labkit.runtime.worker.failures import Crash

_CLIENT = uuid.uuid4().hex  # attached engines may serve other people too

# We name the ranks' functions and never import them, since that loads MPI.
TASKS = "labkit.runtime.engine_tasks"
FORGET = f"{TASKS}.forget"


class ShareKey(NamedTuple):
    """The name under which each rank holds its share of a problem."""

    client: str
    problem: Hashable
    ranks: int
    partition: str


def run_on_cluster(cluster: Cluster, job: Job, problem: object) -> Outcome:
    pickled_job = pickling.dumps(job)
    began = perf_counter()
    key, parts = distribute(cluster, job, problem)
    distribute_seconds = perf_counter() - began
    if job.warm_up() and job.timeout is not None:
        # The timeout is not for loading our kernels.
        cluster.ask(f"{TASKS}.warm_up", [(pickled_job,)] * job.ranks)
    arguments = [(job.ranks, pickled_job, key)] * job.ranks
    try:
        records = cluster.ask(
            f"{TASKS}.run",
            arguments,
            job.timeout,
            labelled=not job.is_script,
            is_last=True,
        )
    except Crash as error:
        raise _with_its_line(error, job, problem) from None
    crowded = machine.crowded(cluster.rank_placements[: job.ranks], job.threads)
    outcome = measured_outcome(records, crowded)
    outcome.parts = parts
    outcome.distribute_seconds = distribute_seconds
    return outcome


def _with_its_line(error: Crash, job: Job, problem: object) -> RunError:
    """Look for the bad index on virtual ranks, where that can be done."""
    if (
        isinstance(problem, DistributedGraph)
        or job.is_script
        or not has_simulator()
    ):
        return error
    run_again = simulator("virtual_backend").run_again
    return locate(error, partial(run_again, job, problem))


def distribute(
    cluster: Cluster, job: Job, problem: object
) -> tuple[ShareKey, list[Part]]:
    """Give each rank its share, unless it has it already.

    Return the key of the shares, and the parts if the problem is a graph.
    """
    engines = cluster.engines  # new engines hold nothing
    if isinstance(problem, DistributedGraph):
        identity = (id(problem), job.directed)
        key = ShareKey(_CLIENT, identity, job.ranks, job.partition)
        send = partial(_build_on_ranks, cluster, job, problem, key)
    else:
        whole = Stored(problem)
        key = ShareKey(_CLIENT, whole.key(), job.ranks, job.partition)
        send = partial(_send_shares, cluster, whole, problem, key)

    def drop(keys: list[Any]) -> None:
        engines.stored.difference_update(keys)
        ranks = max(each.ranks for each in keys)
        cluster.ask(FORGET, [(keys,)] * ranks)

    inventory = problems.inventories.setdefault(engines, Inventory())
    return key, inventory.place(key, send, drop).parts


def _build_on_ranks(
    cluster: Cluster, job: Job, graph: DistributedGraph, key: ShareKey
) -> Entry:
    """The ranks make their parts, and tell us only their vertices."""
    cluster.engines.note_stored(key, FORGET)
    pickled_graph = pickling.dumps(graph)
    arguments = (key, job.ranks, pickled_graph, job.partition, job.directed)
    parts = cluster.ask(f"{TASKS}.build", [arguments] * job.ranks)
    # Such a graph is large. Counted as too large, only the latest one is kept.
    return Entry.of(graph, problems.ROOM + 1, parts)


def _send_shares(
    cluster: Cluster, whole: Stored, problem: object, key: ShareKey
) -> Entry:
    cluster.engines.note_stored(key, FORGET)
    parts = problems.parts_of(problem, key.ranks, key.partition)
    if parts:
        shares = [pickling.dumps(Stored(part)) for part in parts]
        nbytes = whole.nbytes
    else:
        shares = [pickling.dumps(whole)] * key.ranks
        nbytes = whole.nbytes * key.ranks
    cluster.ask(f"{TASKS}.store", [(key, share) for share in shares])
    return Entry.of(problem, nbytes, parts)
