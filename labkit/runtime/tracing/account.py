"""A run's time in a few numbers per phase, for its efficiency factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from labkit.runtime.tracing.timeline import COMPUTING
from labkit.runtime.tracing.trace import Trace


class PhaseAccount(NamedTuple):
    """One phase's share of a run. All numbers but the work are seconds.

    The busiest worker is the one that computes most in the whole run. Over all
    phases, busiest + waiting + transfer is the run's time.

    computing      of all workers together
    busiest        the busiest worker's computing
    waiting        its wait for others, on a network that costs nothing
    transfer       the rest of its time; without a replay, its waiting too
    work           counted by `lk.count`, for all workers together
    outside_loops  its computing while its rank's other threads are idle
    """

    name: str
    computing: float
    busiest: float
    waiting: float
    transfer: float
    work: float
    outside_loops: float = 0.0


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
        # It may have ended before another worker.
        rest[0] += seconds - by_phase[busiest].sum()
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
        """`columns` has an array, by phase, for each number of PhaseAccount."""
        rows = np.transpose(columns).tolist()
        phases = [
            PhaseAccount(name, *row)
            for name, row in zip(trace.phases, rows, strict=True)
        ]
        return cls(phases, len(trace.steps), replayed)

    def total(self, field: str) -> float:
        return sum(getattr(phase, field) for phase in self.phases)
