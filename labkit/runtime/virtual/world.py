"""The scheduler: each virtual rank runs until it must wait, and then the next one gets its turn.

Since only one rank runs at a time, its CPU time is its own. And when no rank can take a turn, we
know at once that they are deadlocked.
"""

from __future__ import annotations

import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from time import thread_time
from typing import Any

import numpy as np
from greenlet import getcurrent, greenlet

from labkit.errors import Deadlock, RunError
from labkit.runtime.tracing import deadlock
from labkit.runtime.tracing.calls import Call
from labkit.runtime.tracing.recorder import Notes
from labkit.runtime.virtual.log import MARK, NO_TRANSFER, STEP, Log
from labkit.runtime.worker.failures import Failure, students_frames

FRUITLESS_POLLS = 50_000  # in a row, by all ranks together, before that counts as a deadlock


@dataclass
class Meeting:
    """One collective, as ranks arrive at it."""

    transfer: int
    calls: dict[int, Call] = field(default_factory=dict)
    outcomes: list[Any] | None = None


class World:
    def __init__(self, size: int, keep_states: bool = False) -> None:
        self.size = size
        self.log = Log(size)
        self.phases: dict[str, int] = {}
        self.bytes_sent = np.zeros((size, size), np.int64)
        self.ranks = [Rank(self, number, keep_states) for number in range(size)]
        self.meetings: dict[int, Meeting] = {}  # by how many collectives came before
        self.mismatch = ""
        self.ready = deque(self.ranks)
        self.polls = 0
        self.largest_message = 0  # bytes

    def run(self, program: Callable[[Rank], Any]) -> list[Any]:
        """Run `program` on every rank, and return their values."""
        self.scheduler = getcurrent()
        for rank in self.ranks:
            rank.greenlet = greenlet(rank.main)
        try:
            while self.ready and self.polls < FRUITLESS_POLLS:
                rank = self.ready.popleft()
                try:
                    rank.greenlet.switch(program)
                except (Exception, SystemExit) as error:
                    kind = Deadlock if isinstance(error, Deadlock) else RunError
                    raise Failure.of(error).error(f"Rank {rank.number}", kind) from None
            self._require_finished()
        finally:
            for rank in self.ranks:
                if rank.greenlet:  # started, and not finished
                    rank.greenlet.throw()
        return [rank.value for rank in self.ranks]

    def _require_finished(self) -> None:
        statuses = {rank.number: rank.status() for rank in self.ranks if not rank.greenlet.dead}
        if statuses:
            who_waits = deadlock.whereabouts(statuses, set(range(self.size)) - statuses.keys())
            raise Deadlock(self.mismatch + deadlock.deadlock_message(who_waits))
        for meeting in self.meetings.values():
            call = next(iter(meeting.calls.values()))
            raise Deadlock(self.mismatch or f"Mismatched collectives: not all ranks called {call}.")


class Rank(Notes):
    """One virtual rank's turn-taking, and its stopwatch."""

    def __init__(self, world: World, number: int, keep_states: bool) -> None:
        super().__init__(keep_states)
        self.world, self.number = world, number
        self.greenlet: Any = None
        self.value: Any = None
        self.stuck_in: Call | None = None
        self.asleep = False
        self.computed = self.resumed = 0.0
        self.collectives = self.meetings_joined = 0
        self.inbox: list[Any] = []  # messages that no receive has matched
        self.receives: list[Any] = []  # receives that no message has matched

    def main(self, program: Callable[[Rank], Any]) -> None:
        self.resume()
        self.value = program(self)
        self.close_span()

    def pause(self) -> None:
        """Stop the stopwatch: what follows is MPI's work, which the cost model prices."""
        self.computed += thread_time() - self.resumed

    def resume(self) -> None:
        self.resumed = thread_time()

    def note(self, kind: int, transfer: int = NO_TRANSFER) -> int:
        phase = self.world.phases.setdefault(self.phase, len(self.world.phases))
        computed, self.computed = self.computed, 0.0
        return self.world.log.add(kind, self.number, phase, transfer, computed)

    def close_span(self) -> None:
        self.pause()
        self.note(MARK)
        self.resume()

    def mark_step(self) -> None:
        if self.number == 0:
            self.pause()
            self.steps.append(self.note(STEP))
            self.resume()

    def wait_until(self, condition: Callable[[], Any], call: Call) -> None:
        while not condition():
            self.stuck_in, self.asleep = call, True
            self.world.scheduler.switch()

    def give_way(self, call: Call) -> None:
        """After a poll that found nothing: let the others run, and come back."""
        self.stuck_in = call
        self.world.polls += 1
        self.world.ready.append(self)
        self.world.scheduler.switch()

    def wake(self) -> None:
        self.world.polls = 0
        if self.asleep:
            self.asleep = False
            self.world.ready.append(self)

    def peer(self, number: int) -> Rank:
        if not 0 <= number < self.world.size:
            raise RunError(f"There is no rank {number}: the ranks are 0..{self.world.size - 1}.")
        return self.world.ranks[number]

    def status(self) -> dict[str, Any]:
        frames = students_frames(traceback.extract_stack(self.greenlet.gr_frame))
        return {"waits": deadlock.describe(self.stuck_in or Call("Barrier")), "frames": frames}
