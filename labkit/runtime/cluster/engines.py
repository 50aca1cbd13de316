"""A cluster's processes: giving them work, waiting for it, and ending them."""

import contextlib
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

from labkit.compat.ipyparallel import futures_of
from labkit.errors import RunError
from labkit.runtime.cluster.notebook import keeping_magics
from labkit.runtime.cluster.output import Printer
from labkit.runtime.cluster.replies import Health, Pending, Reply
from labkit.runtime.host.machine import Placement
from labkit.runtime.tracing import deadlock
from labkit.runtime.worker.failures import Crash, Failure, crash
from labkit.runtime.worker.supervisor import Supervisor, is_alive

# ipyparallel's objects.
Client = Any
Launcher = Any

GRACE_SECONDS = 0.3  # for the other ranks to finish, once one has raised
# Output is held back for this long, so that a short run prints in rank order.
QUIET_SECONDS = 0.5
OUTPUT_SECONDS = 1  # for the last output, which travels apart from the replies
LOG_TAIL = 3000  # characters to quote of a launcher's log: the reason is last


class Engines(Supervisor):
    """A controller and n MPI engines.

    Subclasses say how they start, and which have died.
    """

    after_failure = "The engines were stopped, and start afresh when next used."
    after_restart = (
        "The ranks have restarted, so the variables of earlier %%px cells are "
        "gone. Run those cells again if you need them."
    )

    def __init__(
        self, n: int | None, parent_folder: Path | None = None
    ) -> None:
        super().__init__(parent_folder)
        self.n = n or 0
        self.client: Client = None
        # The engine of each rank of the world, which may have more than n.
        self.targets: list[int] = []
        self.placements: list[Placement] = []  # by rank
        self.stored: set[Hashable] = set()  # the keys of our problems there
        self.forget_task = ""  # see `note_stored`
        self._replies: Mapping[int, Pending] = {}  # that we wait for, by rank
        self._background: list[tuple[int, Pending]] = []  # each with its rank
        self._began = 0.0
        self._launchers: list[Launcher] = []  # the controller's is first
        try:
            with keeping_magics():
                self.start(n)
        except BaseException:
            self.stop()
            raise

    def start(self, n: int | None) -> None:
        raise NotImplementedError

    def dead_ranks(self) -> list[int]:
        raise NotImplementedError

    def note_reapers(self, cluster: Any) -> None:
        self._launchers = [cluster.controller, *cluster.engines.values()]
        self.reapers = [
            launcher.process
            for launcher in self._launchers
            if getattr(launcher, "process", None)
        ]

    def note_stored(self, key: Hashable, forget_task: str) -> None:
        """Remember that the ranks hold a problem of ours.

        `forget_task` is the dotted name of a function that takes a list of
        keys. Engines that outlive our use of them call it when we leave.
        """
        self.stored.add(key)
        self.forget_task = forget_task

    def note_background(self, replies: Mapping[int, Pending]) -> None:
        """Remember a cell that nobody waits for.

        Until it ends, its ranks may still send what other ranks wait for.
        """
        self._background.extend(replies.items())

    def background_ranks(self) -> set[int]:
        """The ranks that still work on such a cell."""
        self._background = [
            (rank, reply)
            for rank, reply in self._background
            if not reply.done()
        ]
        return {rank for rank, _ in self._background}

    def require_progress(self, deadline: float, advice: str) -> None:
        """Raise a RunError if the start has failed, or has taken too long."""
        if time.monotonic() > deadline:
            event = "took too long to start"
        elif not super().alive:
            event = "could not start"
        else:
            return
        if self.reapers and not is_alive(self.reapers[0]):
            suspects = self._launchers[:1]  # the controller
        else:
            suspects = self._launchers[1:]
        output = "".join(launcher.get_output() or "" for launcher in suspects)
        raise RunError(
            f"The cluster {event}. {advice} Its output:\n{output[-LOG_TAIL:]}"
        )

    @property
    def alive(self) -> bool:
        return super().alive and not self.dead_ranks()

    def stop(self) -> None:
        super().stop()
        if self.stopped and self.client is not None:
            self.client.close(linger=0)

    @contextlib.contextmanager
    def submitting(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            # Some ranks have the task, and wait for those that do not.
            self.stop()
            raise

    def submit(
        self, rank: int, function: Callable[..., object], *arguments: object
    ) -> Pending:
        """Start a call on one rank."""
        engine = self.client[self.targets[rank]]
        result = engine.apply_async(function, *arguments)
        return futures_of(result)[0]

    def collect(
        self,
        replies: Mapping[int, Pending],
        printer: Printer | None = None,
        timeout: float | None = None,
    ) -> None:
        """Return when all ranks have replied.

        If they never will, stop the engines and raise the reason.
        """
        self._replies = replies
        self._began = time.monotonic()

        def finished(seconds: float) -> bool:
            waiting = futures.wait(replies.values(), seconds).not_done
            if printer and time.monotonic() - self._began > QUIET_SECONDS:
                printer.show()
            failure = self.first_failure(replies)
            if failure:
                # The controller fails the tasks of an engine that it has lost.
                self._require_alive()
                waiting = futures.wait(waiting, GRACE_SECONDS).not_done
                if waiting:
                    raise failure
            return not waiting

        try:
            self.wait(finished, timeout)
        finally:
            self._replies = {}  # they may be large
        outputs = [reply.output for reply in replies.values()]
        futures.wait(outputs, OUTPUT_SECONDS)

    def first_failure(self, replies: Mapping[int, Pending]) -> Exception | None:
        for rank, reply in replies.items():
            value = reply.result() if reply.done() else None
            if isinstance(value, Reply):
                value = value.value
            if isinstance(value, Failure):
                return value.error(f"Rank {rank}")
            if isinstance(value, Exception):  # ipyparallel's, from a %%px cell
                trail = getattr(value, "traceback", "") or value
                return RunError(f"Rank {rank} raised an error:\n{trail}")
        return None

    def stop_if_damaged(self, reports: Sequence[Health]) -> str:
        """Stop the engines if MPI is unfit for another run.

        Return what to tell the user, if anything.
        """
        found = [report.damage for report in reports if report.damage]
        if any(report.checksums != reports[0].checksums for report in reports):
            # What one rank has sent would be taken for its part in some later
            # collective.
            found.append("The ranks did not all call the same collectives")
        if not found:
            return ""
        self.stop()
        return f"{found[0]}. {self.after_failure}"

    def require_healthy(self) -> None:
        self._require_alive()
        if time.monotonic() - self._began <= deadlock.PATIENCE:
            return
        statuses = self._statuses()
        if deadlock.deadlocked(statuses):
            finished = self._replies.keys() - statuses.keys()
            raise deadlock.deadlock_error(statuses, finished)

    def whereabouts(self) -> str:
        statuses = self._statuses()
        finished = self._replies.keys() - statuses.keys()
        return deadlock.whereabouts(statuses, finished)

    def _statuses(self) -> dict[int, dict[str, Any]]:
        busy = self.background_ranks()
        for rank, reply in self._replies.items():
            if not reply.done():
                busy.add(rank)
        return deadlock.read_statuses(self.folder, busy)

    def _require_alive(self) -> None:
        dead = self.dead_ranks()
        if dead:
            raise self._crash_of(dead)
        if not super().alive:
            raise RunError(
                "The cluster's controller or mpiexec died. Run `labkit doctor`."
            )

    def _crash_of(self, dead: list[int]) -> Crash:
        """Find the rank that died first: mpiexec may have ended the others."""
        for rank in dead:
            file = self.folder / f"rank-{rank}.crash"
            report = file.read_text() if file.exists() else ""
            if report or len(dead) == 1:
                return crash(f"Rank {rank}", report)
        return crash("A rank", "")
