"""Centrality by color: the k vertices with the most neighbors of each color.

The value maps each color, ascending, to its top k: best first, the smaller
vertex first on a tie, and scores of zero included.

We score one vertex at a time, and keep only the best k of each color, in a
heap. So there is no table of vertices by colors, however many colors there are.
A heap holds *merits*. A merit is score * POINT - vertex: one number for both,
and larger is better. A merit of 0 is an empty place.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import psutil
from numba import prange

from labkit.algorithms.arrays import Neighbors, Offsets, Vertices, Work
from labkit.algorithms.comparing import difference
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm, pairs
from labkit.parallel.phases import count, phase
from labkit.parallel.schedules import Plan, chunks, make_plan

POINT = 2**32

Ranking = dict[Any, Vertices]  # by color
Palette = Array  # the distinct colors, ascending
Codes = Array  # for each vertex: its color's place in the palette
Heaps = Array  # a row of k merits for each color


def serial(graph: Graph, k: int) -> Ranking:
    palette, codes = number_colors(graph.colors)
    [heaps] = empty_heaps(1, len(palette), k, graph.n)
    score(whole(graph).vertices, graph.offsets, graph.neighbors, codes, heaps)
    count(len(graph.neighbors))
    return ranking(palette, best_of([heaps]))


@kernel
def score(
    vertices: Vertices,
    offsets: Offsets,
    neighbors: Neighbors,
    codes: Codes,
    heaps: Heaps,
) -> None:
    """Offer each vertex to the heap of each color that it has neighbors of."""
    if heaps.size == 0:
        return
    tally = np.zeros(len(heaps), np.int64)
    for i, u in enumerate(vertices):
        around = neighbors[offsets[i] : offsets[i + 1]]
        for v in around:
            tally[codes[v]] += 1
        # To read and clear the tally, walk through the colors or through the
        # neighbors: whichever are fewer.
        for j in range(min(len(tally), len(around))):
            color = j if len(tally) <= len(around) else codes[around[j]]
            merit = tally[color] * POINT - u
            if tally[color] and merit > heaps[color, 0]:
                replace_worst(heaps[color], merit)
            tally[color] = 0


@kernel
def replace_worst(heap: Array, merit: int) -> None:
    """No entry is above its children, 2i + 1 and 2i + 2: the worst is at 0."""
    i = 0
    child = 1
    while child < len(heap):
        sibling = min(child + 1, len(heap) - 1)
        child += heap[sibling] < heap[child]  # the worse one, with no branch
        if merit <= heap[child]:
            break
        heap[i] = heap[child]
        i = child
        child = 2 * i + 1
    heap[i] = merit


# Threads: each has heaps of its own, and those are merged at the end.


def threaded(
    graph: Graph, threads: int, k: int, schedule: str = "dynamic"
) -> Ranking:
    palette, codes = number_colors(graph.colors)
    heaps = empty_heaps(threads, len(palette), k, graph.n)
    vertices = whole(graph).vertices
    plan = make_plan(graph.offsets, threads, schedule)
    work = np.zeros(threads, np.int64)
    score_in_parallel(
        vertices, graph.offsets, graph.neighbors, codes, heaps, plan, work
    )
    count(work)
    return ranking(palette, best_of(list(heaps)))


@parallel_kernel
def score_in_parallel(
    vertices: Vertices,
    offsets: Offsets,
    neighbors: Neighbors,
    codes: Codes,
    heaps: Array,
    plan: Plan,
    work: Work,
) -> None:
    for t in prange(len(work)):  # omp parallel private(heaps)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            mine = vertices[first:end]
            score(mine, offsets[first:], neighbors, codes, heaps[t])
            work[t] += offsets[end] - offsets[first]


# Ranks: each needs every vertex's color. Then they score their own vertices,
# and merge their heaps in pairs. Only rank 0 returns the value.


def mpi(comm: Comm, part: Part, k: int) -> Ranking | None:
    with phase("share colors"):
        own_palette, own_codes = number_colors(part.colors)
        palette = np.unique(np.concatenate(comm.allgather(own_palette)))
        codes: Codes = np.empty(part.n, code_type(palette))
        recode = palette.searchsorted(own_palette).astype(codes.dtype)
        counts = np.diff(part.partition.starts)  # of each rank's vertices
        comm.Allgatherv(recode[own_codes], [codes, counts])
        codes = part.partition.in_vertex_order(codes)
    with phase("score"):
        [best] = empty_heaps(1, len(palette), k, part.n)
        score(part.vertices, part.offsets, part.neighbors, codes, best)
        count(len(part.neighbors))
    with phase("merge"):
        # The higher ranks to receive from, and then a lower one to send to.
        for partner in pairs(comm):
            if partner < comm.rank:
                comm.Send(best, dest=partner)
                return None
            theirs = np.empty_like(best)
            comm.Recv(theirs, source=partner)
            best = best_of([best, theirs])
        return ranking(palette, best_of([best]))


# What all versions share.


def number_colors(colors: Array | None) -> tuple[Palette, Codes]:
    if colors is None:
        raise InputError(
            "Centrality needs a graph with colors. Give lk.load or "
            'Graph.from_edges colors=, or try lk.load("colored").'
        )
    are_small_numbers = (
        colors.dtype.kind == "i"
        and colors.min(initial=0) >= 0
        and colors.max(initial=0) < len(colors)
    )
    if are_small_numbers:  # then a table is quicker than a sort
        is_present = np.bincount(colors) > 0
        palette = np.flatnonzero(is_present)
        codes = (is_present.cumsum() - 1)[colors]
    else:
        palette, codes = np.unique(colors, return_inverse=True)
    return palette, codes.astype(code_type(palette))


def code_type(palette: Palette) -> type:
    """Bytes where they will do, since more of them stay in the cache."""
    return np.uint8 if len(palette) <= 2**8 else np.uint32


def empty_heaps(workers: int, colors: int, k: int, n: int) -> Array:
    """Heaps for each worker."""
    k = min(require_count("k", k, least=0), n)
    tables = 3 * workers + 1  # merging copies them twice, and makes one more
    if 8 * tables * colors * k > psutil.virtual_memory().total:
        raise InputError(
            f"The top {k:,} of {colors:,} colors do not fit in memory. Lower k."
        )
    return np.zeros((workers, colors, k), np.int64)


def best_of(tables: Sequence[Heaps]) -> Heaps:
    """The k best merits of each color in all the tables, ascending."""
    k = tables[0].shape[1]
    merits = np.sort(np.hstack(tables), axis=1)
    return merits[:, merits.shape[1] - k :].copy()


def ranking(palette: Palette, best: Heaps) -> Ranking:
    return dict(zip(palette.tolist(), to_vertices(best), strict=True))


@kernel
def to_vertices(merits: Heaps) -> Array:
    """Best first. Where fewer than k scored, the smallest others fill up."""
    colors, k = merits.shape
    top = np.empty((colors, k), np.int32)
    listed_for = np.full(k, -1)  # for each possible filler: the latest color
    for color in range(colors):
        filler = 0
        for place, merit in enumerate(merits[color, ::-1]):
            if merit:
                u = -merit % POINT
            else:
                while listed_for[filler] == color:
                    filler += 1
                u = filler
            top[color, place] = u
            if u < k:
                listed_for[u] = color
    return top


def verify(graph: Graph, value: Ranking, k: int) -> bool:
    """Check by a sparse product: (colors by vertices) times the adjacencies."""
    from scipy.sparse import csr_array

    palette, codes = np.unique(np.asarray(graph.colors), return_inverse=True)
    places = (codes, np.arange(graph.n))
    has_color = csr_array((np.ones(graph.n), places), (len(palette), graph.n))
    scores = has_color @ graph.to_scipy()
    k = min(k, graph.n)
    expected = {}
    for code, color in enumerate(palette.tolist()):
        row = slice(scores.indptr[code], scores.indptr[code + 1])
        vertices = scores.indices[row]
        top = vertices[np.lexsort((vertices, -scores.data[row]))][:k].tolist()
        if len(top) < k:
            top += sorted(set(range(k)) - set(top))
        expected[color] = np.array(top[:k], int)
    fault = difference(value, expected, "top")
    if fault:
        raise WrongAnswer(f"{fault}.")
    return True
