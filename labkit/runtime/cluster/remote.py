"""Engines on a department's cluster.

They are launched through an ipyparallel profile, or are running already. The
profile's `ipcluster_config.py` chooses the launcher, such as Slurm's, or
`mpiexec` with a list of hosts.

Ranks report what they are doing through the profile's folder. Where the hosts
do not share that folder, a hang is not found: only `timeout=` or an interrupt
ends it.
"""

import contextlib
import logging
import os
import shlex
import subprocess
import time
from pathlib import Path
from typing import Any

from labkit.errors import InputError, RunError
from labkit.runtime.cluster import startup
from labkit.runtime.cluster.engines import LOG_TAIL, Engines, Launcher
from labkit.runtime.cluster.replies import Introduction
from labkit.runtime.worker.supervisor import one_hash_seed

ANSWER_SECONDS = 20  # for an idle engine to answer
SLURM_SECONDS = 3  # between two questions to Slurm, which serves a whole site
JOB_ENDED = {
    "COMPLETED",
    "FAILED",
    "CANCELLED",
    "TIMEOUT",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
}

# A profile's own value for one of these wins.
CONTROLLER_DEFAULTS = [
    "--nodb",
    "--HeartMonitor.period=500",
    "--HeartMonitor.max_heartmonitor_misses=20",
]


def slurm_state(job: str) -> str:
    """Such as PENDING or FAILED. It is empty if Slurm does not say."""
    command = [
        "squeue",
        "--noheader",
        "--states=all",
        "--format=%T",
        f"--jobs={job}",
    ]
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, timeout=10
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return answer.stdout.strip()


def profile_folder(profile: str) -> Path:
    from IPython.paths import get_ipython_dir

    as_path = Path(profile).expanduser()
    as_name = Path(get_ipython_dir(), f"profile_{profile}")
    for folder in (as_path, as_name):
        if folder.is_dir():
            return folder.resolve()
    raise InputError(
        f"There is no ipyparallel profile {profile!r}. Make one with "
        "`ipython profile create --parallel NAME`, or unset LABKIT_PROFILE "
        "and LABKIT_ATTACH to run on this machine."
    )


class SiteEngines(Engines):
    """Ranks that we know only through the controller, and not as processes."""

    def introduce(self, n: int | None) -> None:
        """Learn which engine is which rank, and use the first n of them."""
        engines = self._adopt_all()
        size = len(engines)
        by_rank = sorted(engines, key=lambda target: engines[target].rank)
        for rank, target in enumerate(by_rank):
            engine = engines[target]
            if engine.rank != rank or engine.world_size != size:
                raise RunError(
                    f"The {size} engines are not one MPI world. Start them "
                    "together, with the mpiexec of the MPI library that "
                    "mpi4py loads."
                )
        if n is not None and n > size:
            raise InputError(
                f"The cluster has {size} engines, and {n} were asked for."
            )
        self.targets = by_rank
        self.n = n or size
        self.placements = [engines[target].placement for target in by_rank[:n]]

    def _adopt_all(self) -> dict[int, Introduction]:
        """Make ordinary engines fit to be watched. The keys are their ids."""
        try:
            asked = self.client[:].apply_async(startup.adopt, str(self.folder))
            return asked.get_dict(ANSWER_SECONDS)
        except TimeoutError:
            raise RunError(
                "The engines do not answer: they are busy or stuck. Restart "
                "the cluster."
            ) from None
        except Exception as error:
            raise RunError(
                "The engines need this Python environment, with labkit and "
                f"mpi4py: {error}"
            ) from None

    def dead_ranks(self) -> list[int]:
        return [
            rank
            for rank, target in enumerate(self.targets)
            if target not in self.client.ids
        ]


