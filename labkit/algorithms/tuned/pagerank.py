"""PageRank's method="ordered": the plain loop, on a graph numbered by degree.

That helps twice. The hubs' shares, which are read most often, lie together in
the cache. And one list is as long as the next, so the processor predicts where
the inner loop ends. Numbering costs about as much as three iterations.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Neighbors, Offsets, Vertices
from labkit.algorithms.tuned.ordering import by_degree
from labkit.compiling import Array, parallel_kernel
from labkit.graph.graph import Graph
from labkit.parallel.phases import phase
from labkit.parallel.schedules import Plan, chunks, edges_of, make_plan


def renumbered(graph: Graph, threads: int) -> tuple[Graph, Array]:
    """The graph with its hubs first, and each vertex's number in it.

    Its lists are not sorted, which PageRank does not need.
    """
    with phase("order"):
        degrees = graph.degrees
        numbers, vertex_of = by_degree(degrees)
        offsets = np.zeros(graph.n + 1, np.int64)
        np.cumsum(degrees.take(vertex_of), out=offsets[1:])
        neighbors = np.empty_like(graph.neighbors)
        plan = make_plan(graph.offsets, threads, "dynamic")
        move_lists(
            graph.offsets,
            graph.neighbors,
            numbers,
            offsets,
            neighbors,
            plan,
            threads,
        )
    return Graph(offsets, neighbors, graph.directed, graph.ids), numbers


@parallel_kernel
def move_lists(
    offsets: Offsets,
    neighbors: Neighbors,
    numbers: Vertices,
    new_offsets: Offsets,
    new_neighbors: Neighbors,
    plan: Plan,
    threads: int,
) -> None:
    for t in prange(threads):  # omp parallel
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            for u in range(first, end):
                at = np.uint64(new_offsets[numbers[u]])
                for e in edges_of(offsets, u):
                    new_neighbors[at] = numbers[neighbors[e]]
                    at += np.uint64(1)
