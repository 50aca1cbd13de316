"""From the repeats of one configuration to the time that stands for them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from labkit.runtime.result import MEASURED, Result
from labkit.runtime.tracing.account import Account
from labkit.runtime.tracing.timeline import ACTIVITIES
from labkit.runtime.tracing.trace import Trace


@dataclass
class Estimate:
    seconds: float
    samples: list[float]  # the seconds of each repeat
    breakdown: dict[str, float]
    account: Account | None
    network: str = ""  # what a projection was modelled for
    disturbed: bool = False


class Repeats(Protocol):
    """The runs of one configuration. Projected ones are in the simulator."""

    def add(self, run: Result) -> None: ...
    def estimate(self) -> Estimate: ...
    def repriced(self, network: object) -> Repeats: ...


@dataclass
class MeasuredRepeats:
    """The fastest run stands for all, since noise only adds time."""

    runs: list[Estimate] = field(default_factory=list)

    def add(self, run: Result) -> None:
        breakdown = breakdown_of(run.trace)
        if run.backend == "mpi":
            means = run.trace.seconds.mean(axis=0).tolist()
            breakdown |= dict(zip(ACTIVITIES, means, strict=True))
        account = None
        every_worker_is_traced = (
            len(run.trace.slices) == run.workers * run.threads
        )
        if every_worker_is_traced and run.kind == MEASURED:
            account = Account.of_measured(run.trace, run.seconds)
        self.runs.append(
            Estimate(
                run.seconds, [], breakdown, account, disturbed=run.disturbed
            )
        )

    def estimate(self) -> Estimate:
        """The estimate is disturbed only if every run was.

        A disturbed run that beats a quiet one is fine.
        """
        fastest = min(self.runs, key=lambda run: run.seconds)
        return replace(
            fastest,
            samples=[run.seconds for run in self.runs],
            disturbed=all(run.disturbed for run in self.runs),
        )

    def repriced(self, network: object) -> MeasuredRepeats:
        return self


def breakdown_of(trace: Trace) -> dict[str, float]:
    """The numbers of a study's table that do not depend on the clock."""
    numbers = {
        "imbalance": trace.imbalance,
        "bytes": float(trace.bytes_sent.sum()),
    }
    return {
        name: value for name, value in numbers.items() if np.isfinite(value)
    }
