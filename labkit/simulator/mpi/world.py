"""The scheduler, which lets things happen in the order of projected time.

A rank runs ahead until it must wait. What it sends and posts on the way is put
in a queue of events, and takes effect when the simulation gets there. So a
receive from any source sees the message that would really arrive first. And
when no event is left, the ranks that still wait are deadlocked.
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
from labkit.runtime import process_state
from labkit.runtime.tracing import deadlock
from labkit.runtime.tracing.calls import Call
from labkit.runtime.tracing.traffic import Traffic
from labkit.runtime.worker import progress
from labkit.runtime.worker.failures import Failure, students_frames
from labkit.simulator import clock
from labkit.simulator.log import NO_TRANSFER, Link, LogWriter
from labkit.simulator.model import AWAIT, DELAY, JOIN, PROBE, SEND
from labkit.simulator.mpi import other_threads
from labkit.simulator.mpi.rank_state import RankState, Switches
from labkit.simulator.unseen import Unseen
from labkit.user_code import is_own_file

AWAKE = -1.0  # the alarm of the rank whose turn it is

# As in MPICH on one machine, a send of this size or more waits for its receive.
EAGER_BYTES = 8192

SHORTEST_POLL = 1e-6  # seconds
# So many polls in a row, by all ranks together, may be a deadlock.
FRUITLESS_POLLS = 50_000
# Reading a program's variables is slow, so it is done only once in many polls.
POLLS_PER_CHECK = 100
# A loop whose variables have not changed in so many checks does nothing else.
IDLE_CHECKS = 3

# Seconds between reports of progress. A short run makes none.
FIRST_REPORT = 1.0
NEXT_REPORT = 0.5

# A moment, a serial number, an action and its argument. Every message makes
# several, and a plain tuple is the quickest to make.
Event = tuple[float, int, Any, object]

Arguments = tuple[tuple, dict[str, Any]]  # of a call: by place, and by name


class World:
    """All virtual ranks, and the queue of events."""

    def __init__(
        self,
        size: int,
        link: Link,
        keep_states: bool = False,
        threads: int = 1,
        is_script: bool = False,
    ) -> None:
        self.size = size
        self.is_script = is_script
        self.log = LogWriter(size, link, threads)
        self.unseen = Unseen()
        self.ranks = [Rank(self, number, keep_states) for number in range(size)]
        self.events: list[Event] = []  # a heap
        # Events at the same moment keep their order.
        self.serial_numbers = itertools.count()
        self.now = 0.0
        self.mismatch = ""
        self.open_collectives: set[Any] = set()
        self.polls = 0  # that found nothing, since anything last happened
        self.eager_bytes = EAGER_BYTES

    def at(
        self, moment: float, action: Callable[[Any], None], argument: object
    ) -> None:
        """Call `action(argument)` when the simulation gets to that moment."""
        event = (moment, next(self.serial_numbers), action, argument)
        heapq.heappush(self.events, event)

    def run(self, program: Callable[[Rank], Any]) -> list[Any]:
        """Run `program` on every rank, and return their values."""
        if self.is_script:
            pieces = process_state.script_pieces()
        else:
            pieces = process_state.library_pieces()
        with process_state.as_new(pieces), other_threads.refused():
            self.switches = Switches(pieces)
            try:
                self._schedule(program)
            finally:
                self.switches = Switches([])  # the ranks' files may close now
        return [rank.value for rank in self.ranks]

    def _schedule(self, program: Callable[[Rank], Any]) -> None:
        self.scheduler = getcurrent()
        report_at = monotonic() + FIRST_REPORT
        for rank in self.ranks:
            rank.greenlet = greenlet(rank.main)
            rank.program = program
            rank.wake(0)
        try:
            while self.events and not other_threads.refusals:
                if self.polls > FRUITLESS_POLLS and self._only_spinning():
                    break
                self.now, _, action, argument = heapq.heappop(self.events)
                action(argument)
                if monotonic() > report_at:
                    report_at = monotonic() + NEXT_REPORT
                    progress.report(self._progress())
            self._require_finished()
        finally:
            for rank in self.ranks:
                rank.abandon()

    def bytes_sent(self) -> np.ndarray:
        sent = np.zeros((self.size, self.size), np.int64)
        for rank, row in zip(self.ranks, sent, strict=True):
            for traffic in rank.traffic:
                traffic.add_to(row)
        return sent

    def _progress(self) -> str:
        done = sum(rank.greenlet.dead for rank in self.ranks)
        calls = sum(rank.calls for rank in self.ranks)
        return (
            f"{self.size} virtual ranks: {calls:,} MPI calls, "
            f"{self.now:.3g} s projected, {done} done"
        )

    def _only_spinning(self) -> bool:
        """Whether all that is left is loops that do nothing but poll."""
        self.polls -= FRUITLESS_POLLS // 10  # look again soon
        owners = [action.__self__ for _, _, action, _ in self.events]
        return all(isinstance(each, Rank) and each.is_stuck for each in owners)

    def _require_finished(self) -> None:
        finished = [rank.number for rank in self.ranks if rank.greenlet.dead]
        if len(finished) < self.size:
            statuses = {rank.number: rank.status() for rank in self.ranks}
            raise deadlock.deadlock_error(statuses, finished, self.mismatch)
        for collective in self.open_collectives:
            raise Deadlock(
                self.mismatch
                or "Mismatched collectives: not all ranks called "
                f"{collective.call}."
            )
        for rank in self.ranks:
            for receive in rank.receiving:
                if receive.done_at is not None:
                    raise RunError(
                        f"Rank {rank.number} never waited for its "
                        f"{receive.call}. MPI need not fill the buffer until "
                        "Wait has returned, or Test has said True."
                    )


class Rank(clock.Stopwatch):
    """One virtual rank, which takes turns with the others."""

    def __init__(self, world: World, number: int, keep_states: bool) -> None:
        super().__init__(world.log, number, keep_states)
        self.world = world
        self.rank_state = RankState()
        self.greenlet: Any = None
        self.program: Any = None
        self.value: object = None
        self.call = Call("Barrier")  # the latest
        self.calls = 0
        self.collectives = 0
        self.traffic: list[Traffic] = []  # of each of its communicators
        # An ordered set of the operations that fill a buffer, until Wait.
        self.receiving: dict[Any, None] = {}
        self.attached: object = None  # the buffer for Bsend
        self.alarm = math.inf  # when it gets its next turn
        self.polled = 0.0  # seconds, not in the log yet
        self.polls = 0
        self.idle_loops = 0  # checks in a row that found `loop_state` unchanged
        self.loop_state: object = None

    @property
    def clock(self) -> float:
        return self.log.clocks.now[self.number] + self.computed + self.polled

    def main(self) -> None:
        self.value = self.program(self)

    def pause(self) -> None:
        """Every MPI call begins with this."""
        other_threads.require_main_thread()
        clock.Stopwatch.pause(self)

    def count_sent(self, traffic: Traffic, name: str, call: Arguments) -> None:
        args, kwargs = call
        getattr(traffic, name)(*args, **kwargs)

    def note(self, kind: int, transfer: int = NO_TRANSFER) -> None:
        if self.polled:
            delay = self.log.new_transfer(seconds=self.polled)
            self.log.add(DELAY, self.number, self.phase, delay)
            self.polled = 0.0
        if kind in (JOIN, SEND, PROBE, AWAIT):
            self.world.polls = 0
            self.idle_loops = 0
        super().note(kind, transfer)

    def sleep(self, until: float = math.inf) -> None:
        """Let others run, until that moment or until this rank is woken."""
        self.alarm = math.inf
        self.wake(until)
        self.world.scheduler.switch()

    def catch_up(self) -> None:
        """Let everything happen that is due before this rank's own time."""
        events = self.world.events
        while events and events[0][0] <= self.clock:  # the earliest moment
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
        self.alarm = AWAKE
        clock.running = self
        self.rank_state.enter(self.world.switches)
        try:
            self.greenlet.switch()
        except BaseException as error:
            kind = Deadlock if isinstance(error, Deadlock) else RunError
            raise Failure.of(error).error(f"Rank {self.number}", kind) from None
        finally:
            clock.running = None
            self.rank_state.leave(self.world.switches)

    def abandon(self) -> None:
        if self.greenlet:  # started, and not finished
            self.greenlet.throw()
        self.rank_state.modules.clear()

    def poll_failed(self) -> None:
        """Note that a test or a probe has found nothing.

        That takes time, or no loop of them would ever end.
        """
        self.polled += max(self.log.link.overhead, SHORTEST_POLL)
        self.world.polls += 1
        self.polls += 1
        if self.polls % POLLS_PER_CHECK == 0:
            state = (self.clock_reads, _variables())
            if state == self.loop_state:
                self.idle_loops += 1
            else:
                self.idle_loops = 0
            self.loop_state = state
            self.sleep(self.clock)  # the scheduler looks for a deadlock

    @property
    def is_stuck(self) -> bool:
        return self.idle_loops >= IDLE_CHECKS or self.alarm in (math.inf, AWAKE)

    def status(self) -> dict[str, object]:
        """Where it stands, in the form in which real ranks report that."""
        if self.greenlet.dead:
            return {"history": self.history}
        stack = traceback.extract_stack(self.greenlet.gr_frame)
        return {
            "history": self.history,
            "frames": students_frames(stack),
            "waits": deadlock.describe(self.call),
            "step": self.call.step(),
        }


def _variables() -> list[object]:
    """The program's variables. They change if a loop does more than poll."""
    variables = []
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if is_own_file(frame.f_code.co_filename):
            for value in frame.f_locals.values():
                is_simple = isinstance(value, int | float | str | bytes)
                variables.append(value if is_simple else id(value))
    return variables
