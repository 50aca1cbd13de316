"""Loop schedules: which thread gets which iterations.

Numba's OpenMP layer always cuts a `prange` into equal blocks, so kernels loop over the *threads*,
and each thread asks for its chunks:

    for t in prange(threads):               # omp parallel
        for first, end in chunks(plan, t):  # omp for schedule(...)
            for u in range(first, end):
                ...

Such a loop is also right when there are fewer real threads than `threads`. It must count to
the plan's number of threads: a static or balanced plan leaves a missing thread's chunk undone.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import njit

from labkit.compiling import Array, kernel
from labkit.errors import require_choice, require_count
from labkit.parallel.atomics import atomic_add, compare_and_swap
from labkit.parallel.yielding import give_way

SCHEDULES = ("static", "balanced", "dynamic")
CHUNKS_PER_THREAD = (
    64  # for the dynamic schedule: enough to even out, too few to queue for
)

# A plan holds the number of threads, the next free ticket, how many passes each thread has begun,
# and then where each chunk begins.
Plan = Array
NO_TICKETS = -1  # the plan is not dynamic


def make_plan(offsets: Array, threads: int, schedule: str) -> Plan:
    """Plan a loop over the vertices of a graph. A plan can be used again and again.

    static     one chunk per thread, with equally many vertices
    balanced   one chunk per thread, with about equally many edges
    dynamic    many small chunks; a thread that runs out takes the next, by an atomic counter
    """
    require_choice("schedule", schedule, SCHEDULES)
    n, threads = len(offsets) - 1, require_count("threads", threads)
    if schedule != "balanced":
        return even_plan(n, threads, schedule == "dynamic")
    firsts = offsets[:-1].searchsorted(
        np.arange(threads) * offsets[-1] // threads
    )
    return np.concatenate([[threads, NO_TICKETS], [0] * threads, firsts, [n]])


@kernel
def even_plan(iterations: int, threads: int, dynamic: bool) -> Plan:
    """Plan a loop over range(iterations) in equal chunks. Kernels can call this."""
    count = (
        max(threads, min(iterations, threads * CHUNKS_PER_THREAD))
        if dynamic
        else threads
    )
    plan = np.zeros(2 + threads + count + 1, np.int64)
    plan[0], plan[1] = threads, 0 if dynamic else NO_TICKETS
    for chunk in range(count + 1):
        plan[2 + threads + chunk] = chunk * iterations // count
    return plan


@njit(
    nogil=True
)  # Numba cannot link to a cached generator, so this one is not cached
def chunks(plan: Plan, t: int) -> Iterator[tuple[int, int]]:
    """The ranges (first, end) that thread t works on."""
    threads, me = plan[0], np.int64(t)
    starts = 2 + threads  # the place in the plan of the first chunk's start
    if me >= threads:
        return
    if plan[1] == NO_TICKETS:
        yield plan[starts + me], plan[starts + me + 1]
        return

    # Pass k has the tickets from k * count on, one per chunk. So the counter is never set back,
    # which no thread could do safely while others may still be drawing from it.
    count = len(plan) - starts - 1
    first_ticket = plan[2 + me] * count
    plan[2 + me] += 1
    while True:
        give_way()
        free = atomic_add(plan, 1, 0)  # omp atomic read
        chunk = max(
            free - first_ticket, 0
        )  # an earlier pass may have stopped before its end
        if chunk >= count:
            return
        if compare_and_swap(plan, 1, free, first_ticket + chunk + 1):
            yield plan[starts + chunk], plan[starts + chunk + 1]


@kernel
def edges_of(offsets: Array, u: Any) -> range:
    """The places of u's neighbors. They are unsigned: Numba tests a signed index for being negative."""
    return range(np.uint64(offsets[u]), np.uint64(offsets[u + 1]))
