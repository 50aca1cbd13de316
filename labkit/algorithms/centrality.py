"""Centrality by color: for each color, the k vertices with the most neighbors of that color.

The value maps each color, ascending, to its top k: best first, the smaller vertex first on a tie,
and scores of zero included. We score one vertex at a time, and keep only the best k of each color,
in a heap. So there is no table of vertices by colors, however many colors there are.
"""

from typing import Any

import numpy as np
import psutil
from numba import prange

from labkit.algorithms.algorithm import difference
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_count
from labkit.graph.graph import Graph, frozen
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, pairs
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import Plan, chunks, make_plan

Ranking = dict[Any, Array]
POINT = (
    2**32
)  # a vertex's *merit* is score * POINT - vertex: one number, and larger is better


def serial(graph: Graph, k: int) -> Ranking:
    palette, codes = number_colors(graph.colors)
    [heaps] = empty_heaps(1, len(palette), k, graph.n)
    score(
        frozen(np.arange(graph.n, dtype=np.int32)),
        graph.offsets,
        graph.neighbors,
        codes,
        heaps,
    )
    count(len(graph.neighbors))
    return ranking(palette, best_of([heaps]))


@kernel
def score(
    vertices: Array,
    offsets: Array,
    neighbors: Array,
    codes: Array,
    heaps: Array,
) -> None:
    """Offer each vertex to the heap of each color that it has neighbors of."""
    tally = np.zeros(len(heaps), np.int64)
    for i, u in enumerate(vertices if heaps.size else vertices[:0]):
        around = neighbors[offsets[i] : offsets[i + 1]]
        for v in around:
            tally[codes[v]] += 1
        # To read and clear the tally, walk the colors or the neighbors: whichever are fewer.
        for j in range(min(len(tally), len(around))):
            color = j if len(tally) <= len(around) else codes[around[j]]
            if tally[color] and tally[color] * POINT - u > heaps[color, 0]:
                replace_worst(heaps[color], tally[color] * POINT - u)
            tally[color] = 0


@kernel
def replace_worst(heap: Array, merit: int) -> None:
    """No entry of a heap is above its children, 2i + 1 and 2i + 2. So the worst is at 0."""
    i, child = 0, 1
    while child < len(heap):
        child += heap[min(child + 1, len(heap) - 1)] < heap[child]
        if merit <= heap[child]:
            break
        heap[i] = heap[child]
        i, child = child, 2 * child + 1
    heap[i] = merit


# Threads: each has heaps of its own, and those are merged at the end.


def threaded(
    graph: Graph, threads: int, k: int, schedule: str = "dynamic"
) -> Ranking:
    palette, codes = number_colors(graph.colors)
    heaps, work = (
        empty_heaps(threads, len(palette), k, graph.n),
        np.zeros(threads, np.int64),
    )
    vertices = frozen(np.arange(graph.n, dtype=np.int32))
    plan = make_plan(graph.offsets, threads, schedule)
    score_in_parallel(
        vertices, graph.offsets, graph.neighbors, codes, heaps, plan, work
    )
    count(work)
    return ranking(palette, best_of(heaps))


