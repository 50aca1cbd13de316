"""A graph in compressed sparse row (CSR) form.

The neighbors of vertex u are `neighbors[offsets[u]:offsets[u + 1]]`,
ascending. An undirected edge stands in the lists of both its ends. Neighbors
are unsigned, so that Numba indexes with them directly, without Python's test
for a negative index.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labkit.compiling import Array
from labkit.errors import InputError, require_count
from labkit.graph import convert, csr
from labkit.graph.convert import DataFrame, Id, Ids, Matrix, NetworkxGraph

MAX_VERTICES = 2**31 - 1  # a label is a signed 32-bit vertex


def frozen(array: Array) -> Array:
    """A read-only view. One graph serves many runs, so no run may change it."""
    view = array.view()
    view.flags.writeable = False
    return view


class _View(NamedTuple):
    """A reversed or undirected graph, and the arrays that it was built from."""

    graph: Graph
    offsets: Array
    neighbors: Array


@dataclass(eq=False, repr=False)
class Graph:
    """Vertices 0..n-1 and the edges between them.

    Make one with `from_edges` or `lk.load`.

    >>> g = Graph.from_edges([0, 1, 1], [1, 0, 2])
    >>> g.n, g.m, g.edges().tolist()
    (3, 2, [[0, 1], [1, 2]])
    """

    offsets: Array
    neighbors: Array
    directed: bool
    ids: Array  # ids[u] is what vertex u is called in its file; ascending
    colors: Array | None = None
    name: str = "graph"
    remarks: list[str] = field(default_factory=list)  # what was merged or lost

    def __post_init__(self) -> None:
        self.offsets = frozen(self.offsets)
        self.neighbors = frozen(self.neighbors)
        self._views: dict[bool, _View] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        # A copy goes through __init__, so that it is frozen too.
        return Graph, tuple(getattr(self, each.name) for each in fields(self))

    @classmethod
    def from_edges(
        cls,
        src: ArrayLike,
        dst: ArrayLike,
        n: int | None = None,
        directed: bool = False,
        colors: ArrayLike | None = None,
        *,
        name: str = "graph",
    ) -> Graph:
        """Build a graph with an edge from each `src[i]` to `dst[i]`.

        Repeated edges are merged. Self-loops stay only in a directed graph.
        Without `n`, the last vertex is the last one that has an edge or a
        color.
        """
        tails = _vertex_array("src", src)
        heads = _vertex_array("dst", dst)
        if len(tails) != len(heads):
            raise InputError(
                f"src has {len(tails)} entries and dst has {len(heads)}. "
                "Each edge needs one entry in both."
            )
        if colors is not None:
            colors = np.array(colors)
        n = _vertex_count(n, tails, heads, colors)
        directed = bool(directed)

        offsets, neighbors, arcs = csr.compress(tails, heads, n, directed)
        graph = cls(offsets, neighbors, directed, np.arange(n), colors, name)

        edges = arcs if directed else arcs // 2
        repeated = edges - graph.m
        loops = len(tails) - edges
        if repeated:
            graph.remarks.append(f"repeated edges merged: {repeated:,}")
        if loops:
            graph.remarks.append(f"self-loops dropped: {loops:,}")
        return graph

    @property
    def n(self) -> int:
        """The number of vertices."""
        return len(self.offsets) - 1

    @property
    def m(self) -> int:
        """The number of edges. An undirected edge counts once."""
        arcs = len(self.neighbors)
        return arcs if self.directed else arcs // 2

    @property
    def degrees(self) -> Array:
        """How many neighbors each vertex has (out-neighbors, if directed)."""
        return np.diff(self.offsets)

    def neighbors_of(self, u: int) -> Array:
        return self.neighbors[self.offsets[u] : self.offsets[u + 1]]

    def vertex(self, file_id: object) -> int:
        """The vertex that the graph's file calls `file_id`."""
        matches = np.flatnonzero(self.ids == file_id)
        if len(matches) == 0:
            raise InputError(
                f"{self.name} has no vertex with the id {file_id!r}. "
                "See `g.ids`."
            )
        return int(matches[0])

    def edges(self) -> Array:
        """The edges as an m x 2 array, sorted.

        An undirected edge appears once, its smaller end first.
        """
        tails, heads = self._arcs()
        if not self.directed:
            once = tails < heads
            tails = tails[once]
            heads = heads[once]
        return np.column_stack([tails, heads]).astype(np.int64)

    def undirected(self) -> Graph:
        """The same vertices, with no directions and no self-loops."""
        return self._view(directed=False) if self.directed else self

    def reversed(self) -> Graph:
        """The graph with every edge turned around.

        Its lists hold the in-neighbors.
        """
        return self._view(directed=True) if self.directed else self

    @classmethod
    def from_networkx(
        cls, other: NetworkxGraph, colors: str | None = None
    ) -> Graph:
        """Its nodes become the ids. `colors` names a node attribute."""
        return from_networkx(other, colors)

    @classmethod
    def from_scipy(cls, matrix: Matrix, directed: bool | None = None) -> Graph:
        """Every stored entry is an edge.

        A symmetric pattern is undirected, unless `directed` says otherwise.
        """
        from scipy.sparse import coo_array

        entries = coo_array(matrix)
        if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
            raise InputError(
                f"The matrix is not square: its shape is {entries.shape}."
            )
        n = entries.shape[0]
        arcs = Graph.from_edges(entries.row, entries.col, n, directed=True)
        if directed is None:
            directed = not np.array_equal(arcs.edges(), arcs.reversed().edges())
        if directed:
            return arcs
        graph = arcs.undirected()
        graph.remarks.clear()  # a matrix is meant to hold each edge twice
        return graph

    @classmethod
    def from_pandas(
        cls,
        table: DataFrame,
        source: object = None,
        target: object = None,
        directed: bool = False,
    ) -> Graph:
        """Each row is an edge, with its ids in two columns.

        By default these are the first two.
        """
        src, dst = convert.pandas_ends(table, source, target)
        return from_ids(src, dst, directed)

    def to_networkx(self) -> NetworkxGraph:
        """With the ids as nodes, and any colors as the attribute "color"."""
        import networkx as nx

        ids = self.ids.tolist()
        other = nx.DiGraph() if self.directed else nx.Graph()
        other.add_nodes_from(ids)
        other.add_edges_from(self.ids[self.edges()].tolist())
        if self.colors is not None:
            colors = dict(zip(ids, self.colors.tolist(), strict=True))
            nx.set_node_attributes(other, colors, "color")
        return other

    def to_pandas(self) -> DataFrame:
        """The edges by id, in the columns "source" and "target"."""
        import pandas as pd

        ends = self.ids[self.edges()]
        return pd.DataFrame(ends, columns=["source", "target"])

    def to_scipy(self) -> Matrix:
        """The adjacency matrix, as a SciPy sparse array of ones."""
        from scipy.sparse import csr_array

        arcs = len(self.neighbors)
        index = np.int32 if arcs <= MAX_VERTICES else np.int64
        columns = self.neighbors.astype(index)
        offsets = self.offsets.astype(index)
        ones = np.ones(arcs)
        return csr_array((ones, columns, offsets), shape=(self.n, self.n))

    def _view(self, directed: bool) -> Graph:
        """The reversed graph, or the undirected one.

        Its edges are built once. Its ids, colors and name follow ours.
        """
        kept = self._views.get(directed)
        if (
            kept is not None
            and kept.offsets is self.offsets
            and kept.neighbors is self.neighbors
        ):
            view = kept.graph
        else:
            tails, heads = self._arcs()
            view = Graph.from_edges(heads, tails, self.n, directed)
        if (
            view.ids is not self.ids
            or view.colors is not self.colors
            or view.name != self.name
        ):
            view = replace(
                view, ids=self.ids, colors=self.colors, name=self.name
            )
        self._views[directed] = _View(view, self.offsets, self.neighbors)
        return view

    def _arcs(self) -> tuple[Array, Array]:
        """The tail and the head of each entry in the lists of neighbors."""
        vertices = np.arange(self.n, dtype=np.uint32)
        return np.repeat(vertices, self.degrees), self.neighbors

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        lines = [f"{self.name}: {self.n:,} vertices, {self.m:,} {kind} edges"]
        if self.n:
            degrees = self.degrees
            word = "out-degree" if self.directed else "degree"
            lines.append(
                f"{word}: {degrees.min()} to {degrees.max():,}, "
                f"mean {degrees.mean():.1f}"
            )
            first = self.ids[0]
            last = self.ids[-1]
            if self.ids.dtype.kind == "U":
                lines.append(f"ids in the file: names, such as {first}")
            elif first != 0 or last != self.n - 1:
                lines.append(f"ids in the file: {first} to {last}")
        if self.colors is not None:
            lines.append(f"colors: {len(np.unique(self.colors)):,}")
        return "\n  ".join(lines + self.remarks)


