"""One configuration of a study, with its time and its baseline's."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from labkit.errors import InputError, require_choice, require_count
from labkit.runtime.result import KINDS, MEASURED, PROJECTED
from labkit.runtime.tracing.account import Account
from labkit.studies.estimates import Estimate, Repeats


@dataclass
class Baseline:
    """The run that a point's speedup is against, on the point's own clock."""

    backend: str
    workers: int
    seconds: float  # of all its workers together
    disturbed: bool = False
    account: Account | None = None
    # Never saved.
    repeats: Repeats | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(
        cls, backend: str, workers: int, estimate: Estimate, repeats: Repeats
    ) -> Baseline:
        seconds = workers * estimate.seconds
        return cls(
            backend,
            workers,
            seconds,
            estimate.disturbed,
            estimate.account,
            repeats,
        )

    def repriced(self, network: object) -> Baseline:
        if self.repeats is None or self.backend != "mpi":
            return self
        repeats = self.repeats.repriced(network)
        return Baseline.of(
            self.backend, self.workers, repeats.estimate(), repeats
        )


@dataclass
class Point:
    """The field names are those of the saved file: never change one.

    Somebody's own timings, and files before version 3, have no `estimate` and
    no `baseline`. Their time is the median, and they are compared with the
    study's serial points.
    """

    algorithm: str
    graph: str
    size: float
    backend: str
    workers: int
    threads: int = 1
    kind: str = MEASURED
    label: str = ""  # tells variants of one backend apart
    network: str = ""  # what a projected point was modelled for
    verified: bool = False
    samples: list[float] = field(default_factory=list)  # seconds of each repeat
    breakdown: dict[str, float] = field(default_factory=dict)
    # Which of the studies joined with `+`: each keeps its own serial times.
    study: int = 0
    estimate: float | None = None  # seconds
    disturbed: bool = False
    account: Account | None = None
    baseline: Baseline | None = None
    # Never saved.
    repeats: Repeats | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        require_choice("kind of point", self.kind, KINDS)
        self.workers = require_count("workers", self.workers)
        self.threads = require_count("threads", self.threads)
        are_positive = all(0 < seconds < math.inf for seconds in self.samples)
        if not self.samples or not are_positive:
            raise InputError(
                f"Times must be positive seconds, and {self.samples} are not."
            )
        if not 0 < self.seconds < math.inf:
            raise InputError(
                f"Times must be positive seconds, and {self.seconds} is not."
            )

    @property
    def p(self) -> int:
        return self.workers * self.threads

    @property
    def seconds(self) -> float:
        if self.estimate is None:
            return float(np.median(self.samples))
        return self.estimate

    def repriced(self, network: object) -> Point:
        if self.kind != PROJECTED or self.backend != "mpi":
            return self
        if self.repeats is None or self.baseline is None:
            raise InputError(
                "A saved study keeps no traces to model again. Run lk.scaling "
                "anew."
            )
        repeats = self.repeats.repriced(network)
        return replace(
            self,
            **fields_of(repeats.estimate()),
            baseline=self.baseline.repriced(network),
            repeats=repeats,
        )


def fields_of(estimate: Estimate) -> dict[str, Any]:
    """The fields of a Point that come from its runs."""
    return {
        "estimate": estimate.seconds,
        "samples": estimate.samples,
        "breakdown": estimate.breakdown,
        "account": estimate.account,
        "network": estimate.network,
        "disturbed": estimate.disturbed,
    }
