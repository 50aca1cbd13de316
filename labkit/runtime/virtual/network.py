"""The latency-bandwidth model of a network: a message of m bytes takes latency + m / bandwidth."""

from __future__ import annotations

import json
import math
import numbers
import platform
from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

import numpy as np

from labkit.errors import InputError, RunError, require_choice
from labkit.files import cache_folder, whole_file
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.machine import usable_cores
from labkit.runtime.running import run


@dataclass(frozen=True)
class Network:
    """latency in seconds per message, and bandwidth in bytes per second.

    overhead is what Python and mpi4py add to every call, whatever the network.
    """

    latency: float
    bandwidth: float
    name: str = "your network"
    overhead: float = 5e-6

    def __post_init__(self) -> None:
        figures = (self.latency, self.overhead, self.bandwidth)
        real = all(isinstance(figure, numbers.Real) for figure in figures)
        if not (
            real
            and 0 <= self.latency + self.overhead < math.inf
            and min(figures) >= 0 < self.bandwidth
        ):
            raise InputError(
                "Give latency in seconds and bandwidth in bytes per second, neither negative: "
                "lk.Network(latency=50e-6, bandwidth=125e6)."
            )

    def __str__(self) -> str:
        return f"{self.name} ({self.latency * 1e6:.3g} µs, {self.bandwidth / 1e9:.3g} GB/s)"

    @classmethod
    def calibrate(cls, cluster: Cluster | None = None) -> Network:
        """Measure this machine with two real ranks, and remember it as the network "local"."""
        if usable_cores() < 2:
            raise RunError('Calibrating takes two usable cores. Use network="shared-memory".')
        usable = cluster is not None and cluster.n > 1 and cluster.is_local
        pair = cluster if cluster and usable else Cluster(2, profile="", magics=False)
        try:
            network = cls(**run(_ping_pong, None, "mpi", 2, cluster=pair).value)
        finally:
            if pair is not cluster:
                pair.stop()
        with whole_file(_remembered(), overwrite=True) as draft:
            draft.write_text(json.dumps(asdict(network)))
        return network


# Round figures for each kind of hardware, not measurements of any one machine.
PRESETS = {
    "ethernet": Network(50e-6, 125e6, "gigabit Ethernet"),
    "infiniband": Network(1e-6, 12.5e9, "100 Gbit/s InfiniBand"),
    "shared-memory": Network(1e-6, 5e9, "typical shared memory"),
}


def resolve_network(network: Network | str, cluster: Cluster | None = None) -> Network:
    if isinstance(network, Network):
        return network
    require_choice("network", network, ["local", *PRESETS])
    if network != "local":
        return PRESETS[network]
    try:
        return Network(**json.loads(_remembered().read_text()))
    except (OSError, ValueError, TypeError):
        pass
    try:
        return Network.calibrate(cluster)
    except RunError:  # one core, or no MPI. Every result and plot names the network that it used.
        return PRESETS["shared-memory"]


def _remembered() -> Any:
    return cache_folder("networks") / f"{platform.node()}.json"


def _ping_pong(comm: Any, part: Any) -> dict[str, Any]:
    from labkit.runtime.tracing.communicators import PlainComm

    def median_seconds(exchange: Any, size: int, calls: int) -> float:
        out, back = np.ones((2, size), np.uint8)
        times = []
        for _ in range(9):
            comm.Barrier()
            began = perf_counter()
            for _ in range(calls):
                exchange(out, back)
            times.append((perf_counter() - began) / calls)
        return float(np.median(times))

    def three_calls(out: Any, back: Any) -> None:  # those of a typical round
        comm.Alltoall(out, back)
        comm.Alltoallv([out, ones], [back, ones])
        comm.Allreduce(out, back)

    plain, other, large = PlainComm(comm), 1 - comm.rank, 4 * 2**20
    ones = np.ones(2, np.int64)
    latency = median_seconds(lambda a, b: plain.Sendrecv(a, other, 0, b, other), 8, 200)
    call = median_seconds(three_calls, 2, 100) / 3
    bulk = median_seconds(lambda a, b: plain.Sendrecv(a, other, 0, b, other), large, 3)
    figures = {"latency": latency, "bandwidth": large / bulk, "overhead": max(call - latency, 0)}
    return {"name": "this machine", **figures}
