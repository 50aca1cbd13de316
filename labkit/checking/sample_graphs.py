"""The graphs that a check tries, and how a failing one is cut down to show.

All are seeded. Vertices have the colors 0..3.
"""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from labkit.graph.graph import Graph

LARGE = 70_000  # vertices: more than 16 bits can count

# A message names a graph that is larger than this, and does not list its edges.
MOST_EDGES_SHOWN = 40
MOST_VERTICES_SHOWN = 60

Problem = TypeVar("Problem")


def _graph(name: str, n: int, edges: ArrayLike, directed: bool) -> Graph:
    src, dst = np.array(edges, int).reshape(-1, 2).T
    colors = np.random.default_rng(2).integers(4, size=n)
    colors[:4] = [0, 3, 2, 1][:n]  # so that every color occurs
    return Graph.from_edges(src, dst, n, directed, colors, name=name)


def _random(n: int, m: int, directed: bool) -> Graph:
    edges = np.random.default_rng(n + m).integers(n, size=(m, 2))
    return _graph(f"a random graph of {n} vertices", n, edges, directed)


def tiny(directed: bool) -> list[Graph]:
    """Awkward shapes, and some in which vertices have the same neighbors."""
    triangles = [(0, 3), (3, 5), (5, 0), (1, 2), (2, 6), (6, 1)]
    layers = [(0, u) for u in (1, 2, 3, 4)]
    layers += itertools.product((1, 2, 3, 4), (5, 6, 7, 8))
    shapes = [
        ("one edge", 2, [(0, 1)]),
        ("one vertex", 1, []),
        ("no edges", 3, []),
        ("a square", 4, [(0, 1), (0, 2), (1, 3), (2, 3)]),
        ("a star", 6, [(v, 5) for v in range(5)]),
        ("two branches", 5, [(0, 1), (0, 2), (1, 3), (2, 4)]),
        ("two triangles and a lone vertex", 7, triangles),
        ("a clique", 5, list(itertools.permutations(range(5), 2))),
        ("a larger clique", 8, list(itertools.permutations(range(8), 2))),
        ("two full layers", 9, layers),
    ]
    graphs = [_graph(name, n, edges, directed) for name, n, edges in shapes]
    return [*graphs, path(14, directed)]


def ordinary(directed: bool) -> list[Graph]:
    return [_random(n, m, directed) for n, m in ((12, 9), (24, 90), (60, 50))]


def assorted(directed: bool) -> list[Graph]:
    """Many small graphs, for mistakes that only a rare shape shows."""
    sizes = itertools.product(range(5, 15), (1, 2, 3, 4))
    return [_random(n, degree * n, directed) for n, degree in sizes]


def path(n: int, directed: bool) -> Graph:
    """Shuffled, so that a label needs many sweeps in either direction."""
    walk = np.random.default_rng(0).permutation(np.arange(1, n))
    edges = np.column_stack([[0, *walk[:-1]], walk])
    return _graph(f"a path of {n:,} vertices", n, edges, directed)


def wide(n: int, directed: bool) -> Graph:
    """Vertex 1 links to nearly all, so a search has one very wide level."""
    outward = [(1, v) for v in range(2, n - 2)]
    inward = [(v, 1) for v in range(2, n - 2)]
    rim = [(v, v + 1) for v in range(2, n - 4, 3)]
    edges = [(0, 2), *outward, *inward, *rim, (n - 2, n - 1)]
    return _graph(f"a hub with {n - 4:,} neighbors", n, edges, directed)


def sparse(n: int, directed: bool) -> Graph:
    """A giant component of few levels, and small ones of the last vertices."""
    rng = np.random.default_rng(3)
    giant = n - 3
    children = np.arange(1, giant)
    tree = np.column_stack([rng.integers(children), children])
    shuffled_tree = rng.permutation(giant)[tree]
    shortcuts = rng.integers(giant, size=(n, 2))
    edges = np.concatenate([shuffled_tree, shortcuts, [(n - 1, n - 2)]])
    return _graph(f"a sparse graph of {n:,} vertices", n, edges, directed)


