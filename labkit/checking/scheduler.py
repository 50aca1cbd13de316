"""Deciding which simulated thread runs next, and for how long."""

import random
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from greenlet import getcurrent

LONGEST_STALL = 300  # ticks. It must end, since the thread may hold a lock

# In a random schedule, the chances at each shared access.
STALL_CHANCE = 0.15
SWITCH_CHANCE = 0.4  # this includes the stalls

# A thread may spin in a loop until another one acts. So it must give way in the
# first SPIN_TICKS of every SPIN_PERIOD ticks.
SPIN_PERIOD = 49
SPIN_TICKS = 2

Address = Hashable  # of one element of an array or of another container

# forwards, backwards  each thread runs to its end, unless it is stalled
# lockstep             the next thread runs at every shared access
# random               threads switch and stall by chance
# fair                 the thread with the least work runs, as on real cores
Order = Literal["forwards", "backwards", "lockstep", "random", "fair"]


@dataclass(frozen=True)
class Schedule:
    """How the threads take turns in one run.

    A *stalled* thread waits before an access, until another thread has changed
    that element.
    """

    order: Order = "forwards"
    stall_at: int | None = None  # the number of a shared access in the run
    seed: int = 0
    copied: str | None = None  # the only variable that threads get copies of

    def copies(self, variable: str) -> bool:
        """Whether each thread has its own copy. By default, it has of all."""
        return self.copied in (None, variable)


# What the loop would do with `range` for `prange`: no variable is copied.
SERIAL = Schedule(copied="")


class Stall(NamedTuple):
    addresses: Sequence[Address]  # a change to one of these ends it
    until: int  # the tick at which it ends anyway


class Scheduler:
    """Follows a schedule through one parallel loop.

    Its clock ticks at each point at which a thread could be interrupted.
    """

    def __init__(
        self, schedule: Schedule, rng: random.Random, thread_count: int
    ) -> None:
        self.schedule = schedule
        self.rng = rng
        self.home = getcurrent()  # a thread ends its turn by switching to this
        self.tick = 0
        self.loads = [0.0] * thread_count  # each thread's work so far
        self.stalled: dict[int, Stall] = {}
        self.unfinished = list(range(thread_count))  # a queue
        if schedule.order == "backwards":
            self.unfinished.reverse()

    def next_thread(self) -> int:
        if self.schedule.order == "fair":
            return min(self.unfinished, key=self.loads.__getitem__)
        due = []
        free = []
        for thread in self.unfinished:
            if thread not in self.stalled:
                free.append(thread)
            elif self.stalled[thread].until <= self.tick:
                due.append(thread)
        candidates = due or free or self.unfinished
        if self.schedule.order == "random":
            thread = self.rng.choice(candidates)
        else:
            thread = candidates[0]
        self.stalled.pop(thread, None)
        return thread

    def give_way(self) -> None:
        """Perhaps interrupt a thread that may be waiting for another."""
        self.tick += 1
        order = self.schedule.order
        one_by_one = order == "forwards" and self.schedule.stall_at is None
        may_spin = not one_by_one and self.tick % SPIN_PERIOD < SPIN_TICKS
        if order == "fair" or may_spin or self._a_stall_has_ended():
            self.home.switch()

    def before_access(
        self, thread: int, addresses: Sequence[Address], number: int
    ) -> None:
        """Perhaps interrupt or stall a thread, before a shared access."""
        self.tick += 1
        order = self.schedule.order
        chance = self.rng.random() if order == "random" else 1
        if number == self.schedule.stall_at or chance < STALL_CHANCE:
            self.stalled[thread] = Stall(addresses, self.tick + LONGEST_STALL)
        if (
            thread in self.stalled
            or chance < SWITCH_CHANCE
            or order == "lockstep"
            or self._a_stall_has_ended()
        ):
            self.home.switch()

    def after_change(self, address: Address) -> None:
        """End the stalls that wait for a change to this element."""
        for thread, stall in self.stalled.items():
            if address in stall.addresses:
                self.stalled[thread] = Stall((), until=0)

    def _a_stall_has_ended(self) -> bool:
        for stall in self.stalled.values():
            if stall.until <= self.tick:
                return True
        return False
