"""What this machine really offers, which is often less than it shows."""

import ctypes
import functools
import os
import platform
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from labkit.runtime.host import disturbance


def usable_cores() -> int:
    """The least of the physical cores, the CPU affinity and the container's quota; at least 1."""
    return max(1, int(min(core_limits().values())))


def core_limits() -> dict[str, float]:
    limits: dict[str, float] = {"physical cores": _physical_cores()}
    if hasattr(os, "sched_getaffinity"):
        limits["affinity"] = len(os.sched_getaffinity(0))
    if quota := cgroup_quota():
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
    """The CPUs granted by the tightest control group around this process, if any sets a limit."""
    quotas = []
    for line in _text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        inner = Path(group.lstrip("/"))
        for folder in (
            root / controllers / level for level in (inner, *inner.parents)
        ):
            version_1 = _text(folder / "cpu.cfs_quota_us") + _text(
                folder / "cpu.cfs_period_us"
            )
            words = (_text(folder / "cpu.max") or version_1).split()
            if len(words) == 2 and words[0].isdigit():
                quotas.append(int(words[0]) / int(words[1]))
    return min(quotas, default=None)


def placement() -> dict[str, Any]:
    """Where this process runs. Hosts are told apart by their kernels, which containers share."""
    cpus = (
        os.sched_getaffinity(0)
        if hasattr(os, "sched_getaffinity")
        else range(os.cpu_count() or 1)
    )
    most = min(
        limit for name, limit in core_limits().items() if name != "affinity"
    )
    return {
        "host": _host(),
        "cpus": sorted(cpus),
        "most": max(1, int(most)),
        "cpu": _cpu_name(),
    }


def cores_by_host(
    placements: Sequence[dict[str, Any]],
) -> list[tuple[int, int]]:
    """For each host: how many of these processes it runs, and the cores they have between them."""
    hosts: dict[str, list[dict[str, Any]]] = {}
    for each in placements:
        hosts.setdefault(each["host"], []).append(each)
    return [
        (
            len(its),
            min(its[0]["most"], len({c for s in its for c in s["cpus"]})),
        )
        for its in hosts.values()
    ]


def crowded(placements: Sequence[dict[str, Any]], threads: int = 1) -> bool:
    """Whether these processes, with that many threads each, must take turns."""
    bound = any(threads > len(each["cpus"]) for each in placements)
    return bound or any(
        count * threads > cores for count, cores in cores_by_host(placements)
    )


def whereabouts() -> tuple[str, int]:
    """The host, and the CPU that this process is on right now: -1 where that cannot be known."""
    return _host(), ctypes.CDLL(
        None
    ).sched_getcpu() if sys.platform == "linux" else -1


def move_to_free_cpu(places: Sequence[tuple[str, int]], me: int) -> None:
    """Given the `whereabouts` of a team, move to a free CPU if an earlier member is on ours.

    Linux may wake two ranks on one CPU and take long to part them, which halves a short run's
    speed. We move without staying bound, or two people's clusters could end up on the same CPUs.
    """
    here = [
        i
        for i, (host, cpu) in enumerate(places)
        if host == places[me][0] and cpu >= 0
    ]
    movers = [i for i in here if places[i] in places[:i]]
    if me in movers:
        allowed = os.sched_getaffinity(0)
        free = sorted(allowed - {places[i][1] for i in here})
        if movers.index(me) < len(free):
            os.sched_setaffinity(0, [free[movers.index(me)]])
            os.sched_setaffinity(0, allowed)


@functools.cache
def _host() -> str:
    return _text(Path("/proc/sys/kernel/random/boot_id")) or platform.node()


def _cpu_name() -> str:
    names = [
        line
        for line in _text(Path("/proc/cpuinfo")).splitlines()
        if "model name" in line
    ]
    return names[0].partition(":")[2].strip() if names else platform.machine()


def has_efficiency_cores(machine: dict[str, Any]) -> bool:
    """For what `describe` gave. Apple's chips mix fast and slow cores, and all count as usable."""
    return machine.get("system") == "Darwin arm64"


def memory_allowance() -> int:
    """The bytes that one process of a student's code may take: half the machine's, up to 2 GiB."""
    limits = [
        _text(Path("/sys/fs/cgroup", name))
        for name in ("memory.max", "memory/memory.limit_in_bytes")
    ]
    granted = [int(limit) for limit in limits if limit.strip().isdigit()]
    return min(2**32, psutil.virtual_memory().total, *granted) // 2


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

    limit = os.environ.get("OMP_THREAD_LIMIT", "")
    if numba.config.DISABLE_JIT:
        return 1
    return min(
        numba.config.NUMBA_NUM_THREADS,
        int(limit) if limit.isdigit() else sys.maxsize,
    )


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
