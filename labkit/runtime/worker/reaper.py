"""Run a command, and end all its processes as soon as its owner is gone.

    python reaper.py OWNER_PID SCRATCH_FOLDER COMMAND...

An owner that gets SIGKILL cannot clean up, and a rank inside compiled code or
MPI hears no request to stop. So a reaper stands between them, as the owner's
child and the command's parent. It runs as a plain script, to start fast and
stay small.
"""

import contextlib
import ctypes
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

# What an enclosing job or mpiexec left in the environment would make our ranks
# try to join it. A site's profile may want just that, and says so by
# LABKIT_IN_JOB.
INHERITED = (
    "SLURM_",
    "PBS_",
    "PMI_",
    "PMIX_",
    "OMPI_COMM_WORLD_",
    "HYDRA_",
    "IPP_CONNECTION_INFO",
)
PR_SET_CHILD_SUBREAPER = 36  # see `man prctl`
KILLED_BY_SIGNAL = 128  # a shell's exit status is this plus the signal's number


def main(owner: int, scratch: str, command: list[str]) -> int:
    # A list and not an Event: a handler that takes a lock can deadlock.
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda number, _: signals.append(number))
    if sys.platform == "linux":
        # Orphans become our children, so that none can escape.
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    child = subprocess.Popen(command, env=_environment())
    while child.poll() is None and os.getppid() == owner and not signals:
        time.sleep(0.1)
    status = child.poll()

    _kill_descendants()
    _remove_shared_memory(scratch)
    if os.getppid() != owner:
        time.sleep(0.3)  # the owner's other reaper reads the folder too
        shutil.rmtree(scratch, ignore_errors=True)
    if status is None:
        return 0
    if status < 0:
        return KILLED_BY_SIGNAL - status
    return status


def _environment() -> dict[str, str] | None:
    """The command's environment. None means the same as ours."""
    if "LABKIT_IN_JOB" in os.environ:
        return None
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(INHERITED)
    }


def _kill_descendants() -> None:
    while True:
        descendants = psutil.Process().children(recursive=True)
        if not descendants:
            return
        for process in descendants:
            with contextlib.suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(descendants, timeout=0.2)


def _remove_shared_memory(scratch: str) -> None:
    """MPICH does this only if it ends normally. Ranks have listed theirs."""
    with contextlib.suppress(OSError):
        for listing in Path(scratch).glob("*.shm"):
            for segment in listing.read_text().split():
                Path(segment).unlink(missing_ok=True)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2], sys.argv[3:]))
