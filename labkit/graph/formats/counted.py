"""Formats that state their sizes and number vertices from 1: METIS, Matrix Market and DIMACS."""

import io
import re

import numpy as np

from labkit.compiling import Array
from labkit.graph.formats.course_files import require_edges
from labkit.graph.formats.rows import WORD, Rows, read_rows
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

DIMACS_HEADER = re.compile(r'\s*"?p\s+([a-z]+)\s+(\d+)\s+(\d+)\s*"?$')


def _from_one(
    src: Array, dst: Array, n: int, directed: bool, mirror: bool = False
) -> Graph:
    if mirror:
        src, dst = (
            np.append(src, dst[src != dst]),
            np.append(dst, src[src != dst]),
        )
    graph = Graph.from_edges(src - 1, dst - 1, n, directed)
    graph.ids = graph.ids + 1
    return graph


def first_numbers(rows: Rows) -> int | None:
    """The first row that begins with a number. Blank lines and a title may come before it."""
    return next(
        (
            i
            for i in range(min(len(rows), 100))
            if rows.row(i)[:1] not in ([], [WORD])
        ),
        None,
    )


def _header(rows: Rows, widths: range, what: str) -> tuple[list[int], Rows]:
    if (at := first_numbers(rows)) is None:
        raise rows.source.error(f"there is no line with {what}.")
    if len(sizes := rows.row(at)) not in widths or min(sizes) < 0:
        raise rows.source.error(f"expected {what}.", rows.lines[at])
    rows.source.require_room(sizes[0], rows.lines[at])
    return sizes, rows[at + 1 :]


def read_metis(source: Source, directed: bool | None) -> Graph:
    """`n m [fmt [ncon]]`, then a line per vertex. fmt's digits: sizes, vertex weights, edge weights."""
    sizes, body = _header(
        read_rows(source), range(2, 5), "the numbers of vertices and edges"
    )
    n, m, code, weights = (*sizes, *(0, 1)[len(sizes) - 2 :])
    if not re.fullmatch("[01]{1,3}", str(code)):
        raise source.error(
            f"the header's third number is {code}, and should be a code such as 0, 1 or 11."
        )
    skip, stride = (
        code // 100 + code // 10 % 10 * min(max(weights, 1), 2**31),
        1 + code % 10,
    )
    beyond, body = body[n:], body[:n]
    beyond.refuse(
        beyond.widths > 0,
        f"there are more than {n:,} lists. Here a blank line is a vertex.",
    )
    body.refuse(
        (body.widths < skip) | ((body.widths - skip) % stride > 0),
        "a weight is missing.",
    )
    place = (
        np.arange(len(body.values))
        - np.repeat(body.starts[:-1], body.widths)
        - skip
    )
    listed = (place >= 0) & (place % stride == 0)
    body.refuse_values(
        listed & ((body.values < 1) | (body.values > n)),
        f"expected vertices in 1..{n}.",
    )
    src, dst = (
        np.repeat(np.arange(1, len(body) + 1), body.widths)[listed],
        body.values[listed],
    )
    require_edges(
        source,
        2 * m,
        len(src) + (src == dst).sum() * (len(src) != 2 * m),
        "ends of edges",
    )
    listed[listed] = ~np.isin(dst << 32 | src, src << 32 | dst)
    body.refuse_values(
        listed,
        "a neighbor does not list this vertex in turn. In METIS, both ends list an edge.",
    )
    once = slice(None) if directed else src <= dst
    return _from_one(src[once], dst[once], n, bool(directed))


def read_matrix_market(source: Source, directed: bool | None) -> Graph:
    """Every stored entry is an edge, a zero too. A `general` matrix is a directed graph."""
    banner = next(
        (line for line in source.head if "matrixmarket" in line.lower()), ""
    ).lower()
    symmetric, dense = (
        "symmetric" in banner or "hermitian" in banner,
        "array" in banner,
    )
    rows = read_rows(source, " ").filled()
    (n, columns, *entries), body = _header(
        rows, range(3 - dense, 4 - dense), "the matrix's sizes"
    )
    if n != columns:
        raise source.error(
            f"the matrix is not square ({n} by {columns}), so it is no graph's adjacency matrix."
        )
    if dense:
        return _from_one(
            *_dense_entries(source, n, len(body)),
            n,
            not symmetric if directed is None else directed,
        )
    src, dst = body.column(0, 1, n), body.column(1, 1, n)
    require_edges(source, entries[0], len(body), "entries")
    directed = not symmetric if directed is None else directed
    return _from_one(src, dst, n, directed, mirror=symmetric and directed)


def _dense_entries(source: Source, n: int, found: int) -> tuple[Array, Array]:
    from scipy.io import mmread

    if found not in (n * n, n * (n + 1) // 2, n * (n - 1) // 2):
        require_edges(source, n * n, found, "entries")
    try:
        src, dst = np.nonzero(mmread(io.BytesIO(b"".join(source.blocks()))))
    except ValueError as error:
        raise source.error(f"{error}") from None
    return src + 1, dst + 1


def read_dimacs(source: Source, directed: bool | None) -> Graph:
    """`p sp n m` with arcs `a u v w`; `p edge n m` with edges `e u v`; or PACE's `p tw n m` with `u v`."""
    found = [
        (i, header)
        for i, line in enumerate(source.head, 1)
        if (header := DIMACS_HEADER.match(line))
    ]
    if not found:
        raise source.error("there is no line `p KIND vertices edges`.")
    line, (_, n, m) = found[0][0], found[0][1].groups()
    source.require_room(int(n), line)
    rows = read_rows(source, " ", comments=b"cn#%").filled()
    body = rows[rows.lines.searchsorted(line, side="right") :]
    letter = next(
        (
            text.strip()[0]
            for text in source.head[line:]
            if re.match(r"\s*[ae\d]", text)
        ),
        "",
    )
    first = int(letter.isalpha())
    if first:
        body.refuse(
            body.values[body.starts[:-1]] != WORD,
            f"the line should begin with `{letter}`.",
        )
    else:
        body.refuse(body.widths > 3, "expected two vertices.")
    src, dst = body.column(first, 1, int(n)), body.column(first + 1, 1, int(n))
    require_edges(source, int(m), len(body))
    return _from_one(
        src, dst, int(n), letter == "a" if directed is None else directed
    )
