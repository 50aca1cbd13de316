"""`lk.load`: from a catalogue name or a path to a Graph."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from labkit.errors import InputError, MissingFile, require_choice
from labkit.files import PathLike
from labkit.graph import catalogue
from labkit.graph.formats import detect, edgelist, labels, native
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph, with_colors


def load(
    source: PathLike,
    *,
    format: str | None = None,
    directed: bool | None = None,
    colors: Any = None,
    size: str | int | None = None,
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    encoding: str | None = None,
    max_vertices: int | None = None,
    max_bytes: int | None = None,
) -> Graph:
    """Read a file of any common format, or get a graph of the catalogue.

    format     needed only where the content does not settle it; docs/formats.md lists them
    directed   by default as the file says, and otherwise undirected
    colors     a labels file, (labels file, column), a column or attribute of the graph's own
               file, a dict by id, or a sequence by vertex
    size       for a recipe: "tiny", "small", "medium", "large" or a number of vertices
    header     whether the first line of a table names its columns
    columns    the two that hold an edge's ends, by name or from 0
    encoding   for text that is neither Unicode nor Windows-1252
    max_vertices, max_bytes   raise the limits on what a header may claim and an archive unpack to

    >>> load("islands", size="tiny").n
    1000
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"lk.load takes a path or a name, not a {type(source).__name__}. See lk.Graph.from_networkx, "
            "from_scipy, from_pandas and from_edges."
        )
    path, (name, _, suffix) = (
        Path(source).expanduser(),
        str(source).partition(":"),
    )
    title = None
    if not path.is_file() and name in catalogue.entries("recipes"):
        return _colored(
            _directed_as(catalogue.build(name, suffix or size), directed),
            colors,
            {},
        )
    if not path.is_file() and name in catalogue.entries("published"):
        entry, (path, *more) = (
            catalogue.entries("published")[name],
            catalogue.locate(name),
        )
        directed, title = (
            entry["directed"] if directed is None else directed,
            name,
        )
        colors = more[0] if more and colors is None else colors
    elif not path.exists():
        path = _in_shared_folder(path)

    limits = {
        "max_vertices": max_vertices,
        "max_bytes": max_bytes,
        "encoding": encoding,
    }
    settings = {
        key: value for key, value in limits.items() if value is not None
    }
    inside = (
        isinstance(colors, str)
        and not Path(colors).suffix
        and not Path(colors).exists()
    )
    layout = edgelist.Layout(
        header, columns, colors if inside else None, insisted=format is not None
    )
    file = Source(path, **settings)  # type: ignore[arg-type]
    graph = _read(file, format, directed, layout)
    graph = _colored(graph, file.colors if inside else colors, settings)
    if not file.path.is_file() or not file.start.startswith(native.MAGIC):
        graph.name = title or path.resolve().name
    graph.remarks = list(dict.fromkeys(file.remarks + graph.remarks))
    return graph


def _in_shared_folder(path: Path) -> Path:
    if found := next(
        (f / path for f in catalogue.shared_folders() if (f / path).exists()),
        None,
    ):
        return found
    names = [*catalogue.entries("recipes"), *catalogue.entries("published")]
    near = get_close_matches(str(path), names, n=1)
    raise MissingFile(
        f"{path} is neither a file nor in the catalogue.{f' Did you mean {near[0]!r}?' if near else ''} "
        f"The catalogue has: {', '.join(names)}."
    )


def _read(
    file: Source,
    format: str | None,
    directed: bool | None,
    layout: edgelist.Layout,
) -> Graph:
    if format is not None:
        require_choice("format", format, detect.READERS)
    format = format or detect.by_marks(file)
    if format is None:
        return detect.read_unmarked(file, directed, layout)
    if format in ("edgelist", "names"):
        return edgelist.read(
            file, directed, layout, names_only=format == "names"
        )
    reader: Any = detect.READERS[format]
    if format in ("gml", "graphml"):
        return reader(file, directed, layout.color_column)
    if layout.color_column:
        raise MissingFile(
            f"There is no labels file {layout.color_column}, and {format} files have no columns."
        )
    return reader(file, directed)


def _directed_as(graph: Graph, directed: bool | None) -> Graph:
    if directed is None:
        return graph
    return replace(graph, directed=True) if directed else graph.undirected()


def _colored(graph: Graph, colors: Any, settings: dict[str, Any]) -> Graph:
    if colors is None:
        return graph
    name = graph.name
    pair = (
        isinstance(colors, tuple)
        and len(colors) == 2
        and isinstance(colors[0], str | os.PathLike)
    )
    if pair or isinstance(colors, str | os.PathLike):
        path, column = colors if pair else (colors, None)
        file = Source(Path(path).expanduser(), **settings)
        graph = with_colors(graph, labels.read(file, graph, column))
        graph.remarks += [f"labels: {remark}" for remark in file.remarks]
    elif isinstance(colors, Mapping):
        graph = with_colors(graph, colors)
    elif np.shape(colors) == (graph.n,):
        graph.colors = np.array(colors)
    else:
        raise InputError(
            f"colors has {np.size(colors)} entries. Give one for each of {graph.n} vertices."
        )
    graph.name = name
    return graph
