"""`lk.Cluster`: ipyparallel MPI engines that start fast, recover by themselves and never linger."""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import psutil

from labkit.compat.ipython import current_shell
from labkit.errors import InputError, RunError, require_count
from labkit.runtime.cluster import notebook, startup
from labkit.runtime.cluster.engines import Engines, LocalEngines, Restarter
from labkit.runtime.cluster.output import Printer
from labkit.runtime.cluster.remote import AttachedEngines, LaunchedEngines
from labkit.runtime.host.machine import cores_by_host, usable_cores
from labkit.runtime.worker import pickling

ENGINE_BYTES = (
    100 * 2**20
)  # the least that an engine needs once it has loaded Numba


def _local_count(n: int | None) -> int:
    n = n or min(max(usable_cores(), 2), 8)
    if n * ENGINE_BYTES > psutil.virtual_memory().total:
        raise InputError(
            f"{n} engines need more memory than this machine has. Start a few, and use "
            f"lk.project(..., workers={n}) to see many ranks."
        )
    return n


class Cluster:
    """`n` real MPI ranks (by default one for each usable core, from 2 to 8), ready when this returns.

        with lk.Cluster(4) as cluster:
            lk.run("bfs", graph, backend="mpi", workers=2, cluster=cluster)

    A run may use any number of them up to `n`, while the rest sleep. In a notebook, `%%px` runs a
    cell on the newest cluster. After a failure that leaves ranks stuck, the engines are stopped,
    and new ones start on next use: variables made by `%%px` are then gone. A cluster that
    is replaced or dropped stops.

    profile   an ipyparallel profile that launches the engines elsewhere; or set LABKIT_PROFILE
    attach    the profile or connection file of a running cluster, which is then never stopped; or
              set LABKIT_ATTACH
    """

    def __init__(
        self,
        n: int | None = None,
        *,
        profile: str | None = None,
        attach: str | None = None,
        magics: bool = True,
    ) -> None:
        n = None if n is None else require_count("The number of engines", n)
        if profile is None and attach is None:
            profile, attach = (
                os.environ.get("LABKIT_PROFILE"),
                os.environ.get("LABKIT_ATTACH"),
            )
        self.is_local = not (profile or attach)
        launch: Callable[[], Engines]
        if attach:
            launch = partial(AttachedEngines, n, str(attach))
        elif profile:
            launch = partial(LaunchedEngines, n, str(profile))
        else:
            launch = partial(LocalEngines, _local_count(n))
        self._restarter = Restarter(launch)
        weakref.finalize(self, self._restarter.release)
        self.n = self._restarter.engines.n
        if magics and (shell := current_shell()):
            from labkit.runtime.cluster.magics import register

            register(shell, self._restarter)
            notebook.release_when_replaced(self, self._restarter.release)

    @property
    def placements(self) -> list[dict[str, Any]]:
        return self._restarter.engines.placements

    @property
    def cores(self) -> int:
        """The usable cores of the machines that the ranks run on."""
        return sum(cores for _, cores in cores_by_host(self.placements))

    @property
    def engines(self) -> Engines:
        """The running engines, started again if they were lost."""
        return self._restarter.running()

    @property
    def client(self) -> Any:
        """The ipyparallel Client. New engines come with a new one, so ask for it each time."""
        return self.engines.client

    def stop(self) -> None:
        self._restarter.close()

    def __enter__(self) -> Cluster:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def __len__(self) -> int:
        return self.n

    def __repr__(self) -> str:
        state = ", stopped" if self._restarter.closed else ""
        return (
            f"Cluster({self.n} MPI engines on {self.cores} usable cores{state})"
        )

    def __reduce__(self) -> NoReturn:
        raise TypeError("it refers to the cluster")

    def ask(
        self,
        task: str,
        arguments: Sequence[tuple[Any, ...]],
        timeout: float | None = None,
        labelled: bool = True,
    ) -> list[Any]:
        """Have rank i carry out a task of `labkit.runtime.engine_tasks` with `arguments[i]`."""
        engines = self.engines
        with engines.submitting():
            replies = {
                rank: engines.submit(rank, startup.call, task, *its)
                for rank, its in enumerate(arguments)
            }
        printer = (
            Printer(replies, "[rank {rank}]")
            if labelled
            else Printer(replies, "", sys.maxsize)
        )
        try:
            engines.collect(replies, printer, timeout)
        finally:
            printer.show(final=True)
        failure, answers = (
            engines.first_failure(replies),
            [r.result() for r in replies.values()],
        )
        broken = (
            "A rank could not carry out its task",
            [0],
        )  # as when labkit cannot be imported
        damage = engines.stop_if_damaged(
            [getattr(each, "health", broken) for each in answers]
        )
        if failure:
            if damage:
                failure.add_note(damage)
            raise failure
        if (
            damage and task != "run"
        ):  # the other tasks prepare for a run on these same engines
            raise RunError(damage)
        return [pickling.loads(answer.value) for answer in answers]
