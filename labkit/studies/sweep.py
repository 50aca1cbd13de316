"""`lk.scaling`: time an algorithm over backends, workers and sizes, fairly.

For each graph, every configuration runs once to warm up, and then all take turns, so that a burst
of noise spreads over all of them. Every answer is checked.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from labkit.algorithms import Runnable, resolve
from labkit.algorithms.algorithm import Algorithm, accepted, difference
from labkit.errors import InputError, LabError, WrongAnswer, require_count
from labkit.files import PathLike, refuse_existing
from labkit.graph.graph import Graph
from labkit.runtime import machine
from labkit.runtime.cluster import Cluster
from labkit.runtime.result import Result
from labkit.runtime.running import run
from labkit.runtime.timeline import ACTIVITIES
from labkit.studies.points import Point
from labkit.studies.study import Study

Graphs = Graph | Sequence[Graph] | Callable[[int], Graph]


class Configuration(NamedTuple):
    backend: str
    workers: int
    threads: int = 1


@dataclass
class Problem:
    size: int | None  # None: the graph's edges
    make: Callable[[], Graph]
    configurations: list[Configuration]


def scaling(
    algorithm: Runnable,
    graph: Graphs,
    workers: Iterable[int] | None = None,
    backends: Iterable[str] | str | None = None,
    *,
    sizes: Iterable[int] | None = None,
    weak: bool = False,
    threads: Iterable[int] | int = 1,
    repeats: int = 5,
    cluster: Cluster | None = None,
    partition: str | None = None,
    serial: Runnable | None = None,
    timeout: float | None = None,
    label: str = "",
    save: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Measure how an algorithm scales.

    graph      one graph, a list of them (sized by their edges), or a function from size to graph
    workers    by default 1, 2, 4, ... up to the usable cores
    backends   by default all that the algorithm has; the serial version always runs
    sizes      to call that function with
    weak       with one size: give p workers p times that size, and nothing else
    threads    for each rank, in hybrid MPI runs; a list sweeps ranks by threads
    serial     for your own parallel function: the algorithm or function to compare it with
    timeout    for each run
    label      names this variant in plots, for when you join studies with `+`
    save       a file that is kept up to date as points arrive
    options    go to each version of the algorithm that takes them

    An interrupt returns the finished points. An error carries them, as `error.study`.
    """
    backends = options.pop("backend", backends)
    backends = (
        [backends] if isinstance(backends, str) else None if backends is None else [*backends]
    )
    algorithm = _with_baseline(algorithm, backends, serial)
    repeats = require_count("repeats", repeats)
    _require_known(algorithm, options)
    configurations = _configurations(algorithm, backends, workers, threads, cluster)
    problems = _problems(graph, sizes, weak, configurations)
    if save is not None:
        refuse_existing(save)
    about = {
        "size_unit": "edges" if problems[0].size is None else "as given",
        "options": {name: repr(value) for name, value in options.items()},
        "partition": partition or algorithm.partition,
    }
    study = Study([], machine.describe(), about, complete=False)

    def run_one(graph: Graph, backend: str, workers: int, threads: int) -> Result:
        its = accepted(algorithm.version(backend), options)
        if backend == "mpi":
            its |= {"cluster": cluster, "partition": partition, "threads": threads}
        return run(algorithm, graph, backend, workers, timeout=timeout, **its)

    total = sum(len(problem.configurations) for problem in problems) * (repeats + 1)
    hidden = True if not progress or os.environ.get("LABKIT_HEADLESS") else None
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(
            tqdm(total=total, desc=algorithm.name, unit="run", leave=False, disable=hidden)
        )
        try:
            ranks = max(c.workers * (c.backend == "mpi") for c in configurations)
            if ranks and cluster is None:
                cluster = stack.enter_context(Cluster(ranks, magics=False))
            for problem in problems:
                for _ in _measure(study, problem, run_one, repeats, label):
                    bar.update()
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
) -> Iterator[None]:
    """Add one graph's points to the study, and yield after each run."""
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
            result = run_one(graph, *configuration)
            _check(result, reference)
            reference = reference or result
            if repeat:
                if configuration not in points:
                    variant = "" if configuration.backend == "serial" else label
                    fields = (
                        result.algorithm.name,
                        name,
                        size,
                        *configuration,
                        result.kind,
                        variant,
                    )
                    points[configuration] = Point(*fields, verified=True)
                    study.points.append(points[configuration])
                point, seen = points[configuration], breakdowns.setdefault(configuration, [])
                point.samples.append(result.seconds)
                seen.append(breakdown_of(result))
                point.breakdown = seen[np.argsort(point.samples)[len(seen) // 2]]
            yield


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


def _with_baseline(
    given: Runnable, backends: list[str] | None, serial: Runnable | None
) -> Algorithm:
    parallel = [backend for backend in backends or [] if backend != "serial"]
    algorithm = resolve(given, parallel[0] if len(parallel) == 1 else None)
    if serial is not None:
        base = resolve(serial, "serial")
        verify, directed = algorithm.verify or base.verify, algorithm.directed or base.directed
        return replace(algorithm, serial=base.version("serial"), verify=verify, directed=directed)
    if algorithm.serial is None:
        raise InputError(
            f"Speedup is measured against a serial version, and {algorithm.name} has none. Name "
            'one, as in serial="colorprop" or serial=my_serial_function.'
        )
    return algorithm


def _require_known(algorithm: Algorithm, options: dict[str, Any]) -> None:
    known = {name for b in algorithm.backends for name in accepted(algorithm.version(b), options)}
    if unknown := options.keys() - known:
        raise InputError(f"No version of {algorithm.name} has the option {min(unknown)!r}.")


def _counts(what: str, given: Iterable[int] | int) -> list[int]:
    each = given if isinstance(given, Iterable) else [given]
    return sorted({require_count(f"Each of {what}", count) for count in each})


def _configurations(
    algorithm: Algorithm, backends: list[str] | None, workers: Iterable[int] | None,
    threads: Iterable[int] | int, cluster: Cluster | None,
) -> list[Configuration]:  # fmt: skip
    if workers is None:
        most = min(machine.usable_cores(), cluster.n) if cluster else machine.usable_cores()
        workers = [most, *(2**k for k in range(most.bit_length()))]
    configurations = [Configuration("serial", 1)]
    for backend in algorithm.backends if backends is None else backends:
        algorithm.version(backend)
        if backend != "serial":
            teams = _counts("threads", threads) if backend == "mpi" else [1]
            counts = _counts(
                "workers", workers := workers if isinstance(workers, int) else [*workers]
            )
            configurations += [Configuration(backend, w, t) for t in teams for w in counts]
    ranks = max(c.workers * (c.backend == "mpi") for c in configurations)
    if cluster is not None and ranks > cluster.n:
        raise InputError(f"This cluster has {cluster.n} engines. For {ranks} ranks, start more.")
    return list(dict.fromkeys(configurations))


def _problems(
    graph: Graphs, sizes: Iterable[int] | None, weak: bool, configurations: list[Configuration]
) -> list[Problem]:
    if not callable(graph):
        if sizes is not None or weak:
            raise InputError(
                "sizes= and weak= need a function from size to graph, such as lk.generators.web."
            )
        graphs = [*graph] if isinstance(graph, list | tuple) and graph else [graph]
        return [Problem(None, partial(lambda g: g, each), configurations) for each in graphs]
    if sizes is None or not (sizes := _counts("sizes", sizes)):
        raise InputError("Give the sizes to call your function with: sizes=[10_000, 100_000].")
    if not weak:
        return [Problem(size, partial(graph, size), configurations) for size in sizes]
    if len(sizes) != 1:
        raise InputError("For weak scaling give one size, that of each worker: sizes=[100_000].")
    problems = []
    for p in sorted({c.workers * c.threads for c in configurations}):
        its = [c for c in configurations if c.backend == "serial" or c.workers * c.threads == p]
        problems.append(Problem(p * sizes[0], partial(graph, p * sizes[0]), its))
    return problems
