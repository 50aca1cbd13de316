"""Labels files: a line for each vertex, with its id and its color."""

from typing import Any

from labkit.graph.formats import tables
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

ID_NAMES = ("id", "node", "nodeid", "node_id", "vertex", "name", "user")


def read(source: Source, graph: Graph, column: str | None) -> dict[Any, Any]:
    """Each id's color. `column` names the one to take, where the file has several."""
    separator = tables.separator_of(source)
    records, known = list(tables.records(source, separator)), set(graph.ids.tolist())
    numeric = graph.ids.dtype.kind != "U"

    def vertex(text: str) -> Any:
        return tables.whole_number(text) if numeric else text

    if numeric:
        records = [record for record in records if not record[1][0].startswith(("#", "%"))]
    if records and all(len(fields) == 1 for _, fields in records):  # colors alone, in vertex order
        if len(records) - graph.n not in (0, 1):
            raise source.error(
                f"it has {len(records):,} colors for {graph.n:,} vertices. Write `vertex color` a line."
            )
        colors = tables.as_values(fields[0] for _, fields in records[len(records) - graph.n :])
        return dict(zip(graph.ids.tolist(), colors, strict=True))

    top = [fields for _, fields in records[:10]]
    if numeric:
        first = next((i for i, f in enumerate(top) if any(vertex(x) is not None for x in f[:1])), 0)
    else:
        named = (
            i + 1
            for i, f in enumerate(top)
            if f[0] not in known and (f[0].lower() in ID_NAMES or column in f)
        )
        first = next(named, 0)
    names, body = top[first - 1] if first else [], records[first:]
    place = (
        next((i for i, name in enumerate(names) if name.lower() in ID_NAMES), 0)
        if names[:1] == [""]
        else 0
    )
    if column is not None and column not in names:
        raise source.error(
            f"there is no column {column!r}. Its columns are: {', '.join(names) or 'unnamed'}."
        )
    if column is None and separator != " " and body and len(body[0][1]) > place + 2:
        raise source.error(
            f"which of {', '.join(names) or 'its columns'} is the color? Give colors=(path, column)."
        )
    wanted = names.index(column) if column else place + 1
    words: dict[Any, str] = {}
    for line, fields in body:
        if len(fields) <= wanted or not fields[wanted] or (its := vertex(fields[place])) is None:
            raise source.error("expected a vertex and its color.", line)
        color = " ".join(fields[wanted:]) if separator == " " and column is None else fields[wanted]
        if words.setdefault(its, color) != color:
            raise source.error(f"vertex {its} has the color {words[its]!r} already.", line)
    return dict(zip(words, tables.as_values(words.values()), strict=True))
