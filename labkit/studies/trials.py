"""All the runs on one problem, and the points that they come to.

The configurations take turns, round after round, so that a burst of noise
spreads over all of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from labkit.errors import LabError, RunError
from labkit.runtime.result import Result, describe_workers
from labkit.runtime.simulation import simulator
from labkit.runtime.timing import without_printing
from labkit.studies.baselines import FASTEST, ONE_WORKER, SERIAL_ROW, Plan
from labkit.studies.estimates import Estimate, MeasuredRepeats, Repeats
from labkit.studies.planning import Configuration
from labkit.studies.points import Baseline, Point, fields_of
from labkit.studies.runner import Runner

# For each configuration: a busy machine must not make a study endless.
MOST_RETRIES = 3
# Nobody asked for an extra point, so one that never ends must not stop the
# study.
EXTRA_TIMEOUT = 60.0  # seconds
EXTRA_TIMEOUT_FACTOR = 1000  # times the first run, if that is longer


class NeedsMoreWorkers(RunError):
    """The run on one worker, the baseline of relative speedup, has failed."""


class Trials:
    """The runs on one problem.

    `name`, `size` and `label` go into the points. `only_p` keeps the rows with
    that p.
    """

    def __init__(
        self,
        runner: Runner,
        plan: Plan,
        problem: object,
        name: str,
        size: float,
        label: str,
        only_p: int | None = None,
    ) -> None:
        self.runner = runner
        self.plan = plan
        self.problem = problem
        self.name = name
        self.size = size
        self.label = label
        self.serial_row = plan.serial_row()
        self.listed = [
            each for each in plan.parallel if only_p in (None, each.p)
        ]
        self.extra = [each for each in plan.extra() if only_p in (None, each.p)]
        self.required = plan.runs(self.listed)
        self.configurations = plan.runs(self.listed + self.extra)

        self.rounds = 0
        self.compile_seconds = 0.0
        self.reference: Result | None = None
        self.retries: Counter[Configuration] = Counter()
        self.repeats: dict[Configuration, Repeats] = {}
        self.estimates: dict[Configuration, Estimate] = {}
        self.kinds: dict[Configuration, str] = {}
        self.points: list[Point] = []
        self.extra_points: list[Point] = []
        self.failures: list[str] = []  # of extra points

    @property
    def reference_seconds(self) -> float:
        """The time of the first configuration, usually the serial one."""
        return self.estimates[self.configurations[0]].seconds

    def release_problem(self) -> None:
        """Call it after the last round: a study need not hold all its sizes."""
        self.problem = None
        self.reference = None

    def warm_up(self) -> None:
        """Run real workers and baselines once, untimed.

        A slow baseline would make every point look too good.
        """
        baselines = set()
        for point in self.listed + self.extra:
            baselines.update(self.plan.candidates(point))
        for configuration in list(self.configurations):
            if not configuration.projected or configuration in baselines:
                self._run(configuration)

    def one_round(self) -> Iterator[list[Result]]:
        """Run each configuration once more.

        After each, yield the run as the table's rows show it.
        """
        measured = [each for each in self.configurations if not each.projected]
        projected = [each for each in self.configurations if each.projected]
        if self.rounds % 2 == 1:
            # The baseline must not always be the one to find the worker cold.
            projected.reverse()
        for configuration in measured + projected:
            result = self._run_undisturbed(configuration)
            if result is None:
                continue
            if configuration not in self.repeats:
                self.repeats[configuration] = _new_repeats(configuration)
            repeats = self.repeats[configuration]
            repeats.add(result)
            self.estimates[configuration] = repeats.estimate()
            self.kinds[configuration] = result.kind
            shown = []
            if configuration == self.serial_row:
                shown.append(replace(result, backend="serial"))
            if configuration in self.listed:
                shown.append(result)
            yield shown
        self.rounds += 1

    def _run_undisturbed(self, configuration: Configuration) -> Result | None:
        """The first undisturbed run among the retries, or else the fastest."""
        runs = []
        while True:
            result = self._run(configuration)
            if result is None or not result.disturbed:
                return result
            runs.append(result)
            if self.retries[configuration] == MOST_RETRIES:
                return min(runs, key=lambda run: run.seconds)
            self.retries[configuration] += 1

    def _run(self, configuration: Configuration) -> Result | None:
        """None if an extra point has failed, and is given up."""
        run = partial(
            self.runner.run, self.problem, configuration, self.reference
        )
        is_required = configuration in self.required
        if not is_required and self.reference:
            scaled = EXTRA_TIMEOUT_FACTOR * self.reference.seconds
            run = partial(run, timeout=max(EXTRA_TIMEOUT, scaled))
        is_shown = (
            configuration in self.listed or configuration == self.serial_row
        )
        try:
            result = run() if is_shown else without_printing(run)
        except LabError as error:
            if not is_required:
                self._give_up(configuration, error)
                return None
            run_failed = isinstance(error, RunError)
            if run_failed and self._is_lone_baseline(configuration):
                raise NeedsMoreWorkers(
                    f"{error}\nThat was the run on one worker, which speedup "
                    "is compared with. If the program needs more, give "
                    'serial="fewest workers".'
                ) from None
            raise
        self.reference = self.reference or result
        self.compile_seconds += result.setup["compile"]
        return result

    def _is_lone_baseline(self, configuration: Configuration) -> bool:
        asked_for_one = any(each.workers == 1 for each in self.plan.parallel)
        return (
            self.plan.baseline == ONE_WORKER
            and configuration.p == 1
            and not asked_for_one
        )

    def _give_up(self, configuration: Configuration, error: LabError) -> None:
        self.configurations.remove(configuration)
        self.estimates.pop(configuration, None)
        workers = describe_workers(
            configuration.backend, configuration.workers, configuration.threads
        )
        reason = str(error).splitlines()[0]
        self.failures.append(f"There is no projection for {workers}: {reason}")

    def update_points(self) -> None:
        self.points = self._points(self.listed)
        self.extra_points = self._points(self.extra)
        if self.serial_row is not None:
            rivals = [self.serial_row]
            if self.plan.baseline == FASTEST:
                rivals = self.plan.candidates(SERIAL_ROW)
            serial = self._point(self.serial_row, rivals)
            self.points.insert(0, replace(serial, backend="serial", label=""))

    def _points(self, configurations: list[Configuration]) -> list[Point]:
        points = []
        for configuration in configurations:
            candidates = self.plan.candidates(configuration)
            needed = [configuration, *candidates]
            if all(each in self.estimates for each in needed):
                points.append(self._point(configuration, candidates))
        return points

    def _point(
        self, configuration: Configuration, candidates: list[Configuration]
    ) -> Point:
        timed = [each for each in candidates if each in self.estimates]
        best = min(timed, key=lambda each: self.estimates[each].seconds)
        baseline = Baseline.of(
            best.backend, best.workers, self.estimates[best], self.repeats[best]
        )
        return Point(
            self.runner.algorithm.name,
            self.name,
            self.size,
            configuration.backend,
            configuration.workers,
            configuration.threads,
            self.kinds[configuration],
            self.label,
            verified=self.runner.checks_answers,
            baseline=baseline,
            repeats=self.repeats[configuration],
            **fields_of(self.estimates[configuration]),
        )


def _new_repeats(configuration: Configuration) -> Repeats:
    if configuration.projected:
        return simulator("repeats").ProjectedRepeats()
    return MeasuredRepeats()
