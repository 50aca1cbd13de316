"""Graphs too large for the notebook: each rank makes its share of the edges.

    graph = lk.distributed.rmat(26)
    lk.run("pagerank", graph, backend="mpi", cluster=cluster)

The notebook never holds an edge, so such a graph serves MPI runs only, and has
no verifier.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from labkit.compiling import Array
from labkit.errors import InputError
from labkit.files import PathLike
from labkit.graph import generators
from labkit.graph.formats import gra, native
from labkit.graph.formats.source import Source
from labkit.graph.graph import MAX_VERTICES
from labkit.graph.partition import Part, Partition
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.scatter import PartBuilder

__all__ = ["rmat", "read"]
PIECE = 2**22  # edges that a rank handles at a time
Pieces = Iterator[tuple[Array, Array]]  # the sources and targets of each


@dataclass(frozen=True, eq=False)
class DistributedGraph:
    """`pieces(rank, ranks)` gives the edges that this rank reads or draws."""

    name: str
    n: int
    directed: bool
    pieces: Callable[[int, int], Pieces]
    colors: Callable[[Array], Array | None] = lambda vertices: None

    def __repr__(self) -> str:
        return f"{self.name}: {self.n:,} vertices, with its edges on the ranks"

    def build(
        self, comm: Comm, partition: str, follow_directions: bool
    ) -> Part:
        """This rank's part. All ranks call this together."""
        directed = follow_directions and self.directed
        blocks = Partition.block(self.n, comm.size)
        pieces = self.pieces(comm.rank, comm.size)
        part = _scatter(comm, blocks, pieces, directed)
        if partition != "block":
            # The other partitions go by the degrees, which are known only now.
            degrees = np.empty(self.n, np.int64)
            comm.Allgatherv(part.degrees, [degrees, np.diff(blocks.starts)])
            owners = Partition.of(degrees, comm.size, partition)
            pieces = _arcs_of(part.vertices, part.offsets, part.neighbors)
            part = _scatter(comm, owners, pieces, directed=True)
        colors = self.colors(part.vertices)
        return replace(part, colors=colors, directed=directed)


def _scatter(
    comm: Comm, partition: Partition, pieces: Pieces, directed: bool
) -> Part:
    builder = PartBuilder(comm, partition, directed)
    nothing = np.empty(0, np.int64)
    while True:
        piece = next(pieces, None)
        if allreduce(comm, piece is not None) == 0:
            return builder.finish()
        sources, targets = piece or (nothing, nothing)
        builder.add(sources, targets)


def _arcs_of(vertices: Array, offsets: Array, neighbors: Array) -> Pieces:
    for first in range(offsets[0], offsets[-1], PIECE):
        entries = np.arange(first, min(first + PIECE, offsets[-1]))
        rows = offsets.searchsorted(entries, side="right") - 1
        yield vertices[rows], neighbors[entries]


def rmat(
    scale: int, edge_factor: int = 16, seed: int = 0, directed: bool = False
) -> DistributedGraph:
    """The very graph that `lk.generators.rmat` gives."""
    n, draws = generators.rmat_sizes(scale, edge_factor)

    def pieces(rank: int, ranks: int) -> Pieces:
        names = generators.shuffled_ids(n, seed)
        start = draws * rank // ranks
        end = draws * (rank + 1) // ranks
        for first in range(start, end, PIECE):
            last = min(first + PIECE, end)
            sources, targets = generators.rmat_edges(scale, first, last, seed)
            yield names[sources], names[targets]

    return DistributedGraph(f"rmat-{scale}", n, directed, pieces)


def read(path: PathLike) -> DistributedGraph:
    """An .lkg file, or a .gra with its .dat beside it.

    It must be in a place that all ranks can read.
    """
    file = Path(path).expanduser().resolve()
    source = Source(file, max_vertices=MAX_VERTICES)
    is_gra = file.suffix == ".gra"
    if source.packed or not (is_gra or source.start.startswith(native.MAGIC)):
        raise InputError(
            "Ranks can read their own parts of plain .lkg and .gra files. "
            f"Try `labkit convert {path} g.lkg`."
        )
    if is_gra:
        pieces = partial(_gra_pieces, source)
        return DistributedGraph(file.name, _records(source).n, False, pieces)
    about, arrays = native.open_arrays(source)
    return DistributedGraph(
        about["name"],
        len(arrays["ids"]),
        about["directed"],
        partial(_lkg_pieces, source),
        partial(_lkg_colors, source),
    )


def _records(source: Source) -> gra.Records:
    return gra.Records(source, Source(source.path.with_suffix(".dat")))


def _gra_pieces(source: Source, rank: int, ranks: int) -> Pieces:
    records = _records(source)
    yield records.arcs(Partition.block(records.n, ranks).vertices(rank))


def _lkg_colors(source: Source, vertices: Array) -> Array | None:
    _, arrays = native.open_arrays(source)
    return arrays["colors"][vertices] if "colors" in arrays else None


def _lkg_pieces(source: Source, rank: int, ranks: int) -> Pieces:
    _, arrays = native.open_arrays(source)
    n = len(arrays["ids"])
    first, end = Partition.block(n, ranks).starts[rank : rank + 2]
    vertices = np.arange(first, end)
    offsets = arrays["offsets"][first : end + 1]
    for sources, targets in _arcs_of(vertices, offsets, arrays["neighbors"]):
        if targets.max() >= n:
            raise native.damaged(source, "an edge leads outside the graph")
        yield sources, targets