@parallel_kernel
def score_in_parallel(
    vertices: Array, offsets: Array, neighbors: Array, codes: Array,
    heaps: Array, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel private(heaps)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            score(
                vertices[first:end], offsets[first:], neighbors, codes, heaps[t]
            )
            work[t] += offsets[end] - offsets[first]


# Ranks: each needs every vertex's color. Then they score their own vertices, and merge in pairs.


def mpi(comm: Comm, part: Part, k: int) -> Ranking | None:
    with phase("share colors"):
        mine, own_codes = number_colors(part.colors)
        palette = np.unique(np.concatenate(comm.allgather(mine)))
        codes: Array = np.empty(part.n, code_type(palette))
        own_codes = palette.searchsorted(mine).astype(codes.dtype)[own_codes]
        comm.Allgatherv(own_codes, [codes, np.diff(part.partition.starts)])
        codes = part.partition.in_vertex_order(codes)
    with phase("score"):
        [best] = empty_heaps(1, len(palette), k, part.n)
        score(part.vertices, part.offsets, part.neighbors, codes, best)
        count(len(part.neighbors))
    with phase("merge"):
        for partner in pairs(comm):
            if partner < comm.rank:
                comm.Send(best, dest=partner)
                return None
            comm.Recv(theirs := np.empty_like(best), source=partner)
            best = best_of([best, theirs])
        return ranking(palette, best_of([best]))


# What all versions share.


def number_colors(colors: Array | None) -> tuple[Array, Array]:
    """The distinct colors, ascending, and for each vertex its color's place among them."""
    if colors is None:
        raise InputError(
            "Centrality needs a graph with colors. Give lk.load or Graph.from_edges colors=, or "
            'try lk.load("colored").'
        )
    if (
        colors.dtype.kind == "i"
        and ((0 <= colors) & (colors < len(colors))).all()
    ):
        present = np.bincount(colors) > 0  # a table is quicker than a sort
        palette, codes = np.flatnonzero(present), (present.cumsum() - 1)[colors]
    else:
        palette, codes = np.unique(colors, return_inverse=True)
    return palette, codes.astype(code_type(palette))


def code_type(palette: Array) -> type:
    return (
        np.uint8 if len(palette) <= 256 else np.uint32
    )  # bytes stay in the cache


def empty_heaps(workers: int, colors: int, k: int, n: int) -> Array:
    """For each worker and color, room for k merits. A merit of 0 is an empty place."""
    k = min(require_count("k", k, least=0), n)
    if 8 * (3 * workers + 1) * colors * k > psutil.virtual_memory().total:
        raise InputError(
            f"The top {k:,} of {colors:,} colors do not fit in memory. Lower k."
        )
    return np.zeros((workers, colors, k), np.int64)


def best_of(tables: Any) -> Array:
    """Merge tables with a row of k merits for each color: the k best of each color, ascending."""
    merits = np.sort(np.hstack(tables), axis=1)
    return merits[:, merits.shape[1] - tables[0].shape[1] :].copy()


def ranking(palette: Array, best: Array) -> Ranking:
    return dict(zip(palette.tolist(), to_vertices(best), strict=True))


@kernel
def to_vertices(merits: Array) -> Array:
    """Best first. Where fewer than k vertices scored, the smallest of the others fill up."""
    colors, k = merits.shape
    top, listed = np.empty((colors, k), np.int32), np.full(k, -1)
    for color in range(colors):
        filler = 0
        for place, merit in enumerate(merits[color, ::-1]):
            while not merit and listed[filler] == color:
                filler += 1
            top[color, place] = u = -merit % POINT if merit else filler
            if u < k:
                listed[u] = color
    return top


def verify(graph: Graph, value: Ranking, k: int) -> bool:
    """Check by a sparse matrix product: the adjacency matrix times a table of who has which color."""
    from scipy.sparse import csr_array

    palette, codes = np.unique(np.asarray(graph.colors), return_inverse=True)
    has = csr_array(
        (np.ones(graph.n), (codes, np.arange(graph.n))), (len(palette), graph.n)
    )
    scores, k, expected = has @ graph.to_scipy(), min(k, graph.n), {}
    for color, a, b in zip(
        palette.tolist(), scores.indptr, scores.indptr[1:], strict=False
    ):
        scored = scores.indices[a:b][
            np.lexsort((scores.indices[a:b], -scores.data[a:b]))
        ][:k]
        unscored = (
            sorted(set(range(k)).difference(scored.tolist()))
            if len(scored) < k
            else []
        )
        expected[color] = np.array([*scored.tolist(), *unscored][:k], int)
    if wrong := difference(value, expected, "top"):
        raise WrongAnswer(f"{wrong}.")
    return True
