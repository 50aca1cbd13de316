"""The top of an edge list: where its edges begin, and in which columns.

    Survey 2024             a title
    weight,source,target    a header: it names the columns
    3,12,7                  the first edge

The titles and the header together are the preamble. Both are optional.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from labkit.graph.formats.source import Source
from labkit.graph.formats.text_tables import Record, column_named, is_number

TOP_RECORDS = 30  # a preamble is shorter than this, so the last is an edge
HEADER_RECORDS = 10  # a header is known by its names only among this many

# Names for the two ends of an edge, such as "from", "SourceId" or "node_1".
END_NAME = (
    "#?({words})(node|vertex|user)?(id|name|label)?"
    "|(node|vertex|id|user|v)(id)?[{suffixes}]"
)
SOURCE_NAME = END_NAME.format(
    words="source|src|from|start|tail|sender", suffixes="1a"
)
TARGET_NAME = END_NAME.format(
    words="target|dst|dest|destination|to|end|head|receiver", suffixes="2b"
)
# Names for a first column that only numbers the rows.
INDEX_NAMES = ("", "unnamed0")  # as pandas and R write it
POSSIBLE_INDEX_NAMES = ("id", "index", "edge", "edgeid", "row", "no")
PUNCTUATION = re.compile(r"[\s_.:-]")


@dataclass
class Layout:
    """What the user has said about a table."""

    header: bool | None = None
    columns: Sequence[str | int] | None = None
    color_column: str | None = None
    format_given: bool = False  # if so, lines may differ in length


class Preamble(NamedTuple):
    length: int  # how many records come before the edges
    names: list[str]  # of the columns; empty if there is no header


def find_preamble(top: list[Record], layout: Layout, numeric: bool) -> Preamble:
    """Find where the edges begin among a file's first records.

    `numeric` says whether the ids are numbers. The first rule that fits wins.
    """
    if layout.header is False or not top:
        return Preamble(0, [])
    lines = [record.fields for record in top]

    # 1. A line with names that we know is the header.
    for i, fields in enumerate(lines[:HEADER_RECORDS]):
        if _named_ends(fields) or _has_wanted_names(fields, layout):
            return Preamble(i + 1, fields)

    # The last line is taken to be an edge, which shows how wide edges are.
    width = len(lines[-1])
    titles = _count_titles(lines[:-1])

    # 2. If the ids are numbers, all text above them is preamble. Its last line
    # is the header, if that has a name for every column.
    if numeric:
        length = _count_text_lines(lines[:-1], width)
        if length > 0:
            last = lines[length - 1]
            is_header = len(last) >= max(width, 2)
            return Preamble(length, last if is_header else [])

    # 3. If the user says that there is a header, it follows the titles.
    if layout.header:
        return Preamble(titles + 1, lines[titles])
    return Preamble(titles, [])


def _has_wanted_names(fields: list[str], layout: Layout) -> bool:
    """Whether the user has named columns, and this line has all of them."""
    wanted = [name for name in layout.columns or [] if isinstance(name, str)]
    return len(wanted) > 0 and all(name in fields for name in wanted)


def _count_titles(lines: list[list[str]]) -> int:
    """How many lines at the top have just one field, which is not a number."""
    for i, fields in enumerate(lines):
        if len(fields) > 1 or is_number(fields[0]):
            return i
    return len(lines)


def _count_text_lines(lines: list[list[str]], width: int) -> int:
    """How many lines at the top have no number where an edge has its ends."""
    for i, fields in enumerate(lines):
        # A line that is wider than an edge may be a sentence, such as
        # "Survey 2024 results". Only its first field counts.
        ends = fields[:1] if len(fields) > width else fields[:2]
        if any(is_number(field) for field in ends):
            return i
    return len(lines)


def starts_with_header(source: Source, records: list[Record]) -> bool:
    """Whether the first record names the columns, where ids are words too.

    If it could just as well be an edge, an error asks the user.
    """
    if not records:
        return False
    first = records[0].fields
    rest = [record.fields for record in records[1:]]
    if len(first) < 2:
        return False

    # A word that is also an end of a later edge is a vertex.
    for fields in rest:
        if first[0] in fields[:2] or first[1] in fields[:2]:
            return False

    # Above a further column of numbers, such as weights, a header has a word.
    for column in range(2, len(first)):
        below = (fields[column] for fields in rest if len(fields) > column)
        if rest and all(is_number(field) for field in below):
            return not is_number(first[column])

    raise source.error(
        "is this a header or an edge? Say so with header=True or header=False.",
        records[0].line,
    )


def end_columns(source: Source, names: list[str], layout: Layout) -> list[int]:
    """The two columns that hold an edge's ends."""
    if layout.columns is not None:
        if isinstance(layout.columns, str) or len(layout.columns) != 2:
            raise source.error(
                "columns= takes the two that hold an edge's ends, by name or "
                "from 0."
            )
        return [_column(source, names, wanted) for wanted in layout.columns]
    named = _named_ends(names)
    if named:
        return named
    if len(names) > 2:
        first = plain(names[0])
        if first in INDEX_NAMES:
            return [1, 2]
        if first in POSSIBLE_INDEX_NAMES:
            raise source.error(
                f"which two of {', '.join(names)} are an edge's ends? "
                "Say so with columns=."
            )
    return [0, 1]


def _column(source: Source, names: list[str], wanted: str | int) -> int:
    if isinstance(wanted, int) and wanted >= 0:
        return wanted
    return column_named(source, names, wanted)


def _named_ends(names: list[str]) -> list[int] | None:
    """The columns of the source and the target, if their names show them."""
    if names[:2] in (["u", "v"], ["i", "j"]):
        return [0, 1]
    src = _first_match(SOURCE_NAME, names)
    dst = _first_match(TARGET_NAME, names)
    if src is None or dst is None:
        return None
    return [src, dst]


def _first_match(pattern: str, names: list[str]) -> int | None:
    for i, name in enumerate(names):
        if re.fullmatch(pattern, plain(name)):
            return i
    return None


def plain(name: str) -> str:
    """A name in lower case, without spaces and punctuation."""
    return PUNCTUATION.sub("", name.lower())
