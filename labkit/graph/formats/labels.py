"""Labels files: a line for each vertex, with its id and its color."""

from typing import Any

from labkit.graph.formats import text_tables
from labkit.graph.formats.source import Source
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


def _places(names: list[str], among: tuple[str, ...]) -> list[int]:
    return [
        i
        for wanted in among
        for i, name in enumerate(names)
        if name.lower() == wanted
    ]


def read(source: Source, graph: Graph, column: str | None) -> dict[Any, Any]:
    """Each id's color. `column` names the one to take, where the file has several."""
    separator = text_tables.separator_of(source)
    records, known = (
        list(text_tables.records(source, separator)),
        set(graph.ids.tolist()),
    )
    numeric = graph.ids.dtype.kind != "U"

    def vertex(text: str) -> Any:
        return text_tables.whole_number(text) if numeric else text

    if numeric:
        records = [
            record
            for record in records
            if not record[1][0].startswith(("#", "%"))
        ]
    if records and all(
        len(fields) == 1 for _, fields in records
    ):  # colors alone, in vertex order
        if len(records) - graph.n not in (0, 1) or _places(
            records[0][1], ID_NAMES
        ):
            raise source.error(
                f"its one column is not the colors of {graph.n:,} vertices. Write `vertex color` a line."
            )
        colors = text_tables.as_values(
            fields[0] for _, fields in records[len(records) - graph.n :]
        )
        return dict(zip(graph.ids.tolist(), colors, strict=True))

    top = [fields for _, fields in records[:10]]
    first = next(
        (
            i + 1
            for i, f in enumerate(top)
            if f[0] not in known
            and len(f) > 1
            and (_places(f, ID_NAMES) or column in f)
        ),
        0,
    )
    if numeric and not first:
        first = next(
            (
                i
                for i, fields in enumerate(top)
                if vertex(fields[0]) is not None
            ),
            0,
        )
    names, body = top[first - 1] if first else [], records[first:]
    place = next(iter(_places(names, ID_NAMES)), int(names[:1] == [""]))
    others = [
        i
        for i in range(max(len(body[0][1]) if body else 0, 2))
        if i != place and names[i : i + 1] != [""]
    ]
    # A color of several words, such as Mr. Hi, where spaces also separate the fields.
    phrase = (
        separator == " "
        and bool(body)
        and not text_tables.NUMERIC.fullmatch(body[0][1][-1])
    )
    if column is not None and column not in names:
        raise source.error(
            f"there is no column {column!r}. Its columns are: {', '.join(names) or 'unnamed'}."
        )
    if column is None and len(others) > 1 and not phrase:
        if len(others := _places(names, COLOR_NAMES)) != 1:
            raise source.error(
                f"which of {', '.join(names) or 'its columns'} is the color? Give colors=(path, column)."
            )
    wanted = names.index(column) if column else others[0]
    words: dict[Any, str] = {}
    for line, fields in body:
        if (
            len(fields) <= max(wanted, place)
            or not fields[wanted]
            or (its := vertex(fields[place])) is None
        ):
            raise source.error("expected a vertex and its color.", line)
        color = (
            " ".join(fields[wanted:])
            if phrase and column is None and wanted > place
            else fields[wanted]
        )
        if words.setdefault(its, color) != color:
            raise source.error(
                f"vertex {its} has the color {words[its]!r} already.", line
            )
    return dict(zip(words, text_tables.as_values(words.values()), strict=True))
