"""The latency-bandwidth model of a network.

A message of m bytes takes latency + m / bandwidth.
"""

from __future__ import annotations

import contextlib
import math
import numbers
import time
import warnings
from dataclasses import dataclass

from labkit.errors import InputError, RunError, require_choice
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.host.machine import usable_cores
from labkit.runtime.running import run
from labkit.simulator import calibration
from labkit.simulator.log import Link

THIS_MACHINE = "this machine"
BUSY_MACHINE = "this machine while it was busy"
# After a calibration that failed, "local" waits this long to try again.
RETRY_SECONDS = 300

_failed_at = -math.inf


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
        usable = (
            all(isinstance(figure, numbers.Real) for figure in figures)
            and 0 <= self.latency < math.inf
            and 0 <= self.overhead < math.inf
            and self.bandwidth > 0
        )
        if not usable:
            raise InputError(
                "Give latency in seconds and bandwidth in bytes per second, "
                "neither negative: lk.Network(latency=50e-6, bandwidth=125e6)."
            )

    def __str__(self) -> str:
        return (
            f"{self.name} ({self.latency * 1e6:.3g} µs, "
            f"{self.bandwidth / 1e9:.3g} GB/s)"
        )

    @classmethod
    def calibrate(cls, cluster: Cluster | None = None) -> Network:
        """Measure this machine, and remember it as the network "local".

        It is measured with two real ranks. If other programs disturb the
        measurement, this warns and remembers nothing.
        """
        network = _measure(cluster)
        if network.name == BUSY_MACHINE:
            warnings.warn(
                "Other programs took a core during the calibration, so its "
                "figures are not kept. Close them, and calibrate again.",
                stacklevel=2,
            )
        return network


# Round figures for each kind of hardware, not measurements of any one machine.
PRESETS = {
    "ethernet": Network(50e-6, 125e6, "gigabit Ethernet"),
    "infiniband": Network(1e-6, 12.5e9, "100 Gbit/s InfiniBand"),
    "shared-memory": Network(1e-6, 5e9, "typical shared memory"),
}


def resolve_network(
    network: Network | str, cluster: Cluster | None = None
) -> Network:
    if isinstance(network, Network):
        return network
    require_choice("network", network, ["local", *PRESETS])
    if network != "local":
        return PRESETS[network]
    return _local(cluster)


def link_of(network: Network | None) -> Link:
    if network is None:
        return Link()
    return Link(network.latency, network.bandwidth, network.overhead)


def _local(cluster: Cluster | None) -> Network:
    """This machine's network, or a preset if there is no quiet calibration.

    Every result and plot names its network.
    """
    global _failed_at
    # These are raised if there is no such file, or if it is damaged.
    with contextlib.suppress(InputError, TypeError):
        return Network(name=THIS_MACHINE, **(calibration.recall("ranks") or {}))
    if time.monotonic() - _failed_at > RETRY_SECONDS:
        with contextlib.suppress(RunError):  # one core, or no MPI
            network = _measure(cluster)
            if network.name == THIS_MACHINE:
                return network
        _failed_at = time.monotonic()
    return PRESETS["shared-memory"]


def _measure(cluster: Cluster | None) -> Network:
    if usable_cores() < 2:
        raise RunError(
            'Calibrating takes two usable cores. Use network="shared-memory".'
        )
    with contextlib.ExitStack() as stack:
        if cluster is None or cluster.n < 2 or not cluster.is_local:
            cluster = stack.enter_context(Cluster(2, profile="", magics=False))
        result = run(calibration.ping_pong, None, "mpi", 2, cluster=cluster)
    figures, disturbed = result.value
    if disturbed:
        return Network(name=BUSY_MACHINE, **figures)
    calibration.remember("ranks", figures)
    return Network(name=THIS_MACHINE, **figures)
