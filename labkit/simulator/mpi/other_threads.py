"""Refusing MPI calls from Python's other threads.

Virtual ranks take turns on the main thread, so no other thread can wait for a
message. An error in that thread would not be enough: the main thread may be
waiting for its result, for ever. So a signal interrupts the main thread.
"""

import contextlib
import signal
import threading
import traceback
from collections.abc import Iterator

from greenlet import getcurrent

from labkit.errors import USE_REAL_RANKS, RunError
from labkit.runtime.worker.failures import place, students_frames

MAIN_THREAD = threading.main_thread().ident or 0
SIGNAL = signal.SIGUSR2

refusals: list[RunError] = []
_is_watching = False


def require_main_thread() -> None:
    if threading.get_ident() == MAIN_THREAD:
        return
    if _is_watching:
        refusals.append(_refusal())
        signal.pthread_kill(MAIN_THREAD, SIGNAL)
    raise SystemExit  # which ends a thread in silence


def _refusal() -> RunError:
    frames = students_frames(traceback.extract_stack())
    where = f"\n  at {place(frames[-1])}" if frames else ""
    return RunError(
        "Virtual ranks do not support MPI calls from another thread, such as "
        "mpi4py.futures makes. Call MPI from the main thread only. "
        f"{USE_REAL_RANKS}{where}"
    )


def _interrupt_rank(*_: object) -> None:
    is_scheduler = getcurrent().parent is None  # which looks for itself
    if refusals and not is_scheduler:
        raise SystemExit


@contextlib.contextmanager
def refused() -> Iterator[None]:
    """Raise the refusal, whatever the block has made of its interruption."""
    global _is_watching
    refusals.clear()
    signal.signal(SIGNAL, _interrupt_rank)  # it stays, for a late signal
    _is_watching = True
    try:
        yield
    finally:
        _is_watching = False
        if refusals:
            raise refusals[0] from None
