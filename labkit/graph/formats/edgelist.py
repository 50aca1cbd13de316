"""Edge lists: a line per edge. SNAP, KONECT, Graph Challenge, Graphalytics and any CSV.

Ids that are whole numbers take the compiled scanner. Words, and numbers beyond 18 digits, take a
slower way through Python's csv module.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from unicodedata import normalize

import numpy as np

from labkit.compiling import Array
from labkit.graph.formats import text_tables
from labkit.graph.formats.rows import WORD, Rows, read_rows, stream_rows
from labkit.graph.formats.source import Source
from labkit.graph.formats.text_tables import Record
from labkit.graph.graph import Graph, from_ids

ENDS = [
    re.compile(
        f"#?({words})(node|vertex|user)?(id|name|label)?|(node|vertex|id|user|v)(id)?{digit}"
    )
    for words, digit in (
        ("source|src|from|start|tail|sender", "[1a]"),
        ("target|dst|dest|destination|to|end|head|receiver", "[2b]"),
    )
]
ROW_NUMBERS = ("", "id", "index", "unnamed0", "edge", "edgeid", "row", "no")


@dataclass
class Layout:
    """What the user has said about a table."""

    header: bool | None = None
    columns: Sequence[str | int] | None = None
    color_column: str | None = None
    insisted: bool = False  # the format was named, so lines of different lengths are no alarm


def _plain(name: str) -> str:
    return re.sub(r"[\s_.:-]", "", name.lower())


def _named_ends(names: list[str]) -> list[int] | None:
    found = [
        [i for i, name in enumerate(names) if end.fullmatch(_plain(name))][:1]
        for end in ENDS
    ]
    return (
        [0, 1]
        if names[:2] in (["u", "v"], ["i", "j"])
        else sum(found, [])
        if all(found)
        else None
    )


def _column(source: Source, names: list[str], wanted: str | int) -> int:
    if isinstance(wanted, int) and wanted >= 0:
        return wanted
    if wanted not in names:
        raise source.error(
            f"there is no column {wanted!r}. Its columns are: {', '.join(names) or 'unnamed'}."
        )
    return names.index(str(wanted))


def _end_columns(source: Source, names: list[str], layout: Layout) -> list[int]:
    if layout.columns is not None:
        if isinstance(layout.columns, str) or len(layout.columns) != 2:
            raise source.error(
                "columns= takes the two that hold an edge's ends, by name or from 0."
            )
        return [_column(source, names, wanted) for wanted in layout.columns]
    if found := _named_ends(names):
        return found
    if len(names) > 2 and _plain(names[0]) in ROW_NUMBERS:
        if _plain(names[0]) in (
            "",
            "unnamed0",
        ):  # the index that pandas and R write
            return [1, 2]
        raise source.error(
            f"which two of {', '.join(names)} are an edge's ends? Say so with columns=."
        )
    return [0, 1]


def comments(source: Source) -> str:
    return "\n".join(
        line
        for line in source.head[:50]
        if line.lstrip('" ').startswith(("#", "%"))
    )


def read(
    source: Source, directed: bool | None, layout: Layout | None = None,
    rows: Rows | None = None, names_only: bool = False,
    ends: tuple[Array, Array] | None = None,
) -> Graph:  # fmt: skip
    layout, said = layout or Layout(), comments(source)
    if directed is None:
        directed = bool(
            re.search(
                r'^"?(#\s*directed\b(?!\W*(false|no|0))|%\s*asym\b)',
                said,
                re.I | re.M,
            )
        )
    if ends is None and not names_only and not layout.color_column:
        ends = _numbers(source, layout, rows or read_rows(source))
    src, dst, colors = (
        (*ends, None) if ends else _words(source, layout, names_only)
    )
    if re.match(r"%\s*bip\b", said):  # KONECT numbers the two sides separately
        src, dst = (
            np.char.add(side, np.asarray(end, str))
            for side, end in (("left ", src), ("right ", dst))
        )
    graph = from_ids(src, dst, directed)
    if colors is not None:
        source.colors = colors
    if graph.ids.dtype.kind == "U":
        spellings: dict[str, str] = {}
        for name in graph.ids.tolist():
            if (
                other := spellings.setdefault(
                    _plain(normalize("NFKC", name)), name
                )
            ) != name:
                graph.remarks.append(
                    f"names that look alike are kept apart: {other!r} and {name!r}"
                )
                break
    promised = re.search(r"Edges:\s*(\d+)|^%\s*(\d+) \d+ \d+", said, re.M)
    if promised and (count := int(promised[1] or promised[2])) > len(src):
        graph.remarks.append(
            f"CUT SHORT? Its comments promise {count:,} edges, and it has {len(src):,}"
        )
    return graph


def _top(source: Source, rows: Rows) -> list[Record]:
    lines = [
        line for line in rows.lines[:30].tolist() if line <= len(source.head)
    ]
    separator = text_tables.separator_of(source)
    return [
        (line, text_tables.split(source.head[line - 1], separator))
        for line in lines
    ]


def _numbers(
    source: Source, layout: Layout, rows: Rows
) -> tuple[Array, Array] | None:
    """The ends, if they are all whole numbers of ordinary size below a few lines of text."""
    rows, separator = rows.filled(), text_tables.separator_of(source)
    top = _top(source, rows)
    skipped, names = _preamble(source, top, layout, numeric=True)
    body, columns = rows[skipped:], _end_columns(source, names, layout)
    if not len(body) or (body.widths <= max(columns)).any():
        return None
    src, dst = (body.values[body.starts[:-1] + column] for column in columns)
    if min(src.min(), dst.min()) == WORD:
        return None
    if (
        separator in " \t"
        and not layout.insisted
        and not names
        and body.values.min() != WORD
    ):
        body.refuse(
            body.widths != body.widths[0],
            f"this line's length differs from line {body.lines[0]}'s, so this may be an adjacency list. "
            'Give format="edgelist" to take the first two numbers of each line, or "metis" or "pagerank".',
        )
    _remark_skipped(source, top[:skipped])
    return src, dst


def large_and_regular(
    source: Source, layout: Layout
) -> tuple[Array, Array] | None:
    """The ends, read a piece at a time, if the file is large and every line is like the first.

    This is only quicker. On anything odd it gives up, and the general way explains the oddity.
    """
    pieces = stream_rows(source)
    first, second = next(pieces, None), next(pieces, None)
    if first is None or second is None or layout.color_column:
        return None
    first = first.filled()
    if not len(first) or (top := _numbers(source, layout, first)) is None:
        return None
    width, found = first.widths[-1], list[Any]([top])
    columns = _end_columns(
        source,
        _preamble(source, _top(source, first), layout, numeric=True)[1],
        layout,
    )
    for rows in map(Rows.filled, itertools.chain([second], pieces)):
        if (rows.widths != width).any() or max(columns) >= width:
            return None
        ends = rows.values.reshape(-1, width)[:, columns]
        if len(ends) and (ends.min() < 0 or ends.max() >= 2**32):
            return None
        found.append(ends.T.astype(np.uint32))
    src, dst = (
        np.concatenate([each[end] for each in found], dtype=np.int64)
        for end in (0, 1)
    )
    return src, dst


def _remark_skipped(source: Source, skipped: list[Record]) -> None:
    if skipped:
        source.remarks.append(
            f"title or header passed over: line {', '.join(str(n) for n, _ in skipped)}"
        )


def _is_number(field: str) -> bool:
    return bool(text_tables.NUMERIC.fullmatch(field))


def _preamble(
    source: Source, top: list[Record], layout: Layout, numeric: bool
) -> tuple[int, list[str]]:
    """How many records come before the edges, and the columns' names if one of them gives those."""
    if layout.header is False:
        return 0, []
    wanted = [
        column for column in layout.columns or [] if isinstance(column, str)
    ]
    for i, (_, fields) in enumerate(top[:10]):
        if _named_ends(fields) or (wanted and set(wanted) <= set(fields)):
            return i + 1, fields
    if not top:
        return 0, []
    width = len(top[-1][1])
    titles = len(
        list(itertools.takewhile(lambda record: len(record[1]) < 2, top[:-1]))
    )
    titles = len(
        list(
            itertools.takewhile(
                lambda record: not _is_number(record[1][0]), top[:titles]
            )
        )
    )
    if numeric:  # then any line with no number at its start is text
        text = itertools.takewhile(
            lambda r: (
                not any(map(_is_number, r[1][: 2 if len(r[1]) <= width else 1]))
            ),
            top[:-1],
        )
        if count := len(list(text)):
            last = top[count - 1][1]
            return count, last if len(last) >= max(width, 2) else []
    return (titles + 1, top[titles][1]) if layout.header else (titles, [])


