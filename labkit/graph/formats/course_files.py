"""The text formats of the courses whose assignments `labkit course` runs.

connectivity   `n m`, then m lines `src dst`, 0-based
pagerank       `n m`, then line i lists vertex i's out-neighbors, 1-based; a
               sink's line is empty
centrality     a folder of graph_0.txt, graph_1.txt, ..., each with `V E`,
               V lines `vertex color`, and E lines `u v`

Each is read in pieces, so that no rank needs to hold a whole graph.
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
    """The two numbers on the first line, and the rows after it.

    A title above them is passed over.
    """
    pieces = stream_rows(source)
    for rows in pieces:
        for i in range(len(rows)):
            sizes = rows.row(i)
            if not sizes or sizes[0] == WORD:
                continue
            if len(sizes) != 2 or min(sizes) < 0:
                raise source.error(
                    "expected the numbers of vertices and edges.", rows.lines[i]
                )
            n, m = sizes
            source.require_room(n, rows.lines[i])
            return n, m, itertools.chain([rows[i + 1 :]], pieces)
    raise source.error(
        "there is no line with the numbers of vertices and edges."
    )


def require_edges(
    source: Source, promised: int, found: int, what: str = "edges"
) -> None:
    """Refuse a file that has more or fewer than its header promises."""
    if found == promised:
        return
    if found < promised:
        fix = "It may be cut short: get it again."
    else:
        fix = "Correct the header."
    raise source.error(
        f"the header promises {promised:,} {what}, and there are {found:,}. "
        f"{fix}"
    )


def edge_pairs(rows: Rows, n: int) -> Edges:
    rows.refuse(rows.widths > 2, "expected two numbers.")
    return rows.column(0, 0, n - 1), rows.column(1, 0, n - 1)


def stream_connectivity(source: Source) -> tuple[int, Iterator[Edges]]:
    """The number of vertices, and the edges in pieces."""
    n, m, body = sizes_and_body(source)

    def pieces() -> Iterator[Edges]:
        found = 0
        for rows in map(Rows.filled, body):
            found += len(rows)
            yield edge_pairs(rows, n)
        require_edges(source, m, found)

    return n, pieces()


def stream_pagerank(source: Source) -> tuple[int, Iterator[Edges]]:
    """The number of vertices, and the edges in pieces."""
    n, m, body = sizes_and_body(source)

    def pieces() -> Iterator[Edges]:
        first = 0  # the vertex whose list comes next
        found = 0
        for rows in body:
            beyond = rows[max(n - first, 0) :]
            beyond.refuse(
                beyond.widths > 0,
                f"there are more than {n:,} lists. Here a blank line is a "
                "vertex with no out-edges: remove stray ones.",
            )
            outside = (rows.values < 1) | (rows.values > n)
            rows.refuse_values(outside, f"expected vertices in 1..{n}.")
            vertices = np.arange(first, first + len(rows))
            yield np.repeat(vertices, rows.widths), rows.values - 1
            first += len(rows)
            found += len(rows.values)
        # If all edges are there, missing last lines are sinks.
        require_edges(source, m, found)

    return n, pieces()


def _from_pieces(
    n: int, pieces: Iterator[Edges], directed: bool, colors: Array | None = None
) -> Graph:
    src, dst = map(np.concatenate, zip(*pieces, strict=True))
    return Graph.from_edges(src, dst, n, directed, colors)


def read_connectivity(source: Source, directed: bool | None) -> Graph:
    n, pieces = stream_connectivity(source)
    return _from_pieces(n, pieces, bool(directed))


def read_pagerank(source: Source, directed: bool | None) -> Graph:
    n, pieces = stream_pagerank(source)
    graph = _from_pieces(n, pieces, directed is not False)
    graph.ids = graph.ids + 1
    return graph


def centrality_files(folder: Path) -> list[Path]:
    """The folder's files graph_0.txt, graph_1.txt, ..., in that order."""
    files = {}
    if folder.is_dir():
        for path in folder.iterdir():
            match = re.fullmatch(r"graph_(\d+)\.txt(\.\w+)?", path.name)
            if match:
                files[int(match[1])] = path
    for number in range(max(len(files), 1)):
        if number not in files:
            raise InputError(
                f"{folder} has no graph_{number}.txt. "
                "Give the folder with all the files."
            )
    return [files[number] for number in sorted(files)]


def read_centrality_file(source: Source) -> tuple[Array, Rows]:
    """An array of pairs (vertex, color), and the rows of the edges.

    The edges can be checked only once n is known, from all the files.
    """
    vertices, edges, body = sizes_and_body(source)
    rows = Rows.join(source, list(body)).filled()
    rows.refuse(rows.widths > 2, "expected two numbers.")
    require_edges(
        source, vertices + edges, len(rows), "lines of vertices and edges"
    )
    own = rows[:vertices]
    colored = np.column_stack([own.column(0, 0, MAX_VERTICES), own.column(1)])
    return colored, rows[vertices:]


def colors_in_order(folder: Path, colored: Array) -> Array:
    """The colors of the vertices 0..n-1, from pairs (vertex, color)."""
    vertices, colors = np.unique(colored, axis=0).T
    wrong = vertices != np.arange(len(vertices))
    if wrong.any():
        expected = wrong.argmax()
        if vertices[expected] < expected:
            cause = f"vertex {vertices[expected]} has two colors"
        else:
            cause = f"vertex {expected} has no color"
        raise InputError(
            f"{folder}: {cause}. Each of 0..n-1 needs one line `vertex color`."
        )
    return colors


def read_centrality(folder: Source, directed: bool | None) -> Graph:
    files = [
        read_centrality_file(replace(folder, path=path))
        for path in centrality_files(folder.path)
    ]
    colored = np.concatenate([pairs for pairs, _ in files])
    colors = colors_in_order(folder.path, colored)
    n = len(colors)
    pieces = (edge_pairs(rows, n) for _, rows in files)
    return _from_pieces(n, pieces, bool(directed), colors)
