"""Connected components by breadth-first search: each vertex's label is its component's smallest.

A search starts at each vertex that has no label yet, and *pushes* that label outward, one level at
a time. It looks at every edge just once. But only the vertices of one level can be handled in
parallel, and the workers meet after each level: good on one huge component, bad on many small ones.
"""

import numpy as np
from numba import prange

from labkit.algorithms.components import verify
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import require_choice
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.atomics import atomic_add, compare_and_swap
from labkit.parallel.exchange import Comm, allreduce, exchange
from labkit.parallel.mpi_loader import MPI
from labkit.parallel.notes import count, phase, step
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


def threaded(graph: Graph, threads: int, schedule: str = "dynamic") -> Array:
    # A level's vertices are not known beforehand, so there is no balancing them by edges.
    require_choice("schedule for bfs", schedule, ("static", "dynamic"))
    work = np.zeros(threads, np.int64)
    labels = search_by_levels(graph.offsets, graph.neighbors, schedule == "dynamic", work)
    count(work)
    return labels


@kernel
def search_by_levels(offsets: Array, neighbors: Array, dynamic: bool, work: Array) -> Array:
    labels = np.full(len(offsets) - 1, NONE, np.int32)
    queue = np.empty(len(labels), np.uint32)
    tail = np.zeros(1, np.int64)  # in an array, so that all threads share it
    for root in range(len(labels)):
        if labels[root] != NONE:
            continue
        labels[root] = queue[0] = root
        head, tail[0] = 0, 1
        while head < tail[0]:
            level, head = queue[head : tail[0]], tail[0]
            plan = even_plan(len(level), len(work), dynamic)
            push_level(offsets, neighbors, labels, level, queue, tail, plan, work)
    return labels


@parallel_kernel
def push_level(
    offsets: Array, neighbors: Array, labels: Array,
    level: Array, queue: Array, tail: Array, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            edges = 0
            for u in level[first:end]:
                edges += offsets[u + 1] - offsets[u]
                for v in neighbors[offsets[u] : offsets[u + 1]]:
                    # Many threads may see v unlabelled. Only one wins the swap and queues it.
                    if labels[v] == NONE and compare_and_swap(labels, v, NONE, labels[u]):
                        queue[atomic_add(tail, 0, 1)] = v  # omp atomic capture
            work[t] += edges


def mpi(comm: Comm, part: Part) -> Array:
    # A vertex without neighbors is its own component, and its owner need not ask anybody.
    labels = np.where(part.degrees == 0, part.vertices, NONE)
    announced = np.zeros(part.n, np.bool_)  # vertices that this rank has sent to their owners
    cursor = 0
    while True:
        with phase("choose a root"):
            cursor = first_unlabelled(labels, cursor)
            candidate = part.vertices[cursor] if cursor < len(labels) else part.n
            root = allreduce(comm, candidate, MPI.MIN)
        if root == part.n:
            return labels
        frontier = claim(labels, np.arange(cursor, cursor + (root == candidate)), root)
        with phase("search"):
            while True:
                step(labels)
                found, edges = expand(part.offsets, part.neighbors, frontier, announced)
                count(edges)
                reached = exchange(comm, found, part.owner(found))
                frontier = claim(labels, part.local(reached), root)
                if allreduce(comm, len(frontier)) == 0:
                    break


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
    edges = 0
    for i in frontier:
        edges += offsets[i + 1] - offsets[i]
    found, size = np.empty(min(edges, len(announced)), np.uint32), 0
    for i in frontier:
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            if not announced[v]:
                announced[v] = True
                found[size] = v
                size += 1
    return found[:size], edges


@kernel
def claim(labels: Array, reached: Array, root: int) -> Array:
    """Label those of the reached vertices that are new. They are the next frontier."""
    frontier, size = np.empty_like(reached), 0
    for i in reached:
        if labels[i] == NONE:
            labels[i] = root
            frontier[size] = i
            size += 1
    return frontier[:size]
