"""Connected components by color propagation.

The value is each vertex's label: the smallest vertex of its component.

Every vertex starts with its own number, and *pulls* the smallest label among
its neighbors, until a whole sweep changes nothing. That looks at every edge
many times. But all vertices can work at once, in all components, and each
writes only its own label, so threads need no atomics.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Labels, Neighbors, Offsets, Work
from labkit.algorithms.components import verify
from labkit.compiling import kernel, parallel_kernel
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.ghosts import Ghosts
from labkit.parallel.phases import count, phase, step
from labkit.parallel.schedules import Plan, chunks, make_plan

__all__ = ["serial", "threaded", "mpi", "verify"]


def serial(graph: Graph) -> Labels:
    labels = np.arange(graph.n, dtype=np.int32)
    updates = 1
    while updates:
        updates = pull(graph.offsets, graph.neighbors, labels, labels)
        count(len(graph.neighbors))
        step(labels)
    return labels


@kernel
def pull(
    offsets: Offsets, neighbors: Neighbors, labels: Labels, own: Labels
) -> int:
    """One sweep over `own`, which is a slice of `labels`. Count changes."""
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


def threaded(graph: Graph, threads: int, schedule: str = "balanced") -> Labels:
    labels = np.arange(graph.n, dtype=np.int32)
    plan = make_plan(graph.offsets, threads, schedule)
    work = np.zeros(threads, np.int64)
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
    offsets: Offsets,
    neighbors: Neighbors,
    labels: Labels,
    plan: Plan,
    work: Work,
) -> int:
    # A thread may read a label just as another thread lowers it. Either value
    # will do: both name a vertex of the same component, and the change forces
    # one more sweep.
    updates = 0
    for t in prange(len(work)):  # omp parallel reduction(+:updates)
        for first, end in chunks(plan, t):  # omp for
            own = labels[first:end]
            updates += pull(offsets[first:], neighbors, labels, own)
            work[t] += offsets[end] - offsets[first]
    return updates


# Ranks: each sweeps its own vertices. It reads other ranks' labels from
# *ghosts*, its copies of them, which are one sweep old. So ranks need more
# sweeps than the serial version does.


def mpi(comm: Comm, part: Part) -> Labels:
    with phase("plan"):
        ghosts = Ghosts(comm, part)  # the ranks agree on who needs what
        labels = np.empty(ghosts.size, np.int32)  # of own vertices and ghosts
        own = labels[ghosts.own]
        own[:] = part.vertices
        ghosts.refresh(labels)  # Alltoallv
    while True:
        with phase("pull"):
            step(own)
            before = own.copy()
            updates = pull(part.offsets, ghosts.neighbors, labels, own)
            count(len(part.neighbors))
        with phase("exchange"):
            if allreduce(comm, updates) == 0:
                return own
            ghosts.refresh_changed(labels, own != before)  # Alltoallv
