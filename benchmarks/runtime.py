"""What labkit itself costs: starting, tracing and projecting."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from harness import in_new_python, medians, table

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
    from labkit.parallel.notes import listener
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


def projection(repeats: int) -> None:
    def row(name: str, cluster: lk.Cluster) -> tuple[Any, ...]:
        make, options = WORKLOADS[name]
        graph = make()
        rivals = {
            "real": lambda: lk.run(name, graph, "mpi", cluster=cluster, **options).seconds,
            "virtual": lambda: lk.project(name, graph, 2, **options).seconds,
        }
        t = medians(rivals, repeats)
        return (
            f"`{name}`",
            graph.name,
            t["real"],
            t["virtual"],
            f"{t['virtual'] / t['real'] - 1:+.0%}",
        )

    with lk.Cluster(2) as cluster:
        print(f"\nNetwork: {lk.Network.calibrate(cluster)}")
        header = ["Algorithm", "Graph", "Measured s", "Projected s", "Error"]
        table("Projection at p = 2", header, (row(name, cluster) for name in lk.ALGORITHMS))
    seconds, edges, peak = in_new_python(
        "import labkit as lk; g = lk.generators.rmat(16, 18)",
        "lk.project('colorprop', g, 256).verify()",
        "t, g.m, open('/proc/self/status').read().split('VmHWM:')[1].split()[0]",
    )
    print(f"\n`colorprop` on {edges:,.0f} edges, 256 ranks: {seconds:.1f} s, {peak / 1024:.0f} MB.")


SECTIONS = {"waiting": waiting, "tracing": tracing, "projection": projection}
