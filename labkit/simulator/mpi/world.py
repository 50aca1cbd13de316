"""The scheduler: a simulation in which things happen in the order of their projected times.

A rank runs ahead until it must wait. What it sends and posts on the way is put in a queue of events,
and takes effect when the simulation gets there. So a receive from any source sees the message that
would really arrive first. And when no event is left, the ranks that still wait are deadlocked.
"""

from __future__ import annotations

import heapq
import itertools
import math
import sys
import traceback
from collections.abc import Callable
from time import monotonic
from typing import Any

import numpy as np
from greenlet import getcurrent, greenlet

from labkit.errors import Deadlock, RunError
from labkit.runtime.tracing import deadlock
from labkit.runtime.tracing.calls import Call
from labkit.runtime.worker import progress
from labkit.runtime.worker.failures import Failure, students_frames
from labkit.simulator import clock
from labkit.simulator.log import NO_TRANSFER, Link, LogWriter
from labkit.simulator.model import AWAIT, DELAY, JOIN, PROBE, SEND
from labkit.simulator.mpi.rank_state import RankState
from labkit.simulator.unseen import Unseen
from labkit.user_code import is_own_file

AWAKE = -1.0
EAGER_BYTES = 8192  # as in MPICH on one machine: a send of this size or more waits for its receive
SHORTEST_POLL = 1e-6  # seconds
FRUITLESS_POLLS = (
    50_000  # in a row, by all ranks together, before that may be a deadlock
)


class World:
    def __init__(
        self,
        size: int,
        link: Link,
        keep_states: bool = False,
        uses_random: bool = True,
        threads: int = 1,
    ) -> None:
        self.size = size
        self.uses_random = uses_random
        self.log = LogWriter(size, link, threads)
        self.unseen = Unseen()
        self.ranks = [Rank(self, number, keep_states) for number in range(size)]
        self.events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self.serial_numbers = (
            itertools.count()
        )  # at one moment, events keep their order
        self.now = 0.0
        self.mismatch = ""
        self.open_collectives: set[Any] = set()
        self.polls = 0  # that found nothing, since anything last happened
        self.eager_bytes = EAGER_BYTES

    def at(
        self, moment: float, action: Callable[[Any], None], argument: Any
    ) -> None:
        heapq.heappush(
            self.events, (moment, next(self.serial_numbers), action, argument)
        )

    def run(self, program: Callable[[Rank], Any]) -> list[Any]:
        """Run `program` on every rank, and return their values."""
        self.scheduler, report_at = getcurrent(), monotonic() + 1
        for rank in self.ranks:
            rank.greenlet = greenlet(rank.main)
            rank.program = program
            rank.wake(0)
        try:
            while self.events and not (
                self.polls > FRUITLESS_POLLS and self._only_spinning()
            ):
                self.now, _, action, argument = heapq.heappop(self.events)
                action(argument)
                if monotonic() > report_at:
                    report_at = monotonic() + 0.5
                    progress.report(self._progress())
            self._require_finished()
        finally:
            for rank in self.ranks:
                rank.abandon()
        return [rank.value for rank in self.ranks]

    def bytes_sent(self) -> np.ndarray:
        sent = np.zeros((self.size, self.size), np.int64)
        for rank, row in zip(self.ranks, sent, strict=True):
            for traffic in rank.traffic:
                traffic.add_to(row)
        return sent

    def _progress(self) -> str:
        done = sum(rank.greenlet.dead for rank in self.ranks)
        calls = sum(rank.calls for rank in self.ranks)
        return f"{self.size} virtual ranks: {calls:,} MPI calls, {self.now:.3g} s projected, {done} done"

    def _only_spinning(self) -> bool:
        """Whether nothing is left to happen but polls by loops that do nothing else."""
        self.polls -= FRUITLESS_POLLS // 10  # look again soon
        owners: list[Any] = [action.__self__ for _, _, action, _ in self.events]  # type: ignore[attr-defined]
        return all(isinstance(each, Rank) and each.is_stuck for each in owners)

    def _require_finished(self) -> None:
        finished = [rank.number for rank in self.ranks if rank.greenlet.dead]
        if len(finished) < self.size:
            statuses = {rank.number: rank.status() for rank in self.ranks}
            raise deadlock.deadlock_error(statuses, finished, self.mismatch)
        for collective in self.open_collectives:
            missed = f"Mismatched collectives: not all ranks called {collective.call}."
            raise Deadlock(self.mismatch or missed)
        for rank in self.ranks:
            for receive in rank.receiving:
                if receive.done_at is not None:
                    raise RunError(
                        f"Rank {rank.number} never waited for its {receive.call}. MPI need not fill "
                        "the buffer until Wait has returned, or Test has said True."
                    )


