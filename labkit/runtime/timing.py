"""Timing a job on real workers, from a common start and without compiling."""

import contextlib
import io
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, TypeVar, cast

import numpy as np

from labkit.compat import numba as numba_compat
from labkit.graph.graph import Graph
from labkit.parallel.exchange import Comm
from labkit.runtime.host import machine
from labkit.runtime.host.disturbance import CoreWatch
from labkit.runtime.host.threads import using_threads, wake_threads
from labkit.runtime.job import Job, Outcome, WorkerRecord
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.tracing.trace import Trace

Value = TypeVar("Value")


def measure(
    job: Job,
    recorder: Recorder,
    problem: Any,
    comm: Comm = None,
    synchronize: Callable[[], None] = wake_threads,
) -> WorkerRecord:
    """Call the job on this worker.

    `synchronize` returns when all workers are ready to start.
    """
    if isinstance(problem, Graph):
        # A graph's in-edges are part of its input, as in GAP and NetworKit.
        problem.reversed()
    with (
        job.surroundings(),
        using_threads(job.threads),
        CoreWatch(job.threads) as cores,
    ):
        synchronize()
        cores.start()
        value = job.call(recorder, problem, comm)
        without_core = cores.seconds_without_core()
    return WorkerRecord(
        value,
        recorder,
        seconds_without_core=without_core,
        had_its_threads=job.threads <= machine.thread_pool(),
    )


def measured_outcome(records: list[WorkerRecord], crowded: bool) -> Outcome:
    """Join the records from `measure`. Workers that share cores are crowded."""
    recorders = cast(Sequence[Recorder], [record.notes for record in records])
    bytes_sent = np.array([record.bytes_sent for record in records])
    had_threads = all(record.had_its_threads for record in records)
    return Outcome(
        records,
        seconds=max(recorder.seconds for recorder in recorders),
        kind=MEASURED if had_threads and not crowded else OVERSUBSCRIBED,
        trace=Trace.of(recorders, bytes_sent),
    )


def load_timing_kernels(job: Job) -> None:
    """Load the timer's compiled code, so that no run is repeated for it."""
    Recorder()
    with using_threads(job.threads):
        wake_threads()


def without_compiling(
    attempt: Callable[[], WorkerRecord], must_repeat: Callable[[bool], bool]
) -> WorkerRecord:
    """Make an attempt. If Numba compiled, make it again for a clean time.

    `must_repeat` is told whether this worker compiled, and answers for all
    workers.
    """
    began = perf_counter()
    listener = numba_compat.TimingListener()
    with numba_compat.listening_to_compiler(listener) as compiler:
        record = attempt()
    if not must_repeat(compiler.done):
        return record
    lost = perf_counter() - began
    record = without_printing(attempt)
    record.compile_seconds = lost
    return record


def without_printing(attempt: Callable[[], Value]) -> Value:
    """For a second run: what it prints has been shown already."""
    with contextlib.redirect_stdout(io.StringIO()):
        return attempt()
