"""From ids of any kind, networkx and pandas to arrays of edges."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import InputError

Id = int | str  # what a file or a user calls a vertex
Ids = Array | Sequence[Any]
Colors = dict[Id, object]

# Objects of libraries that are imported only when they are needed.
NetworkxGraph = Any
DataFrame = Any
Matrix = Any

# A table with an entry for each possible id is faster than sorting. It is
# used if it has fewer than this many entries per id given, to bound its size.
MAX_TABLE_RATIO = 8


def id_array(ids: Ids) -> Array:
    """Whole numbers stay numbers, however large. Anything else becomes text."""
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iU":
        return ids
    items = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if not all(map(_is_whole, items)):
        return np.array([str(item) for item in items])
    try:
        return np.array(items, np.int64)
    except OverflowError:
        return np.array([int(item) for item in items], object)


def _is_whole(item: object) -> bool:
    if isinstance(item, (int, np.integer)):
        return True
    return isinstance(item, float) and item.is_integer()


def number_ids(src: Ids, dst: Ids, more: Ids) -> tuple[Array, Array, Array]:
    """Give the distinct ids the numbers 0..n-1, in ascending order.

    Return these ids, and the number of each id in `src` and in `dst`.
    """
    pieces = [id_array(ids) for ids in (src, dst, more)]
    if any(piece.dtype.kind == "U" and len(piece) for piece in pieces):
        pieces = [piece.astype(str) for piece in pieces]
    src, dst, _ = pieces

    filled = [piece for piece in pieces if len(piece)]
    if filled and all(piece.dtype == np.int64 for piece in filled):
        low = int(min(piece.min() for piece in filled))
        high = int(max(piece.max() for piece in filled))
        if high - low < MAX_TABLE_RATIO * sum(map(len, pieces)):
            present = np.zeros(high - low + 1, np.bool_)
            for piece in filled:
                _mark(present, piece, low)
            ids = np.flatnonzero(present) + low
            table = present.cumsum(dtype=np.uint32) - np.uint32(1)
            return ids, _look_up(table, src, low), _look_up(table, dst, low)

    ids, vertices = np.unique(np.concatenate(pieces), return_inverse=True)
    tails, heads, _ = np.split(vertices, [len(src), len(src) + len(dst)])
    return ids, tails, heads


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


def networkx_ids(other: NetworkxGraph) -> dict[object, Id]:
    """The id of each node of a networkx graph."""
    nodes = list(other)
    ids = id_array(nodes).tolist()
    if len(set(ids)) < len(ids):
        raise InputError(
            "Two nodes read alike, such as 1 and '1'. Relabel one of them."
        )
    return dict(zip(nodes, ids, strict=True))


def networkx_colors(
    other: NetworkxGraph, ids: dict[object, Id], attribute: str
) -> Colors:
    """The color of each id that has one."""
    colors = {}
    for node, color in other.nodes(data=attribute):
        if color is not None:
            colors[ids[node]] = color
    if ids and not colors:
        attributes: set[str] = set()
        for _, data in other.nodes(data=True):
            attributes.update(map(str, data))
        raise InputError(
            f"No vertex has the attribute {attribute!r}. "
            f"They have: {', '.join(sorted(attributes)) or 'none'}."
        )
    return colors


def pandas_ends(
    table: DataFrame, source: object, target: object
) -> tuple[Array, Array]:
    """The ids at the two ends of each row's edge."""
    if source is None and target is None:
        wanted = list(table.columns[:2])
    else:
        wanted = [source, target]
    if len(wanted) < 2 or not all(name in table.columns for name in wanted):
        raise InputError(
            "Name two of the table's columns as source and target: "
            f"{list(table.columns)}."
        )
    incomplete = table[wanted].isna().any(axis=1)
    if incomplete.any():
        raise InputError(
            f"Row {incomplete.idxmax()} lacks an end of its edge. "
            "Drop it with table.dropna()."
        )
    source, target = wanted
    return table[source].to_numpy(), table[target].to_numpy()
