"""Between a Graph and other ways to hold one: ids of any kind, networkx, SciPy and pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import InputError
from labkit.graph.graph import Graph


def id_array(ids: Any) -> Array:
    """Whole numbers stay numbers, however large. Anything else becomes text."""
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iU":
        return ids
    items = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if not all(
        isinstance(i, int | np.integer) or (isinstance(i, float) and i.is_integer()) for i in items
    ):
        return np.array([str(item) for item in items])
    try:
        return np.array(items, np.int64)
    except OverflowError:
        return np.array([int(item) for item in items], object)


def from_ids(src: Any, dst: Any, directed: bool, more: Any = ()) -> Graph:
    """A graph whose vertices are the distinct ids of the edges' ends, and of `more`, ascending."""
    pieces = [id_array(ids) for ids in (src, dst, more)]
    if any(piece.dtype.kind == "U" and len(piece) for piece in pieces):
        pieces = [piece.astype(str) for piece in pieces]
    filled = [piece for piece in pieces if len(piece)]
    numeric = bool(filled) and all(piece.dtype == np.int64 for piece in filled)
    low, high = (
        (int(min(map(np.min, filled))), int(max(map(np.max, filled)))) if numeric else (0, 0)
    )
    if numeric and high - low < 8 * sum(map(len, pieces)):  # dense enough for a table
        present = np.zeros(high - low + 1, np.bool_)
        for piece in filled:
            _mark(present, piece, low)
        ids, table = np.flatnonzero(present) + low, present.cumsum(dtype=np.uint32) - np.uint32(1)
        tails, heads = (_look_up(table, piece, low) for piece in pieces[:2])
    else:
        ids, vertices = np.unique(np.concatenate(pieces), return_inverse=True)
        tails, heads, _ = np.split(vertices, np.cumsum([len(pieces[0]), len(pieces[1])]))
    graph = Graph.from_edges(tails, heads, len(ids), directed)
    graph.ids = ids
    return graph


@kernel
def _mark(present: Array, ids: Array, low: int) -> None:
    for i in ids:
        present[np.uint64(i - low)] = True


@kernel
def _look_up(table: Array, ids: Array, low: int) -> Array:
    vertices = np.empty(len(ids), np.uint32)
    for e, i in enumerate(ids):
        vertices[e] = table[np.uint64(i - low)]
    return vertices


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


def from_networkx(other: Any, colors: str | None = None, directed: bool | None = None) -> Graph:
    if directed and not other.is_directed():
        other = other.to_directed()
    names = dict(zip(other, id_array(list(other)).tolist(), strict=True))
    if len(set(names.values())) < len(names):
        raise InputError("Two nodes read alike, such as 1 and '1'. Relabel one of them.")
    src, dst = ([names[edge[end]] for edge in other.edges()] for end in (0, 1))
    graph = from_ids(
        src, dst, other.is_directed() if directed is None else directed, [*names.values()]
    )
    if colors is None:
        return graph
    found = {names[v]: color for v, color in other.nodes(data=colors) if color is not None}
    if not found and names:
        have = ", ".join(sorted({str(key) for _, data in other.nodes(data=True) for key in data}))
        raise InputError(f"No vertex has the attribute {colors!r}. They have: {have or 'none'}.")
    return with_colors(graph, found)


def to_networkx(graph: Graph) -> Any:
    import networkx as nx

    other = nx.DiGraph() if graph.directed else nx.Graph()
    other.add_nodes_from(ids := graph.ids.tolist())
    other.add_edges_from(graph.ids[graph.edges()].tolist())
    if graph.colors is not None:
        nx.set_node_attributes(other, dict(zip(ids, graph.colors.tolist(), strict=True)), "color")
    return other


def from_scipy(matrix: Any, directed: bool | None = None) -> Graph:
    from scipy.sparse import coo_array

    entries = coo_array(matrix)
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise InputError(f"The matrix is not square: its shape is {entries.shape}.")
    arcs = Graph.from_edges(entries.row, entries.col, entries.shape[0], directed=True)
    if directed is None:
        directed = not np.array_equal(arcs.edges(), arcs.reversed().edges())
    if not directed:
        arcs.undirected().remarks.clear()  # an edge is meant to be there twice
    return arcs if directed else arcs.undirected()


def from_pandas(table: Any, source: Any, target: Any, directed: bool) -> Graph:
    wanted = [*table.columns[:2]] if source is None and target is None else [source, target]
    if len(wanted) < 2 or not all(name in table.columns for name in wanted):
        raise InputError(
            f"Name two of the table's columns as source and target: {list(table.columns)}."
        )
    if (empty := table[wanted].isna().any(axis=1)).any():
        raise InputError(
            f"Row {empty.idxmax()} lacks an end of its edge. Drop it with table.dropna()."
        )
    return from_ids(table[wanted[0]].to_numpy(), table[wanted[1]].to_numpy(), directed)
