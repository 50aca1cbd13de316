"""`lk.Cluster`: MPI engines that start fast, recover, and never linger."""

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
from labkit.runtime.cluster.engines import Client, Engines
from labkit.runtime.cluster.local import LocalEngines
from labkit.runtime.cluster.output import Printer
from labkit.runtime.cluster.remote import AttachedEngines, LaunchedEngines
from labkit.runtime.cluster.replies import Health, Reply
from labkit.runtime.cluster.restarter import Restarter
from labkit.runtime.host.machine import Placement, cores_by_host, usable_cores
from labkit.runtime.worker import pickling

ENGINE_BYTES = 100 * 2**20  # the least that an engine needs, with Numba loaded

# The default number of engines follows the cores, within these limits.
FEWEST_ENGINES = 2  # so that there are messages to see
MOST_ENGINES = 8  # each one takes memory, and time to start

# For a rank that sent no Reply, as when it cannot import labkit.
BROKEN = Health("A rank could not carry out its task", checksums=[0])


def _local_count(n: int | None) -> int:
    if n is None:
        n = min(max(usable_cores(), FEWEST_ENGINES), MOST_ENGINES)
    if n * ENGINE_BYTES > psutil.virtual_memory().total:
        raise InputError(
            f"{n} engines need more memory than this machine has. Start a "
            f"few, and use lk.project(..., workers={n}) to see many ranks."
        )
    return n


class Cluster:
    """`n` real MPI ranks, which are ready when this returns.

    By default there is one for each usable core, from 2 to 8.

        with lk.Cluster(4) as cluster:
            lk.run("bfs", graph, backend="mpi", workers=2, cluster=cluster)

    A run may use any number of them up to `n`, while the rest sleep. In a
    notebook, `%%px` runs a cell on the newest cluster. After a failure that
    leaves ranks stuck, the engines are stopped, and new ones start on next
    use: variables made by `%%px` are then gone. A cluster that is replaced or
    dropped stops.

    profile   an ipyparallel profile that launches the engines elsewhere; or
              set LABKIT_PROFILE
    attach    the profile or connection file of a running cluster, which is
              then never stopped; or set LABKIT_ATTACH
    """

    def __init__(
        self,
        n: int | None = None,
        *,
        profile: str | None = None,
        attach: str | None = None,
        magics: bool = True,
    ) -> None:
        if n is not None:
            n = require_count("The number of engines", n)
        if profile is None and attach is None:
            profile = os.environ.get("LABKIT_PROFILE")
            attach = os.environ.get("LABKIT_ATTACH")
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
        shell = current_shell()
        if shell is None:
            return
        from labkit.runtime.cluster import magics as px

        px.watch_activated_views(self._restarter)
        if magics:
            px.register(shell, self._restarter)
            notebook.release_when_replaced(self, self._restarter.release)

    @property
    def rank_placements(self) -> list[Placement]:
        """Where each rank runs. Asking does not restart lost engines."""
        return self._restarter.engines.placements

    @property
    def cores(self) -> int:
        """The usable cores of the machines that the ranks run on."""
        return sum(host.cores for host in cores_by_host(self.rank_placements))

    @property
    def engines(self) -> Engines:
        """The running engines, started again if they were lost."""
        return self._restarter.running()

    @property
    def client(self) -> Client:
        """The ipyparallel Client.

        New engines come with a new one, so ask for it each time.
        """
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
        arguments: Sequence[tuple[object, ...]],
        timeout: float | None = None,
        labelled: bool = True,
        is_last: bool = False,
    ) -> list[Any]:
        """Have rank i call a function with `arguments[i]`. Return the values.

        task       the function's dotted name, so that only ranks import it.
                   It returns its pickled value, or a Failure
        labelled   whether each line of output begins with its rank
        is_last    whether the task ends a run. If such a task damages MPI, its
                   values still count, since nothing more needs these engines
        """
        engines = self.engines
        replies = {}
        with engines.submitting():
            for rank, its in enumerate(arguments):
                replies[rank] = engines.submit(rank, startup.call, task, *its)
        if labelled:
            printer = Printer(replies, "[rank {rank}]")
        else:
            printer = Printer(replies, "", limit=sys.maxsize)
        try:
            engines.collect(replies, printer, timeout)
        finally:
            printer.show(final=True)

        failure = engines.first_failure(replies)
        answers = [reply.result() for reply in replies.values()]
        reports = [
            answer.health if isinstance(answer, Reply) else BROKEN
            for answer in answers
        ]
        damage = engines.stop_if_damaged(reports)
        if failure:
            if damage:
                failure.add_note(damage)
            raise failure
        if damage and not is_last:
            raise RunError(damage)
        return [pickling.loads(answer.value) for answer in answers]
