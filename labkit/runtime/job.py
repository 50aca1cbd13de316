"""One timed call of an algorithm's function, wherever it runs."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from labkit.algorithms import ALGORITHMS
from labkit.algorithms.algorithm import Algorithm
from labkit.graph.graph import Graph
from labkit.parallel.notes import listener
from labkit.runtime.tracing.recorder import Notes, Recorder

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Job:
    function: Callable[..., Any]
    options: dict[str, Any]
    threads: int = 1
    watch: bool = False
    rehearsal: dict[str, Any] | None = None  # options for `sample_graph()`

    def call(self, notes: Notes, *arguments: Any) -> Any:
        token = listener.set(notes)
        try:
            return self.function(*arguments, **self.options)
        finally:
            listener.reset(token)

    def rehearse(self) -> Job:
        return replace(self, options=self.rehearsal or {}, watch=False, rehearsal=None)


def rehearsal_options(algorithm: Algorithm, options: dict[str, Any]) -> dict[str, Any] | None:
    """Options that take a built-in through the same kernels quickly. None for a student's own."""
    if ALGORITHMS.get(algorithm.name) is not algorithm:
        return None
    choices = {name: v for name, v in options.items() if isinstance(v, str) or name == "threads"}
    return {**algorithm.example, **choices}


def sample_graph() -> Graph:
    """Two cliques with bridges, a tail and a lone vertex: small, but it reaches every kernel."""
    a, b = np.triu_indices(5, 1)
    src, dst = [*(2 * a), *(2 * b + 1), 0, 0, 9], [*(2 * b), *(2 * a + 1), 1, 3, 10]
    return Graph.from_edges(src, dst, colors=np.arange(12) % 3, name="sample")


@contextlib.contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Numba refuses more threads than its pool has. Our kernels are right with fewer."""
    usual = numba.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    try:
        yield
    finally:
        numba.set_num_threads(usual)


def without_compiling(
    attempt: Callable[[], Outcome], anywhere: Callable[[bool], bool] = bool
) -> tuple[Outcome, float]:
    """Make an attempt, and if Numba compiled during it, make it again for a clean time.

    Return the outcome and the seconds lost. `anywhere` tells whether any rank compiled.
    """
    began = perf_counter()
    with event.install_listener("numba:compiler_lock", event.TimingListener()) as compiler:
        outcome = attempt()
    if not anywhere(compiler.done):
        return outcome, 0.0
    lost = perf_counter() - began
    with contextlib.redirect_stdout(io.StringIO()):  # what it prints has been shown already
        return attempt(), lost


def run_here(job: Job, graph: Graph, *arguments: Any) -> tuple[Any, Recorder, float]:
    """A serial or threaded run: its value, its record, and the seconds spent compiling."""

    def attempt() -> tuple[Any, Recorder]:
        recorder = Recorder(job.watch)
        value = job.call(recorder, graph, *arguments)
        recorder.finish()
        return value, recorder

    with using_threads(job.threads):
        outcome, lost = without_compiling(attempt)
    return *outcome, lost
