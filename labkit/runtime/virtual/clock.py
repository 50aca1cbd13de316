"""A virtual worker's clock, which runs only while that worker's own code does."""

import contextlib
import gc
import threading
import time
from collections.abc import Callable, Iterator
from time import sleep, thread_time
from typing import Any

from numba.core import event

from labkit.runtime.tracing.recorder import Notes
from labkit.runtime.tracing.replacing import replaced


class Stopwatch(Notes):
    """Since only one virtual worker runs at a time, the thread's CPU time is that worker's own."""

    def __init__(self, keep_states: bool) -> None:
        super().__init__(keep_states)
        self.clock = 0.0  # projected seconds since the start, as of the last pause
        self.computed = 0.0  # how many of them were computing that is not in the record yet
        self.resumed, self.pauses = 0.0, 1
        self.clock_reads = 0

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
        self.clock += seconds

    def now(self) -> float:
        self.clock_reads += 1
        return self.clock + (0 if self.pauses else thread_time() - self.resumed)

    def parallel_region(self, shares: list[float], fork_and_join: float) -> None:
        """Virtual threads have computed for that many seconds each."""
        self.spend(max(shares) + fork_and_join)


running: Stopwatch | None = None  # whose turn it is


def _mine() -> Stopwatch | None:
    return running if threading.current_thread() is threading.main_thread() else None


def _reading(real: Callable[[], float], origin: float) -> Callable[[], float]:
    return lambda: origin + watch.now() if (watch := _mine()) else real()


def _sleep(seconds: float) -> None:
    watch = _mine()
    sleep(0 if watch and seconds >= 0 else seconds)
    if watch:
        watch.spend(seconds)


def wtime() -> float:
    return time.perf_counter()


class _Compiling(event.Listener):
    def on_start(self, _: Any) -> None:
        if watch := _mine():
            watch.pause()

    def on_end(self, _: Any) -> None:
        if watch := _mine():
            watch.resume()


def _collecting(phase: str, _: Any) -> None:
    """The garbage of all ranks is collected at once, which no one rank would have to wait for."""
    global _paused
    if phase == "start" and (watch := _mine()) and not watch.pauses:
        _paused = watch
        watch.pause()
    elif phase == "stop" and _paused:
        _paused.resume()
        _paused = None


_paused: Stopwatch | None = None


@contextlib.contextmanager
def projected_time() -> Iterator[None]:
    """In this block, `time` tells the projected time, `sleep` moves it on, and compiling is free."""
    global running
    clocks: dict[str, Any] = {"sleep": _sleep}
    for name in ("time", "perf_counter", "monotonic"):
        read = clocks[name] = _reading(real := getattr(time, name), real())
        clocks[f"{name}_ns"] = lambda read=read: int(1e9 * read())
    gc.callbacks.append(_collecting)
    try:
        with replaced(time, **clocks), event.install_listener("numba:compiler_lock", _Compiling()):
            yield
    finally:
        gc.callbacks.remove(_collecting)
        running = None
