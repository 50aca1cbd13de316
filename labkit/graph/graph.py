"""A graph in compressed sparse row (CSR) form.

The neighbors of vertex u are `neighbors[offsets[u]:offsets[u + 1]]`, ascending. An undirected
edge stands in the lists of both its ends. Neighbors are unsigned, so that Numba indexes with them
directly, without Python's test for a negative index.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labkit.compiling import Array, kernel
from labkit.errors import InputError, require_count
from labkit.graph import convert

MAX_VERTICES = 2**31 - 1  # a label is a signed 32-bit vertex


def frozen(array: Array) -> Array:
    """A read-only view. One graph serves many runs, so no run may change it."""
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(eq=False, repr=False)
class Graph:
    """Vertices 0..n-1 and the edges between them. Make one with `from_edges` or `lk.load`.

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
    remarks: list[str] = field(
        default_factory=list
    )  # what was merged or dropped on the way in

    def __post_init__(self) -> None:
        self.offsets, self.neighbors = (
            frozen(self.offsets),
            frozen(self.neighbors),
        )
        self._views: dict[bool, tuple[Array, Array, Graph]] = {}

    def __reduce__(
        self,
    ) -> tuple[Any, ...]:  # through __init__, so that a copy is frozen too
        return Graph, tuple(
            getattr(self, name) for name in self.__dataclass_fields__
        )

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

        Repeated edges are merged. Self-loops stay only in a directed graph. Without `n`, the
        last vertex is the last one that has an edge or a color.
        """
        tails, heads = _vertex_array("src", src), _vertex_array("dst", dst)
        if len(tails) != len(heads):
            raise InputError(
                f"src has {len(tails)} entries and dst has {len(heads)}. Give one of each an edge."
            )
        tints = None if colors is None else np.array(colors)
        needed = int(max(tails.max(), heads.max())) + 1 if len(tails) else 0
        if n is None:
            n = max(needed, 0 if tints is None else tints.size)
        n = require_count("n", n, least=0)
        if n < needed:
            raise InputError(
                f"An edge uses vertex {needed - 1}, so n must be at least {needed}."
            )
        if n > MAX_VERTICES:
            raise InputError(
                f"n is {n:,}, and a graph holds at most {MAX_VERTICES:,} vertices."
            )
        if tints is not None and tints.shape != (n,):
            raise InputError(
                f"colors has {tints.size} entries. Give one for each of {n} vertices."
            )

        offsets, neighbors, arcs = _compress(tails, heads, n, bool(directed))
        given = arcs if directed else arcs // 2
        graph = cls(
            offsets, neighbors, bool(directed), np.arange(n), tints, name
        )
        if repeated := given - graph.m:
            graph.remarks.append(f"repeated edges merged: {repeated:,}")
        if loops := len(tails) - given:
            graph.remarks.append(f"self-loops dropped: {loops:,}")
        return graph

    @property
    def n(self) -> int:
        """The number of vertices."""
        return len(self.offsets) - 1

    @property
    def m(self) -> int:
        """The number of edges. An undirected edge counts once."""
        return len(self.neighbors) // (1 if self.directed else 2)

    @property
    def degrees(self) -> Array:
        """How many neighbors each vertex has (out-neighbors, if the graph is directed)."""
        return np.diff(self.offsets)

    def neighbors_of(self, u: int) -> Array:
        return self.neighbors[self.offsets[u] : self.offsets[u + 1]]

    def vertex(self, file_id: Any) -> int:
        """The vertex that the graph's file calls `file_id`."""
        matches = np.flatnonzero(self.ids == file_id)
        if not len(matches):
            raise InputError(
                f"{self.name} has no vertex with the id {file_id!r}. See `g.ids`."
            )
        return int(matches[0])

    def edges(self) -> Array:
        """An m x 2 array, sorted. An undirected edge appears once, its smaller end first."""
        tails, heads = self._arcs()
        keep = slice(None) if self.directed else tails < heads
        return np.column_stack([tails[keep], heads[keep]]).astype(np.int64)

    def undirected(self) -> Graph:
        """The same vertices with directions forgotten and self-loops dropped."""
        return self._view(directed=False) if self.directed else self

    def reversed(self) -> Graph:
        """The graph with every edge turned around: its lists hold the in-neighbors."""
        return self._view(directed=True) if self.directed else self

    @classmethod
    def from_networkx(cls, other: Any, colors: str | None = None) -> Graph:
        """Its nodes become the ids. `colors` names a node attribute."""
        return from_networkx(other, colors)

    @classmethod
    def from_scipy(cls, matrix: Any, directed: bool | None = None) -> Graph:
        """Every stored entry is an edge. A symmetric pattern is undirected, unless told."""
        from scipy.sparse import coo_array

        entries = coo_array(matrix)
        if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
            raise InputError(
                f"The matrix is not square: its shape is {entries.shape}."
            )
        arcs = Graph.from_edges(
            entries.row, entries.col, entries.shape[0], directed=True
        )
        if directed is None:
            directed = not np.array_equal(arcs.edges(), arcs.reversed().edges())
        if not directed:
            arcs.undirected().remarks.clear()  # an edge is meant to be there twice
        return arcs if directed else arcs.undirected()

    @classmethod
    def from_pandas(
        cls,
        table: Any,
        source: Any = None,
        target: Any = None,
        directed: bool = False,
    ) -> Graph:
        """One row per edge, with ids in two columns: by default the first two."""
        return from_ids(*convert.pandas_ends(table, source, target), directed)

    def to_networkx(self) -> Any:
        """With the ids as nodes, and any colors as the attribute "color"."""
        import networkx as nx

        other = nx.DiGraph() if self.directed else nx.Graph()
        other.add_nodes_from(ids := self.ids.tolist())
        other.add_edges_from(self.ids[self.edges()].tolist())
        if self.colors is not None:
            colors = dict(zip(ids, self.colors.tolist(), strict=True))
            nx.set_node_attributes(other, colors, "color")
        return other

    def to_pandas(self) -> Any:
        """The edges by id, in the columns "source" and "target"."""
        import pandas as pd

        return pd.DataFrame(
            self.ids[self.edges()], columns=["source", "target"]
        )

    def to_scipy(self) -> Any:
        """The adjacency matrix, as a SciPy sparse array of ones."""
        from scipy.sparse import csr_array

        index = np.int32 if len(self.neighbors) <= MAX_VERTICES else np.int64
        rows = (self.neighbors.astype(index), self.offsets.astype(index))
        return csr_array(
            (np.ones(len(self.neighbors)), *rows), shape=(self.n, self.n)
        )

    def _view(self, directed: bool) -> Graph:
        """The reversed or undirected graph. Its edges are built once; its labels follow ours."""
        offsets, neighbors, view = self._views.get(directed, (None, None, self))
        if offsets is not self.offsets or neighbors is not self.neighbors:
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
        self._views[directed] = self.offsets, self.neighbors, view
        return view

    def _arcs(self) -> tuple[Array, Array]:
        return np.repeat(
            np.arange(self.n, dtype=np.uint32), self.degrees
        ), self.neighbors

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        lines = [f"{self.name}: {self.n:,} vertices, {self.m:,} {kind} edges"]
        if self.n:
            degrees, word = (
                self.degrees,
                "out-degree" if self.directed else "degree",
            )
            lines.append(
                f"{word}: {degrees.min()} to {degrees.max():,}, mean {degrees.mean():.1f}"
            )
        if self.n and self.ids.dtype.kind == "U":
            lines.append(f"ids in the file: names, such as {self.ids[0]}")
        elif self.n and self.ids[[0, -1]].tolist() != [0, self.n - 1]:
            lines.append(f"ids in the file: {self.ids[0]} to {self.ids[-1]}")
        if self.colors is not None:
            lines.append(f"colors: {len(np.unique(self.colors)):,}")
        return "\n  ".join(lines + self.remarks)


