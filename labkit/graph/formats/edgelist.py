"""Edge lists, with one line per edge: SNAP, KONECT, Graph Challenge, any CSV.

Ids that are whole numbers take the compiled scanner. Words, and numbers
beyond 18 digits, take a slower way through Python's csv module.
"""

import itertools
import re
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from labkit.compiling import Array
from labkit.graph.convert import Colors, Id
from labkit.graph.formats import headers, text_tables
from labkit.graph.formats.headers import TOP_RECORDS, Layout, Preamble
from labkit.graph.formats.rows import WORD, Rows, read_rows, stream_rows
from labkit.graph.formats.source import Source
from labkit.graph.formats.text_tables import Record, is_number
from labkit.graph.graph import Graph, from_ids

COMMENT_LINES = 50  # what a file says about itself is among its first lines
# What the comments may say: in SNAP's way after #, or in KONECT's after %.
SAYS_DIRECTED = re.compile(
    r'^"?(#\s*directed\b(?!\W*(false|no|0))|%\s*asym\b)',
    re.IGNORECASE | re.MULTILINE,
)
SAYS_BIPARTITE = re.compile(r"%\s*bip\b")
SAYS_EDGE_COUNT = re.compile(r"Edges:\s*(\d+)|^%\s*(\d+) \d+ \d+", re.MULTILINE)


class Ends(NamedTuple):
    """The ids at the two ends of each edge."""

    src: Array | list[Id]
    dst: Array | list[Id]


def read(
    source: Source,
    directed: bool | None,
    layout: Layout,
    rows: Rows | None = None,
) -> Graph:
    """Read an edge list. Give its `rows` if they have been scanned already."""
    ends = None
    if not layout.color_column:
        ends = _read_numbers(source, layout, rows or read_rows(source))
    if ends is None:
        ends = _read_words(source, layout, names_only=False)
    return to_graph(source, directed, ends)


def read_names(source: Source, directed: bool | None, layout: Layout) -> Graph:
    """Take all ids as text, even those that look like numbers."""
    ends = _read_words(source, layout, names_only=True)
    return to_graph(source, directed, ends)


def comments(source: Source) -> str:
    """The comment lines at the top of a file."""
    return "\n".join(
        line
        for line in source.head[:COMMENT_LINES]
        if line.lstrip('" ').startswith(text_tables.COMMENT_MARKS)
    )


def to_graph(source: Source, directed: bool | None, ends: Ends) -> Graph:
    """Build the graph, as the file's comments describe it."""
    said = comments(source)
    if directed is None:
        directed = bool(SAYS_DIRECTED.search(said))
    src, dst = ends
    if SAYS_BIPARTITE.match(said):  # KONECT numbers the two sides separately
        src = np.char.add("left ", np.asarray(src, str))
        dst = np.char.add("right ", np.asarray(dst, str))
    graph = from_ids(src, dst, directed)

    if graph.ids.dtype.kind == "U":
        _remark_similar_names(graph)
    found = SAYS_EDGE_COUNT.search(said)
    promised = int(found[1] or found[2]) if found else 0
    if promised > len(src):
        graph.remarks.append(
            f"CUT SHORT? Its comments promise {promised:,} edges, "
            f"and it has {len(src):,}"
        )
    return graph


def _remark_similar_names(graph: Graph) -> None:
    """Point out the first two names that may be meant as one."""
    seen: dict[str, str] = {}
    for name in graph.ids.tolist():
        key = headers.plain(normalize("NFKC", name))
        if key in seen:
            graph.remarks.append(
                "names that look alike are kept apart: "
                f"{seen[key]!r} and {name!r}"
            )
            return
        seen[key] = name


def _remark_preamble(source: Source, preamble: list[Record]) -> None:
    if preamble:
        lines = ", ".join(str(record.line) for record in preamble)
        source.remarks.append(f"title or header passed over: line {lines}")


def _top_records(source: Source, rows: Rows) -> list[Record]:
    """The first rows again, as text: the scanner does not keep words."""
    separator = text_tables.separator_of(source)
    top = []
    for line in rows.lines[:TOP_RECORDS].tolist():
        if line <= len(source.head):
            fields = text_tables.split(source.head[line - 1], separator)
            top.append(Record(line, fields))
    return top


def _read_numbers(source: Source, layout: Layout, rows: Rows) -> Ends | None:
    """The ends, if they are all whole numbers of ordinary size."""
    rows = rows.filled()
    top = _top_records(source, rows)
    skipped, names = headers.find_preamble(top, layout, numeric=True)
    columns = headers.end_columns(source, names, layout)
    body = rows[skipped:]
    if len(body) == 0 or (body.widths <= max(columns)).any():
        return None
    src = body.values[body.starts[:-1] + columns[0]]
    dst = body.values[body.starts[:-1] + columns[1]]
    if min(src.min(), dst.min()) == WORD:
        return None

    spaced = text_tables.separator_of(source) in " \t"
    surely_edges = layout.format_given or len(names) > 0
    if spaced and not surely_edges and body.values.min() != WORD:
        body.refuse(
            body.widths != body.widths[0],
            f"this line's length differs from line {body.lines[0]}'s, so this "
            'may be an adjacency list. Give format="edgelist" to take the '
            'first two numbers of each line, or "metis" or "pagerank".',
        )
    _remark_preamble(source, top[:skipped])
    return Ends(src, dst)


