"""The program that `mpiexec` starts for each rank: an ipyparallel engine that can be watched."""

import faulthandler
import json
import os
import re
import time
from pathlib import Path
from typing import Any


def call(task: str, *arguments: Any) -> Any:
    """What the client asks an engine to run. Numba is imported by the first task, not at start."""
    from labkit.runtime import rank

    return getattr(rank, task)(*arguments)


def main() -> None:
    from ipyparallel.engine.app import IPEngine
    from mpi4py import MPI

    from labkit.runtime import traced, watch

    folder, world = Path(os.environ["LABKIT_STATUS"]), MPI.COMM_WORLD
    (folder / f"rank-{world.rank}.start").write_text(f"{os.getpid()} {world.size}")
    if (maps := Path("/proc/self/maps")).exists():
        segments = set(re.findall(r"/dev/shm/mpich_\w+", maps.read_text()))
        (folder / f"rank-{world.rank}.shm").write_text("\n".join(segments))
    faulthandler.enable((folder / f"rank-{world.rank}.crash").open("w"), all_threads=False)
    watch.begin_reporting(folder / f"rank-{world.rank}.status")
    traced.install()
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
