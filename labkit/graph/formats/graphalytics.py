"""The format of the Graphalytics benchmark: three files side by side.

NAME.e            the edges
NAME.v            the vertices, also those that have no edge
NAME.properties   whether the graph is directed
"""

import re
from dataclasses import replace

import numpy as np

from labkit.graph.formats.rows import read_rows
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph, from_ids

ENDING = re.compile(r"\.[ev](?=(\.\w+)?$)")  # also in NAME.e.gz


def read(source: Source, directed: bool | None) -> Graph:
    """Read the graph, given either its .e file or its .v file."""
    escaped = source.path.name.replace("{", "{{").replace("}", "}}")
    template = ENDING.sub(".{}", escaped)
    edges = _beside(source, template.format("e"))
    vertices = _beside(source, template.format("v"))
    stem = ENDING.split(source.path.name)[0]
    properties = f"{stem}.properties"
    if directed is None and source.path.with_name(properties).is_file():
        text = _beside(source, properties).text()
        directed = bool(re.search(r"\.directed\s*=\s*true", text))

    ids = read_rows(vertices).filled().column(0)
    rows = read_rows(edges).filled()
    src = rows.column(0)
    dst = rows.column(1)
    known = np.isin(src, ids) & np.isin(dst, ids)
    rows.refuse(~known, f"an end is not in {vertices.path.name}.")
    return from_ids(src, dst, bool(directed), ids)


def _beside(source: Source, name: str) -> Source:
    return replace(source, path=source.path.with_name(name))
