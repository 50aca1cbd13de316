"""The one loop that waits for other processes: the worker, a cluster's ranks, a grader's kernel.

Compiled code and MPI hear no interrupt, so the only sure way to stop a run is to end its process.
A supervisor does that when time or memory runs out, when a process dies, and on an interrupt.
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
LISTING_SECONDS = 1.0  # between two searches for new ones: a search reads every process there is

# Defaults only: what the user has set stands. Open MPI is told through the environment, because
# MPICH's mpiexec rejects its flags.
MPI_ENVIRONMENT = {
    "UCX_TLS": "sm,self",  # shared memory only: no rank listens on the network
    "FI_PROVIDER": "shm"
    if sys.platform == "linux"
    else "tcp",  # on macOS, "sockets" hangs at the end
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # or a hybrid rank's threads share one core
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def child_environment() -> dict[str, str]:
    """What to add to the environment of a process that runs labkit's code for this one."""
    defaults = MPI_ENVIRONMENT
    if forbids_direct_copy():
        defaults = (
            defaults | WITHOUT_DIRECT_COPY | {"UCX_TLS": "mm,self"}
        )  # "sm" includes it
    added = {
        name: value
        for name, value in defaults.items()
        if name not in os.environ
    }
    if (
        PACKAGE.parent.name != "site-packages"
    ):  # a checkout, which may not be installed
        paths = [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]
        added["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return added


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


class Supervisor:
    """Some processes, each under a reaper, and a scratch folder that ends with them.

    A subclass says more about its own processes by `require_healthy` and `whereabouts`.
    """

    after_failure = (
        ""  # what it means for the user that the processes were stopped
    )
    watches_grandchildren = (
        True  # whether the limit on memory covers what the processes start
    )

    def __init__(self, parent_folder: Path | None = None) -> None:
        self.folder = Path(
            tempfile.mkdtemp(prefix="labkit-", dir=parent_folder)
        )
        self.reapers: list[
            psutil.Process
        ] = []  # whoever starts a `command` adds it here
        self.owner = os.getpid()
        self.stopped = False
        self._watched: list[psutil.Process] = []
        self._listed_at = 0.0

    def command(self, *words: str) -> list[str]:
        """The command line that runs `words` under a reaper, so that it cannot outlive us."""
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
        if (
            self.stopped or os.getpid() != self.owner
        ):  # a forked copy of us owns nothing
            return
        self.stopped = True
        for process in self.reapers:
            with contextlib.suppress(psutil.Error):
                process.terminate()
        psutil.wait_procs(self.reapers, timeout=10)
        shutil.rmtree(self.folder, ignore_errors=True)

    def require_healthy(self) -> None:
        """Raise a RunError if the work in hand can never finish."""
        if not self.alive:
            raise RunError(
                "The process died: compiled code crashed, or something called exit."
            )

    def whereabouts(self) -> str:
        """Where the work in hand has got to, in indented lines. Empty if that is not known."""
        return ""

    def wait(
        self,
        finished: Callable[[float], bool],
        timeout: float | None = None,
        memory: int = 0,
    ) -> None:
        """Return once `finished(seconds)`, which may block for that long, says so.

        Otherwise stop the processes and raise the reason. `memory` bounds how many bytes the
        largest of them may grow by.
        """
        began, before = (
            time.monotonic(),
            self.largest_process() if memory else 0,
        )
        try:
            while not finished(TICK):
                self.require_healthy()
                if timeout is not None and time.monotonic() - began > timeout:
                    advice = (
                        "Look for a loop that never ends, or raise timeout=."
                    )
                    raise RunTimeout(
                        self._located(
                            f"was stopped after {timeout:g} s", advice
                        )
                    )
                if memory and self.largest_process() - before > memory:
                    raise RunError(
                        self._located(
                            f"was stopped for using over {memory >> 20} MB of memory"
                        )
                    )
        except BaseException as error:
            try:
                if isinstance(
                    error, KeyboardInterrupt
                ):  # where the run was, not where we waited
                    where = self._located("was interrupted", self.after_failure)
                    show_as(error, f"KeyboardInterrupt: {where}")
                if self.after_failure:
                    error.add_note(self.after_failure)
            finally:
                self.stop()
            raise

    def _located(self, event: str, advice: str = "") -> str:
        where = self.whereabouts()
        return (
            f"The run {event}:\n{where}\n" if where else f"The run {event}. "
        ) + advice

    def largest_process(self) -> int:
        """The private bytes of the largest process under the reapers."""
        if (
            not self._watched
            or time.monotonic() - self._listed_at > LISTING_SECONDS
        ):
            self._watched, self._listed_at = [], time.monotonic()
            for process in self.reapers:
                with contextlib.suppress(psutil.Error):
                    self._watched += process.children(
                        recursive=self.watches_grandchildren
                    )
        return max(map(machine.private_bytes, self._watched), default=0)
