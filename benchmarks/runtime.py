"""What labkit itself costs: starting, tracing and projecting."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from harness import in_new_python, medians, table, timing
from numba import njit, prange
from scale import PEAK

import labkit as lk

Rows = Iterator[tuple[Any, ...]]

# For each algorithm, a graph on which two ranks take some tenths of a second.
WORKLOADS: dict[str, tuple[Any, dict[str, Any]]] = {
    "bfs": (partial(lk.generators.rmat, 20), {}),
    "colorprop": (partial(lk.generators.rmat, 20), {}),
    "unionfind": (partial(lk.generators.rmat, 21), {}),
    "pagerank": (partial(lk.generators.rmat, 19), {"max_iterations": 20, "tol": 0}),
    "centrality": (partial(lk.generators.colored, 100_000, 50_000_000), {"k": 1000}),
    "triangles": (partial(lk.generators.rmat, 18), {}),
    "truss": (partial(lk.generators.rmat, 15), {}),
    "groups": (partial(lk.generators.rmat, 16), {"k": range(4, 9)}),
    "influencers": (partial(lk.generators.communities, 500_000), {"k": 5, "min_groups": 3}),
}


def waiting(repeats: int) -> None:
    def new(setup: str, timed: str) -> Any:
        return lambda: in_new_python(setup, timed)[0]

    loaded = "import ipyparallel as ipp, labkit as lk; lk.Cluster"
    stock = "c = ipp.Cluster(engines='mpi', n=2, config=config); c.start_and_connect_sync()"
    # The stock launcher listens on every interface, so it too is given the one that does not.
    private = (
        "from traitlets.config import Config; import os\n"
        "from labkit.runtime.cluster import launcher; from labkit.runtime.worker import supervisor\n"
        "os.environ.update(supervisor.MPI_ENVIRONMENT)\n"
        "config = Config({'MPIEngineSetLauncher': {'mpi_cmd': [launcher.find_mpiexec()]}})"
    )
    t = medians(
        {
            "ours": new(loaded, "c = lk.Cluster(2)"),
            "stock": new(f"{loaded}\n{private}", stock),
            "import": new("", "import labkit as lk"),
            "use": new("", "import labkit as lk; lk.load, lk.run, lk.Cluster"),
            "peers": new("", "import numpy, numba, pandas"),
        },
        min(repeats, 3),
    )
    rows = [
        ("`lk.Cluster(2)`", t["ours"], "a stock 2-engine MPI cluster", t["stock"]),
        ("`import labkit`", t["import"], "importing NumPy, Numba and pandas", t["peers"]),
        ("and `lk.load`, `lk.run`, `lk.Cluster`", t["use"], "the same", t["peers"]),
    ]
    table(
        "Waiting",
        ["What", "Seconds", "Peer", "Seconds", "Ratio"],
        [(*r, r[1] / r[3]) for r in rows],
    )

    def added(*how: Any, **more: Any) -> float:
        began = time.perf_counter()
        seconds = lk.run("colorprop", graph, *how, **more).seconds
        return time.perf_counter() - began - seconds

    graph = lk.load("web:small")
    lk.protect()
    with lk.Cluster(2) as cluster:
        t = medians({"worker": added, "ranks": partial(added, "mpi", cluster=cluster)}, 30)
    lk.protect(False)
    rows = [(where, 1000 * seconds) for where, seconds in t.items()]
    table("What a warm run adds to its own time", ["On the", "Milliseconds"], rows)


def untraced(comm: Any, part: Any, name: str, options: dict[str, Any]) -> None:
    from labkit.parallel.phases import listener
    from labkit.runtime.tracing.communicators import PlainComm

    listener.set(None)
    lk.ALGORITHMS[name].version("mpi")(PlainComm(comm), part, **options)


def tracing(repeats: int) -> None:
    def rows(cluster: lk.Cluster) -> Rows:
        for name, graph in (
            ("colorprop", lk.generators.rmat(20)),
            ("bfs", lk.load("islands", size=8000)),
        ):
            run = partial(lk.run, graph=graph, backend="mpi", cluster=cluster, partition="balanced")
            rivals = {
                "on": lambda run=run, name=name: run(name).seconds,
                "off": lambda run=run, name=name: run(untraced, name=name, options={}).seconds,
            }
            t = medians(rivals, 3 * repeats)
            calls = f"{run(name).trace.collectives:,}"
            yield (
                f"`{name}`, {graph.name}",
                calls,
                t["off"],
                t["on"],
                f"{t['on'] / t['off'] - 1:+.1%}",
            )

    with lk.Cluster(2) as cluster:
        table("Tracing", ["Run", "Collectives", "Untraced s", "Traced s", "Cost"], rows(cluster))


@njit(parallel=True)
def triangular_loop(n: int) -> float:
    total = 0.0
    for i in prange(n):
        for j in range(i):
            total += np.sqrt(j)
    return total


def projection(repeats: int) -> None:
    def row(name: str, cluster: lk.Cluster) -> tuple[Any, ...]:
        make, options = WORKLOADS[name]
        graph, cells = make(), []
        for backend in ("threads", "mpi"):
            real = partial(lk.run, name, graph, backend, 2, cluster=cluster, **options)
            virtual = partial(lk.project, name, graph, 2, backend=backend, **options)
            turns = [(real(), virtual()) for _ in range(repeats + 1)][1:]
            seconds = np.median([[run.seconds for run in turn] for turn in turns], axis=0)
            cells += [seconds[0], f"{seconds[1] / seconds[0] - 1:+.0%}"]
        # The ranks' error, by where it arises: computing, communicating and waiting.
        spent = np.median([[run.trace.seconds.mean(axis=0) for run in t] for t in turns], axis=0)
        causes = ", ".join(f"{share:+.0%}" for share in (spent[1] - spent[0]) / seconds[0])
        return f"`{name}`", graph.name, *cells, causes

    lk.protect()
    with lk.Cluster(2) as cluster:
        print(f"\nNetwork: {lk.Network.calibrate(cluster)}")
        header = ["Algorithm", "Graph", "2 threads s", "Error", "2 ranks s", "Error", "Of which"]
        table("Projection at p = 2", header, (row(name, cluster) for name in lk.ALGORITHMS))

    def uneven(n: int, threads: int = 1) -> float:
        return triangular_loop(n)

    rivals = {p: lambda p=p: lk.project(uneven, 20_000, p).seconds for p in (1, 2, 16, 64)}
    t = medians(rivals, repeats)
    rows = [(p, t[1] / t[p], p * p / (2 * p - 1)) for p in (2, 16, 64)]
    table("A triangular loop on virtual threads", ["p", "Speedup", "p² / (2p − 1)"], rows)

    def cost(name: str, graph: lk.Graph, p: int) -> tuple[Any, ...]:
        work = partial(lk.project, name, graph, p, network="infiniband")
        rivals = {"serial": lambda: lk.run(name, graph).seconds, "wall": timing(work, bool)}
        t = medians(rivals, min(repeats, 3))
        return f"`{name}`", graph.name, p, t["wall"], t["wall"] / t["serial"]

    cases = [("truss", lk.generators.rmat(15), 32), *(("bfs", lk.load("web"), p) for p in (8, 128))]
    header = ["Algorithm", "Graph", "Ranks", "Wall s", "Times the serial run"]
    table("What a projection takes", header, (cost(*case) for case in cases))
    lk.protect(False)
    seconds, edges, peak = in_new_python(
        "import labkit as lk; g = lk.generators.rmat(16, 18)",
        "lk.project('colorprop', g, 256).verify()",
        f"t, g.m, lk.run(lambda _: {PEAK}, timeout=9).value",  # the worker's
    )
    print(f"\n`colorprop` on {edges:,.0f} edges, 256 ranks: {seconds:.1f} s, {peak / 1024:.0f} MB.")


SECTIONS = {"waiting": waiting, "tracing": tracing, "projection": projection}
