"""One generation of a cluster's processes: waiting for them, and ending them."""

import contextlib
import json
import shutil
import tempfile
import time
from collections.abc import Mapping
from concurrent import futures
from pathlib import Path
from typing import Any

import psutil

from labkit.errors import Deadlock, RunError, RunTimeout
from labkit.parallel.mpi_loader import load_mpi
from labkit.runtime import machine
from labkit.runtime.cluster.launcher import find_mpiexec, local_cluster
from labkit.runtime.tracing import deadlock
from labkit.runtime.worker.failures import Failure, death_message

GRACE = 0.3  # seconds that the other ranks get to finish, once one has raised


class Engines:
    """A controller and n MPI engines. Subclasses say how they start, and which have died."""

    after_failure = "The engines were stopped, and start afresh when next used."

    def __init__(self, n: int | None, folder: Path) -> None:
        self.n, self.folder = n or 0, folder
        self.client: Any = None
        self.targets: list[int] = []  # the engine of each rank of the world, which may exceed n
        self.seats: list[dict[str, Any]] = []  # where each rank runs: see `machine.seat`
        self.keepers: list[psutil.Process] = []
        self.stored: set[str] = set()  # the keys of the graphs that we have put on them
        self.stopped = False
        try:
            self.start(n)
        except BaseException:
            self.stop()
            raise

    def start(self, n: int | None) -> None:
        raise NotImplementedError

    def dead_ranks(self) -> list[int]:
        raise NotImplementedError

    def note_keepers(self, cluster: Any) -> None:
        launchers = [cluster.controller, *cluster.engines.values()]
        self.keepers = [each.process for each in launchers if getattr(each, "process", None)]

    def require_progress(self, deadline: float, advice: str) -> None:
        late = time.monotonic() > deadline
        if late or not all(map(is_alive, self.keepers)):
            logs = "".join(log.read_text(errors="replace") for log in self.folder.glob("*.log"))
            raise RunError(
                f"The cluster {'took too long to start' if late else 'could not start'}. {advice} "
                f"Its last words:\n{logs[-1500:]}"
            )

    @property
    def alive(self) -> bool:
        return not self.stopped and not self.dead_ranks() and all(map(is_alive, self.keepers))

    def stop(self) -> None:
        if self.stopped:
            return
        self.stopped = True
        for keeper in self.keepers:
            with contextlib.suppress(psutil.Error):
                keeper.terminate()
        psutil.wait_procs(self.keepers, timeout=10)
        if self.client is not None:
            self.client.close(linger=0)
        shutil.rmtree(self.folder, ignore_errors=True)

    def wait(self, replies: Mapping[int, futures.Future[Any]], timeout: float | None) -> None:
        """Return when all ranks have replied. If they never will, say why and stop the engines."""
        try:
            self._wait(replies, timeout)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):  # where the ranks were, not where we waited
                done = [rank for rank, reply in replies.items() if reply.done()]
                where = deadlock.whereabouts(
                    deadlock.read_statuses(self.folder, replies.keys() - done), done
                )
                lines = [
                    f"KeyboardInterrupt: the run was interrupted.\n{where}",
                    self.after_failure,
                ]
                vars(error)["_render_traceback_"] = lambda: lines
            if not all(reply.done() for reply in replies.values()):
                self.stop()  # nothing else reaches a rank inside MPI or a compiled loop
                error.add_note(self.after_failure)
            raise

    def _wait(self, replies: Mapping[int, futures.Future[Any]], timeout: float | None) -> None:
        began = time.monotonic()
        while True:
            futures.wait(replies.values(), timeout=0.1)
            done = {rank: reply.result() for rank, reply in replies.items() if reply.done()}
            failed = [rank for rank in done if isinstance(done[rank], Failure | Exception)]
            if failed:
                self._require_alive()  # the controller fails the tasks of an engine that it has lost
                futures.wait(replies.values(), timeout=GRACE)
                raise _error_of(failed[0], done[failed[0]])
            if len(done) == len(replies):
                return
            self._require_alive()
            waited = time.monotonic() - began
            late = timeout is not None and waited > timeout
            if late or waited > deadlock.PATIENCE:
                statuses = deadlock.read_statuses(self.folder, replies.keys() - done.keys())
                if deadlock.deadlocked(statuses):
                    raise Deadlock(deadlock.deadlock_message(deadlock.whereabouts(statuses, done)))
                if late:
                    raise RunTimeout(
                        f"The run was stopped after {timeout:g} s:\n"
                        f"{deadlock.whereabouts(statuses, done)}\n"
                        "Look for a loop that never ends, or raise timeout=."
                    )

    def _require_alive(self) -> None:
        if dead := self.dead_ranks():
            files = {rank: self.folder / f"rank-{rank}.crash" for rank in dead}
            reports = {
                rank: file.read_text() if file.exists() else "" for rank, file in files.items()
            }
            first = max(dead, key=lambda rank: bool(reports[rank]))
            known = len(dead) == 1 or reports[first]  # mpiexec may have ended the others already
            raise RunError(death_message(f"Rank {first}" if known else "A rank", reports[first]))
        if not all(map(is_alive, self.keepers)):
            raise RunError("The cluster's controller or mpiexec died. Run `labkit doctor`.")


def _error_of(rank: int, failure: Any) -> Exception:
    if isinstance(failure, Failure):
        return failure.error(f"Rank {rank}")
    trail = getattr(failure, "traceback", "") or failure  # ipyparallel's, from a %%px cell
    return RunError(f"Rank {rank} raised an error:\n{trail}")


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


class LocalEngines(Engines):
    """On this machine, where we can watch the processes themselves."""

    def __init__(self, n: int) -> None:
        load_mpi()  # a missing library is explained here, better than by n tracebacks
        self.ranks: list[psutil.Process] = []
        super().__init__(n, Path(tempfile.mkdtemp(prefix="labkit-")))

    def start(self, n: int | None) -> None:
        import ipyparallel

        cluster = local_cluster(self.n, self.folder)
        try:
            cluster.start_cluster_sync()
        finally:
            self.note_keepers(cluster)
        deadline = time.monotonic() + 60 + 3 * self.n
        connection = self.folder / "security" / "ipcontroller-labkit-client.json"
        starts = [self.folder / f"rank-{rank}.start" for rank in range(self.n)]
        while self.client is None or len(self.client.ids) < self.n:
            time.sleep(0.02)
            self._require_one_world(starts[0])
            self.require_progress(deadline, "Run `labkit doctor`.")
            if self.client is None:
                with contextlib.suppress(FileNotFoundError, json.JSONDecodeError):
                    info = json.loads(connection.read_text())
                    self.client = ipyparallel.Client(info, profile_dir=str(self.folder))
        self._require_one_world(starts[0])
        self.ranks = [psutil.Process(int(start.read_text().split()[0])) for start in starts]
        self.targets, self.seats = list(range(self.n)), [machine.seat()] * self.n

    def _require_one_world(self, start: Path) -> None:
        world = start.read_text().split()[1:] if start.exists() else []
        if world and int(world[0]) != self.n:
            raise RunError(
                f"{self.n} ranks were started, but each sees a world of {world[0]}: "
                f"{find_mpiexec()} belongs to another MPI than the one that mpi4py loads. Set "
                "LABKIT_MPIEXEC to the right launcher; `labkit doctor` names the library."
            )

    def dead_ranks(self) -> list[int]:
        return [rank for rank, process in enumerate(self.ranks) if not is_alive(process)]
