"""METIS, Matrix Market and DIMACS.

These formats state their sizes, and number their vertices from 1.
"""

import io
import re

import numpy as np

from labkit.compiling import Array
from labkit.graph.formats.course_files import require_edges
from labkit.graph.formats.rows import WORD, Rows, read_rows
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

DIMACS_HEADER = re.compile(r'\s*"?p\s+[a-z]+\s+(?P<n>\d+)\s+(?P<m>\d+)\s*"?$')
MAX_TITLE_ROWS = 100  # the sizes are not looked for below this many rows
MAX_WEIGHTS = 2**31  # more than any line holds, and safe from overflow


def _from_one(src: Array, dst: Array, n: int, directed: bool) -> Graph:
    """A graph whose file numbers the vertices 1..n."""
    graph = Graph.from_edges(src - 1, dst - 1, n, directed)
    graph.ids = graph.ids + 1
    return graph


def first_numbers(rows: Rows) -> int | None:
    """The first row that begins with a number.

    Blank lines and a title may come before it.
    """
    for i in range(min(len(rows), MAX_TITLE_ROWS)):
        row = rows.row(i)
        if row and row[0] != WORD:
            return i
    return None


def _header(rows: Rows, widths: list[int], what: str) -> tuple[list[int], Rows]:
    """The numbers on the line of sizes, and the rows after it."""
    at = first_numbers(rows)
    if at is None:
        raise rows.source.error(f"there is no line with {what}.")
    sizes = rows.row(at)
    if len(sizes) not in widths or min(sizes) < 0:
        raise rows.source.error(f"expected {what}.", rows.lines[at])
    rows.source.require_room(sizes[0], rows.lines[at])
    return sizes, rows[at + 1 :]


def read_metis(source: Source, directed: bool | None) -> Graph:
    """Read `n m [fmt [ncon]]`, and then one line per vertex."""
    sizes, rows = _header(
        read_rows(source), [2, 3, 4], "the numbers of vertices and edges"
    )
    n, m = sizes[:2]
    skip, stride = _metis_layout(source, sizes)
    body = rows[:n]
    beyond = rows[n:]
    beyond.refuse(
        beyond.widths > 0,
        f"there are more than {n:,} lists. Here a blank line is a vertex.",
    )
    lengths = body.widths - skip
    body.refuse((lengths < 0) | (lengths % stride > 0), "a weight is missing.")

    # Each value's place in its line, counted from the first neighbor.
    place = np.arange(len(body.values))
    place -= np.repeat(body.starts[:-1] + skip, body.widths)
    is_neighbor = (place >= 0) & (place % stride == 0)
    outside = (body.values < 1) | (body.values > n)
    body.refuse_values(is_neighbor & outside, f"expected vertices in 1..{n}.")
    src = np.repeat(np.arange(1, len(body) + 1), body.widths)[is_neighbor]
    dst = body.values[is_neighbor]

    ends = len(src)
    if ends != 2 * m:  # a self-loop may be listed once for both its ends
        ends += (src == dst).sum()
    require_edges(source, 2 * m, ends, "ends of edges")

    one_sided = np.zeros_like(is_neighbor)
    one_sided[is_neighbor] = ~np.isin(dst << 32 | src, src << 32 | dst)
    body.refuse_values(
        one_sided,
        "a neighbor does not list this vertex in turn. "
        "In METIS, both ends list an edge.",
    )
    if directed:
        return _from_one(src, dst, n, directed=True)
    once = src <= dst
    return _from_one(src[once], dst[once], n, directed=False)