class LaunchedEngines(SiteEngines):
    """Engines that we start and stop, in the way that a profile says."""

    def __init__(self, n: int | None, profile: str) -> None:
        self.profile = profile_folder(profile)
        self.cluster: Any = None  # ipyparallel's
        self.canceller: subprocess.Popen[bytes] | None = None
        super().__init__(n, self.profile)

    def start(self, n: int | None) -> None:
        import ipyparallel

        silent = logging.Logger("labkit.cluster", logging.CRITICAL)
        self.cluster = ipyparallel.Cluster(
            profile_dir=str(self.profile), log=silent, shutdown_atexit=False
        )
        n = n or self.cluster.n
        if n is None:
            raise InputError(
                "Say how many engines: set c.Cluster.n in "
                f"{self.profile}/ipcluster_config.py."
            )
        self._configure_controller()
        launcher = self._configure_engines()
        self._launch(n)
        job = getattr(self.cluster.engine_set, "job_id", None)
        if job:
            self._cancel_at_exit(job)
        self.client = self.cluster.connect_client_sync()
        is_slurm = isinstance(
            launcher, ipyparallel.cluster.launcher.SlurmLauncher
        )
        self._wait_for_engines(n, job if is_slurm else None)
        self.introduce(n)

    def _configure_controller(self) -> None:
        cluster = self.cluster
        given = {each.partition("=")[0] for each in cluster.controller_args}
        for default in CONTROLLER_DEFAULTS:
            if default.partition("=")[0] not in given:
                cluster.controller_args += [default]
        launcher = cluster.controller_launcher_class(config=cluster.config)
        settings = cluster.config.LocalControllerLauncher
        settings.controller_cmd = self.command(*launcher.controller_cmd)

    def _configure_engines(self) -> Launcher:
        """Return a launcher of the kind that the profile has chosen."""
        config = self.cluster.config
        launcher = self.cluster.engine_launcher_class(config=config)
        settings = config[type(launcher).__name__]
        settings.output_file = str(self.folder / "engines.log")
        settings.environment = one_hash_seed() | launcher.environment
        if hasattr(launcher, "mpi_cmd"):
            settings.mpi_cmd = self.command(*launcher.mpi_cmd)
            settings.environment["LABKIT_IN_JOB"] = "1"
        if hasattr(launcher, "batch_file_name"):
            settings.batch_file_name = str(self.folder / "engines.job")
        return launcher

    def _launch(self, n: int) -> None:
        try:
            self.cluster.start_cluster_sync(n=n)
        except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
            output = os.fsdecode(getattr(error, "output", None) or "")
            raise RunError(
                f"The profile {self.profile} could not launch its engines: "
                f"{error}\n{output}"
            ) from None
        finally:
            self.note_reapers(self.cluster)

    def _cancel_at_exit(self, job: str) -> None:
        # The pipe closes when this process ends, however it ends. Then `read`
        # returns, and the job is cancelled.
        cancel = shlex.join([*self.cluster.engine_set.delete_command, job])
        self.canceller = subprocess.Popen(
            ["sh", "-c", f"read _; {cancel}"],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _wait_for_engines(self, n: int, slurm_job: str | None) -> None:
        asked = time.monotonic()
        deadline = asked + self.cluster.engine_timeout
        while len(self.client.ids) < n:
            self.require_progress(
                deadline,
                "If its job waits in a queue, raise c.Cluster.engine_timeout.",
            )
            if slurm_job and time.monotonic() > asked + SLURM_SECONDS:
                self._require_job_alive(slurm_job)
                asked = time.monotonic()
            time.sleep(0.1)

    def _require_job_alive(self, slurm_job: str) -> None:
        state = slurm_state(slurm_job)
        if state in JOB_ENDED:
            output = self.cluster.engine_set.get_output() or ""
            raise RunError(
                f"Slurm's job {slurm_job} ended as {state} before its engines "
                f"had started. Check the batch script in {self.profile}. Its "
                f"output:\n{output[-LOG_TAIL:]}"
            )

    def stop(self) -> None:
        if self.canceller and not self.stopped:
            self.canceller.communicate()
        if self.cluster and not self.stopped:
            # A job that has ended cannot be cancelled.
            with contextlib.suppress(Exception):
                self.cluster.stop_cluster_sync()
        super().stop()


class AttachedEngines(SiteEngines):
    """Somebody else's engines. We never stop them."""

    after_failure = (
        "These engines are not labkit's to stop. If ranks are stuck, restart "
        "the cluster."
    )
    after_restart = ""  # we only connect anew, and the variables stay

    def __init__(self, n: int | None, where: str) -> None:
        self.connection = Path(where).expanduser()
        if not self.connection.is_file():
            security = profile_folder(where) / "security"
            self.connection = security / "ipcontroller-client.json"
        shared = self.connection.parent
        super().__init__(n, shared if os.access(shared, os.W_OK) else None)

    def start(self, n: int | None) -> None:
        import ipyparallel

        try:
            if not self.connection.is_file():
                raise OSError("no such file")
            self.client = ipyparallel.Client(str(self.connection), timeout=5)
        except (OSError, ValueError, KeyError) as error:
            raise RunError(
                f"No cluster answers at {self.connection} ({error}). Start "
                "one with `ipcluster start --engines=mpi`."
            ) from None
        self.introduce(n)

    def stop(self) -> None:
        if self.stored and not self.stopped and not self.dead_ranks():
            ours = self.client[self.targets[: self.n]]
            keys = list(self.stored)
            forgetting = ours.apply_async(startup.call, self.forget_task, keys)
            forgetting.wait(1)  # ranks that are stuck never answer
        super().stop()
