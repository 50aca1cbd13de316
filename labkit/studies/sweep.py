"""A study while it runs: its cluster, its progress bar, and its saved file."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from labkit.algorithms import Runnable
from labkit.errors import LabError, require_count
from labkit.files import PathLike, refuse_existing
from labkit.graph.graph import Graph
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.host import machine
from labkit.runtime.problems import name_of, size_of
from labkit.runtime.result import Result
from labkit.runtime.simulation import simulator
from labkit.runtime.worker import progress
from labkit.studies import baselines, planning
from labkit.studies.planning import Choices, Counts, Problem
from labkit.studies.runner import Runner
from labkit.studies.study import Study
from labkit.studies.trials import NeedsMoreWorkers, Trials

ProgressBar = Any  # of tqdm


@dataclass
class Settings:
    """The arguments of `lk.scaling` that `lk.isoefficiency` takes too."""

    workers: Counts | None = None
    backends: Iterable[str] | str | None = None
    threads: Counts = 1
    project: Counts | None = False
    network: Any = "local"
    repeats: int = 5
    cluster: Cluster | None = None
    partition: str | None = None
    serial: Runnable | None = None
    timeout: float | None = None
    label: str = ""
    save: PathLike | None = None
    progress: bool = True
    on_point: Callable[[Study, Result], None] | None = None
    verify: float | Callable[..., Any] | None = None
    assemble: str | Callable[..., Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)


class Sweep:
    """Making one checks the settings. Nothing runs outside `running`."""

    def __init__(self, given: Runnable, settings: Settings) -> None:
        self.settings = settings
        self.repeats = require_count("repeats", settings.repeats)
        options = dict(settings.options)
        named = options.pop("backend", settings.backends)
        backends = None
        if named is not None:
            backends = [named] if isinstance(named, str) else list(named)
        self.runner = Runner(
            baselines.with_baseline(given, backends, settings.serial),
            options,
            settings.network,
            settings.cluster,
            settings.partition,
            settings.timeout,
            settings.verify,
            settings.assemble,
        )
        algorithm = self.runner.algorithm
        choices = Choices.of(
            settings.workers,
            settings.threads,
            settings.project,
            settings.cluster,
        )
        backends = algorithm.backends if backends is None else backends
        self.plan = baselines.Plan(
            algorithm,
            planning.parallel_configurations(algorithm, backends, choices),
            baselines.kind_of_baseline(algorithm, settings.serial),
            choices.projects,
        )
        if settings.save is not None:
            refuse_existing(settings.save)
        about = {
            "size_unit": "as given",
            "options": {name: repr(value) for name, value in options.items()},
            "partition": settings.partition or algorithm.partition,
        }
        self.study = Study([], machine.describe(), about, complete=False)
        self.trials: list[Trials] = []

    @contextlib.contextmanager
    def running(self, total: int | None, unit: str) -> Iterator[ProgressBar]:
        """Yield the progress bar.

        An interrupt ends the block, and an error carries the study.
        """
        is_watched = (
            self.settings.progress
            and progress.is_live()
            and not progress.is_headless()
        )
        name = self.runner.algorithm.name
        with contextlib.ExitStack() as stack:
            bar = progress.bar(
                total=total, desc=name, unit=unit, disable=not is_watched
            )
            stack.enter_context(bar)
            try:
                self._prepare(stack)
                yield bar
                self.study.complete = True
            except KeyboardInterrupt:
                print(
                    "Interrupted. The study keeps its "
                    f"{len(self.study.points)} finished points."
                )
            except LabError as error:
                error.study = self.study  # type: ignore[attr-defined]
                raise
        self._save()

    def _prepare(self, stack: contextlib.ExitStack) -> None:
        runner = self.runner
        runs = self.plan.runs(self.plan.parallel + self.plan.extra())
        ranks = planning.real_ranks(runs)
        if runner.cluster is None and ranks:
            runner.cluster = stack.enter_context(Cluster(ranks, magics=False))
        cluster = runner.cluster
        if cluster is not None and not cluster.is_local:
            cpu = cluster.rank_placements[0].cpu
            self.study.machine["cluster"] = (
                f"{cpu}, {cluster.cores} usable cores"
            )
        if any(each.projected and each.backend == "mpi" for each in runs):
            runner.network = simulator("network").resolve_network(
                runner.network, cluster
            )

    def begin(self, problem: Problem) -> Trials:
        """Make a problem, and warm up on it."""
        made = problem.make()
        if problem.size is None and isinstance(made, Graph):
            self.study.about["size_unit"] = "edges"
        size = size_of(made) if problem.size is None else problem.size
        name = name_of(made)
        if any(each.name == name for each in self.trials):
            name = f"{name} #{len(self.trials) + 1}"
        label = self.settings.label
        trials = Trials(
            self.runner, self.plan, made, name, size, label, problem.only_p
        )
        try:
            trials.warm_up()
        except NeedsMoreWorkers:
            if self.settings.serial is not None or self.trials:
                raise
            # It is a script, for which one worker was our own choice.
            self.plan = replace(self.plan, baseline=baselines.FEWEST_WORKERS)
            return self.begin(problem)
        if self.plan.baseline != baselines.SERIAL:
            self.study.about["baseline"] = self.plan.baseline
        self.trials.append(trials)
        if problem.size is not None:
            self.trials.sort(key=lambda each: each.size)
        return trials

    def one_round(self, trials: Trials) -> None:
        for results in trials.one_round():
            self._update_study(trials)
            for result in results:
                if self.settings.on_point:
                    self.settings.on_point(self.study, result)
                self._save()
        for failure in trials.failures:
            self.remark(failure)

    def discard(self, size: int) -> None:
        """Forget a size whose first round has failed."""
        self.trials = [each for each in self.trials if each.size != size]
        self._update_study(None)

    def _update_study(self, changed: Trials | None) -> None:
        if changed is not None:
            changed.update_points()
        self.study.points = []
        self.study.extra_points = []
        for each in self.trials:
            self.study.points += each.points
            self.study.extra_points += each.extra_points

    def remark(self, text: str) -> None:
        """Have the study's plots say this."""
        remarks = self.study.about.setdefault("remarks", [])
        if text not in remarks:
            remarks.append(text)

    def _save(self) -> None:
        if self.settings.save is not None:
            self.study.save(self.settings.save)
