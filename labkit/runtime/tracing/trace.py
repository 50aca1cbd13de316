"""Where the time of a run went, for each worker and phase."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from labkit.algorithms.algorithm import by_vertex
from labkit.compiling import Array
from labkit.errors import Deadlock
from labkit.graph.partition import Part
from labkit.runtime.tracing.calls import COLLECTIVES, matching_name
from labkit.runtime.tracing.recorder import (
    BEGIN,
    FIRST_COLLECTIVE,
    KIND,
    Notes,
    Recorder,
)
from labkit.runtime.tracing.timeline import ACTIVITIES, SLICES

if TYPE_CHECKING:
    import pandas as pd


@dataclass(eq=False, repr=False)
class Trace:
    """The record of one run, on p ranks or virtual threads.

    For real threads, p is 1.

    phases       their names, "other" first
    slices       p x phases x slices x 3 seconds: computing, communicating,
                 waiting
    slice_width  in seconds
    bytes_sent   p x p, sender by receiver
    work         workers x phases of counted work; a worker is a rank or a
                 thread
    collectives  how many blocking collectives each rank called
    steps        when each round ended on the first rank, in seconds from the
                 start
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
        entries = [recorder.unsettled[:, BEGIN] for recorder in recorders]
        last_entry = np.max(entries, axis=0)
        for recorder in recorders:
            recorder.settle(last_entry)
        phases, work = join_notes(recorders)
        width = max(recorder.timeline.width for recorder in recorders)
        shape = (len(recorders), len(phases), SLICES, len(ACTIVITIES))
        slices = np.zeros(shape)
        for rank, recorder in enumerate(recorders):
            recorder.timeline.widen(width)
            by_phase = recorder.timeline.seconds[0]
            for name, seconds in zip(recorder.phases, by_phase, strict=False):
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
        """p x 3: each rank's seconds computing, communicating and waiting."""
        return self.slices.sum(axis=(1, 2))

    @property
    def imbalance(self) -> float:
        """The busiest worker's counted work over the mean.

        1 is perfect, and p is the worst.
        """
        work = self.work.sum(axis=1)
        return float(work.max() / work.mean()) if work.any() else float("nan")

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each rank and phase."""
        import pandas as pd

        ranks = len(self.slices)
        index = pd.MultiIndex.from_product(
            [range(ranks), self.phases], names=["rank", "phase"]
        )
        seconds = self.slices.sum(axis=2).reshape(-1, len(ACTIVITIES))
        table = pd.DataFrame(seconds, index, ACTIVITIES)
        work = self.work.reshape(ranks, -1, len(self.phases))
        table["work"] = work.sum(axis=1).ravel()  # of a rank's threads together
        return table

    def __repr__(self) -> str:
        totals = self.seconds.sum(axis=0)
        shares = totals / max(totals.sum(), 1e-12)  # never divide by zero
        activities = ", ".join(
            f"{share:.0%} {name}"
            for share, name in zip(shares, ACTIVITIES, strict=True)
        )
        return (
            f"Trace({activities}; {self.collectives:,} collectives, "
            f"{self.bytes_sent.sum():,} bytes)"
        )


def join_notes(notes: Sequence[Notes]) -> tuple[list[str], Array]:
    """All phases, and the work of every thread of every rank in each."""
    phases: list[str] = []
    threads = 1
    for worker in notes:
        phases += [name for name in worker.phases if name not in phases]
        for amounts in worker.work.values():
            threads = max(threads, np.size(amounts))
    work = np.zeros((len(notes), threads, len(phases)), np.int64)
    for rank, worker in enumerate(notes):
        for name, amounts in worker.work.items():
            work[rank, : np.size(amounts), phases.index(name)] = amounts
    return phases, work.reshape(-1, len(phases))


def join_states(
    snapshots: Sequence[list[Array] | None], parts: Sequence[Part]
) -> list[Array]:
    """The vertices' values after each step that was watched."""
    by_rank = [of_one_rank or [] for of_one_rank in snapshots]
    steps = zip(*by_rank, strict=False)
    return [by_vertex(step, parts) for step in steps]


def _require_same_collectives(recorders: Sequence[Recorder]) -> None:
    """MPI can let a small mismatched collective pass, and deliver nonsense."""
    expected = _unsettled_collectives(recorders[0])
    for rank in range(1, len(recorders)):
        called = _unsettled_collectives(recorders[rank])
        for first, other in zip_longest(expected, called, fillvalue="nothing"):
            if first != other:
                raise Deadlock(
                    f"Mismatched collectives: where rank 0 called {first}, "
                    f"rank {rank} called {other}. MPI let it pass this time, "
                    "but may hang or deliver wrong data. All ranks must call "
                    "the same collectives in the same order."
                )


def _unsettled_collectives(recorder: Recorder) -> list[str]:
    numbers = recorder.unsettled[:, KIND].astype(int) - FIRST_COLLECTIVE
    return [matching_name(COLLECTIVES[number]) for number in numbers]