class Rank(clock.Stopwatch):
    """One virtual rank's turn-taking."""

    def __init__(self, world: World, number: int, keep_states: bool) -> None:
        super().__init__(world.log, number, keep_states)
        self.world = world
        self.private = RankState(world.uses_random)
        self.greenlet: Any = None
        self.program: Any = None
        self.value: Any = None
        self.call = Call("Barrier")  # the latest
        self.calls = self.collectives = 0
        self.traffic: list[Any] = []  # of each of its communicators
        self.receiving: dict[Any, None] = {}  # into buffers, not yet waited for
        self.attached: Any = None  # the buffer for Bsend
        self.alarm = math.inf  # when it gets its next turn
        self.polled = 0.0  # seconds, not in the log yet
        self.polls = self.idle_loops = 0
        self.loop_state: Any = None

    @property
    def clock(self) -> float:
        return self.log.clocks.now[self.number] + self.computed + self.polled

    def main(self) -> None:
        self.value = self.program(self)

    def note(self, kind: int, transfer: int = NO_TRANSFER) -> None:
        if self.polled:
            self.log.add(
                DELAY,
                self.number,
                self.phase,
                self.log.new_transfer(seconds=self.polled),
            )
            self.polled = 0.0
        if kind in (JOIN, SEND, PROBE, AWAIT):
            self.world.polls = 0
            self.idle_loops = 0
        super().note(kind, transfer)

    def sleep(self, until: float = math.inf) -> None:
        """Let others run, until that moment or until something wakes this rank."""
        self.alarm = math.inf
        self.wake(until)
        self.world.scheduler.switch()

    def catch_up(self) -> None:
        """Let everything happen that is due before this rank's own time."""
        events = self.world.events
        while events and events[0][0] <= self.clock:
            self.sleep(self.clock)
            if self.world.now >= self.clock:
                return

    def wake(self, moment: float) -> None:
        if moment < self.alarm:
            self.alarm = moment
            self.world.at(moment, self._take_turn, moment)

    def _take_turn(self, moment: float) -> None:
        if moment != self.alarm:  # it was woken earlier
            return
        self.alarm, clock.running = AWAKE, self
        self.private.enter()
        try:
            self.greenlet.switch()
        except BaseException as error:
            kind = Deadlock if isinstance(error, Deadlock) else RunError
            raise Failure.of(error).error(f"Rank {self.number}", kind) from None
        finally:
            clock.running = None
            self.private.leave()

    def abandon(self) -> None:
        if self.greenlet:  # started, and not finished
            self.greenlet.throw()

    def poll_failed(self) -> None:
        """A test or probe found nothing. That takes time, or no loop of them would ever end."""
        self.polled += max(self.log.link.overhead, SHORTEST_POLL)
        self.world.polls += 1
        self.polls += 1
        if self.polls % 100 == 0:
            state = self.clock_reads, _variables()
            self.idle_loops = (
                self.idle_loops + 1 if state == self.loop_state else 0
            )
            self.loop_state = state
            self.sleep(self.clock)  # the scheduler looks for a deadlock

    @property
    def is_stuck(self) -> bool:
        return self.idle_loops > 2 or self.alarm in (math.inf, AWAKE)

    def status(self) -> dict[str, Any]:
        if self.greenlet.dead:
            return {"history": self.history}
        frames = students_frames(
            traceback.extract_stack(self.greenlet.gr_frame)
        )
        waits = {
            "waits": deadlock.describe(self.call),
            "step": self.call.step(),
        }
        return {"history": self.history, "frames": frames, **waits}


def _variables() -> list[Any]:
    """Those of the running program, to tell a loop that only polls from one that also works."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    own = [frame for frame in frames if is_own_file(frame.f_code.co_filename)]
    values = [value for frame in own for value in frame.f_locals.values()]
    return [
        v if isinstance(v, int | float | str | bytes) else id(v) for v in values
    ]
