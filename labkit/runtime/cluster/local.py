"""Engines on this machine, where we can watch the processes themselves."""

import json
import time

import psutil

from labkit.errors import RunError
from labkit.parallel.mpi_loader import load_mpi
from labkit.runtime.cluster.engines import Engines
from labkit.runtime.cluster.launcher import find_mpiexec, local_cluster
from labkit.runtime.host import machine
from labkit.runtime.worker.supervisor import is_alive

# The time that a start may take. Engines that share a core start in turn.
START_SECONDS = 60
START_SECONDS_PER_ENGINE = 3


class LocalEngines(Engines):
    def __init__(self, n: int) -> None:
        load_mpi()  # one message about a missing library beats n tracebacks
        self.ranks: list[psutil.Process] = []
        super().__init__(n)

    def start(self, n: int | None) -> None:
        cluster = local_cluster(self.n, self)
        try:
            cluster.start_cluster_sync()
        finally:
            self.note_reapers(cluster)
        seconds = START_SECONDS + START_SECONDS_PER_ENGINE * self.n
        deadline = time.monotonic() + seconds
        while self.client is None or len(self.client.ids) < self.n:
            time.sleep(0.02)
            self._require_one_world()
            self.require_progress(deadline, "Run `labkit doctor`.")
            if self.client is None:
                self._try_to_connect()
        self._require_one_world()
        self.targets = list(range(self.n))
        self.ranks = [self._process_of(rank) for rank in self.targets]
        self.placements = [machine.placement()] * self.n

    def _try_to_connect(self) -> None:
        import ipyparallel

        file = self.folder / "security" / "ipcontroller-labkit-client.json"
        try:
            connection = json.loads(file.read_text())
            self.client = ipyparallel.Client(
                connection, profile_dir=str(self.folder)
            )
        except (FileNotFoundError, json.JSONDecodeError):
            return  # the controller has not finished writing the file

    def _process_of(self, rank: int) -> psutil.Process:
        text = (self.folder / f"rank-{rank}.start").read_text()
        pid, _, _ = text.partition(" ")
        return psutil.Process(int(pid))

    def _require_one_world(self) -> None:
        file = self.folder / "rank-0.start"
        text = file.read_text() if file.exists() else ""
        _, _, world_size = text.partition(" ")
        if world_size and int(world_size) != self.n:
            raise RunError(
                f"{self.n} ranks were started, but each sees a world of "
                f"{world_size}: {find_mpiexec()} belongs to another MPI than "
                "the one that mpi4py loads. Set LABKIT_MPIEXEC to the right "
                "launcher; `labkit doctor` names the library."
            )

    def dead_ranks(self) -> list[int]:
        return [
            rank
            for rank, process in enumerate(self.ranks)
            if not is_alive(process)
        ]
