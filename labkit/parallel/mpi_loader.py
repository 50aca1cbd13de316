"""The MPI library, loaded without starting MPI in a process that is not a rank.

Importing `mpi4py.MPI` normally initializes MPI, and a process that has done so
may be unable to launch `mpiexec`. A notebook still needs constants such as
`MPI.MIN`, so it gets the module uninitialized, and `mpi_guards.py` refuses the
calls that would end its process.
"""

import contextlib
import functools
import os
import platform
import subprocess
import sys
import time
from typing import Any

from labkit.errors import RunError
from labkit.parallel import mpi_guards

LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")

# Ranks on one machine copy a large message straight from each other's memory,
# by process_vm_readv. Where that is forbidden, these settings send it through
# shared memory.
WITHOUT_DIRECT_COPY = {
    "MPIR_CVAR_CH4_CMA_ENABLE": "0",  # MPICH
    "UCX_TLS": "^cma",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",  # Open MPI 4
    "OMPI_MCA_smsc": "^cma",  # Open MPI 5
}
READ_PARENT = """
import ctypes, os, sys
Span = ctypes.c_size_t * 2
number = ctypes.c_ulong
byte = ctypes.c_char()
here = Span(ctypes.addressof(byte), 1)
there = Span(int(sys.argv[1]), 1)
read = ctypes.CDLL(None).process_vm_readv
sys.exit(read(os.getppid(), here, number(1), there, number(1), number(0)) != 1)
"""


@functools.cache
def forbids_direct_copy() -> bool:
    """Try it, in a child: one process must read another, and some containers
    kill it for trying.
    """
    if sys.platform != "linux":
        return False
    address = str(id(READ_PARENT))
    command = [sys.executable, "-I", "-S", "-c", READ_PARENT, address]
    return subprocess.run(command, capture_output=True).returncode != 0


def launched_by_mpiexec() -> bool:
    return any(name in os.environ for name in LAUNCHER_VARIABLES)


def load_mpi(initialize: bool = False) -> Any:
    """The module `mpi4py.MPI`. Only a rank, or `initialize`, starts MPI."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"]
    if "LABKIT_WORKER" in os.environ:  # the worker never launches mpiexec
        initialize = True
    if initialize and forbids_direct_copy():
        os.environ.update(WITHOUT_DIRECT_COPY | dict(os.environ))
    try:
        import mpi4py

        mpi4py.rc.initialize = initialize
        from mpi4py import MPI as module
    except (ImportError, RuntimeError, OSError) as error:
        reason = str(error).splitlines()[0]
        raise RunError(
            f"The MPI library cannot be loaded ({reason}). Serial and threaded "
            "runs still work. For MPI, run `pip install --force-reinstall "
            "mpich mpi4py` in this environment, then `labkit doctor`."
        ) from None
    if not module.Is_initialized():
        mpi_guards.guard(module)
        module.Wtime = time.perf_counter
        module.Get_processor_name = platform.node
    return module


def keep_mpi_from_starting() -> None:
    """For a notebook: load the library before a cell can import mpi4py, which
    would start MPI.
    """
    with contextlib.suppress(RunError):
        load_mpi(launched_by_mpiexec())


class _LazyMPI:
    """Stands for `mpi4py.MPI`, and loads it on first use: serial code needs no
    MPI library.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        module = sys.modules.get("mpi4py.MPI")
        if module is None:
            module = load_mpi(launched_by_mpiexec())
        return getattr(module, name)


MPI: Any = _LazyMPI()
