"""One run of a study, on the right backend and clock, and its check."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labkit.algorithms.algorithm import Algorithm, accepted, by_vertex
from labkit.algorithms.comparing import difference
from labkit.errors import InputError, WrongAnswer
from labkit.runtime import assembly
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.request import Request, pop_option
from labkit.runtime.result import Result
from labkit.runtime.running import run_measured
from labkit.runtime.scripts import is_script
from labkit.runtime.simulation import simulator
from labkit.studies.planning import Configuration


@dataclass
class Runner:
    """The arguments of `lk.scaling` that every run needs."""

    algorithm: Algorithm
    options: dict[str, Any]
    network: Any
    cluster: Cluster | None
    partition: str | None
    timeout: float | None
    verify: float | Callable[..., Any] | None
    assemble: str | Callable[..., Any] | None

    def __post_init__(self) -> None:
        self.assemble = pop_option(
            "assemble", self.assemble, self.algorithm, self.options
        )
        self.verify = pop_option(
            "verify", self.verify, self.algorithm, self.options
        )
        self.tolerance = None
        if callable(self.verify):
            self.algorithm = replace(self.algorithm, verify=self.verify)
        elif self.verify is not None:
            self.tolerance = _require_tolerance(self.verify)
        _require_known(self.algorithm, self.options)

    @property
    def checks_answers(self) -> bool:
        """Only a function given for it can check a script's output.

        That output may hold the script's times.
        """
        return callable(self.verify) or not is_script(self.algorithm)

    def run(
        self,
        problem: object,
        configuration: Configuration,
        reference: Result | None,
        timeout: float | None = None,
    ) -> Result:
        """Run once. `reference` is an earlier, verified run.

        The user's timeout comes before the one given here.
        """
        backend = configuration.backend
        request = Request(
            self.algorithm,
            backend,
            configuration.workers,
            accepted(self.algorithm.version(backend), self.options),
            configuration.threads,
            partition=self.partition if backend == "mpi" else None,
            timeout=timeout if self.timeout is None else self.timeout,
            assemble=self._assembler(reference),
        )
        if configuration.projected:
            result = simulator("projection").run_projected(
                request, problem, self.network
            )
        else:
            result = run_measured(request, problem, self.cluster)
        if self.checks_answers:
            _check(result, reference, self.tolerance)
        return result

    def _assembler(
        self, reference: Result | None
    ) -> str | assembly.Assembler | None:
        if (
            "assemble" in self.options
            or self.algorithm.assemble is not by_vertex
        ):
            return None
        if self.assemble is None and reference is not None:
            return assembly.like(reference.value)
        return self.assemble


def _require_tolerance(given: object) -> float:
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if is_number and 0 <= float(given) < np.inf:  # type: ignore[arg-type]
        return float(given)  # type: ignore[arg-type]
    raise InputError(
        "verify= takes a tolerance such as 0.01, or a function of (problem, "
        f"value), not {given!r}."
    )


def _require_known(algorithm: Algorithm, options: dict[str, Any]) -> None:
    unknown = set(options)
    for backend in algorithm.backends:
        unknown -= accepted(algorithm.version(backend), options).keys()
    if unknown:
        raise InputError(
            f"No version of {algorithm.name} has the option {min(unknown)!r}."
        )


def _check(
    result: Result, reference: Result | None, tolerance: float | None
) -> None:
    """A value must be near the verified serial one, or pass the verifier."""
    fault = None
    if reference is not None:
        fault = difference(result.value, reference.value, tolerance=tolerance)
        if fault is None:
            return
    try:
        if result.algorithm.verify:
            result.verify()
        elif fault:
            raise WrongAnswer(
                f"{fault}, as in the serial version. If the program is "
                "randomized or inexact, give a tolerance, such as "
                "verify=0.01, or a function of (problem, value) as verify=."
            )
    except WrongAnswer as error:
        raise WrongAnswer(
            f"{result.title} gave a wrong answer: {error}"
        ) from None
