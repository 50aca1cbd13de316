"""The serial and threaded backends, in the worker or the caller's process."""

from collections.abc import Callable, Hashable
from functools import partial
from time import perf_counter
from typing import Any

from labkit.compat.ipython import show_as
from labkit.graph.graph import Graph
from labkit.runtime import problems
from labkit.runtime.host import machine
from labkit.runtime.job import Job, Outcome, WorkerRecord, sample_graph
from labkit.runtime.timing import (
    load_timing_kernels,
    measure,
    measured_outcome,
    without_compiling,
)
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.worker import compile_errors, pickling
from labkit.runtime.worker.client import Worker, in_worker, the_worker

_protected = False
_warm: set[Hashable] = set()


def protect(on: bool = True) -> None:
    """Run serial and threaded functions in a process of their own from now on.

    A crash in compiled code is then explained and costs you nothing, and the
    stop button always works. The function gets a copy of the variables that it
    uses, so it cannot change yours.
    """
    global _protected
    _protected = bool(on)
    if on:
        the_worker()  # it starts while the user reads on


def run_locally(job: Job, problem: Any) -> Outcome:
    if _protected or job.timeout is not None or job.is_script:
        return in_worker(partial(_ask_worker, job, problem))
    try:
        if isinstance(problem, Graph):
            record = _record(lambda: job, lambda: problem)
        else:
            record = _record(lambda: job, problems.Stored(problem).copy)
    except Exception as error:
        explanation = compile_errors.explain(error)
        if explanation:
            # A notebook shows this in place of Numba's long traceback.
            show_as(error, explanation)
        raise
    return _outcome(job, record)


def _ask_worker(job: Job, problem: Any, worker: Worker) -> Outcome:
    began = perf_counter()
    key = problems.send_to(worker, problem)
    distribute_seconds = perf_counter() - began
    if job.warm_up() and job.timeout is not None:
        # Loading our compiled code must not count toward the timeout.
        worker.call(partial(_warm_up, job))
    task = partial(_record_in_worker, pickling.dumps(job), key)
    record = worker.call(task, job.timeout)
    outcome = _outcome(job, record)
    outcome.distribute_seconds = distribute_seconds
    return outcome


def _outcome(job: Job, record: WorkerRecord) -> Outcome:
    crowded = job.threads > machine.usable_cores()
    return measured_outcome([record], crowded)


def _record_in_worker(pickled_job: bytes, key: Hashable) -> WorkerRecord:
    fresh_job = partial(pickling.loads, pickled_job)
    return _record(fresh_job, problems.held[key].copy)


def _record(
    fresh_job: Callable[[], Job], fresh_problem: Callable[[], Any]
) -> WorkerRecord:
    """Each attempt gets a fresh job and problem, since it may change them."""

    def attempt() -> WorkerRecord:
        return measure(fresh_job(), Recorder(job.watch), fresh_problem())

    began = perf_counter()
    job = fresh_job()
    _warm_up(job)
    warm_up_seconds = perf_counter() - began
    record = without_compiling(
        attempt, lambda compiled: compiled and not job.is_script
    )
    record.compile_seconds += warm_up_seconds
    return record


def _warm_up(job: Job) -> None:
    load_timing_kernels(job)
    quick = job.warm_up()
    if quick is None:
        return
    key = (quick.function, repr(quick.options))
    if key not in _warm:
        measure(quick, Recorder(), sample_graph())
        _warm.add(key)
