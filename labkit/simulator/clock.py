"""A virtual worker's clock, which runs only while its own code does."""

import contextlib
import gc
import threading
import time
from collections.abc import Iterator
from time import sleep, thread_time

from labkit.compat import numba as numba_compat
from labkit.runtime.tracing.patching import replaced
from labkit.runtime.tracing.recorder import Notes
from labkit.simulator import timers, unseen
from labkit.simulator.log import NO_TRANSFER, LogWriter
from labkit.simulator.model import DELAY, MARK, STEP


class Stopwatch(Notes):
    """One rank's clock, and its entries in the log.

    Only one virtual worker runs at a time, so the thread's CPU time is that
    worker's own.
    """

    def __init__(self, log: LogWriter, number: int, keep_states: bool) -> None:
        super().__init__(keep_states)
        self.log = log
        self.number = number
        self.computed = 0.0  # seconds that are not in the log yet
        self.resumed = 0.0
        self.slept = 0.0
        self.pauses = 1
        self.clock_reads = 0

    @property
    def clock(self) -> float:
        """Projected seconds since the start, as of the last pause."""
        return self.log.clocks.now[self.number] + self.computed

    def now(self) -> float:
        self.clock_reads += 1
        if self.pauses:
            return self.clock
        return self.clock + thread_time() - self.resumed

    def start(self) -> None:
        self.resume()

    def finish(self) -> None:
        self.pause()
        self.note(MARK)

    def pause(self) -> None:
        """What follows is not this worker's computing. Pauses may nest."""
        if not self.pauses:
            self.spend(thread_time() - self.resumed)
        self.pauses += 1

    def resume(self) -> None:
        self.pauses -= 1
        self.resumed = thread_time()

    def spend(self, seconds: float) -> None:
        self.computed += seconds

    def note(self, kind: int, transfer: int = NO_TRANSFER) -> None:
        self.log.add(
            kind, self.number, self.phase, transfer, computed=self.computed
        )
        self.computed = 0.0

    def close_span(self) -> None:
        self.pause()
        self.note(MARK)
        self.resume()

    def mark_step(self) -> None:
        if self.number == 0:
            self.pause()
            self.note(STEP)
            self.steps.append(self.clock)
            self.resume()

    def parallel_region(
        self, shares: list[float], fork_and_join: float, dynamic: bool
    ) -> None:
        """Virtual threads have computed for that many seconds each."""
        self.note(DELAY, self.log.new_transfer(seconds=fork_and_join))
        self.log.add_region(self.number, self.phase, shares, dynamic)


running: Stopwatch | None = None  # whose turn it is


def _mine() -> Stopwatch | None:
    """The running clock. Python's other threads have none."""
    if threading.current_thread() is threading.main_thread():
        return running
    return None


def _wall_seconds() -> float | None:
    watch = _mine()
    return watch.now() if watch else None


def _cpu_seconds() -> float | None:
    watch = _mine()
    return watch.now() - watch.slept if watch else None


def wtime() -> float:
    return time.perf_counter()


class _Compiling(numba_compat.Listener):
    def __init__(self, elsewhere: unseen.Unseen) -> None:
        self.elsewhere = elsewhere

    def on_start(self, event: object) -> None:
        self.elsewhere.compiled = True
        watch = _mine()
        if watch:
            watch.pause()

    def on_end(self, event: object) -> None:
        watch = _mine()
        if watch:
            watch.resume()


class _Collecting:
    """Stops the clock while Python collects garbage.

    That of all ranks is collected at once, which no real rank would wait for.
    """

    paused: Stopwatch | None = None

    def __call__(self, phase: str, _: dict[str, int]) -> None:
        watch = _mine()
        if phase == "start" and watch and not watch.pauses:
            self.paused = watch
            watch.pause()
        elif phase == "stop" and self.paused:
            self.paused.resume()
            self.paused = None


@contextlib.contextmanager
def projected_time() -> Iterator[unseen.Unseen]:
    """Make Python's clocks tell the projected time, in this block.

    `sleep` moves that time on, and compiling is free.
    """
    global running

    def projected_sleep(seconds: float) -> None:
        watch = _mine()
        if watch is None or seconds < 0:
            sleep(seconds)
            elsewhere.slept += seconds
        else:
            before = watch.computed
            watch.spend(seconds)
            watch.slept += watch.computed - before

    collecting = _Collecting()
    gc.callbacks.append(collecting)
    try:
        with (
            unseen.watching() as elsewhere,
            replaced(time, sleep=projected_sleep),
            timers.telling(_wall_seconds, _cpu_seconds),
            numba_compat.listening_to_compiler(_Compiling(elsewhere)),
        ):
            yield elsewhere
    finally:
        gc.callbacks.remove(collecting)
        running = None
