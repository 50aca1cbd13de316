"""Numbering the vertices by degree, hubs first, for the algorithms that look for triangles.

Each triangle is then found once, from its vertex with the largest number. No vertex has more than
the square root of 2m neighbors with smaller numbers, so a hub's long list is never searched.
Chiba and Nishizeki, "Arboricity and Subgraph Listing Algorithms" (1985).
"""

import numpy as np
from numba import prange

from labkit.compiling import Array, kernel, parallel_kernel
from labkit.graph.graph import Graph, frozen
from labkit.parallel.schedules import Plan, chunks, make_plan

FEW_NEIGHBORS = 32  # if no vertex has more, any order will do


@kernel
def by_degree(degrees: Array) -> tuple[Array, Array]:
    """A counting sort. Return each vertex's number, and the vertex of each number."""
    largest = degrees.max() if len(degrees) else 0
    free = np.zeros(largest + 2, np.int64)
    for degree in degrees:
        free[largest - degree + 1] += 1
    free = free.cumsum()
    numbers, vertex_of = (
        np.empty(len(degrees), np.uint32),
        np.empty(len(degrees), np.uint32),
    )
    for u, degree in enumerate(degrees):
        numbers[u], vertex_of[free[largest - degree]] = (
            free[largest - degree],
            u,
        )
        free[largest - degree] += 1
    return numbers, vertex_of


@kernel
def has_hubs(offsets: Array) -> bool:
    hubs = 0
    for u in range(len(offsets) - 1):
        hubs += offsets[u + 1] - offsets[u] > FEW_NEIGHBORS
    return hubs > 0


def hubs_first(graph: Graph, threads: int = 1) -> tuple[Array, Array]:
    """Offsets and neighbors in which each list begins with its smaller neighbors, ascending."""
    if not has_hubs(graph.offsets):
        return graph.offsets, graph.neighbors
    numbers, vertex_of = by_degree(graph.degrees)
    offsets, neighbors, _ = renumber(
        graph.offsets,
        graph.neighbors,
        vertex_of,
        numbers[vertex_of],
        numbers,
        threads,
    )
    return frozen(offsets), frozen(neighbors)


def renumber(
    offsets: Array,
    neighbors: Array,
    rows: Array,
    own_numbers: Array,
    numbers: Array,
    threads: int,
) -> tuple[Array, Array, Array]:
    """Those rows of a graph or part, in new numbers; and how many smaller neighbors each begins with."""
    new_offsets = np.concatenate([[0], np.diff(offsets)[rows].cumsum()])
    new, smaller = (
        np.empty(new_offsets[-1], np.uint32),
        np.empty(len(rows), np.int64),
    )
    plan = make_plan(new_offsets, threads, "dynamic")
    _renumber(
        offsets,
        neighbors,
        rows,
        own_numbers,
        numbers,
        new_offsets,
        new,
        smaller,
        plan,
        threads,
    )
    return new_offsets, new, smaller


@parallel_kernel
def _renumber(
    offsets: Array, neighbors: Array, rows: Array, own_numbers: Array, numbers: Array,
    new_offsets: Array, new: Array, smaller: Array, plan: Plan, threads: int,
) -> None:  # fmt: skip
    for t in prange(threads):  # omp parallel private(scratch)
        scratch = np.empty(len(numbers) + 1, np.uint32)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            for i in range(first, end):
                old = neighbors[offsets[rows[i]] : offsets[rows[i] + 1]]
                room = new[new_offsets[i] :]
                smaller[i] = _renumber_list(
                    old, own_numbers[i], numbers, room, scratch
                )


@kernel
def _renumber_list(
    old: Array, own: int, numbers: Array, new: Array, scratch: Array
) -> int:
    size, last = 0, len(old) - 1
    for v in old:  # written to both places, and kept in one: a branch here could not be predicted
        scratch[size] = new[last] = numbers[v]
        size, last = size + (numbers[v] < own), last - (numbers[v] > own)
    for w in scratch[
        :size
    ]:  # its place is the count of smaller ones, which vector units find fast
        place = np.uint32(0)
        for j in range(size):
            place = np.uint32(place + (scratch[j] < w))
        new[place] = w
    return size
