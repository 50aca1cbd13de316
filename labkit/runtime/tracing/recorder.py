"""One worker's record of a run: its phases, its work, and where its time went.

Waiting in a collective is the time until the last rank enters it, which no rank
knows by itself. So each notes when it entered, and the ranks compare their
times once in every `BATCH` collectives. That keeps memory bounded, and adds no
barrier to the calls that are being timed.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.runtime.tracing.calls import COLLECTIVES, Step
from labkit.runtime.tracing.timeline import (
    COMMUNICATING,
    COMPUTING,
    WAITING,
    Timeline,
)

BATCH = 1024
OTHER = "other"  # the phase of everything outside a named one

# These limits keep a long run's record small.
MAX_PHASES = 32
MAX_STEPS = 10_000
MAX_SNAPSHOTS = 200

# An event is four numbers. Events are kept in one flat list, since that is the
# quickest to add to, until the list is longer than MAX_NUMBERS.
BEGIN, END, KIND, PHASE = range(4)
MAX_NUMBERS = 16 * BATCH

# An event's kind is an activity or, from this number on, a collective.
FIRST_COLLECTIVE = 3


def _kinds() -> dict[str, int]:
    """The kind of each call that is not simply COMMUNICATING."""
    waits = ("Wait", "Probe", "probe", "Mprobe", "mprobe", "Iprobe", "iprobe")
    kinds = dict.fromkeys(waits, WAITING)
    for kind, name in enumerate(COLLECTIVES, start=FIRST_COLLECTIVE):
        # In these, a rank waits only for its neighbors or its group.
        if name.lower().startswith("neighbor") or name == "Create_group":
            continue
        kinds[name] = kind
    return kinds


KINDS = _kinds()
IS_COLLECTIVE = set(COLLECTIVES)


class Notes:
    """Listens to `labkit.parallel.phases`."""

    def __init__(self, watch: bool = False) -> None:
        self.phases = {OTHER: 0}
        self.phase = OTHER
        self.phase_number = 0
        self.work: dict[str, Any] = {}
        self.details: dict[str, Any] = {}
        self.steps: list[float] = []  # when each round ended
        self.history: list[Step | None] = []  # its first MPI calls
        self.snapshots: list[Array] | None = [] if watch else None

    def switch(self, phase: str) -> str:
        """Enter a phase. Return the one that this leaves."""
        self.close_span()
        if phase not in self.phases:
            phase = str(phase) if len(self.phases) < MAX_PHASES else OTHER
            self.phases.setdefault(phase, len(self.phases))
        outer = self.phase
        self.phase = phase
        self.phase_number = self.phases[phase]
        return outer

    def count(self, work: Any) -> None:
        self.work[self.phase] = self.work.get(self.phase, 0) + work

    def step(self, values: Array | None) -> None:
        if len(self.steps) < MAX_STEPS:
            self.mark_step()
        if self.snapshots is not None and values is not None:
            if len(self.snapshots) < MAX_SNAPSHOTS:
                self.snapshots.append(np.array(values))

    def start(self) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def close_span(self) -> None:
        raise NotImplementedError

    def mark_step(self) -> None:
        raise NotImplementedError


class Recorder(Notes):
    """Notes with a wall clock.

    `latest` takes this rank's entry times, and returns their maximum over all
    ranks.
    """

    def __init__(
        self,
        watch: bool = False,
        latest: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(watch)
        self.latest = latest
        self.timeline = Timeline()
        zero = np.zeros(1)
        self.timeline.add(zero, zero, COMPUTING, zero)  # loads compiled code
        self.events: list[float] = []  # since the last `fold`
        # The events of collectives whose waiting is not known yet.
        self.unsettled = np.empty((0, 4))
        self.collectives = 0
        self.world_collectives = 0  # those that all ranks take part in
        self.seconds = 0.0  # how much of the run is in the timeline
        self.start()

    def start(self) -> None:
        self.began = perf_counter()

    def record(
        self, begin: float, end: float, call: str, on_all_ranks: bool = True
    ) -> None:
        kind = KINDS.get(call, COMMUNICATING)
        if kind >= FIRST_COLLECTIVE and not on_all_ranks:
            kind = COMMUNICATING
        self.events += (begin, end, kind, self.phase_number)
        if call in IS_COLLECTIVE:
            self.collectives += 1
        if kind >= FIRST_COLLECTIVE:
            self.world_collectives += 1
            if self.world_collectives % BATCH == 0 and self.latest:
                self.fold()
                self.settle(self.latest(self.unsettled[:, BEGIN].copy()))
        elif len(self.events) > MAX_NUMBERS:
            self.fold()

    def close_span(self) -> None:
        now = perf_counter()
        self.events += (now, now, COMPUTING, self.phase_number)
        if len(self.events) > MAX_NUMBERS:
            self.fold()

    def mark_step(self) -> None:
        self.steps.append(perf_counter() - self.began)

    def finish(self) -> None:
        self.close_span()
        self.fold()
        self.latest = None

    def fold(self) -> None:
        """Move the events into the timeline. Gaps count as computing."""
        if not self.events:
            return
        events = np.array(self.events).reshape(-1, 4)
        self.events = []
        events[:, :2] -= self.began
        begin = events[:, 0]
        end = events[:, 1]
        kind = events[:, 2]
        phase = events[:, 3]
        previous_end = np.append(self.seconds, end[:-1])
        self.timeline.add(previous_end, begin, COMPUTING, phase)
        self.seconds = float(end[-1])
        plain = kind < FIRST_COLLECTIVE
        self.timeline.add(begin[plain], end[plain], kind[plain], phase[plain])
        self.unsettled = np.concatenate([self.unsettled, events[~plain]])

    def settle(self, last_entry: Array) -> None:
        """Split each collective at the moment when the last rank entered."""
        begin, end, _, phase = self.unsettled.T
        ready = last_entry.clip(begin, end)
        self.timeline.add(begin, ready, WAITING, phase)
        self.timeline.add(ready, end, COMMUNICATING, phase)
        self.unsettled = self.unsettled[:0]
