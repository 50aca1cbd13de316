"""One worker's record of a run: its phases, its work, and where its time went.

Waiting in a collective is the time until the last rank enters it, which no rank knows by itself.
So each notes when it entered, and the ranks compare notes once in every `BATCH` collectives. That
keeps memory bounded, and adds no barrier to the calls that are being timed.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.runtime.tracing.calls import COLLECTIVES
from labkit.runtime.tracing.timeline import (
    COMMUNICATING,
    COMPUTING,
    WAITING,
    Timeline,
)

BATCH = 1024
MAX_PHASES, MAX_STEPS, MAX_SNAPSHOTS = 32, 10_000, 200
OTHER = "other"  # the phase of everything outside a named one

# An event's kind is an activity or, from FIRST_COLLECTIVE on, the collective that was called.
FIRST_COLLECTIVE = 3
KINDS = dict.fromkeys(
    ("Wait", "Probe", "probe", "Mprobe", "mprobe", "Iprobe", "iprobe"), WAITING
)
# In the others, a rank waits only for its neighbors or its group.
KINDS |= {
    name: FIRST_COLLECTIVE + i
    for i, name in enumerate(COLLECTIVES)
    if "eighbor" not in name and name != "Create_group"
}
IS_COLLECTIVE = set(COLLECTIVES)


class Notes:
    """Listens to `labkit.parallel.phases`."""

    def __init__(self, watch: bool = False) -> None:
        self.phases = {OTHER: 0}
        self.phase, self.phase_number = OTHER, 0
        self.work: dict[str, Any] = {}
        self.details: dict[str, Any] = {}
        self.steps: list[float] = []  # when each round ended
        self.history: list[Any] = []  # its first MPI calls
        self.snapshots: list[Array] | None = [] if watch else None

    def switch(self, phase: str) -> str:
        self.close_span()
        if phase not in self.phases:
            phase = str(phase) if len(self.phases) < MAX_PHASES else OTHER
            self.phases.setdefault(phase, len(self.phases))
        outer, self.phase, self.phase_number = (
            self.phase,
            phase,
            self.phases[phase],
        )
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
    """Notes with a wall clock. `latest` takes the ranks' entry times and returns their maximum."""

    def __init__(
        self,
        watch: bool = False,
        latest: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(watch)
        self.latest = latest
        self.timeline = Timeline()
        self.timeline.add(
            np.zeros(1), np.zeros(1), COMPUTING, np.zeros(1)
        )  # loads its kernel
        self.events: list[
            float
        ] = []  # begin, end, kind and phase of each, since the last `fold`
        self.unsettled = np.empty(
            (0, 4)
        )  # collectives whose waiting is not known yet
        self.collectives = self.shared = (
            0  # all of them, and those that all ranks take part in
        )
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
        self.collectives += call in IS_COLLECTIVE
        if kind >= FIRST_COLLECTIVE:
            self.shared += 1
            if self.shared % BATCH == 0 and self.latest:
                self.fold()
                self.settle(self.latest(self.unsettled[:, 0].copy()))
        elif len(self.events) > 16 * BATCH:
            self.fold()

    def close_span(self) -> None:
        now = perf_counter()
        self.events += (now, now, COMPUTING, self.phase_number)
        if len(self.events) > 16 * BATCH:
            self.fold()

    def mark_step(self) -> None:
        self.steps.append(perf_counter() - self.began)

    def finish(self) -> None:
        self.close_span()
        self.fold()
        self.latest = None

    def fold(self) -> None:
        """Move the events into the timeline. The gaps between them are computing."""
        if not self.events:
            return
        events = np.array(self.events).reshape(-1, 4)
        self.events = []
        events[:, :2] -= self.began
        begin, end, kind, phase = events.T
        self.timeline.add(
            np.append(self.seconds, end[:-1]), begin, COMPUTING, phase
        )
        self.seconds = float(end[-1])
        plain = kind < FIRST_COLLECTIVE
        self.timeline.add(begin[plain], end[plain], kind[plain], phase[plain])
        self.unsettled = np.concatenate([self.unsettled, events[~plain]])

    def settle(self, last_entry: Array) -> None:
        """Split each collective at the moment when the last rank entered it."""
        begin, end, _, phase = self.unsettled.T
        ready = last_entry.clip(begin, end)
        self.timeline.add(begin, ready, WAITING, phase)
        self.timeline.add(ready, end, COMMUNICATING, phase)
        self.unsettled = self.unsettled[:0]
