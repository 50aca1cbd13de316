"""`lk.load`: from a catalogue name or a path to a Graph."""

from pathlib import Path

from labkit.errors import MissingFile
from labkit.files import PathLike
from labkit.graph import catalogue
from labkit.graph.formats import edgelist, gra
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph


def load(source: PathLike, *, size: str | int | None = None, directed: bool | None = None) -> Graph:
    """Read a file, or build a graph of the catalogue.

    `size` chooses among a recipe's sizes, or gives a number of vertices; a file has only one.

    >>> load("islands", size="tiny").n
    1000
    """
    path = Path(source).expanduser()
    if path.is_file():
        if path.suffix == ".gra":
            return gra.read(Source(path), directed)
        return edgelist.read(path, directed)
    name, _, suffix = str(source).partition(":")
    if name not in catalogue.entries("recipes"):
        known = ", ".join(catalogue.entries("recipes"))
        raise MissingFile(f"{source} is neither a file nor in the catalogue, which has: {known}.")
    return catalogue.build(name, suffix or size)
