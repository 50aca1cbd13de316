"""What a run gives back: the answer, the time, and where the time went."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labkit.algorithms.algorithm import Algorithm, accepted
from labkit.compiling import Array
from labkit.errors import InputError, WrongAnswer
from labkit.graph.partition import Partition
from labkit.runtime.problems import name_of
from labkit.runtime.tracing.trace import Trace

MEASURED = "measured"
OVERSUBSCRIBED = "oversubscribed"
PROJECTED = "projected"
KINDS = (MEASURED, OVERSUBSCRIBED, PROJECTED)


def describe_workers(backend: str, workers: int, threads: int) -> str:
    """For example `2 ranks x 4 threads`."""
    if backend == "serial":
        return "serial"
    unit = "thread" if backend == "threads" else "rank"
    words = f"1 {unit}" if workers == 1 else f"{workers} {unit}s"
    if threads > 1:
        words += f" x {threads} threads"
    return words


@dataclass(eq=False, repr=False)
class Result:
    """One run.

    value     the algorithm's answer
    seconds   the slowest worker's wall time, from a common start, with the
              problem distributed
    kind      "measured", "oversubscribed" (more workers than usable cores or
              threads) or "projected"
    trace     where the time went
    setup     the seconds of distributing and compiling, which are not in
              `seconds`
    details   what the algorithm told about the run; each is also an attribute
    states    with `watch=True`, the vertices' values after each step
    disturbed True if other programs took a worker's core during a measured run
    """

    algorithm: Algorithm
    graph: Any  # the problem, of whatever kind
    options: dict[str, Any]
    backend: str
    workers: int
    threads: int
    value: Any
    seconds: float
    kind: str
    trace: Trace
    setup: dict[str, float]
    details: dict[str, Any]
    states: list[Array] = field(default_factory=list)
    partition: Partition | None = None
    disturbed: bool = False

    def verify(self) -> bool:
        """Check the value by another method.

        Return True, or raise WrongAnswer with the reason.
        """
        check = self.algorithm.verify
        if check is None:
            raise InputError(
                f"{self.algorithm.name} has no verifier. Give it one with "
                "lk.Algorithm(..., verify=...), or compare its value with a "
                "built-in's."
            )
        problem = self.algorithm.view(self.graph)
        verdict = check(problem, self.value, **accepted(check, self.options))
        if verdict is not None and not verdict:
            raise WrongAnswer(
                f"The verifier of {self.algorithm.name} rejects this value."
            )
        return True

    @property
    def iteration_seconds(self) -> Array:
        """The time of each round, between steps that the algorithm marked."""
        return np.diff(self.trace.steps)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("details", ()):
            return self.details[name]
        raise AttributeError(f"This result has no {name!r}.")

    @property
    def team(self) -> str:
        """For example `2 ranks x 4 threads`."""
        return describe_workers(self.backend, self.workers, self.threads)

    @property
    def kind_label(self) -> str:
        """For a table or a plot: "disturbed" if it was, or else its kind."""
        return "disturbed" if self.disturbed else self.kind

    @property
    def title(self) -> str:
        if self.graph is None:
            return f"{self.algorithm.name}, {self.team}"
        return f"{self.algorithm.name} on {name_of(self.graph)}, {self.team}"

    def __repr__(self) -> str:
        remark = ", while other programs took a core" if self.disturbed else ""
        return f"{self.title}: {self.seconds:.4g} s ({self.kind}{remark})"
