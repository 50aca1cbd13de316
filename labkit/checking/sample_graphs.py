"""The graphs that a check tries, and how a failing one is cut down to show.

All are seeded. Vertices have the colors 0..3.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from labkit.graph.graph import Graph

LARGE = 70_000  # vertices: more than 16 bits can count


def _graph(name: str, n: int, edges: Any, directed: bool) -> Graph:
    src, dst = np.array(edges, int).reshape(-1, 2).T
    colors = np.random.default_rng(2).integers(4, size=n)
    colors[:4] = [0, 3, 2, 1][:n]
    return Graph.from_edges(src, dst, n, directed, colors, name=name)


def _random(n: int, m: int, directed: bool) -> Graph:
    edges = np.random.default_rng(n + m).integers(n, size=(m, 2))
    return _graph(f"a random graph of {n} vertices", n, edges, directed)


def tiny(directed: bool) -> list[Graph]:
    """Awkward shapes, and shapes in which several vertices have the same neighbors."""
    layers = [(0, u) for u in (1, 2, 3, 4)] + [
        (u, v) for u in (1, 2, 3, 4) for v in (5, 6, 7, 8)
    ]
    shapes = [
        ("one edge", 2, [(0, 1)]),
        ("one vertex", 1, []),
        ("no edges", 3, []),
        ("a square", 4, [(0, 1), (0, 2), (1, 3), (2, 3)]),
        ("a star", 6, [(v, 5) for v in range(5)]),
        ("two branches", 5, [(0, 1), (0, 2), (1, 3), (2, 4)]),
        (
            "two triangles and a lone vertex",
            7,
            [(0, 3), (3, 5), (5, 0), (1, 2), (2, 6), (6, 1)],
        ),
        ("a clique", 5, [(u, v) for u in range(5) for v in range(5) if u != v]),
        (
            "a larger clique",
            8,
            [(u, v) for u in range(8) for v in range(8) if u != v],
        ),
        ("two full layers", 9, layers),
    ]
    return [
        *(_graph(name, n, edges, directed) for name, n, edges in shapes),
        path(14, directed),
    ]


def ordinary(directed: bool) -> list[Graph]:
    return [_random(n, m, directed) for n, m in ((12, 9), (24, 90), (60, 50))]


def path(n: int, directed: bool) -> Graph:
    """Shuffled, so that a label needs many sweeps in either direction."""
    walk = np.random.default_rng(0).permutation(np.arange(1, n))
    edges = np.column_stack([[0, *walk[:-1]], walk])
    return _graph(f"a path of {n:,} vertices", n, edges, directed)


def wide(n: int, directed: bool) -> Graph:
    """Vertex 1 has nearly all others as neighbors, so a search has one very wide level."""
    spokes = [(1, v) for v in range(2, n - 2)] + [
        (v, 1) for v in range(2, n - 2)
    ]
    rim = [(v, v + 1) for v in range(2, n - 4, 3)]
    edges = [(0, 2), *spokes, *rim, (n - 2, n - 1)]
    return _graph(f"a hub with {n - 4:,} neighbors", n, edges, directed)


def sparse(n: int, directed: bool) -> Graph:
    """One giant component of few levels, and a small one among the highest numbers."""
    rng, giant = np.random.default_rng(3), n - 3
    tree = np.column_stack(
        [rng.integers(np.arange(1, giant)), np.arange(1, giant)]
    )
    edges = [
        rng.permutation(giant)[tree],
        rng.integers(giant, size=(n, 2)),
        [(n - 1, n - 2)],
    ]
    return _graph(
        f"a sparse graph of {n:,} vertices", n, np.concatenate(edges), directed
    )


def dense(n: int, directed: bool) -> Graph:
    """Here the edges are nearly all of the work."""
    pairs = np.random.default_rng(4).random((n, n)) < (0.5 if directed else 0.3)
    return _graph(
        f"a dense graph of {n} vertices", n, np.argwhere(pairs), directed
    )


def skewed(directed: bool) -> Graph:
    """The hubs come first, so that equal blocks of vertices are unequal work."""
    edges = (np.random.default_rng(5).random((1500, 2)) ** 3 * 200).astype(int)
    return _graph("a graph whose hubs come first", 200, edges, directed)


def band(directed: bool) -> Graph:
    """Many edges, few of them between blocks: here, sending the graph itself stands out."""
    u, v = np.indices((600, 600)).reshape(2, -1)
    near = (abs(u - v) < 25) & (u != v)
    return _graph(
        "a band of 600 vertices",
        600,
        np.column_stack([u[near], v[near]]),
        directed,
    )


def fresh(problem: Any) -> Any:
    """A copy that a function may change. A graph's edges cannot be changed."""
    return problem if isinstance(problem, Graph) else copy.deepcopy(problem)


def shrink(graph: Graph, fails: Callable[[Graph], bool], tries: int) -> Graph:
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
            yield _part_of(graph, keep, renumbered)
        chunk //= 2
    for e in range(len(edges)):
        yield _part_of(
            graph, np.ones(graph.n, bool), np.delete(edges, e, axis=0)
        )


def _part_of(graph: Graph, keep: np.ndarray, edges: np.ndarray) -> Graph:
    colors = None if graph.colors is None else graph.colors[keep]
    name = (
        graph.name
        if graph.name.startswith("part of")
        else f"part of {graph.name}"
    )
    return Graph.from_edges(
        edges[:, 0],
        edges[:, 1],
        int(keep.sum()),
        graph.directed,
        colors,
        name=name,
    )


def describe(graph: Graph) -> str:
    """Code that makes the graph again."""
    if graph.m > 40 or graph.n > 60:
        return f"{graph.name} ({graph.n:,} vertices and {graph.m:,} edges)"
    src, dst = graph.edges().T.tolist()
    more = ", directed=True" if graph.directed else ""
    if graph.colors is not None:
        more += f", colors={graph.colors.tolist()}"
    return f"lk.Graph.from_edges({src}, {dst}, n={graph.n}{more})"
