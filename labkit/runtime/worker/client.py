"""The worker: a long-lived process in which users' code may crash or hang."""

import atexit
import codecs
import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import IO, NamedTuple, TypeVar

import psutil

from labkit import output_cap
from labkit.compat import numba as numba_compat
from labkit.compat.ipython import in_notebook
from labkit.errors import LabError, RunError
from labkit.runtime.worker import bounds, pickling, progress
from labkit.runtime.worker.failures import (
    Crash,
    Failure,
    crash,
    frames_in,
    place,
)
from labkit.runtime.worker.supervisor import Supervisor, child_environment

Value = TypeVar("Value")

START_SECONDS = 300  # to start Python, and to compile labkit's own kernels
SEARCH_SECONDS = 30  # to find the line of a crash
STACK_SECONDS = 0.1  # for the worker to write its stack, once it is asked to
READ_BYTES = 2**20  # more than a pipe holds


class Output(NamedTuple):
    """One of the worker's two streams of text."""

    name: str  # "stdout" or "stderr"
    decoder: codecs.IncrementalDecoder  # a read may end inside a character


class Worker(Supervisor):
    """A process that calls functions for us.

    `pool` is the size of Numba's pool of threads there. `find_bad_index` makes
    a silent worker that checks every index.
    """

    def __init__(self, pool: int = 0, find_bad_index: bool = False) -> None:
        super().__init__()
        self.pool = pool
        self.find_bad_index = find_bad_index
        self.pid = 0  # the first call asks for it
        ours, theirs = socket.socketpair()
        server = [sys.executable, "-P", "-m", "labkit.runtime.worker.server"]
        with theirs:
            self.process = subprocess.Popen(
                self.command(*server, str(self.folder)),
                env=self._environment(),
                stdin=theirs.fileno(),
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                bufsize=0,
                start_new_session=True,  # an interrupt is for us to handle
            )
        self.reapers.append(psutil.Process(self.process.pid))
        self.connection = Connection(ours.detach())
        decoder = codecs.getincrementaldecoder("utf-8")
        self.outputs: dict[IO[bytes], Output] = {
            getattr(self.process, name): Output(name, decoder("replace"))
            for name in ("stdout", "stderr")
        }
        self.cap = output_cap.OutputCap(output_cap.FROM_WORKER)

    def _environment(self) -> dict[str, str]:
        environment = os.environ | child_environment()
        environment["MPLBACKEND"] = "agg"
        environment["LABKIT_WORKER"] = "1"
        if self.pool:
            environment["NUMBA_NUM_THREADS"] = str(self.pool)
        if self.find_bad_index:
            environment |= bounds.ENVIRONMENT
            # What it compiles must stay out of the real caches.
            environment["LABKIT_CACHE"] = str(self.folder)
            environment["NUMBA_CACHE_DIR"] = str(self.folder)
        return environment

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def call(
        self,
        function: Callable[[], Value],
        timeout: float | None = None,
        memory: int = 0,
    ) -> Value:
        """Call `function` in the worker, and return its value.

        What it prints is shown as it comes.
        """
        if not self.pid:
            self.pid = self._exchange(os.getpid, START_SECONDS, 0)
        if self.find_bad_index:
            timeout = SEARCH_SECONDS
        return self._exchange(function, timeout, memory)

    def _exchange(
        self, function: Callable[[], Value], timeout: float | None, memory: int
    ) -> Value:
        # `answered` sends the request, so that an interrupt or a death during
        # the sending is handled like any other.
        unsent = [pickling.dumps((os.getcwd(), function))]
        replies: list[bytes] = []
        self.cap = output_cap.OutputCap(output_cap.FROM_WORKER)
        meter = progress.Meter(self.folder / "progress")

        def answered(seconds: float) -> bool:
            try:
                if unsent:
                    self.connection.send_bytes(unsent.pop())
                sources: list[Connection | IO[bytes]]
                sources = [self.connection, *self.outputs]
                ready, _, _ = select.select(sources, [], [], seconds)
                if self.connection in ready:
                    replies.append(self.connection.recv_bytes())
            except (EOFError, ConnectionError):
                self.process.wait()
            self._show_output(meter)
            meter.update()
            return bool(replies)

        with contextlib.closing(meter):
            self.wait(answered, timeout, memory)
        value = pickling.loads(replies[0])
        if isinstance(value, Failure):
            raise value.error("The run")
        return value

    def _show_output(self, meter: progress.Meter) -> None:
        ready, _, _ = select.select(list(self.outputs), [], [], 0)
        for pipe in ready:
            output = self.outputs[pipe]
            data = pipe.read(READ_BYTES)
            if not data:  # the pipe has closed
                del self.outputs[pipe]
            text = output.decoder.decode(data)
            if in_notebook():
                text = self.cap.let_through(text)
            if text and not self.find_bad_index:
                meter.close()
                print(text, end="", file=getattr(sys, output.name), flush=True)

    def require_healthy(self) -> None:
        if not self.alive:
            file = self.folder / "crash"
            report = file.read_text(errors="replace") if file.exists() else ""
            raise crash("The run", report)

    def whereabouts(self) -> str:
        if not self.pid:
            return ""
        with contextlib.suppress(OSError):
            os.kill(self.pid, signal.SIGUSR1)
            time.sleep(STACK_SECONDS)
            stack = (self.folder / "stack").read_text(errors="replace")
            frames = frames_in(stack)
            if frames:
                return f"  at {place(frames[-1])}"
        return ""

    def stop(self) -> None:
        super().stop()
        if self.stopped:
            self.connection.close()
            self.process.__exit__(None, None, None)  # closes its pipes


# By the size of the pool: virtual threads have a worker to themselves.
_workers: dict[int, Worker] = {}
_lock = threading.RLock()


def the_worker(pool: int = 0) -> Worker:
    """The worker that all runs share.

    If it is gone, this starts another, and does not wait for it.
    """
    worker = _workers.get(pool)
    if worker is None or worker.owner != os.getpid() or not worker.alive:
        if worker:
            worker.stop()
        worker = Worker(pool)
        _workers[pool] = worker
    return worker


@atexit.register
def stop_workers() -> None:
    for worker in _workers.values():
        worker.stop()


def in_worker(work: Callable[[Worker], Value], pool: int = 0) -> Value:
    """Let `work` call the worker. If that crashes it, find out where."""
    with _lock:
        try:
            return work(the_worker(pool))
        except Crash as error:
            raise locate(error, work, pool) from None


def locate(
    error: Crash, work: Callable[[Worker], object], pool: int = 0
) -> RunError:
    """Explain a crash better: do the work again with every index checked."""
    if not error.memory_fault or not numba_compat.can_find_bad_indices():
        return error
    with Worker(pool, find_bad_index=True) as careful:
        try:
            work(careful)
        except Crash as again:
            if again.bad_index:
                return error.with_cause(again.bad_index)
            return error.with_cause(
                "It crashed again with every index checked, and none was "
                "outside its array. Look for a race, such as threads that "
                "append to one list: lk.find_races shows one. Or look for a "
                "recursion that never ends."
            )
        except LabError:
            return error
    return error.with_cause(
        "It did not crash when it ran again with every index checked. Look "
        "for a race between threads: lk.find_races shows one. Or an earlier "
        "run wrote outside an array, and this one will work the next time."
    )
