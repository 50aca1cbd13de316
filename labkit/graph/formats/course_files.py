"""The courses' text formats. Each is read in pieces, so that no rank need hold a whole graph.

connectivity   `n m`, then m lines `src dst`, 0-based
pagerank       `n m`, then line i lists vertex i's out-neighbors, 1-based; a sink's line is empty
centrality     a folder of graph_0.txt, graph_1.txt, ...: `V E`, V lines `vertex color`, E lines `u v`
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from labkit.compiling import Array
from labkit.errors import InputError
from labkit.graph.formats.rows import WORD, Rows, stream_rows
from labkit.graph.formats.source import Source
from labkit.graph.graph import MAX_VERTICES, Graph

Edges = tuple[Array, Array]


def sizes_and_body(source: Source) -> tuple[int, int, Iterator[Rows]]:
    """The two numbers on the first line, and the rows after it. A title above is passed over."""
    pieces = stream_rows(source)
    for rows in pieces:
        for i in range(len(rows)):
            if not (sizes := rows.row(i)) or sizes[0] == WORD:
                continue
            if len(sizes) != 2 or min(sizes) < 0:
                raise source.error(
                    "expected the numbers of vertices and edges.", rows.lines[i]
                )
            source.require_room(sizes[0], rows.lines[i])
            return sizes[0], sizes[1], itertools.chain([rows[i + 1 :]], pieces)
    raise source.error(
        "there is no line with the numbers of vertices and edges."
    )


def require_edges(
    source: Source, promised: int, found: int, what: str = "edges"
) -> None:
    if found != promised:
        fix = (
            "It may be cut short: get it again."
            if found < promised
            else "Correct the header."
        )
        raise source.error(
            f"the header promises {promised:,} {what}, and there are {found:,}. {fix}"
        )


def edge_pairs(rows: Rows, n: int) -> Edges:
    rows.refuse(rows.widths > 2, "expected two numbers.")
    return rows.column(0, 0, n - 1), rows.column(1, 0, n - 1)


def stream_connectivity(source: Source) -> tuple[int, Iterator[Edges]]:
    n, m, body = sizes_and_body(source)

    def pieces() -> Iterator[Edges]:
        found = 0
        for rows in map(Rows.filled, body):
            found += len(rows)
            yield edge_pairs(rows, n)
        require_edges(source, m, found)

    return n, pieces()


def stream_pagerank(source: Source) -> tuple[int, Iterator[Edges]]:
    n, m, body = sizes_and_body(source)

    def pieces() -> Iterator[Edges]:
        vertex = found = 0
        for rows in body:
            beyond = rows[max(n - vertex, 0) :]
            beyond.refuse(
                beyond.widths > 0,
                f"there are more than {n:,} lists. Here a blank line is a vertex with no out-edges: "
                "remove stray ones.",
            )
            rows.refuse_values(
                (rows.values < 1) | (rows.values > n),
                f"expected vertices in 1..{n}.",
            )
            yield (
                np.repeat(np.arange(vertex, vertex + len(rows)), rows.widths),
                rows.values - 1,
            )
            vertex, found = vertex + len(rows), found + len(rows.values)
        require_edges(
            source, m, found
        )  # with all edges there, missing last lines are sinks

    return n, pieces()


def _whole(
    n: int, pieces: Iterator[Edges], directed: bool, colors: Array | None = None
) -> Graph:
    src, dst = (np.concatenate(ends) for ends in zip(*pieces, strict=True))
    return Graph.from_edges(src, dst, n, directed, colors)


def read_connectivity(source: Source, directed: bool | None) -> Graph:
    return _whole(*stream_connectivity(source), bool(directed))


def read_pagerank(source: Source, directed: bool | None) -> Graph:
    graph = _whole(*stream_pagerank(source), directed is not False)
    graph.ids = graph.ids + 1
    return graph


def centrality_files(folder: Path) -> list[Path]:
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
    found = {
        int(m[1]): m[0]
        for name in names
        if (m := re.fullmatch(r"graph_(\d+)\.txt(\.\w+)?", name))
    }
    missing = next(
        number for number in itertools.count() if number not in found
    )
    if not found or missing < len(found):
        raise InputError(
            f"{folder} has no graph_{missing}.txt. Give the folder with all the files."
        )
    return [folder / found[number] for number in range(len(found))]


def read_centrality_file(source: Source) -> tuple[Array, Rows]:
    """Rows of (vertex, color); and the edges, which can be checked only once n is known."""
    vertices, edges, body = sizes_and_body(source)
    rows = Rows.join(source, list(body)).filled()
    rows.refuse(rows.widths > 2, "expected two numbers.")
    require_edges(
        source, vertices + edges, len(rows), "lines of vertices and edges"
    )
    own = rows[:vertices]
    colored = (
        own.column(0, 0, MAX_VERTICES),
        own.column(1, WORD + 1, -WORD - 1, "color"),
    )
    return np.column_stack(colored), rows[vertices:]


def colors_in_order(folder: Path, colored: Array) -> Array:
    colored = np.unique(colored, axis=0)
    if (wrong := colored[:, 0] != np.arange(len(colored))).any():
        vertex, due = colored[wrong.argmax(), 0], wrong.argmax()
        cause = (
            f"vertex {vertex} has two colors"
            if vertex < due
            else f"vertex {due} has no color"
        )
        raise InputError(
            f"{folder}: {cause}. Each of 0..n-1 needs one line `vertex color`."
        )
    return colored[:, 1]


def read_centrality(folder: Source, directed: bool | None) -> Graph:
    files = [
        read_centrality_file(replace(folder, path=p))
        for p in centrality_files(folder.path)
    ]
    colors = colors_in_order(
        folder.path, np.concatenate([colored for colored, _ in files])
    )
    pieces = (edge_pairs(rows, len(colors)) for _, rows in files)
    return _whole(len(colors), pieces, bool(directed), colors)
