"""Connected components by breadth-first search.

The value is each vertex's label: the smallest vertex of its component.

A search starts at each vertex that has no label yet, and *pushes* that label
outward, one level at a time. It looks at every edge once from each end. But
only the vertices of one level can be handled in parallel, and the workers
synchronize after each level. That pays in a huge component, not in small ones.

For each edge, every version asks "have I met v?" of an array of bytes. That
array is a quarter of the labels' size, so more of it stays in the cache.
And every version sorts a wide level, so that it reads the lists in their order.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import (
    Flags,
    Labels,
    Neighbors,
    Offsets,
    Vertices,
    Work,
)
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
WIDE_SHARE = 0.02  # of all vertices: a wider level is worth sorting
BUFFER = 1024  # vertices that a thread collects before it queues them
SMALL_SHARE = 0.01  # of all vertices: such a component is not worth a search
MOST_SMALL_SEARCHES = 3  # after that many, the giant has probably been found


def serial(graph: Graph) -> Labels:
    count(len(graph.neighbors))
    return search(graph.offsets, graph.neighbors)


@kernel
def search(offsets: Offsets, neighbors: Neighbors) -> Labels:
    n = len(offsets) - 1
    labels = np.empty(n, np.int32)
    reached = np.zeros(n, np.uint8)
    queue = np.empty(n, np.uint32)
    for root in range(n):
        if reached[root]:
            continue
        reached[root] = 1
        queue[0] = root
        head = 0
        tail = 1
        while head < tail:  # queue[head:tail] is the next level
            level_end = tail
            if tail - head > WIDE_SHARE * n:
                sort_level(queue[head:tail], n)
            while head < level_end:
                u = queue[head]
                head += 1
                labels[u] = root
                for v in neighbors[offsets[u] : offsets[u + 1]]:
                    if not reached[v]:
                        reached[v] = 1
                        queue[tail] = v
                        tail += 1
    return labels


@kernel
def sort_level(level: Vertices, n: int) -> None:
    """Mark the level's vertices, and read the marks from left to right."""
    marks = np.zeros(n, np.uint8)
    for v in level:
        marks[v] = 1
    size = 0
    v = 0
    while size < len(level):
        level[size] = v
        size += marks[v]  # an `if` would often be mispredicted
        v += 1


# Threads: they share the vertices of a level, and one queue for the next.


def threaded(
    graph: Graph, threads: int, schedule: str = "dynamic", cutoff: int = 256
) -> Labels:
    """With fewer than `cutoff` vertices queued, one thread works alone."""
    # A level is not known beforehand, so it cannot be balanced by its edges.
    require_choice("schedule for bfs", schedule, ("static", "dynamic"))
    cutoff = require_count("cutoff", cutoff, least=0)
    work = np.zeros(threads, np.int64)
    labels = search_by_levels(
        graph.offsets, graph.neighbors, schedule == "dynamic", cutoff, work
    )
    count(work)
    return labels


@kernel
def search_by_levels(
    offsets: Offsets,
    neighbors: Neighbors,
    dynamic: bool,
    cutoff: int,
    work: Work,
) -> Labels:
    n = len(offsets) - 1
    labels = np.empty(n, np.int32)
    reached = np.zeros(n, np.uint8)
    queue = np.empty(n, np.uint32)
    shared_tail = np.zeros(1, np.int64)  # an array, so that threads share it
    for root in range(n):
        if reached[root]:
            continue
        reached[root] = 1
        queue[0] = root
        head = 0
        tail = 1
        while head < tail:
            if tail - head >= cutoff:  # omp parallel if(tail - head >= cutoff)
                level = queue[head:tail]
                if len(level) > WIDE_SHARE * n:
                    sort_level(level, n)
                plan = even_plan(len(level), len(work), dynamic)
                shared_tail[0] = tail
                push_level(
                    offsets,
                    neighbors,
                    labels,
                    level,
                    queue,
                    shared_tail,
                    plan,
                    work,
                    reached,
                    root,
                )
                head = tail
                tail = shared_tail[0]
                continue
            u = queue[head]
            head += 1
            labels[u] = root
            work[0] += offsets[u + 1] - offsets[u]
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                if not reached[v]:
                    reached[v] = 1
                    queue[tail] = v
                    tail += 1
    return labels


