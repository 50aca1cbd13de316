"""`lk.scaling`: time an algorithm over backends, workers and sizes, fairly.

For each problem, every configuration runs once to warm up, and then all take turns, so that a burst
of noise spreads over all of them. Every answer is checked.
"""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from labkit.algorithms import Runnable
from labkit.algorithms.algorithm import accepted, by_vertex, difference
from labkit.errors import InputError, LabError, WrongAnswer, require_count
from labkit.files import PathLike, refuse_existing
from labkit.graph.graph import Graph
from labkit.runtime import answers, machine, projection
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.job import is_script
from labkit.runtime.problems import name_of, size_of
from labkit.runtime.result import PROJECTED, Result
from labkit.runtime.running import run, unless_its_own
from labkit.runtime.tracing.timeline import ACTIVITIES
from labkit.runtime.virtual.network import Network, resolve_network
from labkit.runtime.worker.progress import bar as progress_bar
from labkit.runtime.worker.progress import is_headless, is_live
from labkit.studies.planning import (
    ONE_WORKER,
    Configuration,
    Problem,
    configurations_for,
    problems_for,
    real_ranks,
    require_known,
    with_baseline,
)
from labkit.studies.points import Point
from labkit.studies.study import Study


def scaling(
    algorithm: Runnable,
    graph: Any = None,
    workers: Iterable[int] | None = None,
    backends: Iterable[str] | str | None = None,
    *,
    sizes: Iterable[int] | None = None,
    weak: bool = False,
    threads: Iterable[int] | int = 1,
    project: Iterable[int] | bool = False,
    network: Network | str = "local",
    repeats: int = 5,
    cluster: Cluster | None = None,
    partition: str | None = None,
    serial: Runnable | None = None,
    timeout: float | None = None,
    label: str = "",
    save: PathLike | None = None,
    progress: bool = True,
    on_point: Callable[[Study, Result], None] | None = None,
    verify: float | Callable[..., Any] | None = None,
    assemble: str | Callable[..., Any] | None = None,
    **options: Any,
) -> Study:
    """Measure how an algorithm scales.

    graph      one problem; a list of graphs, sized by their edges; or a function from size to problem
    workers    by default 1, 2, 4, ... up to the usable cores
    backends   by default all that the algorithm has; the serial version always runs
    sizes      to call that function with
    weak       with one size: give p workers p times that size, and nothing else
    threads    for each rank, in hybrid MPI runs; a list sweeps ranks by threads
    project    numbers of virtual ranks to add, on `network`; and of virtual threads, if those are
               among the backends. True projects every number of workers that cannot be
               measured, by default 4, 8, ... 256
    serial     for your own parallel function: the algorithm or function to compare it with.
               "one worker" compares it with itself: relative speedup, and the plots say so
    timeout    for each run
    label      names this variant in plots, for when you join studies with `+`
    save       a file that is kept up to date as points arrive
    on_point   is called with the study and the result after each timed run
    verify     for a randomized or inexact program: the share by which its value may differ from the
               serial one, such as 0.01; or a function of (problem, value) that says if it is right
    assemble   as in `run`; by default, whichever way fits the serial version's value
    options    go to each version of the algorithm that takes them

    An interrupt returns the finished points. An error carries them, as `error.study`.
    """
    backends = options.pop("backend", backends)
    if backends is not None:
        backends = [backends] if isinstance(backends, str) else list(backends)
    algorithm = with_baseline(algorithm, backends, serial)
    repeats = require_count("repeats", repeats)
    assemble = unless_its_own("assemble", assemble, algorithm, options)
    verify = unless_its_own("verify", verify, algorithm, options)
    if callable(verify):
        algorithm = replace(algorithm, verify=verify)
    elif verify is not None and (isinstance(verify, bool) or not _is_share(verify)):
        raise InputError(
            f"verify= takes a tolerance such as 0.01, or a function of (problem, value), not {verify!r}."
        )
    require_known(algorithm, options)
    configurations = configurations_for(algorithm, backends, workers, threads, project, cluster)
    problems = problems_for(graph, sizes, weak, configurations)
    if save is not None:
        refuse_existing(save)
    about = {
        "size_unit": "edges" if problems[0].size is None and _is_graph(problems[0]) else "as given",
        "options": {name: repr(value) for name, value in options.items()},
        "partition": partition or algorithm.partition,
    }
    checked = callable(verify) or not is_script(algorithm)  # a program's output may hold its times
    if serial == ONE_WORKER or (is_script(algorithm) and serial is None):
        about["baseline"] = ONE_WORKER
    study = Study([], machine.describe(), about, complete=False)

    alone = Configuration("mpi" if algorithm.mpi else "threads", 1)
    baseline: list[Result] = []

    def run_relative(
        problem: Any, configuration: Configuration, reference: Result | None
    ) -> Result:
        """One run is both the baseline and the point at p = 1, whose speedup is then exactly 1."""
        if configuration.backend == "serial":
            baseline[:] = [run_one(problem, alone, None)]
            return replace(baseline[0], backend="serial")
        return baseline[0] if configuration == alone else run_one(problem, configuration, reference)

    def run_one(problem: Any, configuration: Configuration, reference: Result | None) -> Result:
        backend, workers, threads, projected = configuration
        its = accepted(algorithm.version(backend), options)
        its["timeout"] = timeout
        if backend == "mpi":
            its |= {"partition": partition, "threads": threads}
            if "assemble" not in options and reference and algorithm.assemble is by_vertex:
                its["assemble"] = assemble or answers.like(reference.value)
        if projected:
            result: Result = projection.project(
                algorithm, problem, workers, backend=backend, network=network, **its
            )
        else:
            ranks = cluster if backend == "mpi" else None
            result = run(algorithm, problem, backend, workers, cluster=ranks, **its)
        if checked:
            _check(result, reference, None if callable(verify) else verify)
        return result

    runner = run_relative if serial == ONE_WORKER else run_one
    total = sum(repeats + (not c.projected) for problem in problems for c in problem.configurations)
    hidden = not progress or is_headless() or not is_live()
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(
            progress_bar(total=total, desc=algorithm.name, unit="run", disable=hidden)
        )
        try:
            if cluster is None and (ranks := real_ranks(configurations)):
                cluster = stack.enter_context(Cluster(ranks, magics=False))
            if cluster and not cluster.is_local:
                study.machine["cluster"] = (
                    f"{cluster.placements[0]['cpu']}, {cluster.cores} usable cores"
                )
            if any(each.projected and each.backend == "mpi" for each in configurations):
                network = resolve_network(network, cluster)
            for problem in problems:
                for result in _measure(study, problem, runner, repeats, label, checked):
                    bar.update()
                    if result and on_point:
                        on_point(study, result)
                    if save is not None:
                        study.save(save)
            study.complete = True
        except KeyboardInterrupt:
            print(f"Interrupted. The study keeps its {len(study.points)} finished points.")
        except LabError as error:
            error.study = study  # type: ignore[attr-defined]
            raise
    if save is not None:
        study.save(save)
    return study


