"""Finding work that the virtual clock cannot see.

That clock times only the calling thread. Python's own threads and child
processes take no turns. A little of their work, such as a call to `hostname`,
is added to the run. Much of it would make a projection meaningless, and is
refused. A long wait for anything else, such as a disk, is added too.
"""

import contextlib
import os
import resource
import threading
from collections.abc import Iterator
from time import perf_counter, process_time, thread_time

import psutil

from labkit.errors import RunError
from labkit.runtime.host.disturbance import CoreWatch
from labkit.runtime.host.machine import usable_cores

LARGEST_SHARE = 0.1  # of all computing
ALLOWED_PER_RANK = 0.005  # seconds: enough for starting a small program
IDLE_SPIN = 0.02  # seconds that an OpenMP thread of an earlier run may spin
LONG_BLOCK = 0.1  # seconds: less may be a disk, or a virtual machine's host
# A container with a quarter of a core stands still 3 times as long as it runs.
BLOCKED_OVER_RUNNING = 3


class Unseen:
    """`watching` makes one, and sets its `seconds` when the block ends."""

    def __init__(self) -> None:
        self.seconds = 0.0
        # Whether those seconds are of threads or children, and not of a disk.
        self.in_helpers = False
        self.started_thread = False
        # A run that compiled may have waited for another process's compiler.
        self.compiled = False
        self.slept = 0.0  # by other threads

    def require_little(self, seen_seconds: float, ranks: int) -> None:
        allowed = max(LARGEST_SHARE * seen_seconds, ALLOWED_PER_RANK * ranks)
        if self.in_helpers and self.seconds > allowed:
            raise RunError(
                f"This run cannot be projected. It spent {self.seconds:.2g} s "
                "in Python's own threads, in child processes or in waiting for "
                "them, and the virtual clock cannot see that. Share the work "
                "out with prange or MPI, or measure it with lk.run."
            )


@contextlib.contextmanager
def watching() -> Iterator[Unseen]:
    unseen = Unseen()
    start_thread = threading.Thread.start

    def start_and_note(thread: threading.Thread) -> None:
        unseen.started_thread = True
        start_thread(thread)

    children = _children_seconds()
    all_threads = process_time()
    own = thread_time()
    began = perf_counter()
    threading.Thread.start = start_and_note  # type: ignore[assignment, method-assign]
    try:
        with CoreWatch(threads=1) as core:
            core.start()
            yield unseen
            without_core = core.seconds_without_core()
    finally:
        threading.Thread.start = start_thread  # type: ignore[method-assign]
    own = thread_time() - own
    other_threads = process_time() - all_threads - own
    if not unseen.started_thread:  # a library may still have threads of its own
        other_threads -= IDLE_SPIN * usable_cores()
    in_children = _children_seconds() - children
    elsewhere = max(other_threads, 0) + unseen.slept + in_children
    unseen.seconds = max(elsewhere, 0)
    unseen.in_helpers = unseen.started_thread or elsewhere > 0
    blocked = perf_counter() - began - own - without_core
    is_long = blocked > max(LONG_BLOCK, BLOCKED_OVER_RUNNING * own)
    if is_long and core.files and not unseen.compiled:
        unseen.seconds = max(unseen.seconds, blocked)


def _children_seconds() -> float:
    """The CPU time of all child processes, whether or not they have ended."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = ended.ru_utime + ended.ru_stime
    if _may_have_children():
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if _is_resource_tracker(child):
                    continue
                times = child.cpu_times()
                seconds += times.user + times.system
                seconds += times.children_user + times.children_system
    return seconds


def _is_resource_tracker(child: psutil.Process) -> bool:
    """From Python 3.14 on, a lock of Numba's starts this helper of Python's.

    It does none of a program's work, and may still be starting during a run.
    """
    return "multiprocessing.resource_tracker" in " ".join(child.cmdline())


def _may_have_children() -> bool:
    """Listing them reads every process on the machine, so ask this first."""
    if not hasattr(os, "waitid"):
        return True
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True
