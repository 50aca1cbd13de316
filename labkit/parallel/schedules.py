"""Loop schedules: which thread gets which iterations.

Numba's OpenMP layer always cuts a `prange` into equal blocks, so kernels loop over the *threads*,
and each thread asks for its chunks:

    for t in prange(threads):               # omp parallel
        for first, end in chunks(plan, t):  # omp for schedule(...)
            for u in range(first, end):
                ...

Such a loop is also right when there are fewer real threads than `threads`.
"""

from collections.abc import Iterator

import numpy as np
from numba import njit

from labkit.compiling import Array, kernel
from labkit.errors import require_choice
from labkit.parallel.atomics import atomic_add

SCHEDULES = ("static", "balanced", "dynamic")
CHUNKS_A_THREAD = 64  # for the dynamic schedule: enough to even out, too few to queue for

Plan = Array  # the number of threads, the next free chunk, and then where each chunk begins


def make_plan(offsets: Array, threads: int, schedule: str) -> Plan:
    """Plan one pass over the vertices of a graph.

    static     one chunk a thread, with equally many vertices
    balanced   one chunk a thread, with about equally many edges
    dynamic    many small chunks; a thread that runs out takes the next, by an atomic counter
    """
    require_choice("schedule", schedule, SCHEDULES)
    n = len(offsets) - 1
    if schedule != "balanced":
        return even_plan(n, threads, schedule == "dynamic")
    firsts = offsets[:-1].searchsorted(np.arange(threads) * offsets[-1] // threads)
    return np.concatenate([[threads, threads], firsts, [n]])


@kernel
def even_plan(iterations: int, threads: int, dynamic: bool) -> Plan:
    """Plan one pass over range(iterations) in equal chunks. Kernels can call this."""
    count = max(threads, min(iterations, threads * CHUNKS_A_THREAD)) if dynamic else threads
    plan = np.empty(count + 3, np.int64)
    plan[0] = plan[1] = threads
    for chunk in range(count + 1):
        plan[2 + chunk] = chunk * iterations // count
    return plan


@njit(nogil=True)  # Numba cannot link to a cached generator, so this one is not cached
def chunks(plan: Plan, t: int) -> Iterator[tuple[int, int]]:
    """The ranges (first, end) that thread t works on. A dynamic plan serves one pass only."""
    threads, count = plan[0], len(plan) - 3
    chunk = np.int64(t)
    while chunk < count:
        yield plan[2 + chunk], plan[3 + chunk]
        chunk = atomic_add(plan, 1, 1) if count > threads else np.int64(count)
