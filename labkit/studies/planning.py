"""What a sweep will run: its configurations and its problems, checked before anything starts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from labkit.algorithms import Runnable, resolve
from labkit.algorithms.algorithm import Algorithm, accepted
from labkit.errors import InputError, require_count
from labkit.graph.graph import Graph
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.machine import usable_cores
from labkit.runtime.virtual.threads import MOST_THREADS

DOUBLINGS = [2**k for k in range(1, 9)]
ONE_WORKER = "one worker"


class Configuration(NamedTuple):
    backend: str
    workers: int
    threads: int = 1
    projected: bool = False


@dataclass
class Problem:
    size: int | None  # None: the problem's own, such as a graph's edges
    make: Callable[[], Any]
    configurations: list[Configuration]


def with_baseline(
    given: Runnable, backends: list[str] | None, serial: Runnable | None
) -> Algorithm:
    parallel = [backend for backend in backends or [] if backend != "serial"]
    algorithm = resolve(given, parallel[0] if len(parallel) == 1 else None)
    if (
        serial == ONE_WORKER
    ):  # it stands in for the serial version only to say what options it takes
        return replace(algorithm, serial=algorithm.mpi or algorithm.threaded)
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


def require_known(algorithm: Algorithm, options: dict[str, Any]) -> None:
    known = {name for b in algorithm.backends for name in accepted(algorithm.version(b), options)}
    if unknown := options.keys() - known:
        raise InputError(f"No version of {algorithm.name} has the option {min(unknown)!r}.")


def _counts(what: str, given: Iterable[int] | int) -> list[int]:
    each = given if isinstance(given, Iterable) else [given]
    return sorted({require_count(f"Each of {what}", count) for count in each})


def configurations_for(
    algorithm: Algorithm, backends: list[str] | None, workers: Iterable[int] | int | None,
    threads: Iterable[int] | int, project: Iterable[int] | bool | None, cluster: Cluster | None,
) -> list[Configuration]:  # fmt: skip
    configurations = [Configuration("serial", 1)]
    for backend in algorithm.backends if backends is None else backends:
        algorithm.version(backend)
        if backend == "serial":
            continue
        # Threads run here, whatever the cluster has.
        cores = cluster.cores if cluster and backend == "mpi" else usable_cores()
        most = min(cores, cluster.n) if cluster and backend == "mpi" else cores
        usual = [
            most,
            *(2**k for k in range(most.bit_length())),
            *(DOUBLINGS if project is True else []),
        ]
        for team in _counts("threads", threads) if backend == "mpi" else [1]:
            for count in _counts("workers", usual if workers is None else workers):
                too_many = count > most or count * team > cores
                if project is True and too_many:
                    if backend == "mpi" or count <= MOST_THREADS:
                        configurations.append(Configuration(backend, count, team, True))
                elif backend == "mpi" or not (project and too_many):
                    configurations.append(Configuration(backend, count, team))
            if project and project is not True:
                configurations += [
                    Configuration(backend, w, team, True)
                    for w in _counts("project", project)
                    if backend == "mpi" or w <= MOST_THREADS
                ]
    # A list of counts to project means virtual ranks, whichever backends are measured.
    if project and algorithm.mpi and backends is not None and "mpi" not in backends:
        if project is not True or "threads" not in backends:
            ranks_alone = configurations_for(algorithm, ["mpi"], workers, 1, project, None)
            configurations += [each for each in ranks_alone if each.projected]
    if cluster is not None and (ranks := real_ranks(configurations)) > cluster.n:
        raise InputError(
            f"This cluster has {cluster.n} engines. For {ranks} ranks, start more, or project=True."
        )
    return sorted(dict.fromkeys(configurations), key=lambda each: each.projected)


def real_ranks(configurations: list[Configuration]) -> int:
    return max(c.workers * (c.backend == "mpi" and not c.projected) for c in configurations)


def problems_for(
    graph: Any, sizes: Iterable[int] | None, weak: bool, configurations: list[Configuration]
) -> list[Problem]:
    if not callable(graph):
        if sizes is not None or weak:
            raise InputError(
                "sizes= and weak= need a function from size to problem, such as lk.generators.web."
            )
        several = isinstance(graph, list | tuple) and any(isinstance(g, Graph) for g in graph)
        graphs = [*graph] if several else [graph]  # any other list is one problem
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
