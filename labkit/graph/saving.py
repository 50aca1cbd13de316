"""`lk.save`: a Graph to a file, in the format that its name asks for."""

from pathlib import Path

from labkit.errors import require_choice
from labkit.files import PathLike
from labkit.graph.formats import gra
from labkit.graph.graph import Graph


def save(
    graph: Graph, path: PathLike, *, header: PathLike | None = None, overwrite: bool = False
) -> None:
    """Write a graph.

    .gra   the truss course's: the undirected edges alone, with vertices 0..n-1. Its header file
           goes to `header`, by default the same name with .dat
    """
    path = Path(path)
    require_choice("file ending", path.suffix, [".gra"])
    gra.write(graph, path, Path(header or path.with_suffix(".dat")), overwrite)