def from_ids(src: Any, dst: Any, directed: bool, more: Any = ()) -> Graph:
    """A graph whose vertices are the distinct ids of the edges' ends, and of `more`, ascending."""
    ids, tails, heads = convert.number_ids(src, dst, more)
    graph = Graph.from_edges(tails, heads, len(ids), directed)
    graph.ids = ids
    return graph


def from_networkx(
    other: Any, colors: str | None = None, directed: bool | None = None
) -> Graph:
    if directed is None:
        directed = other.is_directed()
    elif directed and not other.is_directed():
        other = other.to_directed()
    ids = convert.networkx_ids(other)
    src, dst = ([ids[edge[end]] for edge in other.edges()] for end in (0, 1))
    graph = from_ids(src, dst, directed, [*ids.values()])
    if colors is None:
        return graph
    return with_colors(graph, convert.networkx_colors(other, ids, colors))


def with_colors(graph: Graph, colors: Mapping[Any, Any]) -> Graph:
    """Color a graph by its ids. A colored id that is on no edge becomes a vertex of its own."""
    known = graph.ids.tolist()
    if lacking := [i for i in known if i not in colors]:
        raise InputError(
            f"{len(lacking):,} of {graph.n:,} vertices have no color, the first with the id {lacking[0]!r}. "
            "Give every vertex one."
        )
    if len(colors) > graph.n:
        remarks = [
            *graph.remarks,
            f"vertices known only from their color: {len(colors) - graph.n:,}",
        ]
        src, dst = graph.ids[graph.edges()].T
        graph = from_ids(src, dst, graph.directed, list(colors))
        graph.remarks = remarks
    graph.colors = np.array([colors[i] for i in graph.ids.tolist()])
    return graph


