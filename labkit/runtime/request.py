"""From the arguments of `lk.run` or `lk.project` to a Job, and to a Result.

Every argument is checked here, while a mistake is still easy to explain.
"""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from labkit.algorithms import ALGORITHMS
from labkit.algorithms.algorithm import HOW_TO_GET_THREADS, Algorithm, accepted
from labkit.errors import InputError, require_choice, require_count
from labkit.graph.partition import PARTITIONS
from labkit.runtime import assembly
from labkit.runtime.host.disturbance import is_disturbed
from labkit.runtime.job import Job, Outcome
from labkit.runtime.result import MEASURED, Result
from labkit.runtime.scripts import is_script
from labkit.runtime.timing import without_printing
from labkit.runtime.tracing.trace import join_states

Backend = Callable[[Job, Any], Outcome]  # runs a job on a problem

PARAMETERS = {
    "serial": ["problem"],
    "threads": ["problem", "threads"],
    "mpi": ["comm", "part"],
}
KINDS_OF_FUNCTION = (
    "Your function's parameters begin (problem), (problem, threads) or "
    "(comm, part)."
)


@dataclass
class Request:
    """What the user asked for, in the words of `lk.run`."""

    algorithm: Algorithm
    backend: str
    workers: int
    options: dict[str, Any]
    threads: int = 1
    partition: str | None = None
    timeout: float | None = None
    watch: bool = False
    assemble: str | assembly.Assembler | None = None

    def __post_init__(self) -> None:
        self.algorithm.version(self.backend)
        self.workers = require_count("workers", self.workers)
        self.threads = require_count("threads", self.threads)
        self.assemble = pop_option(
            "assemble", self.assemble, self.algorithm, self.options
        )
        self._require_fitting_backend()
        partition = self.partition or self.algorithm.partition
        require_choice("partition", partition, PARTITIONS)
        _require_timeout(self.timeout)
        self.job = self._make_job()

    def run(self, backend: Backend, problem: Any) -> Result:
        def value_on_one_rank() -> Any:
            alone = replace(self.job, ranks=1)
            return without_printing(lambda: backend(alone, problem)).values[0]

        assemble = assembly.WAYS["first"]
        if self.backend == "mpi":
            assemble = assembly.assembler(
                self.assemble, self.algorithm, value_on_one_rank
            )
        outcome = backend(self.job, problem)
        records = outcome.records
        without_core = max(record.seconds_without_core for record in records)
        disturbed = False
        if outcome.kind == MEASURED:
            disturbed = is_disturbed(outcome.seconds, without_core)
        snapshots = [record.notes.snapshots for record in records]
        return Result(
            self.algorithm,
            problem,
            self.options,
            self.backend,
            self.workers,
            self.threads,
            value=assemble(outcome.values, outcome.parts),
            seconds=outcome.seconds,
            kind=outcome.kind,
            trace=outcome.trace,
            setup={
                "distribute": outcome.distribute_seconds,
                "compile": max(record.compile_seconds for record in records),
            },
            details=records[0].notes.details,
            states=join_states(snapshots, outcome.parts),
            partition=outcome.parts[0].partition if outcome.parts else None,
            disturbed=disturbed,
        )

    def _require_fitting_backend(self) -> None:
        if self.backend == "serial" and self.workers > 1:
            if self.algorithm.backends == ["serial"]:
                raise InputError(
                    f"{self.algorithm.name} is serial, so it cannot use "
                    f"{self.workers} workers. {HOW_TO_GET_THREADS}"
                )
            raise InputError(
                f"For {self.workers} workers, choose "
                'backend="threads" or backend="mpi".'
            )
        if self.backend != "mpi" and self.threads > 1:
            raise InputError(
                "threads= is for hybrid MPI runs. Give the number of threads "
                "as workers=."
            )
        if self.backend != "mpi" and self.partition is not None:
            raise InputError(
                'partition= is for backend="mpi". Threads share work by '
                "schedule=."
            )

    def _make_job(self) -> Job:
        algorithm = self.algorithm
        function = algorithm.version(self.backend)
        on_ranks = self.backend == "mpi"
        options = self.options
        if on_ranks and "threads" in inspect.signature(function).parameters:
            options = {**options, "threads": self.threads}
        elif self.threads > 1 and not is_script(algorithm):
            raise InputError(
                f"The ranks of {algorithm.name} use no threads. Leave out "
                "threads=."
            )
        _require_options(algorithm, self.backend, options)
        return Job(
            function,
            options,
            self.backend,
            ranks=self.workers if on_ranks else 1,
            threads=self.threads if on_ranks else self.workers,
            partition=self.partition or algorithm.partition,
            directed=algorithm.directed,
            timeout=self.timeout,
            watch=self.watch,
            warm_up_options=_warm_up_options(algorithm, function, options),
        )


def pop_option(
    name: str, given: Any, algorithm: Algorithm, options: dict[str, Any]
) -> Any:
    """Return an argument of ours, unless the user's function takes that name.

    In that case, move it to `options` and return None.
    """
    if given is None:
        return None
    for backend in algorithm.backends:
        if name in inspect.signature(algorithm.version(backend)).parameters:
            options[name] = given
            return None
    return given


def _require_timeout(timeout: object) -> None:
    if timeout is None:
        return
    if not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise InputError(
            f"timeout must be a positive number of seconds, not {timeout!r}."
        )


def _require_options(
    algorithm: Algorithm, backend: str, options: dict[str, Any]
) -> None:
    signature = inspect.signature(algorithm.version(backend))
    given = PARAMETERS[backend]
    try:
        signature.bind(*given, **options)
    except TypeError as error:
        others = list(signature.parameters)[len(given) :]
        known = [name for name in others if name != "threads"]
        advice = "" if algorithm.verify else f" {KINDS_OF_FUNCTION}"
        if backend == "threads" and len(signature.parameters) < len(given):
            advice = f" {HOW_TO_GET_THREADS}"
        raise InputError(
            f"{algorithm.name} ({backend}): {error}. It is called with "
            f"({', '.join(given)}), and its options are: "
            f"{', '.join(known) or 'none'}.{advice}"
        ) from None


def _warm_up_options(
    algorithm: Algorithm, function: Callable[..., Any], options: dict[str, Any]
) -> dict[str, Any] | None:
    """Only a built-in is known to be harmless on the sample graph."""
    if ALGORITHMS.get(algorithm.name) is not algorithm:
        return None
    # Strings and the number of threads choose which compiled functions run.
    # For the other options, the example's values will do.
    quick = dict(algorithm.example)
    for name, value in options.items():
        if isinstance(value, str) or name == "threads":
            quick[name] = value
    return accepted(function, quick)
