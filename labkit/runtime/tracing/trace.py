"""Where the time of a run went, for each worker and phase."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labkit.algorithms.algorithm import by_vertex
from labkit.compiling import Array
from labkit.errors import Deadlock
from labkit.graph.partition import Part
from labkit.runtime.tracing.calls import COLLECTIVES
from labkit.runtime.tracing.recorder import FIRST_COLLECTIVE, Notes, Recorder
from labkit.runtime.tracing.timeline import ACTIVITIES, SLICES


@dataclass(eq=False, repr=False)
class Trace:
    """The record of one run, on p ranks or virtual threads (p is 1 for real threads).

    phases       their names, "other" first
    slices       p x phases x slices x 3 seconds: computing, communicating, waiting
    slice_width  in seconds
    bytes_sent   p x p, sender by receiver
    work         workers x phases of counted work; a worker is a rank or a thread
    collectives  how many blocking collectives each rank called
    steps        when each round ended on the first rank, in seconds from the start
    calls        each rank's first MPI calls, for `lk.plots.messages`
    """

    phases: list[str]
    slices: Array
    slice_width: float
    bytes_sent: Array
    work: Array
    collectives: int
    steps: Array
    calls: list[list[Any]] = field(default_factory=list)

    @classmethod
    def of(cls, recorders: Sequence[Recorder], bytes_sent: Array) -> Trace:
        """Join the records of real workers."""
        _require_same_collectives(recorders)
        last_entry = np.max([r.unsettled[:, 0] for r in recorders], axis=0)
        for recorder in recorders:
            recorder.settle(last_entry)
        phases, work = join_notes(recorders)
        width = max(recorder.timeline.width for recorder in recorders)
        slices = np.zeros(
            (len(recorders), len(phases), SLICES, len(ACTIVITIES))
        )
        for rank, recorder in enumerate(recorders):
            recorder.timeline.widen(width)
            for name, seconds in zip(
                recorder.phases, recorder.timeline.seconds[0], strict=False
            ):
                slices[rank, phases.index(name)] = seconds
        first = recorders[0]
        return cls(
            phases,
            slices,
            width,
            bytes_sent,
            work,
            first.collectives,
            np.array(first.steps),
            [recorder.history for recorder in recorders],
        )

    @property
    def seconds(self) -> Array:
        """p x 3: each rank's seconds of computing, communicating and waiting."""
        return self.slices.sum(axis=(1, 2))

    @property
    def imbalance(self) -> float:
        """The busiest worker's counted work over the mean: 1 is perfect, p is the worst."""
        work = self.work.sum(axis=1)
        return float(work.max() / work.mean()) if work.any() else float("nan")

    @property
    def table(self) -> Any:
        """A DataFrame with a row for each rank and phase."""
        import pandas as pd

        ranks = len(self.slices)
        index = pd.MultiIndex.from_product(
            [range(ranks), self.phases], names=["rank", "phase"]
        )
        table = pd.DataFrame(
            self.slices.sum(axis=2).reshape(-1, 3), index, ACTIVITIES
        )
        table["work"] = (
            self.work.reshape(ranks, -1, len(self.phases)).sum(axis=1).ravel()
        )
        return table

    def __repr__(self) -> str:
        totals = self.seconds.sum(axis=0)
        shares = zip(totals / max(totals.sum(), 1e-12), ACTIVITIES, strict=True)
        return (
            f"Trace({', '.join(f'{share:.0%} {name}' for share, name in shares)}; "
            f"{self.collectives:,} collectives, {self.bytes_sent.sum():,} bytes)"
        )


def join_notes(notes: Sequence[Notes]) -> tuple[list[str], Array]:
    """The phases that any worker entered, and the work of every thread of every rank in each."""
    phases = list(
        dict.fromkeys(name for worker in notes for name in worker.phases)
    )
    threads = max(
        (np.size(w) for worker in notes for w in worker.work.values()),
        default=1,
    )
    work = np.zeros((len(notes), threads, len(phases)), np.int64)
    for rank, worker in enumerate(notes):
        for name, amounts in worker.work.items():
            work[rank, : np.size(amounts), phases.index(name)] = amounts
    return phases, work.reshape(-1, len(phases))


def join_states(
    snapshots: Sequence[list[Array] | None], parts: Sequence[Part]
) -> list[Array]:
    """The vertices' values after each step that was watched."""
    steps = zip(*(of_one_rank or [] for of_one_rank in snapshots), strict=False)
    return [by_vertex(step, parts) for step in steps]


def _require_same_collectives(recorders: Sequence[Recorder]) -> None:
    """MPI can let a small mismatched collective through, and deliver nonsense."""
    names = [
        name.replace("barrier", "Barrier") for name in COLLECTIVES
    ]  # the two match
    calls = [
        [names[int(k) - FIRST_COLLECTIVE] for k in r.unsettled[:, 2]]
        for r in recorders
    ]
    for rank, theirs in enumerate(calls):
        if theirs != calls[0]:
            pairs = zip(
                [*calls[0], "nothing"], [*theirs, "nothing"], strict=False
            )
            first, other = next(pair for pair in pairs if pair[0] != pair[1])
            raise Deadlock(
                f"Mismatched collectives: where rank 0 called {first}, rank {rank} called {other}. "
                "MPI let it pass this time, but may hang or deliver wrong data. All ranks must "
                "call the same collectives in the same order."
            )
