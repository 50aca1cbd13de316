"""Virtual threads: the shares of each `prange` run one after another, and each is timed.

A parallel region then costs its slowest share, plus a fork and join. Real threads also share memory
bandwidth and fight over cache lines, so this is an upper bound on their speedup.

We point two of Numba's symbols at our own code. That cannot be undone, so it is done in a worker
that runs no real threads.
"""

import ctypes
import functools
import heapq
import math
from collections.abc import Callable
from time import thread_time
from typing import Any, NamedTuple

import numpy as np
from greenlet import getcurrent, greenlet
from llvmlite import binding

from labkit.compat import numba as numba_compat
from labkit.parallel import yielding
from labkit.simulator import calibration, clock

Word = ctypes.c_ssize_t
Words = ctypes.POINTER(Word)
Body = ctypes.PYFUNCTYPE(None, Words, Words, Words, Word)

thread_id = Word()
errors: list[
    BaseException
] = []  # raised inside a share, where compiled code cannot pass them on


class Region:
    """One parallel loop. The thread that has computed least so far is always the next to run."""

    current: "Region | None" = None
    fork_and_join = stopwatch_cost = 0.0  # seconds

    def __init__(self, shares: list[Any]) -> None:
        self.seconds = [0.0] * len(shares)
        self.dynamic = False  # whether a thread gave way, as it does before it draws a chunk
        self.scheduler, self.resumed = getcurrent(), 0.0
        self.threads = [
            greenlet(functools.partial(self._compute, share))
            for share in shares
        ]

    def run(self) -> list[float]:
        Region.current, queue = (
            self,
            [(0.0, t) for t in range(len(self.threads))],
        )
        while queue:
            thread_id.value = t = heapq.heappop(queue)[1]
            self.threads[t].switch()
            if not self.threads[t].dead:
                heapq.heappush(queue, (self.seconds[t], t))
        Region.current, thread_id.value = None, 0
        return self.seconds

    def _compute(self, share: Any) -> None:
        self.resumed = thread_time()
        try:
            share()
        except BaseException as error:
            errors.append(error)
        self.book()

    def book(self) -> None:
        self.seconds[thread_id.value] += max(
            thread_time() - self.resumed - self.stopwatch_cost, 0
        )


@ctypes.CFUNCTYPE(None)
def _give_way() -> None:
    if region := Region.current:
        region.book()
        region.dynamic = True
        region.scheduler.switch()
        region.resumed = thread_time()


@ctypes.CFUNCTYPE(None, Word, Words, Words, Words, Word, Word, Word, Word)
def _parallel_for(
    address: int,
    arrays: Any,
    sizes: Any,
    steps: Any,
    data: int,
    inner: int,
    count: int,
    threads: int,
) -> None:
    """Numba has cut the loop into `sizes[0]` pieces. Piece r's arguments are r steps further on."""
    watch = clock.running
    if (
        Region.current or not watch
    ):  # a loop inside a share is part of that share
        try:
            Body(address)(arrays, sizes, steps, data)
        except BaseException as error:
            errors.append(error)
        return
    watch.pause()
    loop = Loop(Body(address), arrays[:count], sizes[: inner + 1], steps, data)
    _run_region(loop, threads, watch)
    del loop  # freeing it is not the program's computing either
    watch.resume()


class Loop(NamedTuple):
    """A compiled loop body, and its arguments as Numba passes them."""

    body: Any
    arrays: list[int]  # their addresses
    shape: list[int]  # the number of pieces first
    steps: Any
    data: int

    def share(self, thread: int, threads: int) -> Callable[[], None]:
        first = math.ceil(thread * self.shape[0] / threads)
        end = math.ceil((thread + 1) * self.shape[0] / threads)
        moved = [
            address + first * self.steps[i]
            for i, address in enumerate(self.arrays)
        ]
        shape = [end - first, *self.shape[1:]]
        return functools.partial(
            self.body, _words(moved), _words(shape), self.steps, self.data
        )


def _words(numbers: list[int]) -> Any:
    return (Word * len(numbers))(*numbers)


def _run_region(loop: Loop, threads: int, watch: clock.Stopwatch) -> None:
    region = Region([loop.share(thread, threads) for thread in range(threads)])
    # Threads are woken in a tree, so p of them take log2(p) times as long as two.
    fork_and_join = Region.fork_and_join * math.log2(threads)
    watch.parallel_region(region.run(), fork_and_join, region.dynamic)


def _address_of(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@functools.cache
def install() -> Any:
    """From now on, all parallel code that this process compiles or loads runs on virtual threads."""
    Region.fork_and_join = calibration.fork_and_join()
    nothing = functools.partial(
        Body(binding.address_of_symbol(yielding.SYMBOL)), None, None, None, 0
    )
    Region.stopwatch_cost = float(
        np.percentile(Region([nothing] * 200).run(), 10)
    )
    # Kernels may ask for their thread in every iteration, so this must be machine code.
    module = binding.parse_assembly(
        "define i64 @virtual_thread_id() {\n"
        f"  %id = load volatile i64, i64* inttoptr (i64 {ctypes.addressof(thread_id)} to i64*)\n"
        "  ret i64 %id\n}"
    )
    target = binding.Target.from_default_triple().create_target_machine()
    engine = binding.create_mcjit_compiler(module, target)
    numba_compat.replace_threads(
        parallel_for=_address_of(_parallel_for),
        thread_id=engine.get_function_address("virtual_thread_id"),
    )
    binding.add_symbol(yielding.SYMBOL, _address_of(_give_way))
    return engine  # the cache keeps it alive
