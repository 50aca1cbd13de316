"""Loop schedules: which thread gets which iterations.

Numba's OpenMP layer always cuts a `prange` into equal blocks, so kernels loop
over the *threads*, and each thread asks for its chunks:

    for t in prange(threads):               # omp parallel
        for first, end in chunks(plan, t):  # omp for schedule(...)
            for u in range(first, end):
                ...

Such a loop is also right when there are fewer real threads than `threads`. It
must count to the plan's number of threads: a static or balanced plan leaves a
missing thread's chunk undone.
"""

from collections.abc import Iterator

import numpy as np
from numba import njit

from labkit.compiling import Array, Vertex, kernel
from labkit.errors import require_choice, require_count
from labkit.parallel.atomics import atomic_add, compare_and_swap
from labkit.parallel.yielding import give_way

SCHEDULES = ("static", "balanced", "dynamic")
CHUNKS_PER_THREAD = 64  # dynamic: enough to even out, too few to queue for

# A plan is one array, so that compiled code can take it. These are its places:
Plan = Array
THREADS = 0
TICKET = 1  # the next free one, or NO_TICKETS if the plan is not dynamic
PASSES = 2  # from here, per thread: how many passes it has begun
# After those comes the start of each chunk, and then the end of the last.
NO_TICKETS = -1


def make_plan(offsets: Array, threads: int, schedule: str) -> Plan:
    """Plan a loop over the vertices of a graph. A plan can be used many times.

    static     one chunk per thread, with equally many vertices
    balanced   one chunk per thread, with about equally many edges
    dynamic    many small chunks; a thread that runs out takes the next, by an
               atomic counter
    """
    require_choice("schedule", schedule, SCHEDULES)
    threads = require_count("threads", threads)
    n = len(offsets) - 1
    if schedule != "balanced":
        return even_plan(n, threads, schedule == "dynamic")
    first_edges = np.arange(threads) * offsets[-1] // threads
    starts = offsets[:-1].searchsorted(first_edges)
    passes = [0] * threads
    return np.concatenate([[threads, NO_TICKETS], passes, starts, [n]])


@kernel
def even_plan(iterations: int, threads: int, dynamic: bool) -> Plan:
    """Plan a loop over range(iterations) in equal chunks, in compiled code."""
    count = threads
    if dynamic:
        count = max(threads, min(iterations, threads * CHUNKS_PER_THREAD))
    starts = PASSES + threads
    plan = np.zeros(starts + count + 1, np.int64)
    plan[THREADS] = threads
    plan[TICKET] = 0 if dynamic else NO_TICKETS
    for chunk in range(count + 1):
        plan[starts + chunk] = chunk * iterations // count
    return plan


@njit(nogil=True)  # not cached: Numba cannot link to a cached generator
def chunks(plan: Plan, t: int) -> Iterator[tuple[int, int]]:
    """The ranges (first, end) that thread t works on."""
    me = np.int64(t)
    starts = PASSES + plan[THREADS]
    if me >= plan[THREADS]:
        return
    if plan[TICKET] == NO_TICKETS:
        yield plan[starts + me], plan[starts + me + 1]
        return

    # Pass k has the tickets from k * count on, one per chunk. So the counter is
    # never set back, which no thread could do safely while others may still be
    # drawing from it.
    count = len(plan) - starts - 1
    first_ticket = plan[PASSES + me] * count
    plan[PASSES + me] += 1
    while True:
        give_way()
        free = atomic_add(plan, TICKET, 0)  # omp atomic read
        # An earlier pass may have stopped before its last ticket.
        chunk = max(free - first_ticket, 0)
        if chunk >= count:
            return
        if compare_and_swap(plan, TICKET, free, first_ticket + chunk + 1):
            yield plan[starts + chunk], plan[starts + chunk + 1]


@kernel
def edges_of(offsets: Array, u: Vertex) -> range:
    """The places of u's neighbors.

    They are unsigned, which saves Numba's test for a negative index.
    """
    return range(np.uint64(offsets[u]), np.uint64(offsets[u + 1]))
