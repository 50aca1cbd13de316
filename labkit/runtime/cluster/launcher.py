"""Setting up a local cluster to start fast, stay private and never linger."""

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

    We look beside that library first, and then on the PATH. MPICH's `gforker`
    is preferred because it opens no port. `LABKIT_MPIEXEC` overrides the
    choice.
    """
    chosen = os.environ.get("LABKIT_MPIEXEC")
    candidates = [chosen] if chosen else _launchers()
    for candidate in candidates:
        found = shutil.which(candidate)
        if found:
            return found
    if chosen:
        raise RunError(
            f"LABKIT_MPIEXEC is {chosen!r}, which is no program. Correct or "
            "unset it."
        )
    raise RunError(
        "There is no mpiexec here. Serial and threaded runs still work. For "
        "MPI, run `pip install mpich` in this environment, then "
        "`labkit doctor`."
    )


def _launchers() -> list[str]:
    """The paths and names that the launcher may have, the best first."""
    vendor, _ = load_mpi().get_vendor()
    # Debian has both libraries, and a name for the launcher of each.
    if vendor == "Open MPI":
        names = ["mpiexec.openmpi", "mpiexec"]
        names_beside = names
    else:
        names = ["mpiexec.mpich", "mpiexec"]
        names_beside = ["mpiexec.gforker", *names]
    paths = []
    for prefix in _library_prefixes():
        paths += [str(prefix / "bin" / name) for name in names_beside]
    return paths + names


def _library_prefixes() -> list[Path]:
    """The folders under which the loaded MPI library may be installed."""
    if sys.platform == "linux":
        loaded = [Path(each.path) for each in psutil.Process().memory_maps()]
        return [
            path.parent.parent
            for path in loaded
            if re.match(r"libmpi(ch)?\.", path.name)
        ]
    # This is where mpi4py looks, in its order.
    folders = [sys.prefix, site.getuserbase(), "/usr/local", "/opt/homebrew"]
    return [Path(folder) for folder in folders]


def local_cluster(n: int, supervisor: Supervisor) -> Any:
    """An ipyparallel Cluster that is not yet started.

    It keeps all its files in the supervisor's folder.
    """
    import ipyparallel
    from traitlets.config import Config

    config = Config()
    folder = str(supervisor.folder)
    run_module = [sys.executable, "-P", "-m"]

    controller = config.LocalControllerLauncher
    controller.controller_cmd = supervisor.command(
        *run_module, "ipyparallel.controller"
    )
    controller.controller_args = [
        "--ip=127.0.0.1",
        "--location=127.0.0.1",  # the host's name may not resolve
        "--nodb",  # or the hub keeps a copy of every graph sent
        "--IPController.broadcast_scheduler_depth=0",  # fewer processes
        # An engine counts as started at its first heartbeat.
        "--HeartMonitor.period=200",
        # We watch the processes themselves.
        "--HeartMonitor.max_heartmonitor_misses=1000000",
    ]

    engines = config.MPIEngineSetLauncher
    engines.mpi_cmd = supervisor.command(find_mpiexec())
    engines.engine_cmd = [*run_module, "labkit.runtime.cluster.startup"]
    engines.engine_args = [
        "--IPEngine.enable_nanny=False",
        "--IPEngine.max_heartbeat_misses=0",
    ]
    engines.environment = child_environment() | {"LABKIT_STATUS": folder}

    silent = logging.Logger("labkit.cluster", logging.CRITICAL)
    return ipyparallel.Cluster(
        n=n,
        engines="mpi",
        config=config,
        log=silent,
        profile_dir=folder,
        cluster_id="labkit",
        load_profile=False,
        shutdown_atexit=False,  # the reapers do that
        # The engines and the controller start side by side.
        delay=0,
        send_engines_connection_env=False,
    )
