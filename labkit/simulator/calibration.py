"""Measuring what messages and parallel loops cost on this machine.

A figure is kept for good, so one that other programs disturbed is never kept.
"""

import json
import platform
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from labkit.compiling import Array
from labkit.files import atomic_write, cache_folder
from labkit.runtime.host import machine
from labkit.runtime.host.disturbance import CoreWatch, is_disturbed
from labkit.runtime.host.threads import (
    fork_and_join_seconds,
    using_threads,
    wake_threads,
)

# A file of version 1 may hold figures from a busy machine, and is not read.
VERSION = 2
BATCHES = 9  # of calls: we take the median of the undisturbed ones
MOST_BATCHES = 40
PATIENCE = 0.5  # seconds for one figure
LARGE_MESSAGE = 4 * 2**20  # bytes
USUAL_FORK_AND_JOIN = {"omp": 1e-6, "tbb": 3e-6, "workqueue": 100e-6}  # seconds

Figures = dict[str, float]


class Timing(NamedTuple):
    seconds: float
    disturbed: bool


def recall(what: str) -> Figures | None:
    try:
        figures = json.loads(_file(what).read_text())
        return {name: float(figure) for name, figure in figures.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return None


def remember(what: str, figures: Figures) -> None:
    with atomic_write(_file(what), overwrite=True) as draft:
        draft.write_text(json.dumps(figures))


def _file(what: str) -> Path:
    return cache_folder("networks") / f"{platform.node()}-{what}-{VERSION}.json"


def _median_of_quiet(
    batch: Callable[[], object],
    threads: int,
    on_any_rank: Callable[[bool], bool] = bool,
) -> Timing:
    """Time a batch again and again, until enough times are undisturbed."""
    quiet: list[float] = []
    disturbed: list[float] = []
    deadline = perf_counter() + PATIENCE
    with CoreWatch(threads) as cores:
        for _ in range(MOST_BATCHES):
            cores.start()
            began = perf_counter()
            batch()
            seconds = perf_counter() - began
            if on_any_rank(is_disturbed(seconds, cores.seconds_without_core())):
                disturbed.append(seconds)
            else:
                quiet.append(seconds)
            out_of_time = on_any_rank(perf_counter() > deadline)
            if len(quiet) == BATCHES or (disturbed and out_of_time):
                break
    if len(quiet) < BATCHES:
        return Timing(min(quiet + disturbed), disturbed=True)
    return Timing(float(np.median(quiet)), disturbed=False)


def fork_and_join() -> float:
    """The seconds of an empty parallel region on two real threads."""
    layer = machine.threading_layer()
    known = recall(layer)
    if known and "seconds" in known:
        return known["seconds"]
    if machine.usable_cores() < 2:
        return USUAL_FORK_AND_JOIN[layer]
    regions = 100
    with using_threads(2):
        wake_threads()
        timing = _median_of_quiet(
            lambda: fork_and_join_seconds(regions), threads=2
        )
    if timing.disturbed:
        return USUAL_FORK_AND_JOIN[layer]
    remember(layer, {"seconds": timing.seconds / regions})
    return timing.seconds / regions


def ping_pong(comm: Any, problem: None) -> tuple[Figures, bool]:
    """Measure the figures of a Network on two real ranks.

    Return them, and whether other programs disturbed them.
    """
    from labkit.runtime.tracing.communicators import PlainComm

    plain = PlainComm(comm)
    other = 1 - comm.rank
    ones = np.ones(2, np.int64)

    def swap(out: Array, back: Array) -> None:
        plain.Sendrecv(out, other, 0, back, other)

    def typical_round(out: Array, back: Array) -> None:
        """Three calls, traced as a user's are."""
        comm.Alltoall(out, back)
        comm.Alltoallv([out, ones], [back, ones])
        comm.Allreduce(out, back)

    def time_one(
        exchange: Callable[[Array, Array], None], nbytes: int, calls: int
    ) -> Timing:
        out, back = np.ones((2, nbytes), np.uint8)

        def batch() -> None:
            for _ in range(calls):
                exchange(out, back)

        plain.Barrier()
        timing = _median_of_quiet(
            batch, 1, lambda mine: any(plain.allgather(mine))
        )
        return Timing(timing.seconds / calls, timing.disturbed)

    short = time_one(swap, 8, calls=100)
    typical = time_one(typical_round, 2, calls=30)
    large = time_one(swap, LARGE_MESSAGE, calls=2)
    figures = {
        "latency": short.seconds,
        "bandwidth": LARGE_MESSAGE / large.seconds,
        "overhead": max(typical.seconds / 3 - short.seconds, 0),
    }
    return figures, short.disturbed or typical.disturbed or large.disturbed
