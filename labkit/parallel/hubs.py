"""Hubs first: an order for one value a vertex in which the most wanted values share the cache.

In a graph with hubs, a tenth of the vertices are at the end of most edges. Scattered through an
array, each drags a cache line of unwanted values along; side by side, they all fit. Vertices of
about the same degree keep their order, and with it whatever locality they had.
"""

import numpy as np
from numba import prange

from labkit.compiling import Array, kernel, parallel_kernel
from labkit.graph.graph import frozen
from labkit.parallel.prefetch import ahead, prefetch

SAMPLE = 31  # one edge in so many is enough to tell the hubs
CACHED = 100_000  # values that fit in a cache in any order
HUB = 32  # times the mean degree


def hubs_first(ends: Array, n: int, threads: int = 1) -> tuple[Array, Array]:
    """Give each of n vertices a place. Return the places, and the edges' ends as places."""
    places = np.arange(n, dtype=np.uint32)
    if n <= CACHED or len(ends) < 4 * n:  # with few edges, it would cost more than it saves
        return places, ends
    wanted = np.bincount(ends[::SAMPLE], minlength=n)
    if wanted.max() < HUB * max(wanted.mean(), 1):
        return places, ends
    magnitudes = np.frexp(wanted.astype(np.float32))[1].astype(np.int8)
    places[np.argsort(-magnitudes, kind="stable")] = places.copy()
    renumbered = np.empty(len(ends), np.uint32)
    if threads == 1:
        take(places, ends, renumbered)
    else:
        take_in_parallel(places, ends, renumbered, threads)
    return places, frozen(renumbered)


@kernel
def take(values: Array, indices: Array, out: Array) -> None:
    """`out[:] = values[indices]`, without NumPy's copy of the indices."""
    for i in range(len(indices)):
        prefetch(values, ahead(indices, i))
        out[i] = values[indices[i]]


@parallel_kernel
def take_in_parallel(values: Array, indices: Array, out: Array, threads: int) -> None:
    for t in prange(threads):  # omp parallel for
        a, b = np.int64(t) * len(out) // threads, (np.int64(t) + 1) * len(out) // threads
        take(values, indices[a:b], out[a:b])
