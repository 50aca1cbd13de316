"""`lk.scaling`: time an algorithm over backends, workers and sizes, fairly."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from labkit.algorithms import Runnable
from labkit.files import PathLike
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.result import Result
from labkit.studies.planning import problems_for
from labkit.studies.study import Study
from labkit.studies.sweep import Settings, Sweep


def scaling(
    algorithm: Runnable,
    graph: object = None,
    workers: Iterable[int] | None = None,
    backends: Iterable[str] | str | None = None,
    *,
    sizes: Iterable[int] | None = None,
    weak: bool = False,
    threads: Iterable[int] | int = 1,
    project: Iterable[int] | bool = False,
    network: Any = "local",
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

    graph      one problem; a list of graphs, sized by their edges; or a
               function from size to problem
    workers    by default 1, 2, 4, ... up to the usable cores
    backends   by default all that the algorithm has; the serial version always
               runs
    sizes      to call that function with. `lk.isoefficiency` finds them for you
    weak       with one size: give p workers p times that size, and nothing else
    threads    for each rank, in hybrid MPI runs; a list sweeps ranks by threads
    project    numbers of virtual ranks to add, on `network`; and of virtual
               threads, if those are among the backends. True projects every
               number of workers that cannot be measured, by default 4, 8, ...
               256. Plots draw the projected curve from p = 1
    network    as in `project`
    serial     the algorithm or function to compare with; by default the
               algorithm's serial version. "fastest" is the fastest of all its
               versions on one worker. "one worker" is the same backend on one
               worker: relative speedup. "fewest workers" is for a program that
               needs two or more: its efficiency on the fewest counts as 1
    timeout    for each run
    label      names this variant in plots, for when you join studies with `+`
    save       a file that is kept up to date as points arrive
    on_point   is called with the study and the result after each timed run
    verify     for a randomized or inexact program: the share by which its value
               may differ from the serial one, such as 0.01; or a function of
               (problem, value) that says if it is right
    assemble   as in `run`; by default, whichever way fits the serial version's
               value
    options    go to each version of the algorithm that takes them

    An interrupt returns the finished points. An error carries them, as
    `error.study`.
    """
    settings = Settings(
        workers=workers,
        backends=backends,
        threads=threads,
        project=project,
        network=network,
        repeats=repeats,
        cluster=cluster,
        partition=partition,
        serial=serial,
        timeout=timeout,
        label=label,
        save=save,
        progress=progress,
        on_point=on_point,
        verify=verify,
        assemble=assemble,
        options=options,
    )
    sweep = Sweep(algorithm, settings)
    problems = problems_for(graph, sizes, weak, sweep.plan.parallel)
    rounds = len(problems) * sweep.repeats
    with sweep.running(total=rounds, unit="round") as bar:
        for problem in problems:
            trials = sweep.begin(problem)
            for _ in range(sweep.repeats):
                sweep.one_round(trials)
                bar.update()
            trials.release_problem()
    return sweep.study
