"""A run's time in a few numbers per phase: all that its efficiency factors are made from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from labkit.runtime.tracing.timeline import COMPUTING
from labkit.runtime.tracing.trace import Trace


class PhaseAccount(NamedTuple):
    """Seconds, but for the work. Over all phases, busiest + waiting + transfer is the run's time."""

    name: str
    computing: float  # of all workers together
    busiest: (
        float  # the computing of the worker that computes most in the whole run
    )
    waiting: (
        float  # that worker's wait for others, on a network that costs nothing
    )
    transfer: float  # the rest of its time. Without a replay, this includes its waiting
    work: float  # counted by `lk.count`, for all workers together
    outside_loops: float = (
        0.0  # its computing while its rank's other threads stand idle
    )


@dataclass
class Account:
    phases: list[PhaseAccount]
    steps: int  # how often the algorithm called `lk.step`
    replayed: bool  # only a replay can tell waiting from transfer

    @classmethod
    def of_measured(cls, trace: Trace, seconds: float) -> Account:
        """From a trace that has a row for every worker."""
        by_phase = trace.slices.sum(axis=2)  # rank, phase, activity
        computing = by_phase[:, :, COMPUTING]
        busiest = computing.sum(axis=1).argmax()
        rest = by_phase[busiest].sum(axis=1) - computing[busiest]
        rest[0] += (
            seconds - by_phase[busiest].sum()
        )  # it may have ended before another
        columns = [
            computing.sum(axis=0),
            computing[busiest],
            np.zeros_like(rest),
            rest,
            trace.work.sum(axis=0),
        ]
        return cls.from_columns(trace, columns, replayed=False)

    @classmethod
    def from_columns(
        cls, trace: Trace, columns: list[Any], replayed: bool
    ) -> Account:
        """`columns` has an array for each number of a PhaseAccount, with an entry per phase."""
        rows = np.transpose(columns).tolist()
        phases = [
            PhaseAccount(name, *row)
            for name, row in zip(trace.phases, rows, strict=True)
        ]
        return cls(phases, len(trace.steps), replayed)

    def total(self, field: str) -> float:
        return sum(getattr(phase, field) for phase in self.phases)