def _measure(
    study: Study,
    problem: Problem,
    run_one: Callable[..., Result],
    repeats: int,
    label: str,
    checked: bool,
) -> Iterator[Result | None]:
    """Add one problem's points to the study, and yield each result: None for a warm-up."""
    made = problem.make()
    size, name = size_of(made) if problem.size is None else problem.size, name_of(made)
    if any(point.graph == name for point in study.points):
        name = f"{name} #{len({point.graph for point in study.points}) + 1}"
    reference: Result | None = None
    points: dict[Configuration, Point] = {}
    breakdowns: dict[Configuration, list[dict[str, float]]] = {}
    for repeat in range(repeats + 1):
        for configuration in problem.configurations:  # serial comes first
            if configuration.projected and not repeat:
                continue  # virtual workers have nothing to warm
            result = run_one(made, configuration, reference)
            reference = reference or result
            if repeat:
                if configuration not in points:
                    variant = "" if configuration.backend == "serial" else label
                    points[configuration] = Point(
                        result.algorithm.name, name, size, result.backend, result.workers,
                        result.threads, result.kind, variant, verified=checked,
                    )  # fmt: skip
                    study.points.append(points[configuration])
                point, seen = points[configuration], breakdowns.setdefault(configuration, [])
                point.samples.append(result.seconds)
                if isinstance(result, projection.Projection):
                    point.network = result.model
                    if result.log:
                        point.logs.append(result.log)
                seen.append(breakdown_of(result))
                point.breakdown = seen[np.argsort(point.samples)[len(seen) // 2]]
            yield result if repeat else None


def breakdown_of(result: Result) -> dict[str, float]:
    """A trace in a few numbers. The seconds are means over the ranks."""
    trace = result.trace
    numbers = {"imbalance": trace.imbalance, "bytes": float(trace.bytes_sent.sum())}
    if result.backend == "mpi" or result.kind == PROJECTED:
        numbers |= dict(zip(ACTIVITIES, trace.seconds.mean(axis=0).tolist(), strict=True))
    return {name: value for name, value in numbers.items() if np.isfinite(value)}


def _is_share(number: object) -> bool:
    return isinstance(number, numbers.Real) and 0 <= float(number) < np.inf


def _is_graph(problem: Problem) -> bool:
    return isinstance(problem.make(), Graph)


def _check(result: Result, reference: Result | None, tolerance: float | None) -> None:
    """A value is right if it is near the verified serial one, or else passes the verifier itself."""
    wrong: str | None = "unchecked"
    if reference:
        wrong = difference(result.value, reference.value, tolerance=tolerance)
    try:
        if wrong and result.algorithm.verify:
            result.verify()
        elif wrong and reference:
            raise WrongAnswer(
                f"{wrong}, as in the serial version. If the program is randomized or inexact, give "
                "a tolerance, such as verify=0.01, or a function of (problem, value) as verify=."
            )
    except WrongAnswer as error:
        raise WrongAnswer(f"{result.title} gave a wrong answer: {error}") from None
