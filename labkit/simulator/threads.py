"""Virtual threads: the shares of a `prange` run one after another.

Each share is timed. A parallel region then costs its slowest share, plus a fork
and join. Real threads also share memory bandwidth and fight over cache lines,
so this is an upper bound on their speedup.

We point two of Numba's symbols at our own code. That cannot be undone, so it is
done in a worker that runs no real threads.
"""

import ctypes
import functools
import heapq
import math
from collections.abc import Callable, Sequence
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

WordPointer = Any  # an instance of Words
Share = Callable[[], None]  # one thread's part of a loop

# What timing a share costs is found by timing many empty ones. Noise only adds
# time, so we take a low percentile.
EMPTY_SHARES = 200
QUIET_PERCENTILE = 10

thread_id = Word()  # of the virtual thread that runs
# Compiled code cannot pass on what is raised inside a share, so we keep it.
errors: list[BaseException] = []


class Region:
    """One parallel loop. The thread that has computed least runs next."""

    current: "Region | None" = None
    fork_and_join = 0.0  # seconds, on two threads
    stopwatch_cost = 0.0  # seconds

    def __init__(self, shares: Sequence[Share]) -> None:
        self.seconds = [0.0] * len(shares)
        # Whether a thread gave way, as it does before it draws a chunk.
        self.dynamic = False
        self.scheduler = getcurrent()
        self.resumed = 0.0
        self.threads = [
            greenlet(functools.partial(self._compute, share))
            for share in shares
        ]

    def run(self) -> list[float]:
        """Return each thread's seconds."""
        Region.current = self
        queue = [(0.0, thread) for thread in range(len(self.threads))]
        while queue:
            _, thread = heapq.heappop(queue)
            thread_id.value = thread
            self.threads[thread].switch()
            if not self.threads[thread].dead:
                heapq.heappush(queue, (self.seconds[thread], thread))
        Region.current = None
        thread_id.value = 0
        return self.seconds

    def _compute(self, share: Share) -> None:
        self.resumed = thread_time()
        try:
            share()
        except BaseException as error:
            errors.append(error)
        self.end_turn()

    def end_turn(self) -> None:
        seconds = thread_time() - self.resumed - self.stopwatch_cost
        self.seconds[thread_id.value] += max(seconds, 0)


@ctypes.CFUNCTYPE(None)
def _give_way() -> None:
    region = Region.current
    if region:
        region.end_turn()
        region.dynamic = True
        region.scheduler.switch()
        region.resumed = thread_time()


@ctypes.CFUNCTYPE(None, Word, Words, Words, Words, Word, Word, Word, Word)
def _parallel_for(
    address: int,
    arrays: WordPointer,
    sizes: WordPointer,
    steps: WordPointer,
    data: int,
    inner_dimensions: int,
    array_count: int,
    threads: int,
) -> None:
    """Run a loop that Numba has cut into `sizes[0]` pieces.

    The arguments of piece r lie r steps further on than those of piece 0.
    """
    watch = clock.running
    # A loop inside a share is part of that share.
    if Region.current or not watch:
        try:
            Body(address)(arrays, sizes, steps, data)
        except BaseException as error:
            errors.append(error)
        return
    watch.pause()
    shape = sizes[: inner_dimensions + 1]
    loop = Loop(Body(address), arrays[:array_count], shape, steps, data)
    _run_region(loop, threads, watch)
    del loop, shape  # freeing them is not the program's computing either
    watch.resume()


class Loop(NamedTuple):
    """A compiled loop body, and its arguments as Numba passes them."""

    body: Callable[..., None]
    arrays: list[int]  # their addresses
    shape: list[int]  # the number of pieces first
    steps: WordPointer
    data: int

    def share(self, thread: int, threads: int) -> Share:
        pieces, *inner_shape = self.shape
        first = math.ceil(thread * pieces / threads)
        end = math.ceil((thread + 1) * pieces / threads)
        moved = [
            address + first * self.steps[i]
            for i, address in enumerate(self.arrays)
        ]
        shape = [end - first, *inner_shape]
        return functools.partial(
            self.body, _words(moved), _words(shape), self.steps, self.data
        )


def _words(numbers: list[int]) -> WordPointer:
    return (Word * len(numbers))(*numbers)


def _run_region(loop: Loop, threads: int, watch: clock.Stopwatch) -> None:
    region = Region([loop.share(thread, threads) for thread in range(threads)])
    # Threads are woken in a tree, so p take log2(p) times as long as two.
    fork_and_join = Region.fork_and_join * math.log2(threads)
    watch.parallel_region(region.run(), fork_and_join, region.dynamic)


def _address_of(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@functools.cache
def install() -> object:
    """Run all parallel code on virtual threads, from now on.

    That holds for all that this process goes on to compile or to load.
    """
    Region.fork_and_join = calibration.fork_and_join()
    empty_body = Body(binding.address_of_symbol(yielding.SYMBOL))
    empty_share = functools.partial(empty_body, None, None, None, 0)
    seconds = Region([empty_share] * EMPTY_SHARES).run()
    Region.stopwatch_cost = float(np.percentile(seconds, QUIET_PERCENTILE))

    # Compiled code may ask for its thread in every iteration, so the answer
    # must come from machine code.
    address = ctypes.addressof(thread_id)
    module = binding.parse_assembly(
        "define i64 @virtual_thread_id() {\n"
        f"  %id = load volatile i64, i64* inttoptr (i64 {address} to i64*)\n"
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
