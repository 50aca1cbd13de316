"""Noticing that other programs took a worker's core.

Linux counts, for every thread, how long it was ready to run while its core ran
something else. It does not count what a virtual machine's host takes, nor a
cache or memory bus that is shared.
"""

import contextlib
import os
import threading
from pathlib import Path
from typing import NamedTuple

TASKS = Path("/proc/self/task")

# Of a run's time. A shorter wait is within the noise of a quiet machine.
DISTURBING_SHARE = 0.1
# Seconds. An interrupt takes less, and another program's time slice more.
SHORTEST_DISTURBANCE = 50e-6


class ThreadTimes(NamedTuple):
    running: float  # seconds
    waiting: float  # seconds, for a core


def can_be_noticed() -> bool:
    return Path("/proc/self/schedstat").exists()


def is_disturbed(seconds: float, without_core: float) -> bool:
    """Whether a run of that many seconds was without its core too long."""
    return without_core > max(DISTURBING_SHARE * seconds, SHORTEST_DISTURBANCE)


class CoreWatch:
    """Watches the calling thread, and the threads that work with it.

    The files are opened first, so that `start` takes only microseconds.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.files: list[int] = []
        self.before: list[ThreadTimes] = []

    def __enter__(self) -> "CoreWatch":
        caller = TASKS / str(threading.get_native_id())
        tasks = [caller]
        if self.threads > 1:
            tasks += [task for task in TASKS.glob("*") if task != caller]
        for task in tasks:
            # This fails outside Linux, and for a thread that has ended.
            with contextlib.suppress(OSError):
                self.files.append(os.open(task / "schedstat", os.O_RDONLY))
        return self

    def __exit__(self, *exception: object) -> None:
        for file in self.files:
            os.close(file)

    def start(self) -> None:
        self.before = [_read(file) for file in self.files]

    def seconds_without_core(self) -> float:
        """The longest that a worker has waited for a core since `start`."""
        since = []
        for file, before in zip(self.files, self.before, strict=True):
            now = _read(file)
            running = now.running - before.running
            waiting = now.waiting - before.waiting
            since.append(ThreadTimes(running, waiting))
        # Jupyter has threads too. The workers are the caller, and those that
        # were busiest.
        others = sorted(since[1:], key=sum, reverse=True)
        workers = since[:1] + others[: self.threads - 1]
        return max((times.waiting for times in workers), default=0.0)


def _read(file: int) -> ThreadTimes:
    try:
        running, waiting, *_ = os.pread(file, 100, 0).split()
    except OSError:  # the thread has ended
        return ThreadTimes(0.0, 0.0)
    return ThreadTimes(int(running) / 1e9, int(waiting) / 1e9)  # from ns
