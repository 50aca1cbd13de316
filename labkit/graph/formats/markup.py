"""GML and GraphML, which networkx parses."""

import re
from typing import Any

from labkit.graph.formats import text_tables
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph, from_networkx

GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)


def read_gml(
    source: Source, directed: bool | None, attribute: str | None = None
) -> Graph:
    import networkx as nx

    # Real files repeat edges without saying so, and networkx refuses that unless told.
    text = re.sub(r"\bmultigraph[ \t]+\d", "", source.text(), count=1)
    text = GML_START.sub(
        lambda start: start[0] + " multigraph 1 ", text, count=1
    )
    try:
        parsed = nx.parse_gml(text, label="id")
    except (
        nx.NetworkXError,
        ValueError,
        TypeError,
        AttributeError,
        IndexError,
        RecursionError,
    ) as error:
        line = re.search(r"at \((\d+),", str(error))
        raise source.error(
            f"this is not whole GML: {error}.", int(line[1]) if line else None
        ) from None
    return from_networkx(parsed, attribute, directed)


def read_graphml(
    source: Source, directed: bool | None, attribute: str | None = None
) -> Graph:
    import networkx as nx

    text = source.text().lstrip()
    if "<!ENTITY" in text:
        raise source.error(
            "it defines XML entities, which can expand without limit. Remove them."
        )
    try:
        parsed: Any = nx.parse_graphml(
            re.sub(r"^<\?xml.*?\?>", "", text), force_multigraph=True
        )
    except (nx.NetworkXError, SyntaxError, ValueError, KeyError) as error:
        line = getattr(error, "position", [None])[0]
        raise source.error(
            f"this is not whole GraphML: {error}.", line
        ) from None
    values = text_tables.as_values(parsed)
    if len(set(values)) == len(parsed):
        parsed = nx.relabel_nodes(
            parsed, dict(zip(parsed, values, strict=True))
        )
    return from_networkx(parsed, attribute, directed)