def from_ids(src: Ids, dst: Ids, directed: bool, more: Ids = ()) -> Graph:
    """Build a graph from edges between ids of any kind.

    Its vertices are the distinct ids in `src`, `dst` and `more`, ascending.
    """
    ids, tails, heads = convert.number_ids(src, dst, more)
    graph = Graph.from_edges(tails, heads, len(ids), directed)
    graph.ids = ids
    return graph


def from_networkx(
    other: NetworkxGraph,
    colors: str | None = None,
    directed: bool | None = None,
) -> Graph:
    if directed is None:
        directed = other.is_directed()
    elif directed and not other.is_directed():
        other = other.to_directed()
    ids = convert.networkx_ids(other)
    src = [ids[u] for u, _ in other.edges()]
    dst = [ids[v] for _, v in other.edges()]
    graph = from_ids(src, dst, directed, list(ids.values()))
    if colors is None:
        return graph
    return with_colors(graph, convert.networkx_colors(other, ids, colors))


def with_colors(graph: Graph, colors: Mapping[Id, object]) -> Graph:
    """Color a graph by its ids.

    A colored id that is on no edge becomes a vertex of its own.
    """
    uncolored = [i for i in graph.ids.tolist() if i not in colors]
    if uncolored:
        raise InputError(
            f"{len(uncolored):,} of {graph.n:,} vertices have no color, the "
            f"first with the id {uncolored[0]!r}. Give every vertex one."
        )
    extra = len(colors) - graph.n
    if extra > 0:
        remark = f"vertices known only from their color: {extra:,}"
        remarks = [*graph.remarks, remark]
        src, dst = graph.ids[graph.edges()].T
        graph = from_ids(src, dst, graph.directed, list(colors))
        graph.remarks = remarks
    graph.colors = np.array([colors[i] for i in graph.ids.tolist()])
    return graph


