"""Telling a file's format from its content.

Where two readings fit, we ask, and never guess.
"""

import contextlib
import re
from collections.abc import Callable

import numpy as np

from labkit.errors import InputError
from labkit.graph.formats import (
    counted,
    course_files,
    edgelist,
    gra,
    graphalytics,
    markup,
    native,
)
from labkit.graph.formats.headers import Layout
from labkit.graph.formats.rows import WORD, Rows, read_rows
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

READERS: dict[str, Callable[..., Graph]] = {
    "edgelist": edgelist.read,
    "names": edgelist.read_names,
    "graphalytics": graphalytics.read,
    "mtx": counted.read_matrix_market,
    "metis": counted.read_metis,
    "dimacs": counted.read_dimacs,
    "connectivity": course_files.read_connectivity,
    "pagerank": course_files.read_pagerank,
    "centrality": course_files.read_centrality,
    "gra": gra.read,
    "gml": markup.read_gml,
    "graphml": markup.read_graphml,
    "lkg": native.read,
}
UNSUPPORTED = re.compile(
    r"\s*(<[!?a-zA-Z]|[{\[]|%PDF|\*[vV]ertices|(strict )?(di)?graph\b.*\{)"
)
EDGE_LIST_COMMENT = re.compile(r"(?i)directed|nodes:|^%\s*(a?sym|bip)")
SIZES_SUFFIXES = {".graph", ".mgraph", ".metis"}  # such files begin with `n m`

MARK_LINES = 200  # a file that announces its format does so among these
MAX_GRA_VERTICES = 2**29  # more do not fit in a file with 32-bit offsets
NO_COINCIDENCE = 20  # a line that counts this many others rightly is no edge
# A METIS file has two numbers per edge, and a PageRank file has one. Above
# this many, it is more likely METIS.
METIS_NUMBERS_PER_EDGE = 1.25


def by_marks(source: Source) -> str | None:
    """The format, if the file announces it.

    None means plain lines of numbers or names.
    """
    if source.path.is_dir():
        return "centrality"
    if source.start.startswith(native.MAGIC):
        return "lkg"
    if source.is_binary:
        if _may_be_gra(source):
            return "gra"
        raise source.error(
            "it is neither text nor a binary format that labkit knows "
            "(.gra, .lkg)."
        )
    top = "\n".join(source.head[:MARK_LINES])
    if re.search(r"%MatrixMarket\s+matrix", top, re.IGNORECASE):
        return "mtx"
    if "<graphml" in top:
        return "graphml"
    if markup.GML_START.search(top):
        return "gml"
    if any(counted.DIMACS_HEADER.match(line) for line in source.head):
        return "dimacs"
    if UNSUPPORTED.match(top):
        raise source.error(
            "it looks like HTML, XML, JSON, PDF, Pajek or DOT. "
            "Save the graph as an edge list."
        )
    if _is_one_of_a_pair(source):
        return "graphalytics"
    return None


def _may_be_gra(source: Source) -> bool:
    n = int.from_bytes(source.start[:4], "little")
    first_vertex = int.from_bytes(source.start[8:12], "little")
    return ".gra" in source.path.suffixes or first_vertex < n < MAX_GRA_VERTICES


def _is_one_of_a_pair(source: Source) -> bool:
    """Whether this is NAME.e with NAME.v beside it, or the other way round."""
    name = source.path.name
    ending = graphalytics.ENDING.search(name)
    if ending is None:
        return False
    other = ".v" if ending[0] == ".e" else ".e"
    other_name = graphalytics.ENDING.sub(other, name, count=1)
    return source.path.with_name(other_name).exists()


def read_unmarked(
    source: Source, directed: bool | None, layout: Layout
) -> Graph:
    """Read an edge list, or one of the three formats that begin with `n m`."""
    by_suffix = not SIZES_SUFFIXES.isdisjoint(source.path.suffixes)
    if not by_suffix:
        # An error means nothing yet: the file may have another format.
        with contextlib.suppress(InputError):
            ends = edgelist.large_and_regular(source, layout)
            if ends is not None and not _may_begin_with_sizes(ends):
                return edgelist.to_graph(source, directed, ends)
    source.remarks.clear()

    rows = read_rows(source)
    at = counted.first_numbers(rows)
    if at is not None and _may_be_sizes(rows.row(at), layout):
        if by_suffix or not _described_as_edges(rows, at):
            graph = _read_with_sizes(rows, at, directed, by_suffix)
            if graph is not None:
                return graph
    return edgelist.read(source, directed, layout, rows)


