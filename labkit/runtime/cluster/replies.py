"""What ranks send back. The caller imports this too, so it loads no MPI."""

from typing import Any, NamedTuple

from labkit.runtime.host.machine import Placement

# ipyparallel's future of one rank's reply. `output.metadata` has what the rank
# has printed so far.
Pending = Any


class Introduction(NamedTuple):
    """Which rank an engine is, and where it runs."""

    rank: int
    world_size: int
    placement: Placement


class Health(NamedTuple):
    """Whether MPI on one rank is fit for another run."""

    damage: str  # empty if there is none
    checksums: list[int]  # of the collectives called: all ranks must agree


class Reply(NamedTuple):
    """The end of a task on one rank."""

    value: Any  # the pickled value, or a Failure
    health: Health
