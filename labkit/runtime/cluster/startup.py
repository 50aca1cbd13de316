"""An ipyparallel engine that can be watched. Locally, `mpiexec` starts this file for each rank."""

import contextlib
import faulthandler
import json
import os
import re
import time
from pathlib import Path
from typing import Any, NamedTuple


class Reply(NamedTuple):
    value: Any  # pickled, or a Failure
    health: tuple[str, list[int]]


def call(task: str, *arguments: Any) -> Reply:
    """What the client asks an engine to run. Numba is imported by the first task, not at start."""
    from labkit.runtime import engine_tasks

    return Reply(getattr(engine_tasks, task)(*arguments), examine())


def examine() -> tuple[str, list[int]]:
    from labkit.runtime.cluster import health

    return health.report()


def adopt(folder: str) -> dict[str, Any]:
    """Make this engine one that can be watched through `folder`. Return where it runs."""
    from mpi4py import MPI

    from labkit.runtime.host import machine
    from labkit.runtime.tracing import communicators, deadlock

    world = MPI.COMM_WORLD
    with contextlib.suppress(OSError):  # another host may not see the folder
        faulthandler.enable(
            Path(folder, f"rank-{world.rank}.crash").open("w"),
            all_threads=False,
        )
    deadlock.report_to(Path(folder, f"rank-{world.rank}.status"))
    communicators.install()
    return machine.placement() | {"rank": world.rank, "size": world.size}


def main() -> None:
    from ipyparallel.engine.app import IPEngine
    from mpi4py import MPI

    folder, world = Path(os.environ["LABKIT_STATUS"]), MPI.COMM_WORLD
    (folder / f"rank-{world.rank}.start").write_text(
        f"{os.getpid()} {world.size}"
    )
    if (maps := Path("/proc/self/maps")).exists():
        segments = set(re.findall(r"/dev/shm/mpich_\w+", maps.read_text()))
        (folder / f"rank-{world.rank}.shm").write_text("\n".join(segments))
    adopt(str(folder))
    _await_json(folder / "security" / "ipcontroller-labkit-engine.json")
    IPEngine.launch_instance()


def _await_json(path: Path) -> None:
    """The controller starts alongside us, and its file is not whole the moment it appears."""
    while True:
        try:
            json.loads(path.read_text())
            return
        except (OSError, ValueError):
            time.sleep(0.02)


if __name__ == "__main__":
    main()
