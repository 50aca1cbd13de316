"""`lk.load`: from a catalogue name or a path to a Graph."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from labkit.errors import InputError, MissingFile, require_choice
from labkit.files import PathLike
from labkit.graph import catalogue
from labkit.graph.formats import detect, labels, native
from labkit.graph.formats.headers import Layout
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

    format     needed only where the content does not settle it;
               docs/formats.md lists them
    directed   by default as the file says, and otherwise undirected
    colors     a labels file, (labels file, column), a column or attribute of
               the graph's own file, a dict by id, or a sequence by vertex
    size       for a recipe: "tiny", "small", "medium", "large" or a number of
               vertices
    header     whether the first line of a table names its columns
    columns    the two that hold an edge's ends, by name or from 0
    encoding   for text that is neither Unicode nor Windows-1252
    max_vertices   raises the limit on what a header may claim
    max_bytes      raises the limit on what an archive may unpack to

    >>> load("islands", size="tiny").n
    1000
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"lk.load takes a path or a name, not a {type(source).__name__}. "
            "See lk.Graph.from_networkx, from_scipy, from_pandas and "
            "from_edges."
        )
    path = Path(source).expanduser()
    name, _, size_in_name = str(source).partition(":")  # as in "web:small"

    if not path.is_file() and name in catalogue.entries("recipes"):
        graph = catalogue.build(name, size_in_name or size)
        return _colored(_directed_as(graph, directed), colors, Source)

    title = None
    if not path.is_file() and name in catalogue.entries("published"):
        title = name
        path, *labels_files = catalogue.locate(name)
        if directed is None:
            directed = catalogue.entries("published")[name]["directed"]
        if colors is None and labels_files:
            colors = labels_files[0]
    elif not path.exists():
        path = _in_shared_folder(path)

    open_file = partial(Source, encoding=encoding)
    if max_vertices is not None:
        open_file = partial(open_file, max_vertices=max_vertices)
    if max_bytes is not None:
        open_file = partial(open_file, max_bytes=max_bytes)

    color_column = colors if _names_a_column(colors) else None
    layout = Layout(header, columns, color_column, format is not None)
    file = open_file(path)
    graph = _read(file, format, directed, layout)
    if color_column is not None:
        colors = file.colors
    graph = _colored(graph, colors, open_file)

    has_own_name = path.is_file() and file.start.startswith(native.MAGIC)
    if not has_own_name:
        graph.name = title or path.resolve().name
    remarks = file.remarks + graph.remarks
    graph.remarks = list(dict.fromkeys(remarks))  # each once, in order
    return graph


def _names_a_column(colors: object) -> bool:
    """Whether `colors=` is a column or an attribute, and not a file."""
    if not isinstance(colors, str):
        return False
    return not Path(colors).suffix and not Path(colors).exists()


def _in_shared_folder(path: Path) -> Path:
    for folder in catalogue.shared_folders():
        if (folder / path).exists():
            return folder / path
    names = [*catalogue.entries("recipes"), *catalogue.entries("published")]
    near = get_close_matches(str(path), names, n=1)
    guess = f" Did you mean {near[0]!r}?" if near else ""
    raise MissingFile(
        f"{path} is neither a file nor in the catalogue.{guess} "
        f"The catalogue has: {', '.join(names)}."
    )


def _read(
    file: Source, format: str | None, directed: bool | None, layout: Layout
) -> Graph:
    if format is None:
        format = detect.by_marks(file)
    if format is None:
        return detect.read_unmarked(file, directed, layout)
    require_choice("format", format, detect.READERS)
    reader = detect.READERS[format]
    if format in ("edgelist", "names"):
        return reader(file, directed, layout)
    if format in ("gml", "graphml"):
        return reader(file, directed, layout.color_column)
    if layout.color_column:
        raise MissingFile(
            f"There is no labels file {layout.color_column}, and {format} "
            "files have no columns."
        )
    return reader(file, directed)


def _directed_as(graph: Graph, directed: bool | None) -> Graph:
    if directed is None:
        return graph
    return replace(graph, directed=True) if directed else graph.undirected()


def _colored(
    graph: Graph, colors: Any, open_file: Callable[[Path], Source]
) -> Graph:
    """Color a graph by any kind of value that `load` takes as `colors=`."""
    if colors is None:
        return graph
    column = None
    is_pair = isinstance(colors, tuple) and len(colors) == 2
    if is_pair and isinstance(colors[0], str | os.PathLike):
        colors, column = colors

    name = graph.name
    if isinstance(colors, str | os.PathLike):
        file = open_file(Path(colors).expanduser())
        graph = with_colors(graph, labels.read(file, graph, column))
        graph.remarks += [f"labels: {remark}" for remark in file.remarks]
    elif isinstance(colors, Mapping):
        graph = with_colors(graph, colors)
    elif np.shape(colors) == (graph.n,):
        graph.colors = np.array(colors)
    else:
        raise InputError(
            f"colors has {np.size(colors)} entries. "
            f"Give one for each of {graph.n} vertices."
        )
    graph.name = name  # `with_colors` may have built a new graph
    return graph
