"""Graphs too large for the notebook: each rank generates or reads its own share of the edges.

    graph = lk.distributed.rmat(26)
    lk.run("pagerank", graph, backend="mpi", cluster=cluster)

The notebook never holds an edge, so such a graph serves MPI runs only, and has no verifier.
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
Pieces = Iterator[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class DistributedGraph:
    name: str
    n: int
    directed: bool
    pieces: Callable[
        [int, int], Pieces
    ]  # given a rank and the number of ranks: that rank's edges
    colors: Callable[[Array], Array | None] = lambda vertices: None

    def __repr__(self) -> str:
        return f"{self.name}: {self.n:,} vertices, with its edges on the ranks"

    def build(
        self, comm: Comm, partition: str, follow_directions: bool
    ) -> Part:
        """This rank's part. All ranks call this together."""
        arcs = follow_directions and self.directed
        part = _scatter(
            comm,
            Partition.block(self.n, comm.size),
            self.pieces(comm.rank, comm.size),
            arcs,
        )
        if (
            partition != "block"
        ):  # the others go by the degrees, which are known only now
            degrees = np.empty(self.n, np.int64)
            comm.Allgatherv(
                part.degrees, [degrees, np.diff(part.partition.starts)]
            )
            owners = Partition.of(degrees, comm.size, partition)
            part = _scatter(
                comm,
                owners,
                _lists(part.vertices, part.offsets, part.neighbors),
                True,
            )
        return replace(part, colors=self.colors(part.vertices), directed=arcs)


def _scatter(
    comm: Comm, partition: Partition, pieces: Pieces, directed: bool
) -> Part:
    builder, nothing = (
        PartBuilder(comm, partition, directed),
        np.empty(0, np.int64),
    )
    while allreduce(comm, (piece := next(pieces, None)) is not None):
        builder.add(*(piece or (nothing, nothing)))
    return builder.finish()


def _lists(vertices: Array, offsets: Array, neighbors: Array) -> Pieces:
    for first in range(offsets[0], offsets[-1], PIECE):
        entries = np.arange(first, min(first + PIECE, offsets[-1]))
        yield (
            vertices[offsets.searchsorted(entries, side="right") - 1],
            neighbors[entries],
        )


def rmat(
    scale: int, edge_factor: int = 16, seed: int = 0, directed: bool = False
) -> DistributedGraph:
    """The very graph that `lk.generators.rmat` gives."""
    n, draws = generators.rmat_sizes(scale, edge_factor)

    def pieces(rank: int, ranks: int) -> Pieces:
        names, end = (
            generators.shuffled_ids(n, seed),
            draws * (rank + 1) // ranks,
        )
        for first in range(draws * rank // ranks, end, PIECE):
            src, dst = generators.rmat_edges(
                scale, first, min(first + PIECE, end), seed
            )
            yield names[src], names[dst]

    return DistributedGraph(f"rmat-{scale}", n, directed, pieces)


def read(path: PathLike) -> DistributedGraph:
    """An .lkg file, or a .gra with its .dat beside it, in a place that all ranks can read."""
    source = Source(
        Path(path).expanduser().resolve(), max_vertices=MAX_VERTICES
    )
    if source.packed or not (
        source.start.startswith(native.MAGIC) or source.path.suffix == ".gra"
    ):
        raise InputError(
            f"Ranks can read their own parts of plain .lkg and .gra files. Try `labkit convert {path} g.lkg`."
        )
    if source.path.suffix == ".gra":
        return DistributedGraph(
            source.path.name,
            _records(source).n,
            False,
            partial(_gra_pieces, source),
        )
    about, arrays = native.open_arrays(source)

    def colors(vertices: Array) -> Array | None:
        found = native.open_arrays(source)[1].get("colors")
        return None if found is None else found[vertices]

    n = len(arrays["ids"])
    return DistributedGraph(
        about["name"],
        n,
        about["directed"],
        partial(_lkg_pieces, source),
        colors,
    )


def _records(source: Source) -> gra.Records:
    return gra.Records(source, Source(source.path.with_suffix(".dat")))


def _gra_pieces(source: Source, rank: int, ranks: int) -> Pieces:
    records = _records(source)
    yield records.arcs(Partition.block(records.n, ranks).vertices(rank))


def _lkg_pieces(source: Source, rank: int, ranks: int) -> Pieces:
    arrays = native.open_arrays(source)[1]
    n = len(arrays["ids"])
    first, end = Partition.block(n, ranks).starts[rank : rank + 2]
    for src, dst in _lists(
        np.arange(first, end),
        arrays["offsets"][first : end + 1],
        arrays["neighbors"],
    ):
        if dst.max() >= n:
            raise native.damaged(source, "an edge leads outside the graph")
        yield src, dst
