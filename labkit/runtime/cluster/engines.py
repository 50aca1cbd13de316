"""A cluster's processes: waiting for them, ending them, and starting new ones."""

import contextlib
import json
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import psutil

from labkit.compat.ipyparallel import futures_of
from labkit.errors import RunError
from labkit.parallel.mpi_loader import load_mpi
from labkit.runtime.cluster.launcher import find_mpiexec, local_cluster
from labkit.runtime.cluster.notebook import keeping_magics
from labkit.runtime.cluster.output import Printer
from labkit.runtime.cluster.startup import Reply
from labkit.runtime.host import machine
from labkit.runtime.tracing import deadlock
from labkit.runtime.worker.failures import Failure, crash
from labkit.runtime.worker.supervisor import Supervisor, is_alive

GRACE = 0.3  # seconds that the other ranks get to finish, once one has raised
QUIET = 0.5  # seconds for which output is held back, so that a short run prints in rank order


class Engines(Supervisor):
    """A controller and n MPI engines. Subclasses say how they start, and which have died."""

    after_failure = "The engines were stopped, and start afresh when next used."
    after_restart = (
        "The ranks have restarted, so the variables of earlier %%px cells are gone. "
        "Run those cells again if you need them."
    )

    def __init__(
        self, n: int | None, parent_folder: Path | None = None
    ) -> None:
        super().__init__(parent_folder)
        self.n = n or 0
        self.client: Any = None
        self.targets: list[
            int
        ] = []  # the engine of each rank of the world, which may exceed n
        self.placements: list[
            dict[str, Any]
        ] = []  # where each rank runs: see `machine.placement`
        self.stored: set[Any] = (
            set()
        )  # the keys of the problems that we have put on them
        self._replies: Mapping[
            int, Any
        ] = {}  # by rank, the futures that we wait for
        self._began = 0.0
        self._launchers: list[
            Any
        ] = []  # ipyparallel's: the controller's, then the engines'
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
        self._launchers = launchers = [
            cluster.controller,
            *cluster.engines.values(),
        ]
        self.reapers = [
            each.process for each in launchers if getattr(each, "process", None)
        ]

    def require_progress(self, deadline: float, advice: str) -> None:
        late = time.monotonic() > deadline
        if late or not super().alive:
            controller_died = self.reapers and not is_alive(self.reapers[0])
            suspects = (
                self._launchers[:1] if controller_died else self._launchers[1:]
            )
            output = "".join(
                launcher.get_output() or "" for launcher in suspects
            )
            raise RunError(
                f"The cluster {'took too long to start' if late else 'could not start'}. {advice} "
                f"Its output:\n{output[-3000:]}"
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
            self.stop()  # some ranks have the task, and wait for those that do not
            raise

    def submit(
        self, rank: int, function: Callable[..., Any], *arguments: Any
    ) -> Any:
        """The future of a call on one rank."""
        result = self.client[self.targets[rank]].apply_async(
            function, *arguments
        )
        return futures_of(result)[0]

    def collect(
        self,
        replies: Mapping[int, Any],
        printer: Printer | None = None,
        timeout: float | None = None,
    ) -> None:
        """Return when all ranks have replied. If they never will, stop the engines and say why."""
        self._replies, self._began = replies, time.monotonic()

        def finished(seconds: float) -> bool:
            waiting = futures.wait(replies.values(), seconds).not_done
            if printer and time.monotonic() - self._began > QUIET:
                printer.show()
            if failure := self.first_failure(replies):
                self._require_alive()  # the controller fails the tasks of an engine that it has lost
                if waiting := futures.wait(waiting, GRACE).not_done:
                    raise failure
            return not waiting

        try:
            self.wait(finished, timeout)
        finally:
            self._replies = {}  # they may be large
        futures.wait(
            [reply.output for reply in replies.values()], 1
        )  # output travels apart

    def first_failure(self, replies: Mapping[int, Any]) -> Exception | None:
        for rank, reply in replies.items():
            value = reply.result() if reply.done() else None
            if isinstance(value, Reply):
                value = value.value
            if isinstance(value, Failure | Exception):
                return _error_of(rank, value)
        return None

    def stop_if_damaged(self, reports: Sequence[tuple[str, list[int]]]) -> str:
        """Act on the ranks' `health.report`. Return what to tell the user, if anything."""
        found = [damage for damage, _ in reports if damage]
        if any(checksums != reports[0][1] for _, checksums in reports):
            # What one rank has sent would be taken for its part in some later collective.
            found.append("The ranks did not all call the same collectives")
        if not found:
            return ""
        self.stop()
        return f"{found[0]}. {self.after_failure}"

    def require_healthy(self) -> None:
        self._require_alive()
        waited = time.monotonic() - self._began
        if waited > deadlock.PATIENCE and deadlock.deadlocked(
            statuses := self._statuses()
        ):
            raise deadlock.deadlock_error(
                statuses, self._replies.keys() - statuses.keys()
            )

    def whereabouts(self) -> str:
        statuses = self._statuses()
        return deadlock.whereabouts(
            statuses, self._replies.keys() - statuses.keys()
        )

    def _statuses(self) -> dict[int, dict[str, Any]]:
        busy = [
            rank for rank, reply in self._replies.items() if not reply.done()
        ]
        return deadlock.read_statuses(self.folder, busy)

    def _require_alive(self) -> None:
        if dead := self.dead_ranks():
            files = {rank: self.folder / f"rank-{rank}.crash" for rank in dead}
            reports = {
                rank: file.read_text() if file.exists() else ""
                for rank, file in files.items()
            }
            first = max(dead, key=lambda rank: bool(reports[rank]))
            known = (
                len(dead) == 1 or reports[first]
            )  # mpiexec may have ended the others already
            raise crash(f"Rank {first}" if known else "A rank", reports[first])
        if not super().alive:
            raise RunError(
                "The cluster's controller or mpiexec died. Run `labkit doctor`."
            )


def _error_of(rank: int, failure: Any) -> Exception:
    if isinstance(failure, Failure):
        return failure.error(f"Rank {rank}")
    trail = (
        getattr(failure, "traceback", "") or failure
    )  # ipyparallel's, from a %%px cell
    return RunError(f"Rank {rank} raised an error:\n{trail}")


class Restarter:
    """One set of engines after another. A Cluster shares it with `%%px`, which holds no Cluster."""

    def __init__(self, launch: Callable[[], Engines]) -> None:
        self.launch = launch
        self.closed = self.released = False
        self._start()

    def _start(self) -> None:
        self.engines = self.launch()
        self._stop = weakref.finalize(self, self.engines.stop)

    def running(self) -> Engines:
        """The engines, started again if they were lost."""
        if self.closed:
            raise RunError(
                "This cluster was stopped. Start another: cluster = lk.Cluster(n)."
            )
        if not self.engines.alive:
            self._stop()
            self._start()
        return self.engines

    def release(self) -> None:
        """Stop the engines of a cluster that seems unwanted. If it is used after all, it restarts."""
        self.released = True
        self._stop()

    def close(self) -> None:
        self.closed = True
        self._stop()


class LocalEngines(Engines):
    """On this machine, where we can watch the processes themselves."""

    def __init__(self, n: int) -> None:
        load_mpi()  # a missing library is explained here, better than by n tracebacks
        self.ranks: list[psutil.Process] = []
        super().__init__(n)

    def start(self, n: int | None) -> None:
        import ipyparallel

        cluster = local_cluster(self.n, self)
        try:
            cluster.start_cluster_sync()
        finally:
            self.note_reapers(cluster)
        deadline = time.monotonic() + 60 + 3 * self.n
        connection = (
            self.folder / "security" / "ipcontroller-labkit-client.json"
        )
        starts = [self.folder / f"rank-{rank}.start" for rank in range(self.n)]
        while self.client is None or len(self.client.ids) < self.n:
            time.sleep(0.02)
            self._require_one_world(starts[0])
            self.require_progress(deadline, "Run `labkit doctor`.")
            if self.client is None:
                with contextlib.suppress(
                    FileNotFoundError, json.JSONDecodeError
                ):
                    info = json.loads(connection.read_text())
                    self.client = ipyparallel.Client(
                        info, profile_dir=str(self.folder)
                    )
        self._require_one_world(starts[0])
        self.ranks = [
            psutil.Process(int(start.read_text().split()[0]))
            for start in starts
        ]
        self.targets, self.placements = (
            list(range(self.n)),
            [machine.placement()] * self.n,
        )

    def _require_one_world(self, start: Path) -> None:
        world = start.read_text().split()[1:] if start.exists() else []
        if world and int(world[0]) != self.n:
            raise RunError(
                f"{self.n} ranks were started, but each sees a world of {world[0]}: "
                f"{find_mpiexec()} belongs to another MPI than the one that mpi4py loads. Set "
                "LABKIT_MPIEXEC to the right launcher; `labkit doctor` names the library."
            )

    def dead_ranks(self) -> list[int]:
        return [
            rank
            for rank, process in enumerate(self.ranks)
            if not is_alive(process)
        ]
