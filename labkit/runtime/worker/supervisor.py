"""The one loop that waits for other processes.

These are the worker, a cluster's ranks, and the grader's Jupyter kernel.
Compiled code and MPI hear no interrupt, so the only sure way to stop a run is
to end its process. A supervisor does that when time or memory runs out, when a
process dies, and on an interrupt.
"""

import contextlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from labkit.compat.ipython import show_as
from labkit.errors import RunError, RunTimeout
from labkit.files import PACKAGE
from labkit.parallel.mpi_loader import WITHOUT_DIRECT_COPY, forbids_direct_copy
from labkit.runtime.host import machine
from labkit.runtime.worker import reaper

TICK = 0.05  # seconds between two looks at the processes
# Between two searches for new processes: a search reads every process there is.
LISTING_SECONDS = 1.0
STOP_SECONDS = 10  # for the reapers to end their processes

# Defaults only: what the user has set stands. Open MPI is told through the
# environment, because MPICH's mpiexec rejects its flags.
MPI_ENVIRONMENT = {
    "UCX_TLS": "sm,self",  # shared memory only: no rank listens on the network
    # On macOS, the provider "sockets" hangs at the end.
    "FI_PROVIDER": "shm" if sys.platform == "linux" else "tcp",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    # With binding, the threads of a hybrid rank would share one core.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def one_hash_seed() -> dict[str, str]:
    """With this in their environment, all ranks agree on a string's hash.

    Virtual ranks always do, since they are one process.
    """
    chosen = os.environ.get("PYTHONHASHSEED", "")
    return {"PYTHONHASHSEED": chosen if chosen.isdigit() else "0"}


def child_environment() -> dict[str, str]:
    """What to add to the environment of a child that runs labkit's code."""
    defaults = MPI_ENVIRONMENT
    if forbids_direct_copy():
        defaults = defaults | WITHOUT_DIRECT_COPY
        defaults["UCX_TLS"] = "mm,self"  # "sm" includes the direct copy
    added = {
        name: value
        for name, value in defaults.items()
        if name not in os.environ
    }
    if PACKAGE.parent.name != "site-packages":
        # This is a checkout, which may not be installed.
        paths = [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]
        added["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return added | one_hash_seed()


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


class Supervisor:
    """Some processes, each under a reaper, and their scratch folder.

    The folder is removed when they are stopped. A subclass says more about its
    own processes by `require_healthy` and `whereabouts`.
    """

    # What it means for the user that the processes were stopped.
    after_failure = ""
    # Whether the limit on memory covers what the processes start.
    watches_grandchildren = True

    def __init__(self, parent_folder: Path | None = None) -> None:
        folder = tempfile.mkdtemp(prefix="labkit-", dir=parent_folder)
        self.folder = Path(folder)
        # Whoever starts a `command` adds its process here.
        self.reapers: list[psutil.Process] = []
        self.owner = os.getpid()
        self.stopped = False
        self._watched: list[psutil.Process] = []
        self._listed_at = 0.0

    def command(self, *words: str) -> list[str]:
        """Put a command under a reaper, so that it cannot outlive us."""
        return [
            sys.executable,
            "-P",
            reaper.__file__,
            str(self.owner),
            str(self.folder),
            *words,
        ]

    @property
    def alive(self) -> bool:
        return not self.stopped and all(map(is_alive, self.reapers))

    def stop(self) -> None:
        is_forked_copy = os.getpid() != self.owner  # which owns nothing
        if self.stopped or is_forked_copy:
            return
        self.stopped = True
        for process in self.reapers:
            with contextlib.suppress(psutil.Error):
                process.terminate()
        psutil.wait_procs(self.reapers, timeout=STOP_SECONDS)
        shutil.rmtree(self.folder, ignore_errors=True)

    def require_healthy(self) -> None:
        """Raise a RunError if the current work can never finish."""
        if not self.alive:
            raise RunError(
                "The process died: compiled code crashed, or something called "
                "exit."
            )

    def whereabouts(self) -> str:
        """Where the work has got to, in indented lines. Empty if unknown."""
        return ""

    def wait(
        self,
        finished: Callable[[float], bool],
        timeout: float | None = None,
        memory: int = 0,
    ) -> None:
        """Return once `finished(seconds)`, which may block that long, is true.

        Otherwise stop the processes and raise the reason. `memory` bounds how
        many bytes the largest of them may grow by.
        """
        began = time.monotonic()
        bytes_before = self.largest_process() if memory else 0
        try:
            while not finished(TICK):
                self.require_healthy()
                if timeout is not None and time.monotonic() - began > timeout:
                    raise self._out_of_time(timeout)
                if memory and self.largest_process() - bytes_before > memory:
                    raise self._out_of_memory(memory)
        except BaseException as error:
            try:
                self._explain(error)
            finally:
                self.stop()
            raise

    def _out_of_time(self, timeout: float) -> RunTimeout:
        event = f"was stopped after {timeout:g} s"
        advice = "Look for a loop that never ends, or raise timeout=."
        return RunTimeout(self._located(event, advice))

    def _out_of_memory(self, memory: int) -> RunError:
        event = f"was stopped for using over {memory // 2**20} MB of memory"
        return RunError(self._located(event))

    def _explain(self, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            # Show where the run was, and not where we waited.
            where = self._located("was interrupted", self.after_failure)
            show_as(error, f"KeyboardInterrupt: {where}")
        if self.after_failure:
            error.add_note(self.after_failure)

    def _located(self, event: str, advice: str = "") -> str:
        where = self.whereabouts()
        if where:
            return f"The run {event}:\n{where}\n{advice}"
        return f"The run {event}. {advice}"

    def largest_process(self) -> int:
        """The private bytes of the largest process under the reapers."""
        now = time.monotonic()
        if not self._watched or now - self._listed_at > LISTING_SECONDS:
            self._listed_at = now
            self._watched = []
            for process in self.reapers:
                with contextlib.suppress(psutil.Error):
                    self._watched += process.children(
                        recursive=self.watches_grandchildren
                    )
        return max(map(machine.private_bytes, self._watched), default=0)
