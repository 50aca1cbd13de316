"""`lk.scaling`: time an algorithm over backends, workers and sizes, fairly.

For each graph, every configuration runs once to warm up, and then all take turns, so that a burst
of noise spreads over all of them. Every answer is checked.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from labkit.algorithms import Runnable
from labkit.algorithms.algorithm import accepted, difference
from labkit.errors import InputError, LabError, WrongAnswer, require_count
from labkit.files import PathLike, refuse_existing
from labkit.graph.graph import Graph
from labkit.runtime import machine, projection
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.result import Result
from labkit.runtime.running import run
from labkit.runtime.tracing.timeline import ACTIVITIES
from labkit.runtime.virtual.network import Network, resolve_network
from labkit.studies.planning import (
    Configuration,
    Graphs,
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
    graph: Graphs,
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
    **options: Any,
) -> Study:
    """Measure how an algorithm scales.

    graph      one graph, a list of them (sized by their edges), or a function from size to graph
    workers    by default 1, 2, 4, ... up to the usable cores
    backends   by default all that the algorithm has; the serial version always runs
    sizes      to call that function with
    weak       with one size: give p workers p times that size, and nothing else
    threads    for each rank, in hybrid MPI runs; a list sweeps ranks by threads
    project    numbers of virtual ranks to add, priced for `network`. True projects every number
               of workers that cannot be measured, by default 4, 8, ... 256
    serial     for your own parallel function: the algorithm or function to compare it with
    timeout    for each run
    label      names this variant in plots, for when you join studies with `+`
    save       a file that is kept up to date as points arrive
    on_point   is called with the study and the result after each timed run
    options    go to each version of the algorithm that takes them

    An interrupt returns the finished points. An error carries them, as `error.study`.
    """
    backends = options.pop("backend", backends)
    if backends is not None:
        backends = [backends] if isinstance(backends, str) else list(backends)
    algorithm = with_baseline(algorithm, backends, serial)
    repeats = require_count("repeats", repeats)
    require_known(algorithm, options)
    configurations = configurations_for(algorithm, backends, workers, threads, project, cluster)
    problems = problems_for(graph, sizes, weak, configurations)
    if save is not None:
        refuse_existing(save)
    about = {
        "size_unit": "edges" if problems[0].size is None else "as given",
        "options": {name: repr(value) for name, value in options.items()},
        "partition": partition or algorithm.partition,
    }
    study = Study([], machine.describe(), about, complete=False)

    def run_one(graph: Graph, backend: str, workers: int, threads: int, projected: bool) -> Result:
        its = accepted(algorithm.version(backend), options)
        its["timeout"] = timeout
        if projected:
            return projection.project(
                algorithm, graph, workers, network=network, partition=partition, **its
            )
        if backend == "mpi":
            its |= {"cluster": cluster, "partition": partition, "threads": threads}
        return run(algorithm, graph, backend, workers, **its)

    total = sum(repeats + (not c.projected) for problem in problems for c in problem.configurations)
    hidden = True if not progress or os.environ.get("LABKIT_HEADLESS") else None
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(
            tqdm(total=total, desc=algorithm.name, unit="run", leave=False, disable=hidden)
        )
        try:
            if cluster is None and (ranks := real_ranks(configurations)):
                cluster = stack.enter_context(Cluster(ranks, magics=False))
            if cluster and not cluster.is_local:
                study.machine["cluster"] = (
                    f"{cluster.seats[0]['cpu']}, {cluster.cores} usable cores"
                )
            if any(configuration.projected for configuration in configurations):
                network = resolve_network(network, cluster)
            for problem in problems:
                for result in _measure(study, problem, run_one, repeats, label):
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
    study: Study, problem: Problem, run_one: Callable[..., Result], repeats: int, label: str
) -> Iterator[Result | None]:
    """Add one graph's points to the study, and yield each result: None for a warm-up."""
    graph = problem.make()
    if not isinstance(graph, Graph):
        raise InputError(f"Expected a Graph, not {type(graph).__name__}. Get one from lk.load.")
    size, name = graph.m if problem.size is None else problem.size, graph.name
    if any(point.graph == name for point in study.points):
        name = f"{name} #{len({point.graph for point in study.points}) + 1}"
    reference: Result | None = None
    points: dict[Configuration, Point] = {}
    breakdowns: dict[Configuration, list[dict[str, float]]] = {}
    for repeat in range(repeats + 1):
        for configuration in problem.configurations:  # serial comes first
            if configuration.projected and not repeat:
                continue  # virtual ranks use this process's kernels, and have nothing to warm
            result = run_one(graph, *configuration)
            _check(result, reference)
            reference = reference or result
            if repeat:
                if configuration not in points:
                    variant = "" if configuration.backend == "serial" else label
                    points[configuration] = Point(
                        result.algorithm.name, name, size, result.backend, result.workers,
                        result.threads, result.kind, variant, verified=True,
                    )  # fmt: skip
                    study.points.append(points[configuration])
                point, seen = points[configuration], breakdowns.setdefault(configuration, [])
                point.samples.append(result.seconds)
                if isinstance(result, projection.Projection):
                    point.network = str(result.network)
                    point.logs.append(result.log)
                seen.append(breakdown_of(result))
                point.breakdown = seen[np.argsort(point.samples)[len(seen) // 2]]
            yield result if repeat else None


def breakdown_of(result: Result) -> dict[str, float]:
    """A trace in a few numbers. The seconds are means over the ranks."""
    trace = result.trace
    numbers = {"imbalance": trace.imbalance, "bytes": float(trace.bytes_sent.sum())}
    if result.backend == "mpi":
        numbers |= dict(zip(ACTIVITIES, trace.seconds.mean(axis=0).tolist(), strict=True))
    return {name: value for name, value in numbers.items() if np.isfinite(value)}


def _check(result: Result, reference: Result | None) -> None:
    """A value is right if it equals the verified serial one, or else passes the verifier itself."""
    wrong = difference(result.value, reference.value) if reference else "unchecked"
    try:
        if wrong and result.algorithm.verify:
            result.verify()
        elif wrong and reference:
            raise WrongAnswer(f"{wrong}, as in the serial version.")
    except WrongAnswer as error:
        raise WrongAnswer(f"{result.title} gave a wrong answer: {error}") from None
