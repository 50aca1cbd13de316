"""Centrality by color: for each color, the k vertices with the most neighbors of that color.

The value maps each color, ascending, to its top k: best first, the smaller vertex first on a tie,
and scores of zero included. Each worker scores its own vertices one at a time, and keeps only a
shortlist for each color. When a list holds 2k, its worse half goes, and the bar for newcomers rises.
So there is no table of vertices by colors, however many colors there are, and only lists are merged.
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
LAST = 2**32 - 1  # a list holds keys: score * 2**32 + (LAST - vertex), so that larger is better
BAR, SIZE, KEYS = range(3)  # where in a shortlist's row each of these begins


def serial(graph: Graph, k: int) -> Ranking:
    k = min(require_count("k", k, least=0), graph.n)
    palette, codes = number_colors(graph.colors)
    lists = empty_lists(1, len(palette), k)
    vertices = frozen(np.arange(graph.n, dtype=np.int32))
    tally = np.zeros(len(palette), np.int32)
    score(vertices, graph.offsets, graph.neighbors, codes, tally, lists[0])
    count(len(graph.neighbors))
    return ranking(palette, best_of(lists[:, :, KEYS:], k))


def number_colors(colors: Array | None) -> tuple[Array, Array]:
    """The distinct colors, ascending, and for each vertex its color's place among them."""
    if colors is None:
        raise InputError(
            "Centrality needs a graph with colors. Give lk.load or Graph.from_edges colors=, or "
            'try lk.load("colored").'
        )
    if colors.dtype.kind == "i" and ((0 <= colors) & (colors < len(colors))).all():
        present = np.bincount(colors) > 0  # a table is quicker than a sort
        palette, codes = np.flatnonzero(present), (present.cumsum() - 1)[colors]
    else:
        palette, codes = np.unique(colors, return_inverse=True)
    return palette, codes.astype(code_type(palette))


def code_type(palette: Array) -> type:
    return np.uint8 if len(palette) <= 256 else np.uint32  # bytes stay in the cache


def empty_lists(workers: int, colors: int, k: int) -> Array:
    """For each worker and color: the bar, the size, and room for 2k keys."""
    if 8 * (4 * workers + 1) * colors * k > psutil.virtual_memory().total:
        raise InputError(f"The top {k:,} of {colors:,} colors do not fit in memory. Lower k.")
    lists = np.zeros((workers, colors, KEYS + 2 * k), np.int64)
    lists[:, :, BAR] = LAST if k else np.iinfo(np.int64).max  # a score of zero never passes
    return lists


@kernel
def score(
    vertices: Array, offsets: Array, neighbors: Array, codes: Array, tally: Array, lists: Array
) -> None:
    """Offer each vertex to the shortlist of each color that it has neighbors of."""
    for i, u in enumerate(vertices):
        first, end = offsets[i], offsets[i + 1]
        for v in neighbors[first:end]:
            tally[codes[v]] += 1
        # To read and clear the tally, walk the colors or the neighbors: whichever are fewer.
        for j in range(min(len(tally), end - first)):
            color = np.uint32(j) if len(tally) <= end - first else codes[neighbors[first + j]]
            key, tally[color] = np.int64(tally[color]) << 32 | (LAST - np.int64(u)), 0
            if key > lists[color, BAR]:
                lists[color, KEYS + lists[color, SIZE]] = key
                lists[color, SIZE] += 1
                if KEYS + lists[color, SIZE] == lists.shape[1]:
                    lists[color, BAR] = keep_better_half(lists[color, KEYS:])
                    lists[color, SIZE] //= 2


@kernel
def keep_better_half(keys: Array) -> int:
    """Find, by halving, a bar that half of the keys pass. Move those to the front, and return it."""
    low, high, passing = 0, keys.max(), -1
    while passing != len(keys) // 2:
        bar, passing = low + (high - low) // 2, 0
        for i in range(len(keys)):
            passing += keys[i] > bar
        low, high = (bar + 1, high) if passing > len(keys) // 2 else (low, bar)
    size = 0
    for key in keys:
        keys[size] = key
        size += key > bar
    keys[size:] = 0
    return bar


def best_of(tables: Any, k: int) -> Array:
    """Merge tables with a row of keys for each color: the k largest of each color, ascending."""
    keys = np.hstack(tables)
    keys.sort(axis=1)
    return keys[:, keys.shape[1] - k :].copy()


def ranking(palette: Array, best: Array) -> Ranking:
    return dict(zip(palette.tolist(), to_vertices(best), strict=True))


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
    k = min(require_count("k", k, least=0), graph.n)
    palette, codes = number_colors(graph.colors)
    lists, work = empty_lists(threads, len(palette), k), np.zeros(threads, np.int64)
    vertices = frozen(np.arange(graph.n, dtype=np.int32))
    plan = make_plan(graph.offsets, threads, schedule)
    tallies = np.zeros((threads, len(palette) + 32), np.int32)  # padded: no false sharing
    score_in_parallel(vertices, graph.offsets, graph.neighbors, codes, tallies, lists, plan, work)
    count(work)
    return ranking(palette, best_of(lists[:, :, KEYS:], k))


@parallel_kernel
def score_in_parallel(
    vertices: Array, offsets: Array, neighbors: Array, codes: Array,
    tallies: Array, lists: Array, plan: Plan, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel private(tally, lists)
        tally = tallies[t][: lists.shape[1]]
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            score(vertices[first:end], offsets[first : end + 1], neighbors, codes, tally, lists[t])
            work[t] += offsets[end] - offsets[first]


def mpi(comm: Comm, part: Part, k: int) -> Ranking | None:
    k = min(require_count("k", k, least=0), part.n)
    with phase("share colors"):
        mine, own_codes = number_colors(part.colors)
        palette = np.unique(np.concatenate(comm.allgather(mine)))
        codes: Array = np.empty(part.n, code_type(palette))
        own_codes = palette.searchsorted(mine).astype(codes.dtype)[own_codes]
        comm.Allgatherv(own_codes, [codes, np.diff(part.partition.starts)])
        codes = part.partition.in_vertex_order(codes)
    with phase("score"):
        lists, tally = empty_lists(1, len(palette), k), np.zeros(len(palette), np.int32)
        score(part.vertices, part.offsets, part.neighbors, codes, tally, lists[0])
        best = best_of(lists[:, :, KEYS:], k)
        count(len(part.neighbors))
    with phase("merge"):
        for partner in pairs(comm):
            if partner < comm.rank:
                comm.Send(best, dest=partner)
                return None
            comm.Recv(theirs := np.empty_like(best), source=partner)
            best = best_of([best, theirs], k)
        return ranking(palette, best)


def verify(graph: Graph, value: Ranking, k: int) -> bool:
    """Check by a sparse matrix product: the adjacency matrix times a table of who has which color."""
    from scipy.sparse import csr_array

    palette, codes = np.unique(np.asarray(graph.colors), return_inverse=True)
    has = csr_array((np.ones(graph.n), (codes, np.arange(graph.n))), (len(palette), graph.n))
    scores, k, expected = has @ graph.to_scipy(), min(k, graph.n), {}
    for color, a, b in zip(palette.tolist(), scores.indptr, scores.indptr[1:], strict=False):
        scored = scores.indices[a:b][np.lexsort((scores.indices[a:b], -scores.data[a:b]))][:k]
        unscored = sorted(set(range(k)).difference(scored.tolist())) if len(scored) < k else []
        expected[color] = np.array([*scored.tolist(), *unscored][:k], int)
    if wrong := difference(value, expected, "top"):
        raise WrongAnswer(f"{wrong}.")
    return True
