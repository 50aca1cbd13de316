"""Graphs without hubs, such as roads and grids.

Their lists are so short that ordering the vertices, or marking them, costs more
than it saves. We find each triangle u > v > w by merging two sorted lists.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Edges, Flags, Neighbors, Offsets, Work
from labkit.compiling import kernel, parallel_kernel
from labkit.graph.graph import Graph
from labkit.parallel.phases import count
from labkit.parallel.schedules import Plan, chunks, make_plan

ONE = np.uint64(1)  # places are unsigned, which saves a test for each index


def count_triangles(graph: Graph, threads: int, corners: Flags) -> int:
    """Also flag each triangle's vertices in `corners`, unless that is empty."""
    plan = make_plan(graph.offsets, threads, "dynamic")
    work = np.zeros(threads, np.int64)
    triangles = _count_in_parallel(
        graph.offsets, graph.neighbors, corners, plan, work
    )
    count(work)
    return triangles


@parallel_kernel
def _count_in_parallel(
    offsets: Offsets,
    neighbors: Neighbors,
    corners: Flags,
    plan: Plan,
    work: Work,
) -> int:
    # Two threads may set one flag at once. Both write a 1, so no harm is done.
    triangles = 0
    for t in prange(len(work)):  # omp parallel reduction(+:triangles)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            found, wedges = _count_at(offsets, neighbors, first, end, corners)
            triangles += found
            work[t] += wedges
    return triangles


@kernel
def _count_at(
    offsets: Offsets, neighbors: Neighbors, first: int, end: int, corners: Flags
) -> tuple[int, int]:
    """The triangles whose largest vertex is in that range; and the wedges."""
    triangles = 0
    wedges = 0
    for u in range(np.uint64(first), np.uint64(end)):
        start = np.uint64(offsets[u])
        # u's first neighbor has no earlier one to make a wedge with.
        for e in range(start + ONE, np.uint64(offsets[u + ONE])):
            v = neighbors[e]
            if v > u:
                break
            at = np.uint64(offsets[v])
            for f in range(start, e):
                w = neighbors[f]
                while neighbors[at] < w:  # it ends at u, if not before
                    at += ONE
                wedges += 1
                if neighbors[at] == w:
                    triangles += 1
                    if len(corners):
                        corners[u] = 1
                        corners[v] = 1
                        corners[w] = 1
    return triangles, wedges


@kernel
def among(
    offsets: Offsets, neighbors: Neighbors, kept: Flags
) -> tuple[Offsets, Neighbors, Edges]:
    """The graph among the kept vertices, which are numbered anew in order.

    The third array has the place of each of its edges in the old `edges()`.
    """
    numbers = np.cumsum(kept.astype(np.int64)) - 1
    new_offsets = np.zeros(numbers[-1] + 2, np.int64)
    new_neighbors = np.empty(len(neighbors), np.uint32)
    places = np.empty(len(neighbors) // 2, np.int64)
    size = 0
    old_edges = 0
    new_edges = 0
    for u in range(len(kept)):
        for v in neighbors[offsets[u] : offsets[u + 1]]:
            if kept[u] and kept[v]:
                new_neighbors[size] = numbers[v]
                size += 1
                new_offsets[numbers[u] + 1] = size
                if v > u:
                    places[new_edges] = old_edges
                    new_edges += 1
            old_edges += v > u
    return new_offsets, new_neighbors[:size], places[:new_edges]
