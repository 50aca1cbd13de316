"""Centrality by color: for each color, the k vertices with the most neighbors of that color.

The value maps each color, ascending, to its top k: best first, the smaller vertex first on a tie,
and scores of zero included. Each worker scores its own vertices one at a time, and keeps only a
heap of the k best for each color. So there is no table of vertices by colors, however many colors
there are, and only the heaps are merged.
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
from labkit.parallel.notes import count, phase
from labkit.parallel.schedules import Plan, chunks, make_plan

Ranking = dict[Any, Array]
LAST = 2**32 - 1  # a heap holds keys: score * 2**32 + (LAST - vertex), so that larger is better


def serial(graph: Graph, k: int) -> Ranking:
    palette, codes = number_colors(graph.colors)
    heaps = empty_heaps(1, len(palette), k, graph.n)[0]
    vertices = frozen(np.arange(graph.n, dtype=np.int32))
    score(vertices, graph.offsets, graph.neighbors, codes, np.zeros(len(palette), np.int32), heaps)
    count(len(graph.neighbors))
    return ranking(palette, heaps)


def number_colors(colors: Array | None) -> tuple[Array, Array]:
    """The distinct colors, ascending, and for each vertex its color's place among them."""
    if colors is None:
        raise InputError(
            "Centrality needs a graph with colors. Give lk.load or Graph.from_edges colors=, or "
            'try lk.load("colored").'
        )
    palette, codes = np.unique(colors, return_inverse=True)
    return palette, codes.astype(code_type(palette))


def code_type(palette: Array) -> type:
    return np.uint8 if len(palette) <= 256 else np.uint32  # bytes stay in the cache


def empty_heaps(workers: int, colors: int, k: int, n: int) -> Array:
    k = min(require_count("k", k, least=0), n)
    if 8 * (2 * workers + 1) * colors * k > psutil.virtual_memory().total:
        raise InputError(f"The top {k:,} of {colors:,} colors do not fit in memory. Lower k.")
    return np.zeros((workers, colors, k), np.int64)


@kernel
def score(
    vertices: Array, offsets: Array, neighbors: Array, codes: Array, tally: Array, heaps: Array
) -> None:
    """Offer each vertex to the heap of each color that it has neighbors of."""
    for i, u in enumerate(vertices[: len(vertices) if heaps.size else 0]):
        first, end = offsets[i], offsets[i + 1]
        for v in neighbors[first:end]:
            tally[codes[v]] += 1
        # To read and clear the tally, walk the colors or the neighbors: whichever are fewer.
        for j in range(min(len(tally), end - first)):
            color = np.uint32(j) if len(tally) <= end - first else codes[neighbors[first + j]]
            key, tally[color] = np.int64(tally[color]) << 32 | (LAST - u), 0
            if key > max(heaps[color, 0], LAST):
                replace_least(heaps, color, key)


@kernel
def replace_least(heaps: Array, color: Any, key: int) -> None:
    at, k = 0, heaps.shape[1]
    while 2 * at + 1 < k:
        left, right = 2 * at + 1, min(2 * at + 2, k - 1)
        child = right if heaps[color, right] < heaps[color, left] else left
        if heaps[color, child] >= key:
            break
        heaps[color, at], at = heaps[color, child], child
    heaps[color, at] = key


def best_of(heaps: Any) -> Array:
    """Merge several workers' heaps: for each color, the k largest keys."""
    return np.sort(np.hstack(heaps), axis=1)[:, (len(heaps) - 1) * heaps[0].shape[1] :].copy()


def ranking(palette: Array, heaps: Array) -> Ranking:
    return dict(zip(palette.tolist(), to_vertices(np.sort(heaps, axis=1)), strict=True))


@kernel
def to_vertices(keys: Array) -> Array:
    """Best first. Where fewer than k vertices scored, the smallest of the others fill up."""
    colors, k = keys.shape
    top, listed = np.empty((colors, k), np.int32), np.full(k, -1)
    for color in range(colors):
        filler = 0
        for place, key in enumerate(keys[color, ::-1]):
            while not key and listed[filler] == color:
                filler += 1
            top[color, place] = u = LAST - (key & LAST) if key else filler
            if u < k:
                listed[u] = color
    return top


def threaded(graph: Graph, threads: int, k: int, schedule: str = "dynamic") -> Ranking:
    palette, codes = number_colors(graph.colors)
    heaps, work = empty_heaps(threads, len(palette), k, graph.n), np.zeros(threads, np.int64)
    vertices = frozen(np.arange(graph.n, dtype=np.int32))
    plan = make_plan(graph.offsets, threads, schedule)
    tallies = np.zeros((threads, len(palette) + 32), np.int32)  # padded: no false sharing
    score_in_parallel(vertices, graph.offsets, graph.neighbors, codes, tallies, heaps, plan, work)
    count(work)
    return ranking(palette, best_of(heaps))


@parallel_kernel
def score_in_parallel(
    vertices: Array, offsets: Array, neighbors: Array, codes: Array,
    tallies: Array, heaps: Array, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel private(tally, heaps)
        tally = tallies[t][: heaps.shape[1]]
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            score(vertices[first:end], offsets[first : end + 1], neighbors, codes, tally, heaps[t])
            work[t] += offsets[end] - offsets[first]


def mpi(comm: Comm, part: Part, k: int) -> Ranking | None:
    with phase("share colors"):
        mine, own_codes = number_colors(part.colors)
        palette = np.unique(np.concatenate(comm.allgather(mine)))
        codes: Array = np.empty(part.n, code_type(palette))
        own_codes = palette.searchsorted(mine).astype(codes.dtype)[own_codes]
        comm.Allgatherv(own_codes, [codes, np.diff(part.partition.starts)])
        codes = part.partition.in_vertex_order(codes)
    with phase("score"):
        heaps, tally = empty_heaps(1, len(palette), k, part.n)[0], np.zeros(len(palette), np.int32)
        score(part.vertices, part.offsets, part.neighbors, codes, tally, heaps)
        count(len(part.neighbors))
    with phase("merge"):
        for partner in pairs(comm):
            if partner < comm.rank:
                comm.Send(heaps, dest=partner)
                return None
            comm.Recv(theirs := np.empty_like(heaps), source=partner)
            heaps = best_of([heaps, theirs])
        return ranking(palette, heaps)


def verify(graph: Graph, value: Ranking, k: int) -> bool:
    """Check by a sparse matrix product: the adjacency matrix times a table of who has which color."""
    from scipy.sparse import csr_array

    palette, codes = number_colors(graph.colors)
    has = csr_array((np.ones(graph.n), (codes, np.arange(graph.n))), (len(palette), graph.n))
    scores, k, expected = has @ graph.to_scipy(), min(k, graph.n), {}
    for color, a, b in zip(palette.tolist(), scores.indptr, scores.indptr[1:], strict=False):
        scored = scores.indices[a:b][np.lexsort((scores.indices[a:b], -scores.data[a:b]))][:k]
        unscored = sorted(set(range(k)).difference(scored.tolist())) if len(scored) < k else []
        expected[color] = np.array([*scored.tolist(), *unscored][:k], int)
    if wrong := difference(value, expected, "top"):
        raise WrongAnswer(f"{wrong}.")
    return True
