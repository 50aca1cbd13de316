"""labkit's own format, .lkg.

It holds a Graph's arrays as they lie in memory, so it opens at once:

1. the line LABKIT GRAPH
2. one line of JSON: version, name, directed, remarks, and each array's dtype,
   length and CRC-32
3. the arrays, little-endian and in that order, each starting at a multiple of
   64 bytes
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

MAGIC = b"LABKIT GRAPH\n"
VERSION = 1
ALIGNMENT = 64  # bytes

Header = dict[str, Any]  # the line of JSON
# What json and NumPy raise when a header is not as it was written.
HEADER_ERRORS = (
    ValueError,
    TypeError,
    KeyError,
    AttributeError,
    OverflowError,
    SyntaxError,
)


def write(graph: Graph, path: Path, overwrite: bool) -> None:
    arrays = []
    entries: dict[str, Header] = {}
    for name in ("offsets", "neighbors", "ids", "colors"):
        original = getattr(graph, name)
        if original is None:
            continue
        array = _storable(original)
        arrays.append(array)
        entries[name] = {
            "dtype": array.dtype.str,
            "length": len(array),
            "crc32": zlib.crc32(array.data),
        }
        if original.dtype.hasobject:
            if all(isinstance(item, int) for item in original):
                entries[name]["integers"] = True  # too large for 64 bits
    header = {
        "version": VERSION,
        "name": graph.name,
        "directed": graph.directed,
        "remarks": graph.remarks,
        "arrays": entries,
    }
    with atomic_write(path, overwrite) as draft, draft.open("wb") as file:
        file.write(MAGIC + json.dumps(header).encode() + b"\n")
        for array in arrays:
            padding = -file.tell() % ALIGNMENT
            file.write(bytes(padding))
            file.write(array.data)


def _storable(array: Array) -> Array:
    """The array in little-endian order, with any Python objects as text."""
    if array.dtype.hasobject:
        array = np.array([str(item) for item in array])
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def open_arrays(source: Source) -> tuple[Header, dict[str, Array]]:
    """The header, and the arrays as views of the file.

    Nothing is read until it is used.
    """
    try:
        line, _, _ = source.start[len(MAGIC) :].partition(b"\n")
        header = json.loads(line)
        if header["version"] > VERSION:
            raise source.error(
                f"it has format version {header['version']}. "
                "Upgrade labkit to open it."
            )
        data = source.as_array()
        arrays = {}
        at = len(MAGIC) + len(line) + 1
        for name, entry in header["arrays"].items():
            at += -at % ALIGNMENT
            dtype = np.dtype(entry["dtype"])
            arrays[name] = np.frombuffer(data, dtype, entry["length"], at)
            at += arrays[name].nbytes
        if not _belong_together(header, arrays):
            raise damaged(source, "its arrays do not belong together")
    except InputError:  # it is a ValueError too, but explains itself
        raise
    except HEADER_ERRORS as error:
        raise damaged(source, str(error)) from None
    source.require_room(len(arrays["ids"]))
    return header, arrays


def _belong_together(header: Header, arrays: dict[str, Array]) -> bool:
    offsets = arrays["offsets"]
    neighbors = arrays["neighbors"]
    return (
        len(arrays["ids"]) == len(offsets) - 1
        and offsets.dtype == np.int64
        and neighbors.dtype == np.uint32
        and offsets[0] == 0
        and offsets[-1] == len(neighbors)
        and isinstance(header["directed"], bool)
    )


def damaged(source: Source, cause: str) -> InputError:
    return source.error(
        f"this .lkg file is damaged or cut short ({cause}). Save it again."
    )


def read(source: Source, directed: bool | None) -> Graph:
    header, views = open_arrays(source)
    arrays = {}
    for name, view in views.items():
        entry = header["arrays"][name]
        array = view.copy()  # so that the graph outlives its file
        if zlib.crc32(array.data) != entry.get("crc32"):
            raise damaged(source, f"its {name} fail their checksum")
        if entry.get("integers"):
            array = np.array([int(text) for text in array], object)
        arrays[name] = array

    offsets = arrays["offsets"]
    neighbors = arrays["neighbors"]
    n = len(offsets) - 1
    too_high = len(neighbors) > 0 and neighbors.max() >= n
    if too_high or (np.diff(offsets) < 0).any():
        raise damaged(source, "an edge leads outside the graph")
    graph = Graph(
        offsets,
        neighbors,
        header["directed"],
        arrays["ids"],
        arrays.get("colors"),
        name=str(header.get("name")),
        remarks=[str(remark) for remark in header.get("remarks", [])],
    )
    if directed is False:
        return graph.undirected()
    if directed:  # an undirected graph's lists hold both directions already
        graph.directed = True
    return graph