def _words(
    source: Source, layout: Layout, names_only: bool
) -> tuple[list[Any], list[Any], dict[Any, Any] | None]:
    separator = text_tables.separator_of(source)
    records = list(text_tables.records(source, separator))
    later = records[len(records) > 1 :]
    numeric = not names_only and sum(
        _is_number(f) for _, fields in later for f in fields[:2]
    ) > len(later)
    if numeric:  # then there are no hashtags, and every line that starts with # is a comment
        records = [
            record
            for record in records
            if not record[1][0].startswith(("#", "%"))
        ]
    skipped, names = _preamble(source, records[:30], layout, numeric)
    if (
        not numeric
        and not names
        and layout.header is None
        and _has_header(source, records[skipped:])
    ):
        skipped, names = skipped + 1, records[skipped][1]
    body, columns = records[skipped:], _end_columns(source, names, layout)
    if not body and not names:
        raise source.error(
            "it holds no edge. Write an edge a line, such as `0 1`."
        )
    for line, fields in body:
        if len(fields) <= max(columns) or not all(
            fields[column] for column in columns
        ):
            raise source.error("an edge needs two ends.", line)
        if (
            separator == " "
            and not numeric
            and len(fields) != len(body[0][1])
            and not layout.insisted
        ):
            raise source.error(
                "the lines differ in length. Put names with spaces in quotes.",
                line,
            )
    ids = [fields[column] for _, fields in body for column in columns]
    values = ids if names_only else text_tables.as_values(ids)
    if (
        not names_only
        and values
        and isinstance(values[0], str)
        and (numeric or all(map(_is_number, ids)))
    ):
        at = next(
            i
            for i, text in enumerate(ids)
            if text_tables.whole_number(text) is None
        )
        raise source.error(
            f'the id {ids[at]!r} is no whole number. Correct it, or give format="names" '
            "to take all ids as text.",
            body[at // 2][0],
        )
    _remark_skipped(source, records[:skipped])
    colors = layout.color_column and _colors(
        source, body, values[::2], _column(source, names, layout.color_column)
    )
    return values[::2], values[1::2], colors or None


def _has_header(source: Source, records: list[Record]) -> bool:
    """Whether the first of some lines of words names the columns, or is an edge like the others."""
    if not records:
        return False
    (line, first), rest = records[0], [fields for _, fields in records[1:]]
    if len(first) < 2 or any(
        name in fields[:2] for fields in rest for name in first[:2]
    ):
        return False
    for column in range(2, len(first)):
        if rest and all(
            _is_number(fields[column])
            for fields in rest
            if len(fields) > column
        ):
            return not _is_number(first[column])
    raise source.error(
        "is this a header or an edge? Say so with header=True or header=False.",
        line,
    )


def _colors(
    source: Source, body: list[Record], tails: list[Any], column: int
) -> dict[Any, Any]:
    """A column colors the first end of each edge."""
    colors: dict[Any, str] = {}
    for (line, fields), tail in zip(body, tails, strict=True):
        if (
            "".join(fields[column : column + 1])
            and colors.setdefault(tail, fields[column]) != fields[column]
        ):
            raise source.error(
                f"{tail} has the color {colors[tail]!r} already.", line
            )
    return dict(
        zip(colors, text_tables.as_values(colors.values()), strict=True)
    )


def read_graphalytics(source: Source, directed: bool | None) -> Graph:
    """NAME.e, with NAME.v for vertices that have no edge, and NAME.properties for the direction."""
    name = re.sub(
        r"\.[ev](?=(\.\w+)?$)",
        ".{}",
        source.path.name.replace("{", "{{").replace("}", "}}"),
    )
    edges, vertices = (
        replace(source, path=source.path.with_name(name.format(end)))
        for end in "ev"
    )
    properties = source.path.with_name(name.partition(".{}")[0] + ".properties")
    if directed is None and properties.is_file():
        directed = bool(
            re.search(
                r"\.directed\s*=\s*true",
                replace(source, path=properties).text(),
            )
        )
    listed = read_rows(vertices).filled().column(0, WORD + 1, -WORD - 1)
    rows = read_rows(edges).filled()
    src, dst = (rows.column(i, WORD + 1, -WORD - 1) for i in (0, 1))
    rows.refuse(
        ~(np.isin(src, listed) & np.isin(dst, listed)),
        f"an end is not in {vertices.path.name}.",
    )
    return from_ids(src, dst, bool(directed), listed)