def _metis_layout(source: Source, sizes: list[int]) -> tuple[int, int]:
    """How many numbers precede a line's neighbors, and how many each takes.

    The three digits of `fmt` say whether there are vertex sizes, vertex
    weights (`ncon` per vertex), and edge weights.
    """
    fmt = sizes[2] if len(sizes) > 2 else 0
    ncon = sizes[3] if len(sizes) > 3 else 1
    if not re.fullmatch("[01]{1,3}", str(fmt)):
        raise source.error(
            f"the header's third number is {fmt}, and should be a code such "
            "as 0, 1 or 11."
        )
    has_sizes, has_vertex_weights, has_edge_weights = map(int, f"{fmt:03}")
    skip = 1 if has_sizes else 0
    if has_vertex_weights:
        skip += min(max(ncon, 1), MAX_WEIGHTS)
    stride = 2 if has_edge_weights else 1
    return skip, stride


def read_matrix_market(source: Source, directed: bool | None) -> Graph:
    """Take every stored entry as an edge, a zero too.

    A `general` matrix is a directed graph.
    """
    lines = (line.lower() for line in source.head)
    banner = next((line for line in lines if "matrixmarket" in line), "")
    symmetric = "symmetric" in banner or "hermitian" in banner
    dense = "array" in banner
    if directed is None:
        directed = not symmetric

    rows = read_rows(source, " ").filled()
    width = 2 if dense else 3  # a sparse matrix also counts its entries
    sizes, body = _header(rows, [width], "the matrix's sizes")
    n, columns = sizes[:2]
    if n != columns:
        raise source.error(
            f"the matrix is not square ({n} by {columns}), so it is no "
            "graph's adjacency matrix."
        )
    if dense:
        src, dst = _dense_entries(source, n, len(body))
        return _from_one(src, dst, n, directed)

    src = body.column(0, 1, n)
    dst = body.column(1, 1, n)
    require_edges(source, sizes[2], len(body), "entries")
    if symmetric and directed:  # the file holds only one half of the matrix
        off_diagonal = src != dst
        tails = np.append(src, dst[off_diagonal])
        heads = np.append(dst, src[off_diagonal])
        return _from_one(tails, heads, n, directed)
    return _from_one(src, dst, n, directed)


def _dense_entries(source: Source, n: int, found: int) -> tuple[Array, Array]:
    from scipy.io import mmread

    # A symmetric matrix is stored as one half, with or without the diagonal.
    if found not in (n * (n + 1) // 2, n * (n - 1) // 2):
        require_edges(source, n * n, found, "entries")
    try:
        matrix = mmread(io.BytesIO(b"".join(source.blocks())))
        src, dst = np.nonzero(matrix)
    except ValueError as error:
        raise source.error(str(error)) from None
    return src + 1, dst + 1


def read_dimacs(source: Source, directed: bool | None) -> Graph:
    """Read any of three dialects.

    `p sp n m`     with arcs `a u v w`
    `p edge n m`   with edges `e u v`
    `p tw n m`     with edges `u v`, from the PACE challenge
    """
    line, n, m = _dimacs_header(source)
    source.require_room(n, line)
    rows = read_rows(source, " ", comments=b"cn#%").filled()
    body = rows[rows.lines.searchsorted(line, side="right") :]

    letter = ""  # with which the first edge begins; it may also be a digit
    for text in source.head[line:]:
        if re.match(r"\s*[ae\d]", text):
            letter = text.strip()[0]
            break
    if letter.isalpha():
        first = 1
        body.refuse(
            body.values[body.starts[:-1]] != WORD,
            f"the line should begin with `{letter}`.",
        )
    else:
        first = 0
        body.refuse(body.widths > 3, "expected two vertices.")
    src = body.column(first, 1, n)
    dst = body.column(first + 1, 1, n)
    require_edges(source, m, len(body))
    if directed is None:
        directed = letter == "a"
    return _from_one(src, dst, n, directed)


def _dimacs_header(source: Source) -> tuple[int, int, int]:
    """The number of the line `p KIND n m`, and its n and m."""
    for line, text in enumerate(source.head, 1):
        header = DIMACS_HEADER.match(text)
        if header:
            return line, int(header["n"]), int(header["m"])
    raise source.error("there is no line `p KIND vertices edges`.")
