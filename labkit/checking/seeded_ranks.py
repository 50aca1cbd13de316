"""Virtual ranks whose speed comes from a seed and not from the clock, and whose work is counted."""

import random

from labkit.checking.instrument import Observer
from labkit.simulator.log import NO_TRANSFER, Link
from labkit.simulator.model import AWAIT, JOIN, SEND
from labkit.simulator.mpi.world import Rank, World

LONGEST_DELAY = (
    2e-4  # seconds: enough for a slow rank to fall several rounds behind
)


class SeededRank(Rank):
    """`progress` has, after each call that it waited for, the bytes sent to it and its work so far."""

    def __init__(
        self,
        world: World,
        number: int,
        rng: random.Random,
        observer: Observer | None,
    ) -> None:
        super().__init__(world, number, keep_states=False)
        self.rng, self.delay, self.observer = (
            rng,
            LONGEST_DELAY * rng.random() ** 3,
            observer,
        )
        self.load = self.began = 0.0
        self.progress: list[tuple[int, float]] = []

    def spend(self, seconds: float) -> None:
        pass

    def parallel_region(
        self, shares: list[float], fork_and_join: float, dynamic: bool
    ) -> None:
        pass

    def note(self, kind: int, transfer: int = NO_TRANSFER) -> None:
        if kind in (SEND, JOIN):
            self.computed += self.delay * self.rng.random()
        elif kind == AWAIT and self.observer and self.world.size == 3:
            self.progress.append(
                (self.received, self.load + self.observer.work - self.began)
            )
        super().note(kind, transfer)

    def _take_turn(self, moment: float) -> None:
        self.began = self.observer.work if self.observer else 0
        super()._take_turn(moment)
        self.load += self.observer.work - self.began if self.observer else 0

    @property
    def received(self) -> int:
        return int(self.world.bytes_sent()[:, self.number].sum())


class SeededWorld(World):
    """Unless it is `buffering`, no send returns before its receive has begun."""

    ranks: list[SeededRank]  # type: ignore[assignment]

    def __init__(
        self, size: int, seed: int, buffering: bool, observer: Observer | None
    ) -> None:
        super().__init__(size, Link())
        rng = random.Random(seed)
        self.ranks = [
            SeededRank(self, number, rng, observer) for number in range(size)
        ]
        if not buffering:
            self.eager_bytes = 0
