"""Serial and threaded runs: in the worker, or in the caller's own process."""

from collections.abc import Callable, Hashable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from labkit.graph.graph import Graph
from labkit.runtime import machine, problems
from labkit.runtime.job import Job, sample_graph, using_threads, without_compiling
from labkit.runtime.team import wake_threads
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.tracing.trace import Trace
from labkit.runtime.worker import compile_errors, pickling
from labkit.runtime.worker.client import Worker, in_worker, the_worker

Fields = dict[str, Any]  # of a Result

_protected = False
_warm: set[Hashable] = set()


def protect(on: bool = True) -> None:
    """Run serial and threaded functions in a process of their own from now on.

    A crash in compiled code is then explained and costs you nothing, and the stop button always
    works. The function gets a copy of the variables that it uses, so it cannot change yours.
    """
    global _protected
    _protected = bool(on)
    if on:
        the_worker()  # it starts while the user reads on


def run_on_threads(job: Job, problem: Any, extra: list[int], timeout: float | None) -> Fields:
    """`extra` is what the function takes after the problem."""

    def work(worker: Worker) -> Fields:
        began = perf_counter()
        key = problems.send_to(worker, problem)
        sent = perf_counter() - began
        if job.warm_up() and timeout is not None:  # the timeout is not for loading our kernels
            worker.call(partial(_warm_up, job, extra))
        fields = worker.call(partial(_in_worker, pickling.dumps(job), key, extra), timeout)
        fields["setup"]["distribute"] = sent
        return fields

    if _protected or timeout is not None or job.is_script:
        return in_worker(work)
    fresh = (lambda: problem) if isinstance(problem, Graph) else problems.Stored(problem).copy
    try:
        return _timed(lambda: job, fresh, extra)
    except Exception as error:
        if short := compile_errors.explain(error):  # what a notebook shows for it
            vars(error)["_render_traceback_"] = lambda: [short]
        raise


def _in_worker(pickled_job: bytes, key: Hashable, extra: list[int]) -> Fields:
    return _timed(partial(pickling.loads, pickled_job), problems.held[key].copy, extra)


def _warm_up(job: Job, extra: list[int]) -> None:
    job.load_helpers()
    if (quick := job.warm_up()) and (key := (quick.function, repr(quick.options))) not in _warm:
        with using_threads(quick.threads):
            quick.call(Recorder(), sample_graph(), *extra)
        _warm.add(key)


def _timed(fresh_job: Callable[[], Job], fresh: Callable[[], Any], extra: list[int]) -> Fields:
    def attempt() -> tuple[Any, Recorder]:
        job, problem = fresh_job(), fresh()
        if isinstance(problem, Graph):
            problem.reversed()  # a graph's in-edges are part of its input, as in GAP and NetworKit
        with job.surroundings(), using_threads(job.threads):
            recorder = Recorder(job.watch)
            wake_threads()
            recorder.restart()
            value = job.call(recorder, problem, *extra)
            recorder.finish()
        return value, recorder

    began = perf_counter()
    _warm_up(job := fresh_job(), extra)
    value, recorder = attempt() if job.is_script else without_compiling(attempt)[0]
    return {
        "value": value,
        "seconds": recorder.seconds,
        "setup": {"compile": perf_counter() - began - recorder.seconds},
        "trace": Trace.of([recorder], np.zeros((1, 1), np.int64)),
        "details": recorder.details,
        "states": recorder.snapshots or [],
        "pool": machine.thread_pool(),
    }
