"""GML and GraphML, which networkx parses."""

import re

from labkit.graph.formats import text_tables
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph, from_networkx

GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)


def read_gml(
    source: Source, directed: bool | None, attribute: str | None = None
) -> Graph:
    import networkx as nx

    # Real files repeat edges without saying so, and networkx refuses that
    # unless the file declares a multigraph.
    text = re.sub(r"\bmultigraph[ \t]+\d", "", source.text(), count=1)
    text = GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)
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
        # networkx gives the line only in its message.
        position = re.search(r"at \((\d+),", str(error))
        line = int(position[1]) if position else None
        raise source.error(f"this is not whole GML: {error}.", line) from None
    return from_networkx(parsed, attribute, directed)


def read_graphml(
    source: Source, directed: bool | None, attribute: str | None = None
) -> Graph:
    import networkx as nx

    text = source.text().lstrip()
    if "<!ENTITY" in text:
        raise source.error(
            "it defines XML entities, which can expand without limit. "
            "Remove them."
        )
    # The declaration may name an encoding, but the text is decoded already.
    text = re.sub(r"^<\?xml.*?\?>", "", text)
    try:
        parsed = nx.parse_graphml(text, force_multigraph=True)
    except (nx.NetworkXError, SyntaxError, ValueError, KeyError) as error:
        line, _ = getattr(error, "position", (None, None))
        raise source.error(
            f"this is not whole GraphML: {error}.", line
        ) from None

    # GraphML's ids are text. Make them numbers, unless that merges two nodes.
    ids = text_tables.as_values(parsed)
    if len(set(ids)) == len(parsed):
        parsed = nx.relabel_nodes(parsed, dict(zip(parsed, ids, strict=True)))
    return from_networkx(parsed, attribute, directed)
