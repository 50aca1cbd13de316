"""Connected components by color propagation: each vertex's label is its component's smallest.

Every vertex starts with its own number, and *pulls* the smallest label among its neighbors, until
a whole sweep changes nothing. That looks at every edge many times. But all vertices can work at
once, in all components, and each writes only its own label, so threads need no atomics.
"""

import numpy as np
from numba import prange

from labkit.algorithms.components import verify
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.ghosts import Ghosts
from labkit.parallel.phases import count, phase, step
from labkit.parallel.schedules import Plan, chunks, make_plan

__all__ = ["serial", "threaded", "mpi", "verify"]


def serial(graph: Graph) -> Array:
    labels = np.arange(graph.n, dtype=np.int32)
    updates = 1
    while updates:
        updates = pull(graph.offsets, graph.neighbors, labels, labels)
        count(len(graph.neighbors))
        step(labels)
    return labels


@kernel
def pull(offsets: Array, neighbors: Array, labels: Array, own: Array) -> int:
    """One sweep over the vertices whose labels are `own`, a slice of `labels`. Count changes."""
    updates = 0
    for u in range(len(own)):
        smallest = own[u]
        for v in neighbors[offsets[u] : offsets[u + 1]]:
            smallest = min(smallest, labels[v])
        if smallest < own[u]:
            own[u] = smallest
            updates += 1
    return updates


# Threads: each sweeps its own range of vertices.


def threaded(graph: Graph, threads: int, schedule: str = "balanced") -> Array:
    labels = np.arange(graph.n, dtype=np.int32)
    plan, work = (
        make_plan(graph.offsets, threads, schedule),
        np.zeros(threads, np.int64),
    )
    updates = 1
    while updates:
        updates = pull_in_parallel(
            graph.offsets, graph.neighbors, labels, plan, work
        )
        step(labels)
    count(work)
    return labels


@parallel_kernel
def pull_in_parallel(
    offsets: Array, neighbors: Array, labels: Array, plan: Plan, work: Array
) -> int:
    # A thread may read a label just as another thread lowers it. Either value will do: both name
    # a vertex of the same component, and the change forces one more sweep.
    updates = 0
    for t in prange(len(work)):  # omp parallel reduction(+:updates)
        for first, end in chunks(plan, t):  # omp for
            updates += pull(
                offsets[first : end + 1], neighbors, labels, labels[first:end]
            )
            work[t] += offsets[end] - offsets[first]
    return updates


# Ranks: each sweeps its own vertices, and reads the others' labels from ghosts.


def mpi(comm: Comm, part: Part) -> Array:
    with phase("plan"):
        ghosts = Ghosts(comm, part)
        labels = np.empty(
            ghosts.size, np.int32
        )  # of own vertices, and of ghosts
        own = labels[ghosts.own]
        own[:] = part.vertices
        ghosts.refresh(labels)
    while True:
        with phase("pull"):
            step(own)
            before = own.copy()
            updates = pull(part.offsets, ghosts.neighbors, labels, own)
            count(len(part.neighbors))
        with phase("exchange"):
            if allreduce(comm, updates) == 0:
                return own
            ghosts.refresh_changed(labels, own != before)
