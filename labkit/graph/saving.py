"""`lk.save`: a Graph to a file, in the format that its name asks for."""

from pathlib import Path

from labkit.errors import InputError, require_choice
from labkit.files import PathLike
from labkit.graph.formats import gra, native
from labkit.graph.graph import Graph


def save(
    graph: Graph,
    path: PathLike,
    *,
    header: PathLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write a graph.

    .lkg   labkit's own, which keeps everything and opens at once
    .gra   the truss course's: the undirected edges alone, with vertices 0..n-1.
           Its header file goes to `header`, by default the same name with .dat

    For other formats, go through `graph.to_pandas()` or `graph.to_networkx()`.
    """
    if not isinstance(graph, Graph):
        raise InputError("The graph comes first: lk.save(graph, path).")
    path = Path(path)
    require_choice("file ending", path.suffix, [".lkg", ".gra"])
    if path.suffix == ".lkg":
        native.write(graph, path, overwrite)
    else:
        header = Path(header or path.with_suffix(".dat"))
        gra.write(graph, path, header, overwrite)
