"""From other ways to hold a graph (ids of any kind, networkx, pandas) to arrays of edges."""

from typing import Any

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import InputError


def id_array(ids: Any) -> Array:
    """Whole numbers stay numbers, however large. Anything else becomes text."""
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iU":
        return ids
    items = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if not all(
        isinstance(i, int | np.integer)
        or (isinstance(i, float) and i.is_integer())
        for i in items
    ):
        return np.array([str(item) for item in items])
    try:
        return np.array(items, np.int64)
    except OverflowError:
        return np.array([int(item) for item in items], object)


def number_ids(src: Any, dst: Any, more: Any) -> tuple[Array, Array, Array]:
    """All distinct ids, ascending, and the place among them of each id in `src` and in `dst`."""
    pieces = [id_array(ids) for ids in (src, dst, more)]
    if any(piece.dtype.kind == "U" and len(piece) for piece in pieces):
        pieces = [piece.astype(str) for piece in pieces]
    filled = [piece for piece in pieces if len(piece)]
    numeric = bool(filled) and all(piece.dtype == np.int64 for piece in filled)
    low, high = (
        (int(min(map(np.min, filled))), int(max(map(np.max, filled))))
        if numeric
        else (0, 0)
    )
    if numeric and high - low < 8 * sum(
        map(len, pieces)
    ):  # dense enough for a table
        present = np.zeros(high - low + 1, np.bool_)
        for piece in filled:
            _mark(present, piece, low)
        ids, table = (
            np.flatnonzero(present) + low,
            present.cumsum(dtype=np.uint32) - np.uint32(1),
        )
        tails, heads = (_look_up(table, piece, low) for piece in pieces[:2])
    else:
        ids, vertices = np.unique(np.concatenate(pieces), return_inverse=True)
        tails, heads, _ = np.split(
            vertices, np.cumsum([len(pieces[0]), len(pieces[1])])
        )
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


def networkx_ids(other: Any) -> dict[Any, Any]:
    """The id of each node of a networkx graph."""
    ids = dict(zip(other, id_array(list(other)).tolist(), strict=True))
    if len(set(ids.values())) < len(ids):
        raise InputError(
            "Two nodes read alike, such as 1 and '1'. Relabel one of them."
        )
    return ids


def networkx_colors(
    other: Any, ids: dict[Any, Any], attribute: str
) -> dict[Any, Any]:
    """The color of each id that has one."""
    found = {
        ids[v]: color
        for v, color in other.nodes(data=attribute)
        if color is not None
    }
    if not found and ids:
        have = ", ".join(
            sorted(
                {str(key) for _, data in other.nodes(data=True) for key in data}
            )
        )
        raise InputError(
            f"No vertex has the attribute {attribute!r}. They have: {have or 'none'}."
        )
    return found


def pandas_ends(table: Any, source: Any, target: Any) -> tuple[Array, Array]:
    """The ids at the two ends of each row's edge."""
    wanted = (
        [*table.columns[:2]]
        if source is None and target is None
        else [source, target]
    )
    if len(wanted) < 2 or not all(name in table.columns for name in wanted):
        raise InputError(
            f"Name two of the table's columns as source and target: {list(table.columns)}."
        )
    if (empty := table[wanted].isna().any(axis=1)).any():
        raise InputError(
            f"Row {empty.idxmax()} lacks an end of its edge. Drop it with table.dropna()."
        )
    return table[wanted[0]].to_numpy(), table[wanted[1]].to_numpy()