def adjacency(tails: Array, heads: Array, rows: int) -> tuple[Array, Array]:
    """The offsets and sorted neighbors of arcs whose tails lie in 0..rows-1.

    Repeats are merged.
    """
    tails = frozen(tails.astype(np.uint32))
    heads = frozen(heads.astype(np.uint32))
    offsets, neighbors, _ = csr.compress(tails, heads, rows, directed=True)
    return offsets, neighbors


def _vertex_array(what: str, given: ArrayLike) -> Array:
    """Check one end of all the edges that a user has given."""
    array = np.asarray(given)
    if array.dtype.kind == "f":
        whole = bool((array % 1 == 0).all())
    else:
        whole = array.dtype.kind in "iu"
    if array.ndim != 1 or not whole:
        raise InputError(
            f"{what} must be a flat sequence of whole numbers, one for each "
            "edge."
        )
    if len(array) and (array.min() < 0 or array.max() >= MAX_VERTICES):
        raise InputError(
            f"{what} runs from {array.min()} to {array.max()}, and vertices "
            "are 0..n-1. Renumber them, or let lk.load do so from a file."
        )
    return frozen(np.ascontiguousarray(array, dtype=np.uint32))


def _vertex_count(
    n: int | None, tails: Array, heads: Array, colors: Array | None
) -> int:
    """Check n against the edges and colors, or else find it from them."""
    needed = 0
    if len(tails):
        needed = int(max(tails.max(), heads.max())) + 1
    if n is None:
        n = needed if colors is None else max(needed, colors.size)
    n = require_count("n", n, least=0)
    if n < needed:
        raise InputError(
            f"An edge uses vertex {needed - 1}, so n must be at least {needed}."
        )
    if n > MAX_VERTICES:
        raise InputError(
            f"n is {n:,}, and a graph holds at most {MAX_VERTICES:,} vertices."
        )
    if colors is not None and colors.shape != (n,):
        raise InputError(
            f"colors has {colors.size} entries. "
            f"Give one for each of {n} vertices."
        )
    return n
