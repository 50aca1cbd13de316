"""Making all of Python's usual clocks tell a virtual worker's time.

A wall clock moves with the projected time. So does a clock of CPU time, since a
real rank spins while it waits in MPI, but that one stands still in `sleep`.
"""

import contextlib
import datetime
import os
import resource
import time
import timeit
from collections.abc import Callable, Iterator
from typing import Any

from labkit.compat import cpython
from labkit.runtime.tracing.patching import replaced

Clock = Callable[[], float]
# Seconds since the start of the run, or None where no virtual worker runs.
Elapsed = Callable[[], float | None]

WALL_CLOCKS = ("time", "perf_counter", "monotonic")
CPU_CLOCKS = ("process_time", "thread_time")
CPU_CLOCK_IDS = ("CLOCK_PROCESS_CPUTIME_ID", "CLOCK_THREAD_CPUTIME_ID")


@contextlib.contextmanager
def telling(wall: Elapsed, cpu: Elapsed) -> Iterator[None]:
    clocks = {name: _clock(getattr(time, name), wall) for name in WALL_CLOCKS}
    clocks |= {name: _clock(getattr(time, name), cpu) for name in CPU_CLOCKS}
    clocks["clock_gettime"] = _numbered_clocks(wall, cpu)
    in_nanoseconds = {
        f"{name}_ns": _in_nanoseconds(clock) for name, clock in clocks.items()
    }
    now = clocks["time"]
    with (
        _in_timeit(clocks["perf_counter"]),
        replaced(time, **clocks, **in_nanoseconds, **_calendar(now)),
        cpython.replaced_in_class(datetime.datetime, **_datetime(now)),
        replaced(os, times=_times(wall, cpu)),
        replaced(resource, getrusage=_getrusage(cpu)),
    ):
        yield


def _clock(real: Clock, elapsed: Elapsed) -> Clock:
    origin = real()

    def read() -> float:
        seconds = elapsed()
        return real() if seconds is None else origin + seconds

    return read


def _in_nanoseconds(read: Callable[..., float]) -> Callable[..., int]:
    return lambda *which: int(1e9 * read(*which))


def _numbered_clocks(wall: Elapsed, cpu: Elapsed) -> Any:
    real = time.clock_gettime
    origins = {}
    elapsed = {}
    for name, number in vars(time).items():
        if name.startswith("CLOCK_"):
            with contextlib.suppress(OSError):  # this system lacks it
                origins[number] = real(number)
                elapsed[number] = cpu if name in CPU_CLOCK_IDS else wall

    def clock_gettime(number: int) -> float:
        seconds = elapsed[number]() if number in elapsed else None
        return real(number) if seconds is None else origins[number] + seconds

    return clock_gettime


def _calendar(now: Clock) -> dict[str, Any]:
    """The functions of `time` that take a moment, which by default is now."""

    def of_seconds(real: Callable[[float], Any]) -> Callable[..., Any]:
        return lambda seconds=None: real(now() if seconds is None else seconds)

    localtime = of_seconds(time.localtime)
    asctime = time.asctime
    strftime = time.strftime
    return {
        "localtime": localtime,
        "gmtime": of_seconds(time.gmtime),
        "ctime": of_seconds(time.ctime),
        "asctime": lambda when=None: asctime(when or localtime()),
        "strftime": lambda form, when=None: strftime(form, when or localtime()),
    }


def _datetime(seconds: Clock) -> dict[str, Any]:
    def now(cls: Any, tz: datetime.tzinfo | None = None) -> Any:
        return cls.fromtimestamp(seconds(), tz)

    def utcnow(cls: Any) -> Any:
        return now(cls, datetime.UTC).replace(tzinfo=None)

    return {"now": classmethod(now), "utcnow": classmethod(utcnow)}


@contextlib.contextmanager
def _in_timeit(timer: Clock) -> Iterator[None]:
    """`timeit` has its clock in default arguments too."""
    real = timeit.default_timer
    functions: list[Any] = [timeit.timeit, timeit.repeat, timeit.Timer.__init__]

    def exchange(old: Clock, new: Clock) -> None:
        vars(timeit)["default_timer"] = new
        for function in functions:
            function.__defaults__ = tuple(
                new if each is old else each for each in function.__defaults__
            )

    exchange(real, timer)
    try:
        yield
    finally:
        exchange(timer, real)


def _times(wall: Elapsed, cpu: Elapsed) -> Callable[[], os.times_result]:
    real = os.times
    first = real()
    user = _clock(lambda: real().user, cpu)
    elapsed = _clock(lambda: real().elapsed, wall)

    def times() -> os.times_result:
        if wall() is None:
            return real()
        _, _, *of_children, _ = real()
        return os.times_result((user(), first.system, *of_children, elapsed()))

    return times


def _getrusage(cpu: Elapsed) -> Callable[[int], resource.struct_rusage]:
    real = resource.getrusage
    first = real(resource.RUSAGE_SELF)

    def getrusage(who: int) -> resource.struct_rusage:
        usage = real(who)
        seconds = cpu()
        if seconds is None or who == resource.RUSAGE_CHILDREN:
            return usage
        _, _, *counts = usage
        user = first.ru_utime + seconds
        return resource.struct_rusage((user, first.ru_stime, *counts))

    return getrusage
