"""SNAP-style edge lists: `#` comments, then two whole numbers a line; plain or gzip."""

import gzip
import re
import zlib
from pathlib import Path

import numpy as np

from labkit.errors import InputError
from labkit.graph.graph import Graph

EDGE = re.compile(r"\s*(-?\d{1,18})[\s,]+(-?\d{1,18})(?:[\s,]|$)")


def read(path: Path, directed: bool | None) -> Graph:
    data = path.read_bytes()
    try:
        text = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode("utf-8-sig")
    except (EOFError, OSError, zlib.error, UnicodeDecodeError) as error:
        raise InputError(f"{path} is no edge list in plain or gzip text: {error}.") from None
    if directed is None:
        directed = bool(re.match(r"#\s*directed", text, re.IGNORECASE))
    ends: list[str] = []
    for number, line in enumerate(text.splitlines(), 1):
        if edge := EDGE.match(line):
            ends += edge.groups()
        elif line.strip() and line.lstrip()[0] not in "#%" and (ends or line.strip()[0].isdigit()):
            raise InputError(f"{path}, line {number}: expected two whole numbers, found {line!r}.")
    if not ends:
        raise InputError(f"{path} holds no edge. Write two whole numbers a line.")
    ids, vertices = np.unique(np.array(ends, np.int64), return_inverse=True)
    graph = Graph.from_edges(vertices[::2], vertices[1::2], len(ids), directed, name=path.name)
    graph.ids = ids
    return graph
