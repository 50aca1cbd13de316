"""Connected components by breadth-first search: each vertex's label is its component's smallest.

A search starts at each vertex that has no label yet, and *pushes* that label outward, one level at
a time. It looks at every edge just once. But only the vertices of one level can be handled in
parallel, and the workers synchronize after each level. That pays in a huge component, and not in
small ones: those need another way.
"""

import numpy as np
from numba import prange

from labkit.algorithms.components import verify
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import require_choice, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.atomics import atomic_add, compare_and_swap
from labkit.parallel.exchange import Comm, allreduce, exchange, to_owners
from labkit.parallel.mpi_loader import MPI
from labkit.parallel.phases import count, phase, step
from labkit.parallel.schedules import Plan, chunks, even_plan

__all__ = ["serial", "threaded", "mpi", "verify"]
NONE = -1  # the label of a vertex that no search has reached


def serial(graph: Graph) -> Array:
    count(len(graph.neighbors))
    return search(graph.offsets, graph.neighbors)


@kernel
def search(offsets: Array, neighbors: Array) -> Array:
    labels = np.full(len(offsets) - 1, NONE, np.int32)
    queue = np.empty(len(labels), np.uint32)
    for root in range(len(labels)):
        if labels[root] != NONE:
            continue
        labels[root] = queue[0] = root
        head, tail = 0, 1
        while head < tail:
            u = queue[head]
            head += 1
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                if labels[v] == NONE:
                    labels[v] = root
                    queue[tail] = v
                    tail += 1
    return labels


# Threads: they share the vertices of a level, and one queue for the next.


def threaded(
    graph: Graph, threads: int, schedule: str = "dynamic", cutoff: int = 256
) -> Array:
    """With fewer than `cutoff` vertices in the queue, one thread goes on alone."""
    # A level's vertices are not known beforehand, so there is no balancing them by edges.
    require_choice("schedule for bfs", schedule, ("static", "dynamic"))
    work, cutoff = (
        np.zeros(threads, np.int64),
        require_count("cutoff", cutoff, least=0),
    )
    labels = search_by_levels(
        graph.offsets, graph.neighbors, schedule == "dynamic", cutoff, work
    )
    count(work)
    return labels


@kernel
def search_by_levels(
    offsets: Array, neighbors: Array, dynamic: bool, cutoff: int, work: Array
) -> Array:
    labels = np.full(len(offsets) - 1, NONE, np.int32)
    queue = np.empty(len(labels), np.uint32)
    shared_tail = np.zeros(
        1, np.int64
    )  # in an array, so that all threads share it
    for root in range(len(labels)):
        if labels[root] != NONE:
            continue
        labels[root] = queue[0] = root
        head, tail = 0, 1
        while head < tail:
            if tail - head >= cutoff:  # omp parallel if(tail - head >= cutoff)
                level, shared_tail[0] = queue[head:tail], tail
                plan = even_plan(len(level), len(work), dynamic)
                push_level(
                    offsets,
                    neighbors,
                    labels,
                    level,
                    queue,
                    shared_tail,
                    plan,
                    work,
                )
                head, tail = tail, shared_tail[0]
                continue
            u = queue[head]
            head += 1
            work[0] += offsets[u + 1] - offsets[u]
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                if labels[v] == NONE:
                    labels[v] = root
                    queue[tail] = v
                    tail += 1
    return labels


@parallel_kernel
def push_level(
    offsets: Array, neighbors: Array, labels: Array,
    level: Array, queue: Array, tail: Array, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel private(found)
        found, size, edges, root = (
            np.empty(1024, np.uint32),
            0,
            0,
            labels[level[0]],
        )
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            for u in level[first:end]:
                edges += offsets[u + 1] - offsets[u]
                for v in neighbors[offsets[u] : offsets[u + 1]]:
                    # Many threads may see v unlabelled. Only one wins the swap and queues it.
                    if labels[v] == NONE and compare_and_swap(
                        labels, v, NONE, root
                    ):
                        found[size] = v
                        size += 1
                        if size == len(found):
                            enqueue(found, queue, tail)
                            size = 0
        enqueue(found[:size], queue, tail)
        work[t] += edges


@kernel
def enqueue(found: Array, queue: Array, tail: Array) -> None:
    """Take room for many vertices at once. With one atomic each, threads would fight over `tail`."""
    place = atomic_add(tail, 0, len(found))  # omp atomic capture
    for i, v in enumerate(found):
        queue[place + i] = v


# Ranks: each expands its own vertices of a level, and sends what it finds to the owners.


def mpi(comm: Comm, part: Part, one_by_one: bool = False) -> Array:
    """After a few small components, the rest are searched all at once, unless `one_by_one`."""
    # A vertex without neighbors is its own component, and its owner need not ask anybody.
    labels = np.where(
        part.offsets[1:] == part.offsets[:-1], part.vertices, NONE
    )
    announced = np.zeros(
        part.n, np.bool_
    )  # vertices that this rank has sent to their owners
    cursor = small = 0
    while one_by_one or small < 3:
        with phase("choose a root"):
            cursor = first_unlabelled(labels, cursor)
            candidate = (
                part.vertices[cursor] if cursor < len(labels) else part.n
            )
            root = allreduce(comm, candidate, MPI.MIN)
        if root == part.n:
            return labels
        with phase("search"):
            frontier = claim(
                labels, np.arange(cursor, cursor + (root == candidate)), root
            )
            size = 0
            while level := allreduce(comm, len(frontier)):
                step(labels)
                found, edges = expand(
                    part.offsets, part.neighbors, frontier, announced
                )
                count(edges)
                frontier, size = (
                    claim(labels, to_owners(comm, part, found), root),
                    size + level,
                )
        small += size < part.n / 100
    with phase("small components"):
        search_all_at_once(comm, part, labels)
    return labels


@kernel
def first_unlabelled(labels: Array, start: int) -> int:
    while start < len(labels) and labels[start] != NONE:
        start += 1
    return start


@kernel
def expand(
    offsets: Array, neighbors: Array, frontier: Array, announced: Array
) -> tuple[Array, int]:
    """The frontier's neighbors that this rank has not met before, and the edges it looked at."""
    found, size, edges = np.empty(len(announced), np.uint32), 0, 0
    for i in frontier:
        edges += offsets[i + 1] - offsets[i]
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            if not announced[v]:
                announced[v] = True
                found[size] = v
                size += 1
    return found[:size], edges


@kernel
def claim(labels: Array, reached: Array, root: int) -> Array:
    """Label those of the reached vertices that are new. They are the next frontier."""
    frontier, size = np.empty(len(reached), np.uint32), 0
    for i in reached:
        if labels[i] == NONE:
            labels[i] = root
            frontier[size] = i
            size += 1
    return frontier[:size]


def search_all_at_once(comm: Comm, part: Part, labels: Array) -> None:
    """Every vertex without a label starts a search. Where two searches meet, the smaller wins."""
    frontier = np.flatnonzero(labels == NONE)
    labels[frontier] = part.vertices[frontier]
    while allreduce(comm, len(frontier)):
        step(labels)
        neighbors, degrees = part.lists_of(frontier)
        count(len(neighbors))
        offers = np.column_stack(
            [neighbors.view(np.int32), labels[frontier].repeat(degrees)]
        )
        offers = exchange(comm, offers, part.owner(neighbors))
        reached = part.local(offers[:, 0])
        frontier = np.unique(reached[offers[:, 1] < labels[reached]])
        np.minimum.at(labels, reached, offers[:, 1])
