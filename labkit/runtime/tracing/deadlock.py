"""Knowing what a busy rank is doing, so that a hang can be explained.

While a task runs, a thread on each engine writes the rank's status to a small
file. The client reads these files. When every unfinished rank has been in one
MPI call for a while, none of them can be about to help another: that is a
deadlock.

A status is a JSON object. It is empty if the rank could not write one lately.

    frames    the user's part of the rank's stack

A rank that is inside an MPI call adds:

    waits     that call, in words
    seconds   how long it has been there
    bytes     the size of the call's messages
    step      that call, as a Step
    history   the first Steps of its run
    finished  whether it only waits for the other ranks to return
"""

import json
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from labkit.errors import DEADLOCK_WORDS, Deadlock
from labkit.runtime.tracing import traffic
from labkit.runtime.tracing.calls import Call, CallFields, Step
from labkit.runtime.worker.failures import Frame, place, students_frames

Status = dict[str, Any]
Statuses = Mapping[int, Mapping[str, Any]]  # by rank

TICK = 0.25  # seconds between reports
STALE_AFTER = 3 * TICK  # a report may be late, but not by this much

# It is a deadlock when all ranks have been blocked for PATIENCE seconds, plus
# the time that their messages would take on a very slow network.
PATIENCE = 2.0
SLOWEST_TRANSFER = 10e6  # bytes per second

MOST_ITEMS = 8  # a list may be very long, so only its start is measured
MOST_LINES = 12  # these two keep a message on one screen
MOST_RANKS_NAMED = 8

# The functions of `communicators` that call mpi4py and may block there.
INSIDE_MPI = ("call_mpi", "await_message", "prepare")
FINISHED = "finished"  # in place of the name of an MPI call

pending: CallFields | None = None  # the MPI call that this rank is inside
history: list[Step | None] = []  # the first calls of its run
_destinations: list[Path] = []


# On a rank


def finished() -> Call:
    """What is pending on a rank that waits for the others to return too."""
    return Call(FINISHED)


def report_to(path: Path) -> None:
    # A cluster that was attached to has one client after another.
    _destinations.append(path)
    if len(_destinations) == 1:
        thread = threading.Thread(target=_report, name="labkit-status")
        thread.daemon = True
        thread.start()


def _report() -> None:
    main = threading.main_thread().ident or 0
    previous = None
    ticks = 0
    while True:
        time.sleep(TICK)
        innermost = sys._current_frames()[main]
        function = innermost.f_code.co_name
        if function == "select" and pending is None:
            continue  # idle, in the engine's event loop
        call = pending
        path = _destinations[-1]
        if call and Call(*call).name != FINISHED and function not in INSIDE_MPI:
            # MPI has called back: the rank computes a user's op, or pickles.
            call = None
        ticks = ticks + 1 if call is previous else 0
        previous = call
        stack = traceback.extract_stack(innermost)
        del innermost
        status: Status = {"frames": students_frames(stack)}
        try:
            if call:
                status |= _status_in(Call(*call), ticks * TICK)
            draft = path.with_suffix(".draft")
            draft.write_text(json.dumps(status))
            draft.replace(path)
        except (OSError, TypeError, ValueError):
            # The folder is gone, or MPI is about to refuse these arguments.
            continue


def _status_in(call: Call, seconds: float) -> Status:
    has_finished = call.name == FINISHED
    arguments = [*call.args, *call.kwargs.values()]
    return {
        "waits": describe(call),
        "seconds": seconds,
        "bytes": _size(arguments) + traffic.latest_pickle,
        "step": None if has_finished else call.step(),
        "history": history,
        "finished": has_finished,
    }


def _size(argument: object) -> int:
    if isinstance(argument, list | tuple):
        return sum(map(_size, argument[:MOST_ITEMS]))
    if isinstance(argument, np.ndarray | memoryview):
        return argument.nbytes
    return 0


def describe(call: Call) -> str:
    if call.name == FINISHED:
        return "has finished"
    return f"waits in {call} {call.awaited()}"


# In the client


def read_statuses(folder: Path, ranks: Iterable[int]) -> dict[int, Status]:
    """Each rank's latest report, or an empty one if it has made none lately."""
    statuses: dict[int, Status] = {}
    for rank in ranks:
        path = folder / f"rank-{rank}.status"
        try:
            fresh = time.time() - path.stat().st_mtime < STALE_AFTER
            statuses[rank] = json.loads(path.read_text()) if fresh else {}
        except (OSError, ValueError):
            statuses[rank] = {}
    return statuses


def deadlocked(statuses: Statuses) -> bool:
    if not statuses:
        return False
    nbytes = sum(status.get("bytes", 0) for status in statuses.values())
    blocked = min(status.get("seconds", 0) for status in statuses.values())
    return blocked >= PATIENCE + nbytes / SLOWEST_TRANSFER


def whereabouts(statuses: Statuses, finished: Iterable[int]) -> str:
    """A line for each rank, or for each group of ranks that do the same."""
    groups: dict[str, list[int]] = {}
    for rank in sorted({*finished, *statuses}):
        groups.setdefault(_doing(statuses.get(rank)), []).append(rank)
    lines = []
    for doing, ranks in groups.items():
        lines.append(f"  {name_ranks(ranks)} {doing}")
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [f"  and {len(lines) - MOST_LINES} more"]
    return "\n".join(lines)


def _doing(status: Mapping[str, Any] | None) -> str:
    if status is None or status.get("finished"):
        return "has finished"
    if not status:
        return "is busy, perhaps in a compiled loop"
    doing = status.get("waits", "is computing")
    if status["frames"]:
        innermost = Frame(*status["frames"][-1])
        doing += f"\n      at {place(innermost)}"
    return doing


def name_ranks(ranks: list[int]) -> str:
    if len(ranks) == 1:
        return f"rank {ranks[0]}"
    names = [str(rank) for rank in ranks]
    if len(names) > MOST_RANKS_NAMED:
        names[MOST_RANKS_NAMED - 2 : -1] = ["..."]
    return f"each of ranks {', '.join(names)}"


def deadlock_error(
    statuses: Statuses, finished: Iterable[int], cause: str = ""
) -> Deadlock:
    """The error, with what `lk.plots.messages` needs to draw it."""
    finished = set(finished)
    stuck = {rank: statuses[rank] for rank in statuses if rank not in finished}
    error = Deadlock(
        f"{cause}{DEADLOCK_WORDS}:\n{whereabouts(stuck, finished)}\n"
        "Every receive needs a matching send, a large Send waits until it is "
        "received, and all ranks must call the same collectives in the same "
        "order."
    )
    error.calls = []
    last_rank = max([*statuses, *finished])
    for rank in range(last_rank + 1):
        steps = statuses.get(rank, {}).get("history", [])
        error.calls.append([_read_step(step) for step in steps])
    error.waiting = {}
    for rank, status in stuck.items():
        if status.get("step"):
            error.waiting[rank] = _read_step(status["step"])
    return error


def _read_step(fields: Sequence[Any] | None) -> Step | None:
    """JSON turns a Step, and its members, into lists."""
    if not fields:
        return None
    name, members, *rest = fields
    return Step(name, tuple(members), *rest)
