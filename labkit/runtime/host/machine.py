"""What this machine really offers, which is often less than it shows."""

import ctypes
import functools
import os
import platform
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from labkit.runtime.host import disturbance

LARGEST_ALLOWANCE = 2 * 2**30  # bytes: see `memory_allowance`
UNKNOWN_CPU = -1


class Placement(NamedTuple):
    """Where a process may run."""

    host: str
    cpus: list[int]  # its affinity
    host_cores: int  # the least of the host's physical cores and its quota
    cpu: str  # the model's name


class HostLoad(NamedTuple):
    """Some processes on one host, and the cores that they have together."""

    processes: int
    cores: int


class Position(NamedTuple):
    """Where a process runs at this moment."""

    host: str
    cpu: int


def usable_cores() -> int:
    """The number of cores that this process can use, which is at least 1.

    It is the least of the physical cores, the CPU affinity and the container's
    quota.
    """
    return max(1, int(min(core_limits().values())))


def core_limits() -> dict[str, float]:
    limits: dict[str, float] = {"physical cores": _physical_cores()}
    if hasattr(os, "sched_getaffinity"):
        limits["affinity"] = len(os.sched_getaffinity(0))
    quota = cgroup_quota()
    if quota:
        limits["cgroup quota"] = quota
    return limits


@functools.cache
def _physical_cores() -> int:
    return psutil.cpu_count(logical=False) or os.cpu_count() or 1


@functools.cache
def cgroup_quota(
    root: Path = Path("/sys/fs/cgroup"),
    membership: Path = Path("/proc/self/cgroup"),
) -> float | None:
    """The CPUs that our tightest control group grants, if any has a limit."""
    quotas = []
    for line in _text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        inner = Path(group.lstrip("/"))
        for level in (inner, *inner.parents):
            quota = _quota_in(root / controllers / level)
            if quota is not None:
                quotas.append(quota)
    return min(quotas, default=None)


def _quota_in(folder: Path) -> float | None:
    """A control group grants so many microseconds of CPU time per period."""
    text = _text(folder / "cpu.max")
    if not text:  # version 1 of control groups has two files
        text = _text(folder / "cpu.cfs_quota_us")
        text += _text(folder / "cpu.cfs_period_us")
    words = text.split()
    if len(words) != 2:
        return None
    granted, period = words
    return int(granted) / int(period) if granted.isdigit() else None


def placement() -> Placement:
    """Where this process may run."""
    if hasattr(os, "sched_getaffinity"):
        cpus = sorted(os.sched_getaffinity(0))
    else:
        cpus = list(range(os.cpu_count() or 1))
    limits = core_limits()
    limits.pop("affinity", None)
    host_cores = max(1, int(min(limits.values())))
    return Placement(_host(), cpus, host_cores, _cpu_name())


def cores_by_host(placements: Sequence[Placement]) -> list[HostLoad]:
    """The load that these processes put on each of their hosts."""
    by_host: dict[str, list[Placement]] = {}
    for each in placements:
        by_host.setdefault(each.host, []).append(each)
    loads = []
    for processes in by_host.values():
        cpus = {cpu for each in processes for cpu in each.cpus}
        cores = min(processes[0].host_cores, len(cpus))
        loads.append(HostLoad(len(processes), cores))
    return loads


def crowded(placements: Sequence[Placement], threads: int = 1) -> bool:
    """Whether these processes, with that many threads each, must take turns."""
    if any(threads > len(each.cpus) for each in placements):
        return True
    hosts = cores_by_host(placements)
    return any(host.processes * threads > host.cores for host in hosts)


def position() -> Position:
    if sys.platform == "linux":
        return Position(_host(), ctypes.CDLL(None).sched_getcpu())
    return Position(_host(), UNKNOWN_CPU)


def move_to_free_cpu(positions: Sequence[Position], me: int) -> None:
    """Move rank `me` to a free CPU, if a lower rank is on its present one.

    Linux may wake two ranks on one CPU and take long to part them, which
    halves a short run's speed. We move without staying bound, or two people's
    clusters could end up on the same CPUs.
    """
    taken = set()
    movers = []
    for rank, (host, cpu) in enumerate(positions):
        if host == positions[me].host and cpu != UNKNOWN_CPU:
            if cpu in taken:
                movers.append(rank)
            taken.add(cpu)
    if me not in movers:
        return
    allowed = os.sched_getaffinity(0)
    free = sorted(allowed - taken)
    turn = movers.index(me)
    if turn < len(free):
        os.sched_setaffinity(0, [free[turn]])
        os.sched_setaffinity(0, allowed)


@functools.cache
def _host() -> str:
    """Tell hosts apart by their running Linux, which containers share."""
    return _text(Path("/proc/sys/kernel/random/boot_id")) or platform.node()


def _cpu_name() -> str:
    for line in _text(Path("/proc/cpuinfo")).splitlines():
        if "model name" in line:
            return line.partition(":")[2].strip()
    return platform.machine()


def has_efficiency_cores(machine: dict[str, Any]) -> bool:
    """Whether a machine, as `describe` gave it, mixes fast and slow cores.

    Apple's chips do, and all their cores count as usable.
    """
    return machine.get("system") == "Darwin arm64"


def memory_allowance() -> int:
    """The bytes that one process of a student's code may take.

    That is half of the machine's or the container's memory, up to 2 GiB.
    """
    memory = psutil.virtual_memory().total
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        limit = _text(Path("/sys/fs/cgroup", name)).strip()
        if limit.isdigit():
            memory = min(memory, int(limit))
    return min(memory // 2, LARGEST_ALLOWANCE)


def private_bytes(process: psutil.Process) -> int:
    """The memory that a process shares with no other, or 0 if it has ended."""
    try:
        size = process.memory_info()
    except psutil.Error:
        return 0
    return size.rss - getattr(size, "shared", 0)


def thread_pool() -> int:
    """The most threads that a `prange` can have in this process."""
    import numba

    if numba.config.DISABLE_JIT:
        return 1
    limit = os.environ.get("OMP_THREAD_LIMIT", "")
    if limit.isdigit():
        return min(numba.config.NUMBA_NUM_THREADS, int(limit))
    return numba.config.NUMBA_NUM_THREADS


def threading_layer() -> str:
    """The runtime behind `prange`: "omp", "tbb" or "workqueue"."""
    import numba

    import labkit.compiling  # noqa: F401  (it sets the order of preference)

    numba.get_num_threads()  # starts the layer
    return numba.threading_layer()


def describe() -> dict[str, Any]:
    """What a study stores about the machine that it ran on."""
    description = {
        "cpu": _cpu_name(),
        "usable_cores": usable_cores(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30, 1),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "threading_layer": threading_layer(),
        "notices_other_programs": disturbance.can_be_noticed(),
    }
    for package in ("labkit", "numpy", "numba", "mpi4py", "mpich"):
        try:
            description[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return description


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
