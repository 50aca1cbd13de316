"""How labkit's own time and memory behave: on two cores, on more ranks, and on larger inputs."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import in_new_python, medians, table, timing

import labkit as lk
from labkit.algorithms import colorprop

Rows = Iterator[tuple[Any, ...]]
TWENTY = {"tol": 0, "max_iterations": 20}
PEAK = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"


# The algorithm, its graph and its options.
SPEEDUPS = [
    ("bfs", partial(lk.generators.rmat, 19), {}),
    ("bfs", partial(lk.load, "web"), {}),
    ("colorprop", partial(lk.load, "web"), {}),
    ("unionfind", partial(lk.generators.rmat, 19), {}),
    ("pagerank", partial(lk.generators.grid, 2**20), TWENTY),
    ("pagerank", partial(lk.generators.rmat, 19), TWENTY),
    ("triangles", partial(lk.generators.rmat, 17), {}),
    ("truss", partial(lk.generators.rmat, 16), {}),
    ("centrality", partial(lk.load, "colored:large"), {"k": 1000}),
]


def speedup(repeats: int) -> None:
    """One study each. A star marks a point that other programs disturbed."""

    def rows(cluster: lk.Cluster) -> Rows:
        for name, make, options in SPEEDUPS:
            graph = make()
            how = {"repeats": repeats, "progress": False, **options}
            measured = lk.scaling(name, graph, [1, 2], cluster=cluster, **how).table
            projected = lk.scaling(
                name, graph, [], "mpi", project=[16], network="infiniband", **how
            )
            gains = [f"{r.speedup:.2f}{'*' if r.disturbed else ''}" for r in measured.itertuples()]
            sixteen = projected.factors().iloc[-1]
            factors = sixteen[["computation", "load_balance", "serialization", "transfer"]]
            lowest = f"{factors.idxmin().replace('_', ' ')} {factors.min():.2f}"
            seconds = measured.seconds.iloc[0]
            yield f"`{name}`", graph.name, seconds, *gains[1:], 16 * sixteen.efficiency, lowest

    with lk.Cluster(2) as cluster:
        header = ["Algorithm", "Graph", "Serial s", "1 thread", "2 threads", "1 rank", "2 ranks"]
        table("Speedup", [*header, "16 ranks, projected", "Their lowest factor"], rows(cluster))


def growth(repeats: int) -> None:
    options = {"pagerank": TWENTY, "centrality": {"k": 100}, "groups": {"k": 5}}
    options["influencers"] = {"k": 5, "min_groups": 2}

    def measure(name: str, graph: lk.Graph) -> np.ndarray:
        run = partial(lk.run, name, graph, **options.get(name, {}))
        seconds = medians({"run": lambda: run().seconds}, min(repeats, 3))["run"]
        tracemalloc.start()
        work = run().trace.work.sum()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([graph.m, work, seconds, peak], float)

    def rows() -> Rows:
        for name in lk.ALGORITHMS:
            dense = name in ("triangles", "truss", "groups", "influencers")
            graphs = [
                lk.generators.web(n)
                for n in ((100_000, 1_000_000) if dense else (400_000, 4_000_000))
            ]
            for graph in graphs:
                graph.colors = np.arange(graph.n) % 50
            small, large = (measure(name, graph) for graph in graphs)
            yield (
                f"`{name}`",
                f"{large[0]:,.0f}",
                f"{large[3] / large[0]:.1f}",
                *(large / small).tolist(),
            )

    header = [
        "Algorithm",
        "Edges",
        "Peak bytes per edge",
        "Edges x",
        "Work x",
        "Time x",
        "Memory x",
    ]
    table("Ten times the edges (serial, on `web`)", header, rows())


def cache(repeats: int) -> None:
    """Why time outgrows work: the same sweep, reading labels from a range that fits the cache."""
    small = lk.generators.web(400_000).undirected()
    large = lk.generators.web(4_000_000).undirected()

    def sweep(graph: lk.Graph, reach: int) -> tuple[Any, ...]:
        neighbors = graph.neighbors % np.uint32(reach)
        labels = np.zeros(graph.n, np.int32)
        work = timing(partial(colorprop.pull, graph.offsets, neighbors, labels, labels), bool)
        seconds = medians({"sweep": work}, repeats)["sweep"]
        return f"{graph.n:,}", 4 * reach / 1e6, 1e9 * seconds / len(neighbors)

    rows = [sweep(small, small.n), sweep(large, large.n), sweep(large, small.n)]
    table("One sweep of `colorprop`", ["Vertices", "MB of labels read", "ns per entry"], rows)


def resident(comm: Any, part: Any, reset: bool) -> int:
    """The largest peak of any rank, in kB. `reset` starts a new peak from what is in use now."""
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return comm.allreduce(int(eval(PEAK)), lk.MPI.MAX)


def ranks(repeats: int) -> None:
    tiny = lk.load("social:tiny")

    def peak(name: str, graph: lk.Graph, p: int, **options: Any) -> tuple[float, float, Any]:
        with lk.Cluster(p) as cluster:
            run = partial(lk.run, backend="mpi", cluster=cluster)
            run(name, tiny, **options)
            idle = run(resident, tiny, reset=True).value
            result = run(name, graph, **options)
            return idle / 1024, run(resident, tiny, reset=False).value / 1024, result

    banded = lk.load("banded", size=2_000_000)
    above = {
        p: high - idle
        for p in (1, 2, 4, 8)
        for idle, high, _ in [peak("pagerank", banded, p, **TWENTY)]
    }
    rows = [(p, f"{mb:.0f}", f"{above[1] / mb:.1f}") for p, mb in above.items()]
    table(
        "PageRank on `banded`, 32 million edges",
        ["Ranks", "Peak MB per rank, above idle", "One rank's peak over this"],
        rows,
    )

    clique = lk.Graph.from_edges(*np.triu_indices(1500, 1))
    runs = [peak("triangles", clique, 2), peak("groups", clique, 2, k=range(3, 1503, 499))]
    assert runs[0][2].value == 1500 * 1499 * 1498 // 6 and all(
        len(g) == 1 for g in runs[1][2].value.values()
    )
    rows = [(f"`{r.algorithm.name}`", f"{high:.0f}", f"{r.seconds:.1f}") for _, high, r in runs]
    table(
        "A clique of 1,500 vertices, on 2 ranks", ["Algorithm", "Peak MB per rank", "Seconds"], rows
    )


def loading(repeats: int) -> None:
    def row(folder: Path, edges: int) -> tuple[Any, ...]:
        ends = np.random.default_rng(0).integers(edges // 15, size=(edges, 2))
        pd.DataFrame(ends).to_csv(path := folder / "g.txt", sep="\t", header=False, index=False)
        (warm := folder / "warm.txt").write_text("0 1\n")
        setup = f"import labkit as lk, pandas as pd; lk.load({str(warm)!r})"
        lk.save(lk.load(path), native := folder / "g.lkg", overwrite=True)
        calls = {
            "text": f"lk.load({str(path)!r})",
            "pandas": f"pd.read_csv({str(path)!r}, sep='\\t', header=None)",
            "lkg": f"lk.load({str(native)!r})",
        }
        t = medians(
            {who: lambda call=call: in_new_python(setup, call)[0] for who, call in calls.items()}, 3
        )
        memory = np.diff([in_new_python(setup, call, PEAK)[0] for call in ("", calls["text"])])[0]
        return (
            f"{edges:,}",
            t["text"],
            t["pandas"],
            t["text"] / t["pandas"],
            f"{memory / 1024:.0f}",
            t["lkg"],
        )

    header = ["Edges", "`lk.load` s", "`pandas.read_csv` s", "Ratio", "Peak MB", "From `.lkg` s"]
    with tempfile.TemporaryDirectory() as folder:
        table(
            "Loading text", header, (row(Path(folder), edges) for edges in (1_500_000, 15_000_000))
        )


SECTIONS = {
    "speedup": speedup,
    "growth": growth,
    "cache": cache,
    "ranks": ranks,
    "loading": loading,
}
