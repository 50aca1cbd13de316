"""The worker: one long-lived process in which users' code may crash or hang at no cost to them."""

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
from typing import Any, TypeVar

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

START_SECONDS = (
    300  # for starting Python, and for compiling labkit's own kernels
)
SEARCH_SECONDS = 30  # for finding the line of a crash


class Worker(Supervisor):
    """`pool` sets the size of Numba's. `find_bad_index` makes a silent worker that checks indices."""

    def __init__(self, pool: int = 0, find_bad_index: bool = False) -> None:
        super().__init__()
        self.pool, self.find_bad_index, self.pid = pool, find_bad_index, 0
        environment = (
            os.environ
            | child_environment()
            | {"MPLBACKEND": "agg", "LABKIT_WORKER": "1"}
        )
        if pool:
            environment["NUMBA_NUM_THREADS"] = str(pool)
        if find_bad_index:  # what it compiles must stay out of the real caches
            caches = dict.fromkeys(
                ("LABKIT_CACHE", "NUMBA_CACHE_DIR"), str(self.folder)
            )
            environment |= bounds.ENVIRONMENT | caches
        ours, theirs = socket.socketpair()
        server = [
            sys.executable,
            "-P",
            "-m",
            "labkit.runtime.worker.server",
            str(self.folder),
        ]
        with theirs:
            self.process = subprocess.Popen(
                self.command(*server),
                env=environment,
                stdin=theirs.fileno(),
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                bufsize=0,
                start_new_session=True,  # an interrupt is for us to handle
            )
        self.reapers.append(psutil.Process(self.process.pid))
        self.connection = Connection(ours.detach())
        decoder = codecs.getincrementaldecoder("utf-8")
        pipes = {self.process.stdout: "stdout", self.process.stderr: "stderr"}
        self.outputs: dict[Any, Any] = {
            p: (name, decoder("replace")) for p, name in pipes.items()
        }
        self.cap = output_cap.OutputCap(output_cap.FROM_WORKER)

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
        """Return `function()`, called in the worker. What it prints is shown as it comes."""
        if not self.pid:
            self.pid = self._exchange(os.getpid, START_SECONDS, 0)
        return self._exchange(
            function, SEARCH_SECONDS if self.find_bad_index else timeout, memory
        )

    def _exchange(
        self, function: Callable[[], Any], timeout: float | None, memory: int
    ) -> Any:
        requests, replies = [pickling.dumps((os.getcwd(), function))], []
        self.cap = output_cap.OutputCap(output_cap.FROM_WORKER)

        def answered(seconds: float) -> bool:
            try:
                if requests:
                    self.connection.send_bytes(requests.pop())
                ready = select.select(
                    [self.connection, *self.outputs], [], [], seconds
                )[0]
                if self.connection in ready:
                    replies.append(self.connection.recv_bytes())
            except (EOFError, ConnectionError):
                self.process.wait()
            self._show_output()
            meter.update()
            return bool(replies)

        with contextlib.closing(
            progress.Meter(self.folder / "progress")
        ) as meter:
            self.wait(answered, timeout, memory)
        value = pickling.loads(replies[0])
        if isinstance(value, Failure):
            raise value.error("The run")
        return value

    def _show_output(self) -> None:
        for pipe in select.select(list(self.outputs), [], [], 0)[0]:
            name, decoder = self.outputs[pipe]
            if not (data := pipe.read(2**20)):  # more than a pipe holds
                del self.outputs[pipe]
            text = decoder.decode(data)
            if in_notebook():
                text = self.cap.let_through(text)
            if text and not self.find_bad_index:
                print(text, end="", file=getattr(sys, name), flush=True)

    def require_healthy(self) -> None:
        if not self.alive:
            report = self.folder / "crash"
            raise crash(
                "The run",
                report.read_text(errors="replace") if report.exists() else "",
            )

    def whereabouts(self) -> str:
        if not self.pid:
            return ""
        with contextlib.suppress(OSError):
            os.kill(self.pid, signal.SIGUSR1)
            time.sleep(0.1)
            if frames := frames_in(
                (self.folder / "stack").read_text(errors="replace")
            ):
                return f"  at {place(frames[-1])}"
        return ""

    def stop(self) -> None:
        super().stop()
        if self.stopped:
            self.connection.close()
            self.process.__exit__(None, None, None)  # closes its pipes


_workers: dict[
    int, Worker
] = {}  # by pool: virtual threads have a worker to themselves
_lock = threading.RLock()


def the_worker(pool: int = 0) -> Worker:
    """The one that all runs share. If it is gone, this starts another and does not wait for it."""
    worker = _workers.get(pool)
    if worker is None or worker.owner != os.getpid() or not worker.alive:
        if worker:
            worker.stop()
        worker = _workers[pool] = Worker(pool)
    return worker


@atexit.register
def stop_workers() -> None:
    for worker in _workers.values():
        worker.stop()


def in_worker(work: Callable[[Worker], Value], pool: int = 0) -> Value:
    """Let `work` make its calls to the worker. If they crash it, find out where."""
    with _lock:
        try:
            return work(the_worker(pool))
        except Crash as error:
            raise locate(error, work, pool) from None


def locate(
    error: Crash, work: Callable[[Worker], Any], pool: int = 0
) -> RunError:
    """Explain a crash better, by doing the work again with every index checked."""
    if not error.memory_fault or not numba_compat.can_find_bad_indices():
        return error
    with Worker(pool, find_bad_index=True) as careful:
        try:
            work(careful)
        except Crash as again:
            return (
                error.with_cause(again.bad_index) if again.bad_index else error
            )
        except LabError:
            return error
    return error.with_cause(
        "It did not crash when it ran again with every index checked. Look for a race between "
        "threads. Or an earlier run wrote outside an array, and this one will work the next time."
    )