def _may_begin_with_sizes(ends: edgelist.Ends) -> bool:
    """Whether the first pair could be `n m`: no later vertex is above n."""
    src, dst = map(np.asarray, ends)
    largest = max(src[1:].max(initial=0), dst[1:].max(initial=0))
    return bool(src[0] >= largest)


def _may_be_sizes(numbers: list[int], layout: Layout) -> bool:
    """Whether a first line could be `n m`, or METIS's `n m fmt ncon`."""
    if layout.header is not None or layout.columns or layout.color_column:
        return False  # the user has described a table
    return 2 <= len(numbers) <= 4 and min(numbers) >= 0


def _described_as_edges(rows: Rows, at: int) -> bool:
    """Whether an edge list's comments or header stand above row `at`."""
    if EDGE_LIST_COMMENT.search(edgelist.comments(rows.source)):
        return True
    above = rows[:at].filled()
    header = [WORD] * len(rows.row(at))
    return len(above) > 0 and above.row(len(above) - 1) == header


def _read_with_sizes(
    rows: Rows, at: int, directed: bool | None, by_suffix: bool
) -> Graph | None:
    """Try row `at` as the graph's sizes. None means that it is an edge."""
    source = rows.source
    sizes = rows.row(at)
    body = rows[at + 1 :]
    expected = by_suffix or _looks_like_sizes(sizes, body)

    graphs = {}
    errors = {}
    for name in _candidates(sizes, body, expected):
        try:
            graphs[name] = READERS[name](source, directed)
        except InputError as error:
            errors[name] = error

    if not graphs:
        if errors and expected:
            likeliest = next(iter(errors))
            raise InputError(
                f'{errors[likeliest]} (Read as format="{likeliest}". If its '
                'first line is an edge, give format="edgelist".)'
            )
        return None

    readings = list(graphs)
    if sizes[1] == 0:  # with no edges they all agree
        readings = readings[:1]
    widths = body.filled().widths
    could_be_edges = not by_suffix and (widths == len(sizes)).all()
    if could_be_edges and len(widths) < NO_COINCIDENCE:
        readings.append("edgelist")
    if len(readings) > 1:
        options = " or ".join(f'format="{name}"' for name in readings)
        raise source.error(
            f"the file can be read in more than one way. Give {options}.",
            rows.lines[at],
        )
    name = readings[0]
    graphs[name].remarks.append(
        f'read as format="{name}", with the sizes on line {rows.lines[at]}'
    )
    return graphs[name]


def _candidates(sizes: list[int], body: Rows, expected: bool) -> list[str]:
    """The formats worth trying, the likeliest first.

    Unless a line of sizes is `expected`, they are those whose counts fit. An
    ordinary edge list has none.
    """
    n, m = sizes[:2]
    numbers = len(body.values)
    lines = int((body.widths > 0).sum())
    if len(sizes) > 2:
        fits = lines <= n and numbers >= 2 * m
        return ["metis"] if expected or fits else []

    names = []
    in_pairs = numbers == 2 * lines and body.widths.max(initial=2) == 2
    if in_pairs and (expected or lines == m):
        names.append("connectivity")
    if expected:
        if numbers > METIS_NUMBERS_PER_EDGE * m:
            names += ["metis", "pagerank"]
        else:
            names += ["pagerank", "metis"]
    elif lines <= n:
        if numbers == m:
            names.append("pagerank")
        if numbers == 2 * m:
            names.append("metis")
    return names


def _looks_like_sizes(sizes: list[int], body: Rows) -> bool:
    """Whether a first line is likely `n m`, even if it counts wrongly."""
    if len(sizes) != 2 or len(body) < NO_COINCIDENCE or len(body.values) == 0:
        return False
    n, m = sizes
    largest = int(body.values.max())
    # n is above every vertex, but not far above.
    if not largest < n <= 2 * (largest + 1):
        return False
    # m is large enough for this many lines, and it is not a vertex.
    return m >= len(body) / 2 and m not in body.values
