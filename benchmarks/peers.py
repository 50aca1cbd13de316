"""labkit beside NetworKit, igraph, SciPy and GraphBLAS: the same graphs, and the same answers.

Every library that can use two threads gets two. Building each library's graph is not timed, nor is
compiling, nor turning an answer into an array to compare it.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from harness import medians, table, timing

import labkit as lk

THREADS, ITERATIONS = 2, 20
Rival = tuple[Callable[[], Any], Callable[[Any], Any]]  # the timed work, and its answer as ours
Rivals = dict[str, Rival]


def same(value: Any) -> Any:
    return value


def ours(name: str, graph: lk.Graph, **options: Any) -> Rival:
    graph.reversed()
    return partial(lk.ALGORITHMS[name].version("threads"), graph, THREADS, **options), same


def in_networkit(graph: lk.Graph) -> Any:
    import networkit as nk

    nk.setNumberOfThreads(THREADS)
    other = nk.Graph(graph.n, directed=graph.directed)
    other.addEdges(tuple(np.ascontiguousarray(graph.edges().T, np.uint64)))
    return other


def in_igraph(graph: lk.Graph) -> Any:
    import igraph

    return igraph.Graph(graph.n, graph.edges(), directed=graph.directed)


def in_graphblas(matrix: Any) -> Any:
    import graphblas as gb

    gb.ss.config["nthreads"] = THREADS
    return gb.io.from_scipy_sparse(matrix)


def smallest(labels: Any) -> np.ndarray:
    _, first, component = np.unique(labels, return_index=True, return_inverse=True)
    return first[component]


def components(graph: lk.Graph) -> Rivals:
    import networkit as nk
    from scipy.sparse.csgraph import connected_components

    kit, matrix = in_networkit(graph), graph.to_scipy()

    def labels(run: Any) -> np.ndarray:
        return smallest(run.getPartition().getVector())

    return {
        "labkit": ours("unionfind", graph),
        "NetworKit": (lambda: nk.components.ConnectedComponents(kit).run(), labels),
        "NetworKit, parallel": (
            lambda: nk.components.ParallelConnectedComponents(kit).run(),
            labels,
        ),
        "igraph": (in_igraph(graph).connected_components, lambda found: smallest(found.membership)),
        # The matrix is symmetric, so this gives the components and spares SciPy a transpose.
        "SciPy": (
            partial(connected_components, matrix, connection="strong"),
            lambda f: smallest(f[1]),
        ),
    }


def pagerank(graph: lk.Graph) -> Rivals:
    """Sinks lose their score, as in NetworKit, which then scales the scores to add up to 1."""
    import graphblas as gb
    import networkit as nk

    kit, moves = in_networkit(graph), graph.reversed().to_scipy()
    blas, shares, base = in_graphblas(moves), 0.85 / graph.degrees.clip(1), 0.15 / graph.n

    def by_networkit() -> Any:
        run = nk.centrality.PageRank(kit, 0.85, 0)
        run.maxIterations = ITERATIONS
        return run.run()

    def loop(multiply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        x = np.full(graph.n, 1 / graph.n)
        for _ in range(ITERATIONS):
            x = base + multiply(x * shares)
        return x

    def by_graphblas(x: np.ndarray) -> np.ndarray:
        return blas.mxv(gb.Vector.from_dense(x), gb.semiring.plus_second).new().to_dense(0)

    def scaled(x: np.ndarray) -> np.ndarray:
        return x / x.sum()

    return {
        "labkit": (
            ours("pagerank", graph, tol=0, max_iterations=ITERATIONS, dangling="drop")[0],
            scaled,
        ),
        "NetworKit": (by_networkit, lambda run: scaled(np.array(run.scores()))),
        "SciPy loop": (partial(loop, moves.dot), scaled),
        "GraphBLAS loop": (partial(loop, by_graphblas), scaled),
    }


def edge_scores(graph: lk.Graph) -> Rival:
    import networkit as nk

    kit = in_networkit(graph)
    kit.indexEdges()
    return lambda: nk.sparsification.TriangleEdgeScore(
        kit
    ).run(), lambda run: sum(run.scores()) // 3


def triangles(graph: lk.Graph) -> Rivals:
    import graphblas as gb

    blas, degrees = in_graphblas(graph.to_scipy().astype(bool)), graph.degrees

    def by_graphblas() -> int:
        order = np.argsort(degrees)
        upper = gb.select.triu(blas[order, order].new(), 1).new()
        closed = upper.mxm(upper.T, gb.semiring.plus_pair[gb.dtypes.INT64]).new(mask=upper.S)
        return closed.reduce_scalar(allow_empty=False).new().value

    return {
        "labkit": ours("triangles", graph),
        "NetworKit `TriangleEdgeScore`": edge_scores(graph),
        "GraphBLAS": (by_graphblas, same),
    }


def truss(graph: lk.Graph) -> Rivals:
    """The peers do less than we do: one counts supports, and the other finds only the 10-truss."""
    import graphblas as gb

    blas = in_graphblas(graph.to_scipy().astype(np.int32))

    def by_graphblas() -> Any:
        left, before = blas, -1
        while left.nvals != before:
            before = left.nvals
            support = left.mxm(left.T, gb.semiring.plus_pair[gb.dtypes.INT32]).new(mask=left.S)
            left = gb.select.valuege(support, 8).new()
        return left

    def upper_edges(left: Any) -> np.ndarray:
        return np.column_stack(gb.select.triu(left, 1).new().to_coo()[:2])

    count, counted = edge_scores(graph)
    total, edges = lk.run("triangles", graph).value, graph.edges()
    tenth = edges[lk.run("truss", graph).value >= 10]
    return {
        "labkit": (ours("truss", graph)[0], lambda trussness: edges[trussness >= 10]),
        "NetworKit `TriangleEdgeScore`": (
            count,
            lambda run: tenth if counted(run) == total else tenth[1:],
        ),
        "GraphBLAS, k = 10 alone": (by_graphblas, upper_edges),
    }


def centrality(graph: lk.Graph) -> Rivals:
    n, colors, k = graph.n, int(graph.colors.max()) + 1, 1000
    tails, heads = np.repeat(np.arange(n), graph.degrees), graph.neighbors.astype(np.intp)

    def by_numpy() -> np.ndarray:
        scores = np.bincount(tails * colors + graph.colors[heads], minlength=n * colors)
        keys = np.arange(n) - n * scores.reshape(n, colors).T
        top = np.take_along_axis(keys, np.argpartition(keys, k - 1, axis=1)[:, :k], axis=1)
        return np.sort(top, axis=1) % n

    return {
        "labkit": (ours("centrality", graph, k=k)[0], lambda top: np.array([*top.values()])),
        "NumPy `bincount`": (by_numpy, same),
    }


def contests() -> Iterator[tuple[str, Callable[[lk.Graph], Rivals], lk.Graph]]:
    named = {"unionfind": components, "pagerank": pagerank, "triangles": triangles, "truss": truss}
    for (name, rivals), scale in zip(named.items(), (20, 20, 18, 16), strict=True):
        yield name, rivals, lk.generators.rmat(scale)
    yield "centrality", centrality, lk.load("colored:large")
    others = [lk.generators.grid(2**20)]
    others += [lk.load(path, directed=False) for path in [os.environ.get("LABKIT_GRAPH")] if path]
    for graph in others:
        yield from ((name, rivals, graph) for name, rivals in named.items())


def peers(repeats: int) -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for name, make, graph in contests():
            rivals, answers = make(graph), {}
            t = medians(
                {
                    who: timing(work, partial(answers.__setitem__, who))
                    for who, (work, _) in rivals.items()
                },
                repeats,
            )
            mine = rivals["labkit"][1](answers["labkit"])
            for who, (_, convert) in list(rivals.items())[1:]:
                theirs = convert(answers[who])
                if np.shape(theirs) != np.shape(mine) or not np.allclose(
                    theirs, mine, rtol=1e-9, atol=0
                ):
                    raise AssertionError(f"{who} and labkit disagree on {name} of {graph.name}.")
                yield f"`{name}`", graph.name, t["labkit"], who, t[who], t[who] / t["labkit"]

    table(
        "Against other libraries",
        ["Algorithm", "Graph", "labkit s", "Peer", "Peer s", "Peer / labkit"],
        rows(),
    )


SECTIONS = {"peers": peers}
