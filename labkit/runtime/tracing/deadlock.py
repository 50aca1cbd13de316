"""Knowing what a busy rank is doing, so that a hang can be explained.

On each engine a thread writes the rank's whereabouts to a small file while a task runs. The client
reads these files. When every unfinished rank has sat in one MPI call for a while, none of them can
be about to help another: that is a deadlock.
"""

import json
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labkit.errors import DEADLOCK_WORDS, Deadlock
from labkit.runtime.tracing import traffic
from labkit.runtime.tracing.calls import Call, Step
from labkit.runtime.worker.failures import Frame, place, students_frames

TICK = 0.25  # seconds between reports
PATIENCE = 2.0  # seconds for which all ranks must have been blocked...
SLOWEST_TRANSFER = (
    10e6  # ...plus what their messages would take at this many bytes per second
)

INSIDE_MPI = (
    "call_mpi",
    "await_message",
    "prepare",
)  # functions of `communicators`

pending: tuple[Any, ...] | None = None  # the MPI call that this rank is inside
history: list[Any] = []  # the first calls of its run
_destinations: list[Path] = []


def finished() -> Call:
    """What is pending on a rank that has returned, and waits for the others to return too."""
    return Call("finished")


def report_to(path: Path) -> None:
    _destinations.append(
        path
    )  # a cluster that was attached to has one client after another
    if len(_destinations) == 1:
        threading.Thread(
            target=_report, daemon=True, name="labkit-status"
        ).start()


def _report() -> None:
    main = threading.main_thread().ident or 0
    seen, ticks = None, 0
    while True:
        time.sleep(TICK)
        innermost = sys._current_frames()[main]
        if innermost.f_code.co_name == "select" and pending is None:
            continue  # idle, in the engine's event loop
        call, path = pending, _destinations[-1]
        if (
            call
            and call[0] != "finished"
            and innermost.f_code.co_name not in INSIDE_MPI
        ):
            call = None  # MPI has called back: the rank computes a user's op, or pickles
        seen, ticks = call, ticks + 1 if call is seen else 0
        status: dict[str, Any] = {
            "frames": students_frames(traceback.extract_stack(innermost))
        }
        del innermost
        try:
            if call:
                status |= {
                    "waits": describe(Call(*call)),
                    "seconds": ticks * TICK,
                }
                status |= {
                    "history": history,
                    "step": call[0] != "finished" and Call(*call).step(),
                }
                status["bytes"] = (
                    _size([*call[1], *call[2].values()]) + traffic.latest_pickle
                )
            path.with_suffix(".draft").write_text(json.dumps(status))
            path.with_suffix(".draft").replace(path)
        except (OSError, TypeError, ValueError):
            continue  # the folder is gone, or MPI is about to refuse these arguments


def _size(argument: Any) -> int:
    if isinstance(argument, list | tuple):
        return sum(map(_size, argument[:8]))
    return (
        argument.nbytes if isinstance(argument, np.ndarray | memoryview) else 0
    )


def describe(call: Call) -> str:
    if call.name == "finished":
        return "has finished"
    return f"waits in {call} {call.awaited()}"


def read_statuses(
    folder: Path, ranks: Iterable[int]
) -> dict[int, dict[str, Any]]:
    """Each rank's latest report, or an empty one if it has made none lately."""
    statuses: dict[int, dict[str, Any]] = {}
    for rank in ranks:
        path = folder / f"rank-{rank}.status"
        try:
            fresh = time.time() - path.stat().st_mtime < 3 * TICK
            statuses[rank] = json.loads(path.read_text()) if fresh else {}
        except (OSError, ValueError):
            statuses[rank] = {}
    return statuses


def deadlocked(statuses: Mapping[int, Mapping[str, Any]]) -> bool:
    needed = (
        PATIENCE
        + sum(s.get("bytes", 0) for s in statuses.values()) / SLOWEST_TRANSFER
    )
    return bool(statuses) and all(
        s.get("seconds", 0) >= needed for s in statuses.values()
    )


def whereabouts(
    statuses: Mapping[int, Mapping[str, Any]], finished: Iterable[int]
) -> str:
    """A line for each rank, or for each group of ranks that do the same thing."""
    groups: dict[str, list[int]] = {}
    for rank, status in sorted({**dict.fromkeys(finished), **statuses}.items()):
        if status is None:
            doing = "has finished"
        elif not status:
            doing = "is busy, perhaps in a compiled loop"
        else:
            doing = status.get("waits", "is computing")
            if status["frames"] and doing != "has finished":
                doing += f"\n      at {place(Frame(*status['frames'][-1]))}"
        groups.setdefault(doing, []).append(rank)
    lines = [
        f"  {name_ranks(ranks)} {doing}" for doing, ranks in groups.items()
    ]
    if len(lines) > 12:
        lines[12:] = [f"  and {len(lines) - 12} more"]
    return "\n".join(lines)


def name_ranks(ranks: list[int]) -> str:
    if len(ranks) == 1:
        return f"rank {ranks[0]}"
    listed = ", ".join(
        map(str, ranks if len(ranks) <= 8 else [*ranks[:6], "...", ranks[-1]])
    )
    return f"each of ranks {listed}"


def deadlock_error(
    statuses: Mapping[int, Mapping[str, Any]],
    finished: Iterable[int],
    cause: str = "",
) -> Deadlock:
    """The error, with what `lk.plots.messages` needs to draw it."""

    def step(fields: Any) -> Step | None:  # from JSON, it is a list
        return (
            Step(fields[0], tuple(fields[1]), *fields[2:]) if fields else None
        )

    finished = set(finished)
    stuck = {
        rank: status
        for rank, status in statuses.items()
        if rank not in finished
    }
    error = Deadlock(
        f"{cause}{DEADLOCK_WORDS}:\n{whereabouts(stuck, finished)}\n"
        "Every receive needs a matching send, a large Send waits until it is received, and all "
        "ranks must call the same collectives in the same order."
    )
    ranks = range(1 + max([*statuses, *finished]))
    error.calls = [
        [*map(step, statuses.get(rank, {}).get("history", []))]
        for rank in ranks
    ]
    error.waiting = {
        rank: step(its["step"])
        for rank, its in stuck.items()
        if its.get("step")
    }
    return error
