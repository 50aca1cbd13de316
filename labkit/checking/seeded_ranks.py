"""Virtual ranks whose speed comes from a seed, and whose work is counted."""

import random
from typing import NamedTuple

from labkit.checking.counting import numbers_sent
from labkit.checking.observer import Observer
from labkit.runtime.tracing.traffic import Traffic
from labkit.simulator.log import NO_TRANSFER, Link
from labkit.simulator.model import AWAIT, JOIN, SEND
from labkit.simulator.mpi.world import Arguments, Rank, World

# In seconds. It is enough for a slow rank to fall several rounds behind.
LONGEST_DELAY = 2e-4

# Progress and numbers are slow to count, and needed only on this many ranks.
FEW_RANKS = 3


class Progress(NamedTuple):
    """How far a rank had come, after a call for which it waited."""

    received: int  # the bytes sent to it
    work: float


class SeededRank(Rank):
    world: "SeededWorld"

    def __init__(
        self,
        world: World,
        number: int,
        rng: random.Random,
        observer: Observer | None,
    ) -> None:
        super().__init__(world, number, keep_states=False)
        self.rng = rng
        self.delay = LONGEST_DELAY * rng.random() ** 3  # most ranks are fast
        self.observer = observer  # it counts the work of all ranks together
        self.load = 0.0  # this rank's work, before its present turn
        self.work_at_turn = 0.0  # the observer's count when that turn began
        self.progress: list[Progress] = []
        self.numbers: list[int] = []  # how many it sent, in each call

    def count_sent(self, traffic: Traffic, name: str, call: Arguments) -> None:
        super().count_sent(traffic, name, call)
        if self.world.counts_numbers:
            self.numbers.append(numbers_sent(traffic, name, *call))

    def spend(self, seconds: float) -> None:
        """Measured time is ignored, so that every run is the same."""

    def parallel_region(
        self, shares: list[float], fork_and_join: float, dynamic: bool
    ) -> None:
        """The measured time of threads is ignored too."""

    def note(self, kind: int, transfer: int = NO_TRANSFER) -> None:
        if kind in (SEND, JOIN):
            self.computed += self.delay * self.rng.random()
        elif kind == AWAIT and self.observer and self.world.size == FEW_RANKS:
            work = self.load + self.observer.work - self.work_at_turn
            self.progress.append(Progress(self.received, work))
        super().note(kind, transfer)

    def _take_turn(self, moment: float) -> None:
        if self.observer:
            self.work_at_turn = self.observer.work
        super()._take_turn(moment)
        if self.observer:
            self.load += self.observer.work - self.work_at_turn

    @property
    def received(self) -> int:
        return int(self.world.bytes_sent()[:, self.number].sum())


class SeededWorld(World):
    """Without `buffering`, no send returns before its receive has begun."""

    ranks: list[SeededRank]  # type: ignore[assignment]

    def __init__(
        self,
        size: int,
        seed: int = 0,
        buffering: bool = True,
        observer: Observer | None = None,
    ) -> None:
        super().__init__(size, Link())
        self.observer = observer
        self.counts_numbers = False
        rng = random.Random(seed)
        self.ranks = [
            SeededRank(self, number, rng, observer) for number in range(size)
        ]
        if not buffering:
            self.eager_bytes = 0
