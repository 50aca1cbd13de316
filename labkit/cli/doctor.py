"""Checks of this machine, each saying how to fix what it finds."""

import shutil
import socket
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

from labkit.compat import (
    cloudpickle,
    cpython,
    ipyparallel,
    ipython,
    matplotlib,
    numba,
    numba_decorators,
    pandas,
)
from labkit.compat.names import listed_in
from labkit.errors import LabError
from labkit.files import cache_folder
from labkit.parallel.exchange import Comm
from labkit.parallel.mpi_loader import forbids_direct_copy, load_mpi
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.cluster.launcher import find_mpiexec
from labkit.runtime.host import machine
from labkit.runtime.job import sample_graph
from labkit.runtime.running import run

OK = "ok"
NOTE = "note"  # the labs still run
FAULT = "FAULT"
MB = 2**20
LARGE_MESSAGE = 8 * MB  # MPI sends small and large messages in different ways
ENOUGH_SHARED_MEMORY = 256 * MB  # with less, several ranks may fill it


class Finding(NamedTuple):
    status: str
    fact: str
    fix: str = ""


def cores() -> Finding:
    limits = ", ".join(
        f"{name} {limit:g}" for name, limit in machine.core_limits().items()
    )
    fact = f"{machine.usable_cores()} ({limits})"
    if machine.has_efficiency_cores(machine.describe()):
        return Finding(
            NOTE,
            fact,
            "Some are slower efficiency cores, so measured speedup bends "
            "early.",
        )
    if machine.usable_cores() > 1:
        return Finding(OK, fact)
    return Finding(
        NOTE,
        fact,
        "No speedup can be measured. Grant more cores, or use lk.project.",
    )


def threading_layer() -> Finding:
    try:
        layer = machine.threading_layer()
    except ValueError as error:
        return Finding(
            FAULT, str(error).splitlines()[0], "Unset NUMBA_THREADING_LAYER."
        )
    if layer != "workqueue":
        return Finding(OK, layer)
    return Finding(
        NOTE,
        "workqueue, which is slow to start each parallel loop",
        "Unset NUMBA_THREADING_LAYER. On Linux, `apt install libgomp1`. On a "
        "Mac, Numba's wheel does not find Homebrew's libomp: use "
        "conda-forge's Numba, with `conda env create -f environment.yml`.",
    )


def kernel_cache() -> Finding:
    return Finding(OK, str(cache_folder("kernels")))


def private_names() -> Finding:
    """Whether the libraries still have the private names that labkit uses."""
    names = []
    for module in (
        numba,
        numba_decorators,
        cloudpickle,
        ipyparallel,
        ipython,
        cpython,
        matplotlib,
        pandas,
    ):
        names += listed_in(vars(module))
    missing = [name for name in names if not name.exists()]
    if not missing:
        return Finding(OK, f"all {len(names)} that labkit uses are there")
    features = "; ".join(dict.fromkeys(name.feature for name in missing))
    return Finding(
        FAULT,
        f"these features are lost: {features}",
        " ".join(name.complaint() for name in missing),
    )


def shared_memory() -> Finding:
    if not Path("/dev/shm").is_dir():
        return Finding(OK, "this system has no /dev/shm to fill")
    free = shutil.disk_usage("/dev/shm").free
    if free >= ENOUGH_SHARED_MEMORY:
        return Finding(OK, f"{free // MB:,} MB free in /dev/shm")
    return Finding(
        NOTE,
        f"only {free // MB} MB free in /dev/shm",
        "Several ranks may crash with a bus error. "
        "Start the container with --shm-size=1g.",
    )


def host_name() -> Finding:
    name = socket.gethostname()
    try:
        socket.gethostbyname(name)
    except OSError:
        fix = (
            f"A plain mpiexec may stall. Add `127.0.0.1 {name}` to /etc/hosts."
        )
        return Finding(NOTE, f"{name} does not resolve", fix)
    return Finding(OK, f"{name} resolves")


def mpi() -> Finding:
    first_line = load_mpi().Get_library_version().splitlines()[0]
    library = " ".join(first_line.split()).strip("\0")
    return Finding(OK, f"{library}, started by {find_mpiexec()}")


def _swap_large_message(comm: Comm, part: object) -> bool:
    """Whether both ranks received what the other sent."""
    other = 1 - comm.rank
    numbers = np.arange(LARGE_MESSAGE // 8, dtype=np.int64)
    received = np.empty_like(numbers)
    comm.Sendrecv(numbers + comm.rank, other, recvbuf=received, source=other)
    return all(comm.allgather(np.array_equal(received, numbers + other)))


def two_ranks() -> Finding:
    began = perf_counter()
    large = f"a message of {LARGE_MESSAGE // MB} MB"
    graph = sample_graph()
    with Cluster(2, magics=False) as cluster:
        run("unionfind", graph, "mpi", 2, cluster=cluster, timeout=60).verify()
        try:
            swap = run(
                _swap_large_message,
                graph,
                "mpi",
                2,
                cluster=cluster,
                timeout=60,
            )
            fault = "" if swap.value else "it arrived changed"
        except LabError as error:
            fault = str(error).splitlines()[0]
    if fault:
        return Finding(
            FAULT,
            f"small messages arrive, but {large} does not: {fault}",
            "Unset MPIR_CVAR_*, UCX_* and OMPI_MCA_* variables, "
            "and see that /dev/shm has room.",
        )
    if forbids_direct_copy():
        large += " (through shared memory: process_vm_readv is forbidden)"
    seconds = perf_counter() - began
    return Finding(
        OK, f"right answer, {large} arrived, {seconds:.1f} s with start-up"
    )


CHECKS = {
    "usable cores": cores,
    "threading layer": threading_layer,
    "kernel cache": kernel_cache,
    "private names": private_names,
    "shared memory": shared_memory,
    "host name": host_name,
    "MPI": mpi,
    "2-rank run": two_ranks,
}


def examine() -> Iterator[tuple[str, Finding]]:
    for name, check in CHECKS.items():
        try:
            yield name, check()
        except LabError as error:  # its message says how to fix it
            yield name, Finding(FAULT, str(error))
