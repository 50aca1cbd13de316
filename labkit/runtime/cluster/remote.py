"""Engines on a department's cluster: launched through an ipyparallel profile, or already running.

The profile's `ipcluster_config.py` chooses the launcher, such as Slurm's, or `mpiexec` with a list
of hosts. Ranks report their whereabouts through the profile's folder: where that is not shared with
the hosts, a hang is ended by `timeout=` or an interrupt, and not found by itself.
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
from labkit.runtime.cluster.engines import Engines

ANSWER_SECONDS = 20  # for an idle engine to answer
SLURM_SECONDS = (
    3  # between two questions to Slurm, which serves everybody at the site
)
JOB_ENDED = {
    "COMPLETED",
    "FAILED",
    "CANCELLED",
    "TIMEOUT",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
}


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
        return subprocess.run(
            command, capture_output=True, text=True, timeout=10
        ).stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        return ""


def profile_folder(profile: str) -> Path:
    from IPython.paths import get_ipython_dir

    for folder in (
        Path(profile).expanduser(),
        Path(get_ipython_dir(), f"profile_{profile}"),
    ):
        if folder.is_dir():
            return folder.resolve()
    raise InputError(
        f"There is no ipyparallel profile {profile!r}. Make one with `ipython profile create --parallel "
        "NAME`, or unset LABKIT_PROFILE and LABKIT_ATTACH to run on this machine."
    )


class SiteEngines(Engines):
    """Ranks whose processes we cannot see: we know of them only through the controller."""

    def introduce(self, n: int | None) -> None:
        """Make ordinary engines fit to be watched, and learn which is which rank."""
        try:
            asked = self.client[:].apply_async(startup.adopt, str(self.folder))
            placements = asked.get_dict(ANSWER_SECONDS)
        except TimeoutError:
            raise RunError(
                "The engines do not answer: they are busy or stuck. Restart the cluster."
            ) from None
        except Exception as error:
            raise RunError(
                f"The engines need this Python environment, with labkit and mpi4py: {error}"
            ) from None
        by_rank = sorted(
            placements, key=lambda target: placements[target]["rank"]
        )
        places = [
            (placements[target]["rank"], placements[target]["size"])
            for target in by_rank
        ]
        if places != [
            (rank, len(placements)) for rank in range(len(placements))
        ]:
            raise RunError(
                f"The {len(placements)} engines are not one MPI world. Start them together, with the "
                "mpiexec of the MPI library that mpi4py loads."
            )
        if n is not None and n > len(placements):
            raise InputError(
                f"The cluster has {len(placements)} engines, and {n} were asked for."
            )
        self.targets, self.n = by_rank, n or len(placements)
        self.placements = [placements[target] for target in by_rank[:n]]

    def dead_ranks(self) -> list[int]:
        return [
            rank
            for rank, target in enumerate(self.targets)
            if target not in self.client.ids
        ]


class LaunchedEngines(SiteEngines):
    def __init__(self, n: int | None, profile: str) -> None:
        self.profile = profile_folder(profile)
        self.cluster: Any = None
        self.canceller: subprocess.Popen[bytes] | None = None
        super().__init__(n, self.profile)

    def start(self, n: int | None) -> None:
        import ipyparallel

        silent = logging.Logger("labkit.cluster", logging.CRITICAL)
        cluster = ipyparallel.Cluster(
            profile_dir=str(self.profile), log=silent, shutdown_atexit=False
        )
        self.cluster, config = cluster, cluster.config
        if (n := n or cluster.n) is None:
            raise InputError(
                f"Say how many engines: set c.Cluster.n in {self.profile}/ipcluster_config.py."
            )
        # Our defaults come first, so that the profile's own arguments win.
        controller = config.LocalControllerLauncher
        quick = [
            "--nodb",
            "--HeartMonitor.period=500",
            "--HeartMonitor.max_heartmonitor_misses=20",
        ]
        named = {
            argument.partition("=")[0] for argument in cluster.controller_args
        }
        cluster.controller_args += [
            each for each in quick if each.partition("=")[0] not in named
        ]
        controller.controller_cmd = self.command(
            *cluster.controller_launcher_class(config=config).controller_cmd
        )
        launcher = cluster.engine_launcher_class(config=config)
        settings = config[type(launcher).__name__]
        settings.output_file = str(self.folder / "engines.log")
        if hasattr(launcher, "mpi_cmd"):
            settings.mpi_cmd = self.command(*launcher.mpi_cmd)
            settings.environment = launcher.environment | {"LABKIT_IN_JOB": "1"}
        if hasattr(launcher, "batch_file_name"):
            settings.batch_file_name = str(self.folder / "engines.job")
        try:
            cluster.start_cluster_sync(n=n)
        except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
            output = os.fsdecode(getattr(error, "output", None) or "")
            raise RunError(
                f"The profile {self.profile} could not launch its engines: {error}\n{output}"
            ) from None
        finally:
            self.note_reapers(cluster)
        if job := getattr(cluster.engine_set, "job_id", None):
            # The pipe closes when this process ends, however it ends. Then the job is cancelled.
            cancel = shlex.join([*cluster.engine_set.delete_command, job])
            self.canceller = subprocess.Popen(
                ["sh", "-c", f"read _; {cancel}"],
                stdin=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        self.client = cluster.connect_client_sync()
        is_slurm = isinstance(
            launcher, ipyparallel.cluster.launcher.SlurmLauncher
        )
        self._wait_for_engines(n, job if is_slurm else None)
        self.introduce(n)

    def _wait_for_engines(self, n: int, slurm_job: str | None) -> None:
        asked = time.monotonic()
        deadline = asked + self.cluster.engine_timeout
        while len(self.client.ids) < n:
            self.require_progress(
                deadline,
                "If its job waits in a queue, raise c.Cluster.engine_timeout.",
            )
            if slurm_job and time.monotonic() > asked + SLURM_SECONDS:
                if (state := slurm_state(slurm_job)) in JOB_ENDED:
                    output = self.cluster.engine_set.get_output() or ""
                    raise RunError(
                        f"Slurm's job {slurm_job} ended as {state} before its engines had started. "
                        f"Check the batch script in {self.profile}. Its output:\n{output[-3000:]}"
                    )
                asked = time.monotonic()
            time.sleep(0.1)

    def stop(self) -> None:
        if self.canceller and not self.stopped:
            self.canceller.communicate()
        if self.cluster and not self.stopped:
            with contextlib.suppress(
                Exception
            ):  # a job that has ended cannot be cancelled
                self.cluster.stop_cluster_sync()
        super().stop()


class AttachedEngines(SiteEngines):
    """Somebody else's engines. We never stop them."""

    after_failure = "These engines are not labkit's to stop. If ranks are stuck, restart the cluster."
    after_restart = ""  # we only connect anew, and the variables stay

    def __init__(self, n: int | None, where: str) -> None:
        self.connection = Path(where).expanduser()
        if not self.connection.is_file():
            self.connection = (
                profile_folder(where) / "security" / "ipcontroller-client.json"
            )
        shared = (
            self.connection.parent
            if os.access(self.connection.parent, os.W_OK)
            else None
        )
        super().__init__(n, shared)

    def start(self, n: int | None) -> None:
        import ipyparallel

        try:
            if not self.connection.is_file():
                raise OSError("no such file")
            self.client = ipyparallel.Client(str(self.connection), timeout=5)
        except (OSError, ValueError, KeyError) as error:
            raise RunError(
                f"No cluster answers at {self.connection} ({error}). Start one with "
                "`ipcluster start --engines=mpi`."
            ) from None
        self.introduce(n)

    def stop(self) -> None:
        if not self.stopped and self.targets and not self.dead_ranks():
            ours = self.client[self.targets[: self.n]]
            ours.apply_async(startup.call, "forget", list(self.stored)).wait(1)
        super().stop()
