"""Numbering the vertices by degree, hubs first.

Each triangle is then found once, from its vertex with the largest number. No
vertex has more than the square root of 2m neighbors with smaller numbers, so a
hub's long list is never searched.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Neighbors, Offsets, Vertices
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.graph.graph import Graph, frozen
from labkit.parallel.schedules import Plan, chunks, make_plan

FEW_NEIGHBORS = 32  # if no vertex has more, any order will do


class Renumbered(NamedTuple):
    """Lists in new numbers. Each begins with its smaller ones, ascending."""

    offsets: Offsets
    neighbors: Neighbors
    smaller: Array  # how many each list begins with


@kernel
def has_hubs(offsets: Offsets) -> bool:
    hubs = 0
    for u in range(len(offsets) - 1):
        hubs += offsets[u + 1] - offsets[u] > FEW_NEIGHBORS
    return hubs > 0


@kernel
def by_degree(degrees: Array) -> tuple[Array, Vertices]:
    """A counting sort: each vertex's number, and the vertex of each number."""
    largest = degrees.max() if len(degrees) else 0
    free = np.zeros(largest + 2, np.int64)
    for degree in degrees:
        free[largest - degree + 1] += 1
    free = free.cumsum()
    numbers = np.empty(len(degrees), np.uint32)
    vertex_of = np.empty(len(degrees), np.uint32)
    for u, degree in enumerate(degrees):
        number = free[largest - degree]
        free[largest - degree] += 1
        numbers[u] = number
        vertex_of[number] = u
    return numbers, vertex_of


def hubs_first(graph: Graph, threads: int) -> tuple[Offsets, Neighbors]:
    """The whole graph in new numbers, with its lists in their order too."""
    numbers, vertex_of = by_degree(graph.degrees)
    own_numbers = np.arange(graph.n, dtype=np.uint32)
    new = renumber(
        graph.offsets, graph.neighbors, vertex_of, own_numbers, numbers, threads
    )
    return frozen(new.offsets), frozen(new.neighbors)


def renumber(
    offsets: Offsets,
    neighbors: Neighbors,
    rows: Array,
    own_numbers: Array,
    numbers: Array,
    threads: int,
) -> Renumbered:
    """Those rows of a graph or part. `own_numbers` are the rows' vertices'."""
    new_offsets = np.concatenate([[0], np.diff(offsets)[rows].cumsum()])
    new = Renumbered(
        new_offsets,
        np.empty(new_offsets[-1], np.uint32),
        np.empty(len(rows), np.int64),
    )
    plan = make_plan(new_offsets, threads, "dynamic")
    _renumber(
        offsets, neighbors, rows, own_numbers, numbers, *new, plan, threads
    )
    return new


@parallel_kernel
def _renumber(
    offsets: Offsets,
    neighbors: Neighbors,
    rows: Array,
    own_numbers: Array,
    numbers: Array,
    new_offsets: Offsets,
    new_neighbors: Neighbors,
    smaller: Array,
    plan: Plan,
    threads: int,
) -> None:
    for t in prange(threads):  # omp parallel private(scratch)
        scratch = np.empty(len(numbers) + 1, np.uint32)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            for i in range(first, end):
                old = neighbors[offsets[rows[i]] : offsets[rows[i] + 1]]
                new = new_neighbors[new_offsets[i] :]
                smaller[i] = _renumber_list(
                    old, own_numbers[i], numbers, new, scratch
                )


@kernel
def _renumber_list(
    old: Neighbors, own: int, numbers: Array, new: Neighbors, scratch: Array
) -> int:
    """Larger numbers fill `new` from its end, and smaller ones go in front."""
    size = 0
    last = len(old) - 1
    for v in old:  # each is written to both places, and kept in one
        number = numbers[v]
        scratch[size] = number
        new[last] = number
        size += number < own
        last -= number > own
    # To sort, count the smaller ones: vector instructions make that fast.
    for w in scratch[:size]:
        place = np.uint32(0)
        for j in range(size):
            place = np.uint32(place + (scratch[j] < w))
        new[place] = w
    return size
