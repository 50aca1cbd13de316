"""An MPI run on real ranks, from the caller's side. `on_ranks` has the ranks' side."""

import uuid
from collections.abc import Hashable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from labkit.parallel.distributed import DistributedGraph
from labkit.runtime import problems
from labkit.runtime.answers import Assembler
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.job import Job
from labkit.runtime.on_virtual import Link, run_virtually
from labkit.runtime.problems import Entry, Inventory, Stored
from labkit.runtime.tracing.trace import Trace, join_states
from labkit.runtime.worker import pickling
from labkit.runtime.worker.client import locate
from labkit.runtime.worker.failures import Crash

_CLIENT = uuid.uuid4().hex  # attached engines may serve other people too


def run_on_cluster(
    cluster: Cluster, job: Job, problem: Any, ranks: int,
    partition: str, directed: bool, timeout: float | None, assemble: Assembler,
) -> dict[str, Any]:  # fmt: skip
    """The fields of a Result."""
    pickled_job = pickling.dumps(job)
    began = perf_counter()
    key, parts = place(cluster, problem, ranks, partition, directed)
    distributed = perf_counter()
    if job.warm_up() and timeout is not None:  # the timeout is not for loading our kernels
        cluster.ask("warm_up", [(ranks, pickled_job, partition)] * ranks)
    arguments = ranks, pickled_job, partition, key
    try:
        replies = cluster.ask("run", [arguments] * ranks, timeout, labelled=not job.is_script)
    except Crash as error:
        if isinstance(problem, DistributedGraph) or job.is_script:
            raise
        again = partial(run_virtually, job, problem, ranks, partition, Link(), None)
        raise locate(error, again) from None
    values, recorders, rows, lost, pools = zip(*replies, strict=True)
    return {
        "value": assemble(values, parts),
        "seconds": max(recorder.seconds for recorder in recorders),
        "setup": {"distribute": distributed - began, "compile": max(lost)},
        "trace": Trace.of(recorders, np.array(rows)),
        "details": recorders[0].details,
        "states": join_states([recorder.snapshots for recorder in recorders], parts),
        "partition": parts[0].partition if parts else None,
        "pool": min(pools),
    }


def place(
    cluster: Cluster, problem: Any, ranks: int, partition: str, directed: bool
) -> tuple[Hashable, list[Any]]:
    """Give each rank its share, unless it has it already. Return its key there, and any parts."""
    engines = cluster.engines  # new engines hold nothing
    whole = None if isinstance(problem, DistributedGraph) else Stored(problem)
    key = (_CLIENT, whole.key() if whole else (id(problem), directed), ranks, partition)

    def send() -> Entry:
        engines.stored.add(key)
        if whole is None:  # the ranks make their parts, and tell us only which vertices they have
            arguments = key, ranks, pickling.dumps(problem), partition, directed
            parts = cluster.ask("build", [arguments] * ranks)
            return Entry.of(problem, problems.ROOM + 1, parts)  # large: keep only the latest
        parts = problems.parts_of(problem, ranks, partition)
        shares = [pickling.dumps(Stored(part)) for part in parts] or [pickling.dumps(whole)] * ranks
        cluster.ask("store", [(key, share) for share in shares])
        return Entry.of(problem, whole.nbytes * (1 if parts else ranks), parts)

    def drop(keys: list[Any]) -> None:
        engines.stored.difference_update(keys)
        cluster.ask("forget", [(keys,)] * max(ranks for _, _, ranks, _ in keys))

    return key, problems.inventories.setdefault(engines, Inventory()).place(key, send, drop).parts
