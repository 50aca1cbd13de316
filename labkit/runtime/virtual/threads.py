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
from time import thread_time
from typing import Any

import numba
import numpy as np
from greenlet import getcurrent, greenlet
from llvmlite import binding

from labkit.parallel import turns
from labkit.runtime import machine
from labkit.runtime.team import fork_and_join_seconds
from labkit.runtime.tracing.timeline import COMMUNICATING, COMPUTING, WAITING, Timeline
from labkit.runtime.virtual import clock

MOST_THREADS = 256
Word = ctypes.c_ssize_t
Words = ctypes.POINTER(Word)
Body = ctypes.PYFUNCTYPE(None, Words, Words, Words, Word)

thread_id = Word()
errors: list[BaseException] = []  # raised inside a share, where compiled code cannot pass them on


class Region:
    """One parallel loop. The thread that has computed least so far is always the next to run."""

    current: "Region | None" = None
    fork_and_join = stopwatch_cost = 0.0  # seconds

    def __init__(self, shares: list[Any]) -> None:
        self.seconds = [0.0] * len(shares)
        self.scheduler, self.resumed = getcurrent(), 0.0
        self.threads = [greenlet(functools.partial(self._compute, share)) for share in shares]

    def run(self) -> list[float]:
        Region.current, queue = self, [(0.0, t) for t in range(len(self.threads))]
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
        self.seconds[thread_id.value] += max(thread_time() - self.resumed - self.stopwatch_cost, 0)


@ctypes.CFUNCTYPE(None)
def _give_way() -> None:
    if region := Region.current:
        region.book()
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
    body, watch = Body(address), clock.running
    if Region.current or not watch:  # a loop inside a share is part of that share
        try:
            return body(arrays, sizes, steps, data)
        except BaseException as error:
            return errors.append(error)
    watch.pause()
    shares, bases, strides, shape = [], arrays[:count], steps[:count], sizes[: inner + 1]
    for t in range(threads):
        first, end = (-(-u * shape[0] // threads) for u in (t, t + 1))
        moved = (Word * count)(
            *(base + first * step for base, step in zip(bases, strides, strict=True))
        )
        shares.append(
            functools.partial(
                body, moved, (Word * len(shape))(end - first, *shape[1:]), steps, data
            )
        )
    watch.parallel_region(Region(shares).run(), Region.fork_and_join * math.log2(threads))
    watch.resume()


def _measure_fork_and_join() -> float:
    """Of two real threads. Threads are woken in a tree, so p of them take log2(p) times as long."""
    numba.set_num_threads(min(2, machine.usable_cores()))
    times: list[float] = []
    while len(times) < 3 or (len(times) < 20 and sum(times[1:]) < 1e-3):  # less on a busy machine
        times.append(fork_and_join_seconds(100))
    return min(times)


@functools.cache
def install() -> Any:
    """From now on, all parallel code that this process compiles or loads runs on virtual threads."""
    Region.fork_and_join = _measure_fork_and_join()
    nothing = functools.partial(Body(binding.address_of_symbol(turns.SYMBOL)), None, None, None, 0)
    Region.stopwatch_cost = float(np.median(Region([nothing] * 200).run()))
    # Kernels may ask for their thread in every iteration, so this must be machine code.
    module = binding.parse_assembly(
        "define i64 @virtual_thread_id() {\n"
        f"  %id = load volatile i64, i64* inttoptr (i64 {ctypes.addressof(thread_id)} to i64*)\n"
        "  ret i64 %id\n}"
    )
    target = binding.Target.from_default_triple().create_target_machine()
    engine = binding.create_mcjit_compiler(module, target)
    binding.add_symbol("get_thread_id", engine.get_function_address("virtual_thread_id"))
    for name, callback in (("numba_parallel_for", _parallel_for), (turns.SYMBOL, _give_way)):
        binding.add_symbol(name, ctypes.cast(callback, ctypes.c_void_p).value)
    return engine  # the cache keeps it alive


class Team(clock.Stopwatch):
    """The clock and timeline of a threaded run. Outside parallel loops, all but thread 0 wait."""

    def __init__(self, threads: int, keep_states: bool) -> None:
        super().__init__(keep_states)
        self.threads, self.timeline = threads, Timeline(threads)
        self.rows: list[list[float]] = []  # start, phase, serial seconds, fork and join, each share

    def parallel_region(self, shares: list[float], fork_and_join: float) -> None:
        shares = (shares + [0.0] * self.threads)[: max(self.threads, len(shares))]
        shares[self.threads - 1 :] = [sum(shares[self.threads - 1 :])]  # it set more than it has
        self.rows.append(
            [self.clock - self.computed, self.phase_number, self.computed, fork_and_join, *shares]
        )
        super().parallel_region(shares, fork_and_join)
        self.computed = 0.0
        if len(self.rows) > 1000:
            self.fold()

    def close_span(self) -> None:
        self.pause()
        self.parallel_region([], 0.0)
        self.resume()

    def mark_step(self) -> None:
        self.steps.append(self.now())

    def fold(self) -> None:
        """Move the rows into the timeline."""
        rows, self.rows = np.array(self.rows).reshape(-1, 4 + self.threads), []
        start, phase, serial, fork = (rows[:, [column]] for column in range(4))
        thread, shares = np.arange(self.threads), rows[:, 4:]
        forked = start + serial + fork
        for span in (
            (start, start + serial, np.where(thread == 0, COMPUTING, WAITING)),
            (start + serial, forked, COMMUNICATING),
            (forked, forked + shares, COMPUTING),
            (forked + shares, forked + shares.max(axis=1, keepdims=True), WAITING),
        ):
            self.timeline.add(*(each.ravel() for each in np.broadcast_arrays(*span, phase, thread)))
