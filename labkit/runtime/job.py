"""One timed call of a function, wherever it runs."""

from __future__ import annotations

import contextlib
import functools
import inspect
import io
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from threadpoolctl import ThreadpoolController

from labkit.algorithms import ALGORITHMS
from labkit.algorithms.algorithm import Algorithm, accepted
from labkit.errors import InputError, require_count
from labkit.graph.graph import Graph
from labkit.parallel.notes import listener
from labkit.runtime.scripts import Script
from labkit.runtime.team import wake_threads
from labkit.runtime.tracing.recorder import Notes, Recorder

Outcome = TypeVar("Outcome")
PARAMETERS = {"serial": ["problem"], "threads": ["problem", "threads"], "mpi": ["comm", "part"]}
KINDS_OF_FUNCTION = (
    "Your function's parameters begin (problem), (problem, threads) or (comm, part)."
)


@dataclass(frozen=True)
class Job:
    function: Callable[..., Any]
    options: dict[str, Any]
    threads: int = 1
    watch: bool = False
    warm_up_options: dict[str, Any] | None = None  # a built-in's, for `sample_graph()`

    @classmethod
    def of(
        cls, algorithm: Algorithm, backend: str, threads: int, options: dict[str, Any],
        watch: bool = False,
    ) -> Job:  # fmt: skip
        """Check the options against the function now, while the mistake is easy to explain."""
        function, threads = algorithm.version(backend), require_count("threads", threads)
        signature, given = inspect.signature(function), PARAMETERS[backend]
        if backend == "mpi" and "threads" in signature.parameters:
            options = {**options, "threads": threads}
        elif backend == "mpi" and threads > 1 and not is_script(algorithm):
            raise InputError(f"The ranks of {algorithm.name} use no threads. Leave out threads=.")
        try:
            signature.bind(*given, **options)
        except TypeError as error:
            known = [name for name in list(signature.parameters)[len(given) :] if name != "threads"]
            advice = "" if algorithm.verify else f" {KINDS_OF_FUNCTION}"
            raise InputError(
                f"{algorithm.name} ({backend}): {error}. It is called with ({', '.join(given)}), "
                f"and its options are: {', '.join(known) or 'none'}.{advice}"
            ) from None
        if ALGORITHMS.get(algorithm.name) is not algorithm:
            return cls(function, options, threads, watch)
        # These choose which kernels run. For the other options, quick examples will do.
        choices = {k: v for k, v in options.items() if isinstance(v, str) or k == "threads"}
        quick = accepted(function, {**algorithm.example, **choices})
        return cls(function, options, threads, watch, quick)

    def call(self, notes: Notes, *arguments: Any) -> Any:
        token = listener.set(notes)
        try:
            return self.function(*arguments, **self.options)
        finally:
            listener.reset(token)

    @property
    def is_script(self) -> bool:
        """A program may write files, so it is never run twice for one result."""
        return isinstance(self.function, Script)

    def surroundings(self) -> contextlib.AbstractContextManager[None]:
        if isinstance(self.function, Script):
            return self.function.surroundings()
        return contextlib.nullcontext()

    def load_helpers(self) -> None:
        """Load the kernels that time a run: that is no reason to call the function twice."""
        Recorder()
        if self.threads > 1:
            with using_threads(self.threads):
                wake_threads()

    def warm_up(self) -> Job | None:
        """A quick job that loads a built-in's kernels, so that a long run need not be made twice."""
        if self.warm_up_options is None:
            return None
        return replace(self, options=self.warm_up_options, watch=False, warm_up_options=None)


def is_script(algorithm: object) -> bool:
    return isinstance(getattr(algorithm, "mpi", None), Script)


def sample_graph() -> Graph:
    """Two cliques with bridges, a tail and a lone vertex: small, but it reaches most kernels."""
    a, b = np.triu_indices(5, 1)
    src, dst = [*(2 * a), *(2 * b + 1), 0, 0, 9], [*(2 * b), *(2 * a + 1), 1, 3, 10]
    return Graph.from_edges(src, dst, colors=np.arange(12) % 3, name="sample")


@functools.lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the libraries is slow, so we look again only when more has been imported."""
    return ThreadpoolController()


@contextlib.contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Give `prange` that many threads, and BLAS one: `a @ b` would use every core unseen.

    Numba refuses more threads than its pool has. Our kernels are right with fewer.
    """
    usual = numba.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    try:
        with _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas"):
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
    return without_printing(attempt), lost


def without_printing(attempt: Callable[[], Outcome]) -> Outcome:
    """For a second run: what it prints has been shown already."""
    with contextlib.redirect_stdout(io.StringIO()):
        return attempt()
