"""One round of peeling, with the arrays of a `TriangleIndex`.

We first count what each edge loses, and only then lower the supports. With an
atomic for every triangle, the threads would fight over the edges of hubs.
"""

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Edges, Flags, Offsets, Work
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.parallel.atomics import atomic_add
from labkit.parallel.schedules import edges_of

WORTH_THREADS = 4000  # triangles in one round


@kernel
def remove_stored(
    frontier: Edges,
    clock: int,
    stored: Flags,
    removed: Array,
    offsets: Offsets,
    pairs: Array,
    losses: Array,
    touched: Array,
    support: Array,
    own_edges: int,
    needed: int,
    work: Work,
) -> tuple[int, Edges]:
    """Remove edges, up to the first whose list is not stored.

    Return how many that were, and the edges that they weakened.
    """
    done = 0
    triangles = 0
    for e in frontier:
        if not stored[e]:
            break
        removed[e] = clock + done
        triangles += offsets[e + 1] - offsets[e]
        done += 1
    going = frontier[:done]
    if len(work) > 1 and triangles > WORTH_THREADS:  # omp parallel if(...)
        weakened = remove_in_parallel(
            going,
            removed,
            offsets,
            pairs,
            losses,
            touched,
            support,
            own_edges,
            needed,
            work,
        )
        return done, weakened
    work[0] += triangles
    size = count_losses(going, removed, offsets, pairs, losses[0], touched[0])
    weakened = decrement_supports(
        touched[0][:size], losses[0], support, own_edges, needed, False
    )
    return done, weakened.copy()


@parallel_kernel
def remove_in_parallel(
    going: Edges,
    removed: Array,
    offsets: Offsets,
    pairs: Array,
    losses: Array,
    touched: Array,
    support: Array,
    own_edges: int,
    needed: int,
    work: Work,
) -> Edges:
    threads = len(work)
    sizes = np.zeros(threads, np.int64)
    starts = [t * len(going) // threads for t in range(threads + 1)]
    for t in prange(threads):  # omp parallel
        mine = going[starts[t] : starts[t + 1]]
        size = count_losses(
            mine, removed, offsets, pairs, losses[t], touched[t]
        )
        its = decrement_supports(
            touched[t][:size], losses[t], support, own_edges, needed, True
        )
        sizes[t] = len(its)
        for e in mine:
            work[t] += offsets[e + 1] - offsets[e]
    weakened = np.empty(sizes.sum(), np.uint32)
    at = 0
    for t in range(threads):
        weakened[at : at + sizes[t]] = touched[t, : sizes[t]]
        at += sizes[t]
    return weakened


@kernel
def count_losses(
    going: Edges,
    removed: Array,
    offsets: Offsets,
    pairs: Array,
    losses: Array,
    touched: Edges,
) -> int:
    """Count what each edge loses. List in `touched` those that lose anything.

    A triangle may lose several edges in one round. Only the first counts it.
    """
    size = 0
    for e in going:
        for at in edges_of(offsets, e):
            f = pairs[at, 0]
            g = pairs[at, 1]
            if min(removed[f], removed[g]) > removed[e]:
                for other in (f, g):
                    touched[size] = other
                    size += losses[other] == 0
                    losses[other] += 1
    return size


@kernel
def decrement_supports(
    touched: Edges,
    losses: Array,
    support: Array,
    own_edges: int,
    needed: int,
    is_shared: bool,
) -> Edges:
    """Take the losses off. Keep in `touched` those that pass their limit.

    A copy's support stands at 0, so it passes its limit if it loses anything.
    """
    size = 0
    for e in touched:
        loss = losses[e]
        losses[e] = 0
        if is_shared:
            before = atomic_add(support, e, -loss)  # omp atomic capture
        else:
            before = support[e]
            support[e] -= loss
        limit = needed if e < own_edges else 0
        touched[size] = e
        size += (before >= limit) & (limit > before - loss)
    return touched[:size]
