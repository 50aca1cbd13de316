"""Labels files: a line for each vertex, with its id and its color."""

from labkit.graph.convert import Colors, Id
from labkit.graph.formats import text_tables
from labkit.graph.formats.headers import HEADER_RECORDS
from labkit.graph.formats.source import Source
from labkit.graph.formats.text_tables import Record, is_number, whole_number
from labkit.graph.graph import Graph

ID_NAMES = ("id", "node", "nodeid", "node_id", "vertex", "name", "user")
COLOR_NAMES = (
    "color",
    "colour",
    "label",
    "class",
    "group",
    "community",
    "department",
    "team",
)


def read(source: Source, graph: Graph, column: str | None) -> Colors:
    """Each id's color. `column` names the one to take, if there are several."""
    separator = text_tables.separator_of(source)
    records = list(text_tables.records(source, separator))
    numeric = graph.ids.dtype.kind != "U"
    if numeric:
        records = text_tables.without_comments(records)
    if records and all(len(record.fields) == 1 for record in records):
        return _in_vertex_order(source, graph, records)

    skipped = _preamble_length(records, graph, column, numeric)
    names = records[skipped - 1].fields if skipped else []
    body = records[skipped:]
    first = body[0].fields if body else []
    # A color may have several words, such as Mr. Hi, even where spaces also
    # separate the fields.
    phrases = separator == " " and len(first) > 0 and not is_number(first[-1])

    id_column = _id_column(names)
    others = _other_columns(names, len(first), id_column)
    if column is not None:
        named = text_tables.column_named(source, names, column)
        color_column = named if column else others[0]
    elif len(others) > 1 and not phrases:
        color_column = _color_column(source, names)
    else:
        color_column = others[0]
    to_line_end = phrases and column is None and color_column > id_column

    colors: dict[Id, str] = {}
    for record in body:
        fields = record.fields
        vertex: Id | None = None
        if len(fields) > max(color_column, id_column) and fields[color_column]:
            text = fields[id_column]
            vertex = whole_number(text) if numeric else text
        if vertex is None:
            raise source.error("expected a vertex and its color.", record.line)
        if to_line_end:
            color = " ".join(fields[color_column:])
        else:
            color = fields[color_column]
        if colors.setdefault(vertex, color) != color:
            raise source.error(
                f"vertex {vertex} has the color {colors[vertex]!r} already.",
                record.line,
            )
    values = text_tables.as_values(colors.values())
    return dict(zip(colors, values, strict=True))


def _in_vertex_order(
    source: Source, graph: Graph, records: list[Record]
) -> Colors:
    """Read a file of colors alone. It may have a header."""
    skipped = len(records) - graph.n
    if skipped not in (0, 1) or _columns_called(records[0].fields, ID_NAMES):
        raise source.error(
            f"its one column is not the colors of {graph.n:,} vertices. "
            "Write `vertex color` on each line."
        )
    texts = [record.fields[0] for record in records[skipped:]]
    colors = text_tables.as_values(texts)
    return dict(zip(graph.ids.tolist(), colors, strict=True))


def _preamble_length(
    records: list[Record], graph: Graph, column: str | None, numeric: bool
) -> int:
    """How many records, of titles and a header, precede the first vertex."""
    top = [record.fields for record in records[:HEADER_RECORDS]]
    ids = set(graph.ids.tolist())
    for i, fields in enumerate(top):
        if len(fields) > 1 and fields[0] not in ids:
            if _columns_called(fields, ID_NAMES) or column in fields:
                return i + 1
    if numeric:
        for i, fields in enumerate(top):
            if whole_number(fields[0]) is not None:
                return i
    return 0


def _columns_called(names: list[str], choices: tuple[str, ...]) -> list[int]:
    """The columns that have one of these names, in the order of the choices."""
    columns = []
    for choice in choices:
        for i, name in enumerate(names):
            if name.lower() == choice:
                columns.append(i)
    return columns


def _id_column(names: list[str]) -> int:
    columns = _columns_called(names, ID_NAMES)
    if columns:
        return columns[0]
    if names and names[0] == "":  # the index that pandas and R write
        return 1
    return 0


def _other_columns(names: list[str], width: int, id_column: int) -> list[int]:
    """The columns that could hold the colors."""
    unnamed = [i for i, name in enumerate(names) if name == ""]
    columns = range(max(width, 2))
    return [i for i in columns if i != id_column and i not in unnamed]


def _color_column(source: Source, names: list[str]) -> int:
    columns = _columns_called(names, COLOR_NAMES)
    if len(columns) != 1:
        raise source.error(
            f"which of {', '.join(names) or 'its columns'} is the color? "
            "Give colors=(path, column)."
        )
    return columns[0]
