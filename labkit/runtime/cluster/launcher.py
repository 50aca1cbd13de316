"""How a local ipyparallel MPI cluster is set up: to start fast, stay private and never linger."""

import logging
import os
import re
import shutil
import site
import sys
from pathlib import Path
from typing import Any

import psutil

from labkit.errors import RunError
from labkit.parallel.mpi_loader import load_mpi
from labkit.runtime.worker.supervisor import Supervisor, child_environment


def find_mpiexec() -> str:
    """The launcher that belongs to the MPI library in use.

    We look beside that library first, and then on the PATH. MPICH's `gforker` is preferred because
    it opens no port. `LABKIT_MPIEXEC` overrides the choice.
    """
    chosen = os.environ.get("LABKIT_MPIEXEC")
    for candidate in [chosen] if chosen else _launchers():
        if found := shutil.which(str(candidate)):
            return found
    if chosen:
        raise RunError(
            f"LABKIT_MPIEXEC is {chosen!r}, which is no program. Correct or unset it."
        )
    raise RunError(
        "There is no mpiexec here. Serial and threaded runs still work. For MPI, run "
        "`pip install mpich` in this environment, then `labkit doctor`."
    )


def _launchers() -> list[Path | str]:
    is_open_mpi = load_mpi().get_vendor()[0] == "Open MPI"
    names = [
        "mpiexec.openmpi" if is_open_mpi else "mpiexec.mpich",
        "mpiexec",
    ]  # Debian has both
    if sys.platform == "linux":
        loaded = [Path(each.path) for each in psutil.Process().memory_maps()]
        prefixes = [
            path.parent.parent
            for path in loaded
            if re.match(r"libmpi(ch)?\.", path.name)
        ]
    else:  # where mpi4py looks, in its order
        prefixes = [
            Path(each)
            for each in (
                sys.prefix,
                site.getuserbase(),
                "/usr/local",
                "/opt/homebrew",
            )
        ]
    beside = names if is_open_mpi else ["mpiexec.gforker", *names]
    return [
        *(prefix / "bin" / name for prefix in prefixes for name in beside),
        *names,
    ]


def local_cluster(n: int, supervisor: Supervisor) -> Any:
    """An ipyparallel Cluster, not yet started, that keeps all its files in the supervisor's folder."""
    import ipyparallel
    from traitlets.config import Config

    config, folder = Config(), supervisor.folder
    controller, engines = (
        config.LocalControllerLauncher,
        config.MPIEngineSetLauncher,
    )
    controller.controller_cmd = supervisor.command(
        sys.executable, "-P", "-m", "ipyparallel.controller"
    )
    controller.controller_args = [
        "--ip=127.0.0.1",
        "--location=127.0.0.1",  # the host's name may not resolve
        "--nodb",  # or the hub keeps a copy of every graph sent
        "--IPController.broadcast_scheduler_depth=0",  # fewer processes
        "--HeartMonitor.period=200",  # an engine counts as started at its first heartbeat
        "--HeartMonitor.max_heartmonitor_misses=1000000",  # we watch the processes themselves
    ]
    engines.mpi_cmd = supervisor.command(find_mpiexec())
    engines.engine_cmd = [
        sys.executable,
        "-P",
        "-m",
        "labkit.runtime.cluster.startup",
    ]
    engines.engine_args = [
        "--IPEngine.enable_nanny=False",
        "--IPEngine.max_heartbeat_misses=0",
    ]
    engines.environment = child_environment() | {"LABKIT_STATUS": str(folder)}
    silent = logging.Logger("labkit.cluster", logging.CRITICAL)
    return ipyparallel.Cluster(
        n=n,
        engines="mpi",
        config=config,
        log=silent,
        profile_dir=str(folder),
        cluster_id="labkit",
        load_profile=False,
        shutdown_atexit=False,  # the reapers see to that
        delay=0,
        send_engines_connection_env=False,  # so that engines and controller start side by side
    )