def adjacency(tails: Array, heads: Array, rows: int) -> tuple[Array, Array]:
    """The offsets and sorted neighbors of arcs whose tails lie in 0..rows-1. Repeats are merged."""
    tails, heads = (
        frozen(tails.astype(np.uint32)),
        frozen(heads.astype(np.uint32)),
    )
    offsets, neighbors, _ = _compress(tails, heads, rows, directed=True)
    return offsets, neighbors


def _compress(
    src: Array, dst: Array, rows: int, directed: bool
) -> tuple[Array, Array, int]:
    """Offsets, neighbors, and how many arcs there were before repeats were merged.

    One sort and two passes in order are faster than putting each arc straight in its place.
    """
    keys = np.empty(len(src) * (1 if directed else 2), np.int64)
    keys = keys[: _pack(src, dst, directed, keys)]
    keys.sort()
    offsets, neighbors = (
        np.zeros(rows + 1, np.int64),
        np.empty(len(keys), np.uint32),
    )
    neighbors = neighbors[: _unpack(keys, offsets, neighbors)]
    return offsets.cumsum(), neighbors, len(keys)


def _vertex_array(what: str, given: ArrayLike) -> Array:
    array = np.asarray(given)
    whole = array.dtype.kind in "iu" or (
        array.dtype.kind == "f" and (array % 1 == 0).all()
    )
    if array.ndim != 1 or not whole:
        raise InputError(
            f"{what} must be a flat sequence of whole numbers, one for each edge."
        )
    if len(array) and (array.min() < 0 or array.max() >= MAX_VERTICES):
        raise InputError(
            f"{what} runs from {array.min()} to {array.max()}, and vertices are 0..n-1. "
            "Renumber them, or let lk.load do so from a file."
        )
    return frozen(np.ascontiguousarray(array, dtype=np.uint32))


@kernel
def _pack(src: Array, dst: Array, directed: bool, keys: Array) -> int:
    """Write one integer for each arc, which sorts as (u, v) does. Return how many there are."""
    size = 0
    for i in range(len(src)):
        u, v = np.int64(src[i]), np.int64(dst[i])
        if directed:
            keys[size] = u << 32 | v
            size += 1
        elif u != v:
            keys[size], keys[size + 1] = u << 32 | v, v << 32 | u
            size += 2
    return size


@kernel
def _unpack(keys: Array, offsets: Array, neighbors: Array) -> int:
    """Fill in each row's length and neighbors from sorted keys, skipping repeats."""
    size = 0
    for i in range(len(keys)):
        if i == 0 or keys[i] != keys[i - 1]:
            offsets[(keys[i] >> 32) + 1] += 1
            neighbors[size] = keys[i] & 0xFFFFFFFF
            size += 1
    return size
