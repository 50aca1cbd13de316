"""Numba's real threads: their number, a common start, and a region's cost."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from time import perf_counter

import numba
import numpy as np
from numba import prange
from threadpoolctl import ThreadpoolController

from labkit.compiling import Array, parallel_kernel

# An empty region takes less than this once all threads are running.
AWAKE_SECONDS = 200e-6
LONGEST_WAKING = 0.02  # seconds
PADDING = 16  # numbers per thread, which is more than a cache line holds


@functools.lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Find the libraries that have threads.

    That is slow, so we look again only when the number of modules has changed.
    """
    return ThreadpoolController()


@contextlib.contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Give `prange` that many threads, and BLAS one.

    Otherwise `a @ b` would use every core unseen. Numba refuses more threads
    than its pool has. Our kernels are right with fewer.
    """
    usual = numba.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    try:
        with _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas"):
            yield
    finally:
        numba.set_num_threads(usual)


@parallel_kernel
def _empty_regions(regions: int, marks: Array) -> None:
    for _ in range(regions):
        for t in prange(len(marks)):
            marks[t, 0] = 1


def fork_and_join_seconds(regions: int) -> float:
    """The mean time of that many empty regions, on Numba's current threads."""
    marks = np.zeros((numba.get_num_threads(), PADDING))
    began = perf_counter()
    _empty_regions(regions, marks)
    return (perf_counter() - began) / regions


def wake_threads() -> None:
    """Do for threads what a barrier does for ranks before the clock starts.

    Idle threads sleep. Linux often wakes one on the core of the thread that
    woke it, and takes milliseconds to move it, which is longer than a small
    problem takes in all.
    """
    if numba.get_num_threads() == 1:
        return
    deadline = perf_counter() + LONGEST_WAKING
    while perf_counter() < deadline:
        if fork_and_join_seconds(4) <= AWAKE_SECONDS:
            return
