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


def triangles(graph: lk.Graph) -> Rivals:
    import graphblas as gb

    blas, degrees = in_graphblas(graph.to_scipy().astype(bool)), graph.degrees
    lower = gb.select.tril(blas, -1).new()  # building a library's graph is not timed

    def in_given_order() -> int:
        closed = lower.mxm(lower.T, gb.semiring.plus_pair[gb.dtypes.INT64]).new(mask=lower.S)
        return closed.reduce_scalar(allow_empty=False).new().value

    def by_graphblas() -> int:
        order = np.argsort(degrees)
        upper = gb.select.triu(blas[order, order].new(), 1).new()
        closed = upper.mxm(upper.T, gb.semiring.plus_pair[gb.dtypes.INT64]).new(mask=upper.S)
        return closed.reduce_scalar(allow_empty=False).new().value

    return {
        "labkit": ours("triangles", graph),
        "GraphBLAS, by degree": (by_graphblas, same),
        "GraphBLAS, as numbered": (in_given_order, same),
    }


def truss(graph: lk.Graph) -> Rivals:
    """No peer here finds every k. GraphBLAS finds the 10-truss, so both give its groups."""
    import graphblas as gb
    from scipy.sparse.csgraph import connected_components

    blas = in_graphblas(graph.to_scipy().astype(np.int32))

    def by_graphblas() -> Any:
        left, before = blas, -1
        while left.nvals != before:
            before = left.nvals
            support = left.mxm(left.T, gb.semiring.plus_pair[gb.dtypes.INT32]).new(mask=left.S)
            left = gb.select.valuege(support, 8).new()
        return left

    def labels_of_matrix(left: Any) -> np.ndarray:
        return smallest(connected_components(gb.io.to_scipy_sparse(left))[1])

    def labels_of_groups(found: Any) -> np.ndarray:
        labels = np.arange(graph.n)
        for group in found[10]:
            labels[group] = group[0]
        return labels

    return {
        "labkit": (ours("groups", graph, k=10)[0], labels_of_groups),
        "GraphBLAS": (by_graphblas, labels_of_matrix),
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
            for who, (_, convert) in rivals.items():
                theirs = convert(answers[who])
                if np.shape(theirs) != np.shape(mine) or not np.allclose(theirs, mine, 1e-9, 0):
                    raise AssertionError(f"{who} and labkit disagree on {name} of {graph.name}.")
            ours, fastest = t.pop("labkit"), min(t, key=t.__getitem__)
            others = ", ".join(f"{who} {t[who] / ours:.3g}" for who in t if who != fastest)
            job = "`groups`, k = 10" if name == "truss" else f"`{name}`"
            yield job, graph.name, ours, fastest, t[fastest] / ours, others

    table(
        "Against other libraries",
        ["Algorithm", "Graph", "labkit s", "Fastest peer", "Its time / ours", "The others"],
        rows(),
    )


SECTIONS = {"peers": peers}
