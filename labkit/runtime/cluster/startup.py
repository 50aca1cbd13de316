"""An ipyparallel engine that can be watched.

On this machine, `mpiexec` starts this file for each rank. The caller imports it
too, so only its functions import MPI.
"""

import contextlib
import faulthandler
import importlib
import json
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from labkit.compat.ipython import note_terminal_variables
from labkit.runtime.cluster.replies import Health, Introduction, Reply
from labkit.runtime.host import machine


def call(task: str, *arguments: object) -> Reply:
    """Call the function with this dotted name, and examine MPI afterwards.

    So it is the first task that imports Numba, and the engine starts without.
    """
    module, _, name = task.rpartition(".")
    function = getattr(importlib.import_module(module), name)
    with _default_sigterm():
        value = function(*arguments)
    return Reply(value, examine())


@contextlib.contextmanager
def _default_sigterm() -> Iterator[None]:
    """Let SIGTERM end the processes that a task forks.

    They would inherit the engine's handler and live on. A process pool ends
    its workers with that signal, and then waits for them.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may set a handler
        return
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)


def examine() -> Health:
    from labkit.runtime.cluster import health

    return health.report()


def adopt(folder: str) -> Introduction:
    """Make this engine one that can be watched through `folder`."""
    from mpi4py import MPI

    from labkit.runtime.tracing import communicators, deadlock

    world = MPI.COMM_WORLD
    with contextlib.suppress(OSError):  # another host may not see the folder
        crash_report = Path(folder, f"rank-{world.rank}.crash").open("w")
        faulthandler.enable(crash_report, all_threads=False)
    deadlock.report_to(Path(folder, f"rank-{world.rank}.status"))
    communicators.install()
    return Introduction(world.rank, world.size, machine.placement())


def main() -> None:
    from ipyparallel.engine.app import IPEngine
    from mpi4py import MPI

    folder = Path(os.environ["LABKIT_STATUS"])
    world = MPI.COMM_WORLD
    start = folder / f"rank-{world.rank}.start"
    start.write_text(f"{os.getpid()} {world.size}")
    maps = Path("/proc/self/maps")
    if maps.exists():  # list our shared memory, for the reaper to remove
        segments = set(re.findall(r"/dev/shm/mpich_\w+", maps.read_text()))
        (folder / f"rank-{world.rank}.shm").write_text("\n".join(segments))
    adopt(str(folder))
    _await_json(folder / "security" / "ipcontroller-labkit-engine.json")
    note_terminal_variables()
    IPEngine.launch_instance()


def _await_json(path: Path) -> None:
    """Wait until the controller, which starts with us, has written all this."""
    while True:
        try:
            json.loads(path.read_text())
            return
        except (OSError, ValueError):
            time.sleep(0.02)


if __name__ == "__main__":
    main()