@parallel_kernel
def push_level(
    offsets: Offsets,
    neighbors: Neighbors,
    labels: Labels,
    level: Vertices,
    queue: Vertices,
    tail: Array,
    plan: Plan,
    work: Work,
    reached: Flags,
    root: int,
) -> None:
    for t in prange(len(work)):  # omp parallel private(found)
        found = np.empty(BUFFER, np.uint32)
        size = 0
        edges = 0
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            for u in level[first:end]:
                labels[u] = root
                edges += offsets[u + 1] - offsets[u]
                for v in neighbors[offsets[u] : offsets[u + 1]]:
                    # Many threads may see v as new. Only one wins the swap.
                    if not reached[v] and compare_and_swap(reached, v, 0, 1):
                        found[size] = v
                        size += 1
                        if size == BUFFER:
                            enqueue(found, queue, tail)
                            size = 0
        enqueue(found[:size], queue, tail)
        work[t] += edges


@kernel
def enqueue(found: Vertices, queue: Vertices, tail: Array) -> None:
    """Take room for many at once, or the threads would fight over `tail`."""
    place = atomic_add(tail, 0, len(found))  # omp atomic capture
    for i, v in enumerate(found):
        queue[place + i] = v


# Ranks: each expands its own vertices of a level, and sends what it finds to
# the owners. A rank knows an own vertex by its place in `part.vertices`.


def mpi(comm: Comm, part: Part, one_by_one: bool = False) -> Labels:
    """After a few small components, all that are left are searched at once.

    `one_by_one` turns that off.
    """
    # A vertex without neighbors is a component, and nobody need be asked.
    labels = np.where(part.degrees == 0, part.vertices, NONE)
    sent = np.zeros(part.n, np.uint8)  # whether we have sent v to its owner
    place = 0
    small_searches = 0
    while one_by_one or small_searches < MOST_SMALL_SEARCHES:
        with phase("choose a root"):
            place = first_unlabelled(labels, place)
            candidate = part.vertices[place] if place < len(labels) else part.n
            root = allreduce(comm, candidate, MPI.MIN)
        if root == part.n:  # every vertex has its label
            return labels
        with phase("search"):
            start = [place] if root == candidate else []
            frontier = claim(labels, np.array(start, np.uint32), root)
            size = 0
            while True:
                level_size = allreduce(comm, len(frontier))
                if level_size == 0:
                    break
                size += level_size
                step(labels)  # only notes the progress
                found, edges = expand(
                    part.offsets, part.neighbors, frontier, sent
                )
                count(edges)
                # Alltoallv: vertices are sorted, and arrive as own places.
                arrived = to_owners(comm, part, found)
                frontier = claim(labels, arrived, root)
        if size < SMALL_SHARE * part.n:
            small_searches += 1
    with phase("small components"):
        search_all_at_once(comm, part, labels)
    return labels


@kernel
def first_unlabelled(labels: Labels, start: int) -> int:
    while start < len(labels) and labels[start] != NONE:
        start += 1
    return start


@kernel
def expand(
    offsets: Offsets, neighbors: Neighbors, frontier: Array, sent: Flags
) -> tuple[Vertices, int]:
    """The frontier's neighbors that are new to this rank; and the work."""
    found = np.empty(len(sent), np.uint32)
    size = 0
    edges = 0
    for i in frontier:
        edges += offsets[i + 1] - offsets[i]
        for v in neighbors[offsets[i] : offsets[i + 1]]:
            if not sent[v]:
                sent[v] = 1
                found[size] = v
                size += 1
    return found[:size], edges


@kernel
def claim(labels: Labels, arrived: Array, root: int) -> Array:
    """Label those that have no label yet. They are the next frontier."""
    frontier = np.empty(len(arrived), np.uint32)
    size = 0
    for i in arrived:
        if labels[i] == NONE:
            labels[i] = root
            frontier[size] = i
            size += 1
    return frontier[:size]


def search_all_at_once(comm: Comm, part: Part, labels: Labels) -> None:
    """Every unlabelled vertex starts a search. The smaller label wins."""
    frontier = np.flatnonzero(labels == NONE)
    labels[frontier] = part.vertices[frontier]
    while allreduce(comm, len(frontier)):
        step(labels)
        neighbors, degrees = part.lists_of(frontier)
        count(len(neighbors))
        offered = labels[frontier].repeat(degrees)
        offers = np.column_stack([neighbors.view(np.int32), offered])
        targets, offered = exchange(comm, offers, part.owner(neighbors)).T
        places = part.local(targets)
        frontier = np.unique(places[offered < labels[places]])
        np.minimum.at(labels, places, offered)