def large_and_regular(source: Source, layout: Layout) -> Ends | None:
    """The ends, if the file is large and every line is like the first.

    This reads a piece at a time, only because that is quicker. On anything
    odd it gives up, and `read` then explains the oddity.
    """
    pieces = map(Rows.filled, stream_rows(source))
    first = next(pieces, None)
    second = next(pieces, None)
    if not first or second is None or layout.color_column:
        return None
    first_ends = _read_numbers(source, layout, first)
    if first_ends is None:
        return None
    top = _top_records(source, first)
    names = headers.find_preamble(top, layout, numeric=True).names
    columns = headers.end_columns(source, names, layout)
    width = first.widths[-1]

    src = [first_ends.src]
    dst = [first_ends.dst]
    for rows in itertools.chain([second], pieces):
        if (rows.widths != width).any() or max(columns) >= width:
            return None
        pairs = rows.values.reshape(-1, width)[:, columns]
        if len(pairs) and (pairs.min() < 0 or pairs.max() >= 2**32):
            return None
        tails, heads = pairs.T.astype(np.uint32)  # half the memory
        src.append(tails)
        dst.append(heads)
    return Ends(
        np.concatenate(src, dtype=np.int64), np.concatenate(dst, dtype=np.int64)
    )


def _read_words(source: Source, layout: Layout, names_only: bool) -> Ends:
    """The ends, whatever they are. Any colors go to `source.colors`."""
    separator = text_tables.separator_of(source)
    records = list(text_tables.records(source, separator))
    numeric = not names_only and _mostly_numbers(records)
    if numeric:
        records = text_tables.without_comments(records)

    skipped, names = _preamble_of_words(source, records, layout, numeric)
    columns = headers.end_columns(source, names, layout)
    body = records[skipped:]
    if not body and not names:
        raise source.error(
            "it holds no edge. Write one edge per line, such as `0 1`."
        )

    # Between spaces, a name such as Ann Lee shows only by making a longer line.
    same_length = separator == " " and not numeric and not layout.format_given
    texts = _end_texts(source, body, columns, same_length)
    if names_only:
        ids: list[Id] = list(texts)
    else:
        ids = text_tables.as_values(texts)
        are_words = len(ids) > 0 and isinstance(ids[0], str)
        if are_words and (numeric or all(map(is_number, texts))):
            _require_whole_numbers(source, body, texts)
    src = ids[0::2]
    dst = ids[1::2]

    _remark_preamble(source, records[:skipped])
    if layout.color_column:
        column = text_tables.column_named(source, names, layout.color_column)
        source.colors = _colors(source, body, src, column) or None
    return Ends(src, dst)


def _mostly_numbers(records: list[Record]) -> bool:
    """Whether more than half of the ends look like numbers."""
    if len(records) > 1:
        records = records[1:]  # the first may be a header
    numbers = 0
    for record in records:
        for field in record.fields[:2]:
            if text_tables.NUMERIC.fullmatch(field):
                numbers += 1
    return numbers > len(records)


def _preamble_of_words(
    source: Source, records: list[Record], layout: Layout, numeric: bool
) -> Preamble:
    """Among words, it may take the whole file to recognize a header."""
    preamble = headers.find_preamble(records[:TOP_RECORDS], layout, numeric)
    if numeric or preamble.names or layout.header is not None:
        return preamble
    rest = records[preamble.length :]
    if headers.starts_with_header(source, rest):
        return Preamble(preamble.length + 1, rest[0].fields)
    return preamble


def _end_texts(
    source: Source, body: list[Record], columns: list[int], same_length: bool
) -> list[str]:
    """The two ends of the first edge, then those of the second, and so on."""
    src, dst = columns
    last = max(columns)
    texts = []
    for record in body:
        fields = record.fields
        if len(fields) <= last or not fields[src] or not fields[dst]:
            raise source.error("an edge needs two ends.", record.line)
        if same_length and len(fields) != len(body[0].fields):
            raise source.error(
                "the lines differ in length. Put names with spaces in quotes.",
                record.line,
            )
        texts += [fields[src], fields[dst]]
    return texts


def _require_whole_numbers(
    source: Source, body: list[Record], texts: list[str]
) -> None:
    for i, text in enumerate(texts):
        if text_tables.whole_number(text) is None:
            raise source.error(
                f"the id {text!r} is no whole number. Correct it, or give "
                'format="names" to take all ids as text.',
                body[i // 2].line,
            )


def _colors(
    source: Source, body: list[Record], src: list[Id], column: int
) -> Colors:
    """A column colors the first end of each edge."""
    colors: dict[Id, str] = {}
    for record, vertex in zip(body, src, strict=True):
        if column >= len(record.fields):
            continue
        color = record.fields[column]
        if color and colors.setdefault(vertex, color) != color:
            raise source.error(
                f"{vertex} has the color {colors[vertex]!r} already.",
                record.line,
            )
    values = text_tables.as_values(colors.values())
    return dict(zip(colors, values, strict=True))
