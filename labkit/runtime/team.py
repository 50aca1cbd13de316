"""What an empty parallel region costs real threads, and a common start for them."""

from time import perf_counter

import numba
import numpy as np
from numba import prange

from labkit.compiling import Array, parallel_kernel

PROMPT, PATIENCE = 200e-6, 0.02  # seconds


@parallel_kernel
def _empty_regions(regions: int, marks: Array) -> None:
    for _ in range(regions):
        for t in prange(len(marks)):
            marks[t, 0] = 1


def fork_and_join_seconds(regions: int) -> float:
    """The mean time of that many empty regions, on the threads that Numba now uses."""
    marks = np.zeros((numba.get_num_threads(), 16))
    began = perf_counter()
    _empty_regions(regions, marks)
    return (perf_counter() - began) / regions


def wake_threads() -> None:
    """Do for threads what a barrier does for ranks before the clock starts.

    Idle threads sleep. Linux often wakes one on the core of the thread that woke it, and takes
    milliseconds to move it, which is longer than a small problem takes in all.
    """
    if numba.get_num_threads() > 1:
        deadline = perf_counter() + PATIENCE
        while fork_and_join_seconds(4) > PROMPT and perf_counter() < deadline:
            pass
