"""The graphs that a check tries, and how a failing one is cut down to show."""

from collections.abc import Callable, Iterator

import numpy as np

from labkit.graph.graph import Graph


def _graph(name: str, n: int, edges: object, directed: bool) -> Graph:
    src, dst = np.array(edges, int).reshape(-1, 2).T
    return Graph.from_edges(src, dst, n, directed, np.arange(n) * 7 % 4, name=name)


def small_graphs(directed: bool) -> list[Graph]:
    """Awkward ones first, and then seeded random ones. Vertices have the colors 0..3."""
    rng = np.random.default_rng(0)
    walk = rng.permutation(14)
    shapes = [
        ("one edge", 2, [(0, 1)]),
        ("one vertex", 1, []),
        ("no edges", 3, []),
        ("a square", 4, [(0, 1), (0, 2), (1, 3), (2, 3)]),
        ("a star", 6, [(v, 5) for v in range(5)]),
        ("two triangles and a lone vertex", 7, [(0, 3), (3, 5), (5, 0), (1, 2), (2, 6), (6, 1)]),
        ("a shuffled path", 14, np.column_stack([walk[:-1], walk[1:]])),
        *(("a random graph", n, rng.integers(n, size=(m, 2))) for n, m in ((12, 9), (24, 90))),
    ]
    return [_graph(name, n, edges, directed) for name, n, edges in shapes]


def larger_graphs(directed: bool) -> list[Graph]:
    rng = np.random.default_rng(1)
    sizes = ((60, 50), (150, 600), (300, 280))
    return [_graph("a random graph", n, rng.integers(n, size=(m, 2)), directed) for n, m in sizes]


def band(directed: bool) -> Graph:
    """Many edges, few of them between blocks: here, sending the graph itself stands out."""
    edges = [(u, v) for u in range(600) for v in range(max(u - 24, 0), min(u + 25, 600)) if u != v]
    return _graph("a band of 600 vertices", 600, edges, directed)


def shrink(graph: Graph, fails: Callable[[Graph], bool], tries: int = 400) -> Graph:
    """Drop vertices and edges for as long as the failure stays."""
    while True:
        for smaller in _simpler(graph):
            if (tries := tries - 1) < 0:
                return graph
            if fails(smaller):
                graph = smaller
                break
        else:
            return graph


def _simpler(graph: Graph) -> Iterator[Graph]:
    edges, chunk = graph.edges(), graph.n // 2
    while chunk:
        for first in range(0, graph.n, chunk):
            keep = np.ones(graph.n, bool)
            keep[first : first + chunk] = False
            renumbered = (keep.cumsum() - 1)[edges[keep[edges].all(axis=1)]]
            yield _graph("", int(keep.sum()), renumbered, graph.directed)
        chunk //= 2
    for e in range(len(edges)):
        yield _graph("", graph.n, np.delete(edges, e, axis=0), graph.directed)


def describe(graph: Graph) -> str:
    """Code that makes the graph again."""
    if graph.m > 40:
        return f"a graph of {graph.n} vertices and {graph.m} edges"
    src, dst = graph.edges().T.tolist()
    more = ", directed=True" if graph.directed else ""
    if graph.colors is not None:
        more += f", colors={graph.colors.tolist()}"
    return f"lk.Graph.from_edges({src}, {dst}, n={graph.n}{more})"
