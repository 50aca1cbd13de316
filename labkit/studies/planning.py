"""Which configurations a study lists, and on which problems it runs them."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from labkit.algorithms.algorithm import HOW_TO_GET_THREADS, Algorithm
from labkit.compat.numba import is_parallel
from labkit.errors import InputError, require_count
from labkit.graph.graph import Graph
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.host.machine import usable_cores
from labkit.runtime.simulation import MOST_THREADS

# What project=True goes up to, unless workers are given.
DOUBLINGS = [2**k for k in range(1, 9)]

Counts = Iterable[int] | int


class Configuration(NamedTuple):
    backend: str
    workers: int = 1
    threads: int = 1
    projected: bool = False

    @property
    def p(self) -> int:
        return self.workers * self.threads


@dataclass
class Problem:
    make: Callable[[], object]
    size: int | None = None  # None: the problem's own, such as a graph's edges
    only_p: int | None = None  # in weak scaling, each size is for one p


@dataclass
class Choices:
    """What `lk.scaling` was told about workers.

    The last two fields come from its `project=`.
    """

    workers: list[int] | None  # None: 1, 2, 4, ...
    threads: list[int]
    cluster: Cluster | None
    project_the_rest: bool  # project whichever workers cannot be measured
    also_project: list[int]

    @classmethod
    def of(
        cls,
        workers: Counts | None,
        threads: Counts,
        project: Counts | None,
        cluster: Cluster | None,
    ) -> "Choices":
        also_project = []
        if project and project is not True:
            also_project = counts("project", project)
        chosen = None if workers is None else counts("workers", workers)
        return cls(
            chosen,
            counts("threads", threads),
            cluster,
            project is True,
            also_project,
        )

    @property
    def projects(self) -> bool:
        return self.project_the_rest or bool(self.also_project)


def counts(what: str, given: Counts) -> list[int]:
    each = given if isinstance(given, Iterable) else [given]
    return sorted({require_count(f"Each of {what}", count) for count in each})


def parallel_configurations(
    algorithm: Algorithm, backends: list[str], choices: Choices
) -> list[Configuration]:
    """The measured ones come first."""
    if algorithm.backends == ["serial"]:
        _warn_of_idle_workers(algorithm, choices)
    found = []
    for backend in backends:
        algorithm.version(backend)
        if backend != "serial":
            found += _on_backend(backend, choices)
    # A list of counts to project means virtual ranks, whichever backends are
    # measured.
    wants_ranks = choices.also_project or (
        choices.project_the_rest and "threads" not in backends
    )
    if wants_ranks and algorithm.mpi and "mpi" not in backends:
        alone = replace(choices, threads=[1], cluster=None)
        found += [each for each in _on_backend("mpi", alone) if each.projected]
    ranks = real_ranks(found)
    if choices.cluster is not None and ranks > choices.cluster.n:
        raise InputError(
            f"This cluster has {choices.cluster.n} engines. For {ranks} "
            "ranks, start more, or project=True."
        )
    return sorted(dict.fromkeys(found), key=lambda each: each.projected)


def _warn_of_idle_workers(algorithm: Algorithm, choices: Choices) -> None:
    wants_more = max(choices.workers or [1]) > 1 or choices.projects
    if wants_more or is_parallel(algorithm.serial):
        warnings.warn(
            f"{algorithm.name} is taken for a serial function, so this study "
            f"has one worker only. {HOW_TO_GET_THREADS}",
            stacklevel=5,
        )


def _on_backend(backend: str, choices: Choices) -> list[Configuration]:
    cores = usable_cores()  # threads run here, whatever the cluster has
    most_workers = cores
    if backend == "mpi" and choices.cluster is not None:
        cores = choices.cluster.cores
        most_workers = min(cores, choices.cluster.n)
    workers = choices.workers
    if workers is None:
        workers = _usual_workers(most_workers, choices.project_the_rest)

    found = []
    thread_counts = choices.threads if backend == "mpi" else [1]
    for threads in thread_counts:
        for count in workers:
            fits = count <= most_workers and count * threads <= cores
            if not fits and choices.project_the_rest:
                found.append(
                    Configuration(backend, count, threads, projected=True)
                )
            elif fits or backend == "mpi" or not choices.also_project:
                found.append(Configuration(backend, count, threads))
        for count in choices.also_project:
            found.append(Configuration(backend, count, threads, projected=True))
    if backend == "threads":
        return [
            each
            for each in found
            if not each.projected or each.workers <= MOST_THREADS
        ]
    return found


def _usual_workers(most: int, project_the_rest: bool) -> list[int]:
    workers = {2**k for k in range(most.bit_length())} | {most}
    if project_the_rest:
        workers |= set(DOUBLINGS)
    return sorted(workers)


def real_ranks(configurations: Iterable[Configuration]) -> int:
    on_ranks = [
        each
        for each in configurations
        if each.backend == "mpi" and not each.projected
    ]
    return max((each.workers for each in on_ranks), default=0)


def problems_for(
    graph: object,
    sizes: Counts | None,
    weak: bool,
    configurations: list[Configuration],
) -> list[Problem]:
    if not callable(graph):
        if sizes is not None or weak:
            raise InputError(
                "sizes= and weak= need a function from size to problem, such "
                "as lk.generators.web."
            )
        graphs = [graph]  # a list with no graph in it is one problem
        if isinstance(graph, list | tuple):
            if any(isinstance(each, Graph) for each in graph):
                graphs = list(graph)
        return [Problem(partial(_itself, each)) for each in graphs]

    ascending = [] if sizes is None else counts("sizes", sizes)
    if not ascending:
        raise InputError(
            "Give the sizes to call your function with: sizes=[10_000, "
            "100_000]."
        )
    if not weak:
        return [Problem(partial(graph, size), size) for size in ascending]
    if len(ascending) != 1:
        raise InputError(
            "For weak scaling give one size, that of each worker: "
            "sizes=[100_000]."
        )
    share = ascending[0]
    every_p = sorted({1} | {each.p for each in configurations})
    return [
        Problem(partial(graph, p * share), p * share, only_p=p) for p in every_p
    ]


def _itself(problem: object) -> object:
    return problem