def dense(n: int, directed: bool) -> Graph:
    """Here the edges are nearly all of the work."""
    # An undirected edge has two chances. So about half of all edges exist.
    chance = 0.5 if directed else 0.3
    edges = np.argwhere(np.random.default_rng(4).random((n, n)) < chance)
    return _graph(f"a dense graph of {n} vertices", n, edges, directed)


def skewed(directed: bool) -> Graph:
    """The hubs come first, so equal blocks of vertices are unequal work."""
    n = 200
    mostly_small = np.random.default_rng(5).random((1500, 2)) ** 3
    edges = (mostly_small * n).astype(int)
    return _graph("a graph whose hubs come first", n, edges, directed)


def band(directed: bool) -> Graph:
    """Few of its many edges join two blocks, so sending them all stands out."""
    n = 600
    u, v = np.indices((n, n)).reshape(2, -1)
    near = (abs(u - v) < 25) & (u != v)
    edges = np.column_stack([u[near], v[near]])
    return _graph(f"a band of {n} vertices", n, edges, directed)


def three_towns(directed: bool) -> Graph:
    """A graph on which the ways to communicate lie far apart.

    Three ranks have 2,000 vertices each. At both borders, 40 vertices on one
    side all link to 40 on the other. So there are 160 ghosts, 6,400 cut edges,
    and about 120,000 edges inside the ranks, counting both directions.
    """
    size = 2_000
    edges = []
    for distance in range(1, 11):
        u = np.arange(3 * size - distance)
        u = u[u // size == (u + distance) // size]
        edges.append(np.column_stack([u, u + distance]))
    for border in (size, 2 * size):
        before = range(border - 40, border)
        after = range(border, border + 40)
        edges.append(np.array(list(itertools.product(before, after))))
    one_way = np.concatenate(edges)
    both_ways = np.concatenate([one_way, one_way[:, ::-1]])
    return _graph("a graph of 6,000 vertices", 3 * size, both_ways, directed)


def fresh(problem: Problem) -> Problem:
    """A copy that a function may change. A graph's edges cannot be changed."""
    return problem if isinstance(problem, Graph) else copy.deepcopy(problem)


def shrink(graph: Graph, fails: Callable[[Graph], bool], tries: int) -> Graph:
    """Drop vertices and edges for as long as the failure stays."""
    candidates = _simpler(graph)
    for _ in range(tries):
        smaller = next(candidates, None)
        if smaller is None:
            break
        if fails(smaller):
            graph = smaller
            candidates = _simpler(graph)
    return graph


def _simpler(graph: Graph) -> Iterator[Graph]:
    """Leave out ever smaller blocks of vertices, and then single edges."""
    edges = graph.edges()
    block = graph.n // 2
    while block:
        for first in range(0, graph.n, block):
            keep = np.ones(graph.n, bool)
            keep[first : first + block] = False
            kept_edges = edges[keep[edges].all(axis=1)]
            new_numbers = keep.cumsum() - 1
            yield _part_of(graph, keep, new_numbers[kept_edges])
        block //= 2
    keep = np.ones(graph.n, bool)
    for edge in range(len(edges)):
        yield _part_of(graph, keep, np.delete(edges, edge, axis=0))


def _part_of(graph: Graph, keep: np.ndarray, edges: np.ndarray) -> Graph:
    src, dst = edges.T
    n = int(keep.sum())
    colors = None if graph.colors is None else graph.colors[keep]
    name = "part of " + graph.name.removeprefix("part of ")
    return Graph.from_edges(src, dst, n, graph.directed, colors, name=name)


def describe(graph: Graph) -> str:
    """Code that makes the graph again."""
    if graph.m > MOST_EDGES_SHOWN or graph.n > MOST_VERTICES_SHOWN:
        return f"{graph.name} ({graph.n:,} vertices and {graph.m:,} edges)"
    src, dst = graph.edges().T.tolist()
    more = ", directed=True" if graph.directed else ""
    if graph.colors is not None:
        more += f", colors={graph.colors.tolist()}"
    return f"lk.Graph.from_edges({src}, {dst}, n={graph.n}{more})"
