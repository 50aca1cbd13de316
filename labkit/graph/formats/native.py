"""labkit's own format, .lkg: a Graph's arrays as they lie in memory, so it opens at once.

LABKIT GRAPH\\n
one line of JSON: version, name, directed, remarks, and each array's dtype, length and CRC-32
the arrays, little-endian and in that order, each starting at a multiple of 64 bytes
"""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.errors import InputError
from labkit.files import atomic_write
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

MAGIC, VERSION = b"LABKIT GRAPH\n", 1


def write(graph: Graph, path: Path, overwrite: bool) -> None:
    arrays, listed = [], {}
    for name in ("offsets", "neighbors", "ids", "colors"):
        if (array := getattr(graph, name)) is None:
            continue
        huge = array.dtype.hasobject and all(
            isinstance(item, int) for item in array
        )
        array = (
            np.array([str(item) for item in array])
            if array.dtype.hasobject
            else array
        )
        arrays.append(
            array := np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        )
        listed[name] = {
            "dtype": array.dtype.str,
            "length": len(array),
            "crc32": zlib.crc32(array.data),
        }
        listed[name] |= {"integers": True} if huge else {}
    about = {
        "version": VERSION,
        "name": graph.name,
        "directed": graph.directed,
        "remarks": graph.remarks,
    }
    with atomic_write(path, overwrite) as draft, draft.open("wb") as file:
        file.write(
            MAGIC + json.dumps(about | {"arrays": listed}).encode() + b"\n"
        )
        for array in arrays:
            file.write(bytes(-file.tell() % 64))
            file.write(array.data)


def open_arrays(source: Source) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header, and the arrays as views of the file: nothing is read until it is used."""
    try:
        line = source.start[len(MAGIC) :].partition(b"\n")[0]
        about = json.loads(line)
        if about["version"] > VERSION:
            raise source.error(
                f"it has format version {about['version']}. Upgrade labkit to open it."
            )
        data = source.as_array()
        arrays, at = {}, len(MAGIC) + len(line) + 1
        for name, its in about["arrays"].items():
            at += -at % 64
            arrays[name] = np.frombuffer(
                data, np.dtype(its["dtype"]), its["length"], at
            )
            at += arrays[name].nbytes
        offsets, neighbors = arrays["offsets"], arrays["neighbors"]
        if (offsets.dtype, neighbors.dtype, len(arrays["ids"])) != (
            np.int64,
            np.uint32,
            len(offsets) - 1,
        ):
            raise ValueError("its arrays do not belong together")
        if (
            offsets[0] != 0
            or offsets[-1] != len(neighbors)
            or not isinstance(about["directed"], bool)
        ):
            raise ValueError("its arrays do not belong together")
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        SyntaxError,
    ) as error:
        raise damaged(source, str(error)) from None
    source.require_room(len(offsets) - 1)
    return about, arrays


def damaged(source: Source, cause: str) -> InputError:
    return source.error(
        f"this .lkg file is damaged or cut short ({cause}). Save it again."
    )


def read(source: Source, directed: bool | None) -> Graph:
    about, views = open_arrays(source)
    arrays = {}
    for name, view in views.items():
        arrays[name] = array = (
            view.copy()
        )  # so that the graph outlives its file
        if zlib.crc32(array.data) != about["arrays"][name].get("crc32"):
            raise damaged(source, f"its {name} fail their checksum")
        if about["arrays"][name].get("integers"):
            arrays[name] = np.array([int(text) for text in array], object)
    csr = arrays["offsets"], arrays["neighbors"]
    if (np.diff(csr[0]) < 0).any() or (
        len(csr[1]) and csr[1].max() >= len(csr[0]) - 1
    ):
        raise damaged(source, "an edge leads outside the graph")
    name, remarks = (
        str(about.get("name")),
        [*map(str, about.get("remarks", []))],
    )
    graph = Graph(
        *csr,
        about["directed"],
        arrays["ids"],
        arrays.get("colors"),
        name,
        remarks,
    )
    if directed:
        graph.directed = (
            True  # an undirected graph's lists hold both directions already
        )
    return graph.undirected() if directed is False else graph
