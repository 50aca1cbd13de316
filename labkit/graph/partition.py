"""Who owns which vertex, and the part of a graph that one rank gets.

block      consecutive vertices, equally many for each rank
balanced   consecutive vertices, with about equally many edges for each rank
cyclic     by ascending degree, then id, dealt out like cards
random     shuffled with a fixed seed, then dealt out
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from labkit.compiling import Array
from labkit.errors import require_choice, require_count
from labkit.graph.csr import runs
from labkit.graph.graph import Graph, frozen

PARTITIONS = ("block", "balanced", "cyclic", "random")

Vertices = Array | int  # several, or just one


@dataclass(frozen=True, eq=False)
class Partition:
    """The vertices are lined up by rank, with rank 0's first.

    Rank r owns the positions starts[r]..starts[r+1]-1, and vertex u stands at
    position table[u]. Block and balanced partitions keep the vertices in
    order, so they need no table.
    """

    kind: str
    starts: Array
    table: Array | None = None

    @classmethod
    def of(cls, degrees: Array, ranks: int, kind: str = "block") -> Partition:
        require_choice("partition", kind, PARTITIONS)
        ranks = require_count("The number of ranks", ranks)
        n = len(degrees)
        if kind == "block" or (kind == "balanced" and not degrees.any()):
            return cls.block(n, ranks)
        if kind == "balanced":
            # A list of neighbors goes to the rank whose share has its middle.
            middles = np.cumsum(degrees) - degrees / 2
            share = degrees.sum() / ranks
            starts = np.searchsorted(middles, np.arange(ranks) * share)
            return cls(kind, np.append(starts, n))

        if kind == "cyclic":
            order = np.argsort(degrees, kind="stable")
        else:
            order = np.random.default_rng(0).permutation(n)
        owned = [np.sort(order[rank::ranks]) for rank in range(ranks)]
        table = np.empty(n, np.uint32)
        table[np.concatenate(owned)] = np.arange(n)
        counts = [len(vertices) for vertices in owned]
        return cls(kind, np.cumsum([0, *counts]), table)

    @classmethod
    def block(cls, n: int, ranks: int) -> Partition:
        return cls("block", np.arange(ranks + 1) * n // ranks)

    def position(self, vertices: Vertices) -> Array:
        if self.table is None:
            return np.asarray(vertices)
        return self.table[vertices]

    def owner(self, vertices: Vertices) -> Array:
        """The rank that owns each of the vertices."""
        ends = self.starts[1:]
        return ends.searchsorted(self.position(vertices), side="right")

    def in_vertex_order(self, values: Array) -> Array:
        """Put values that are lined up rank by rank into the order 0..n-1."""
        return values if self.table is None else values[self.table]

    def vertices(self, rank: int) -> Array:
        """The vertices that a rank owns, ascending."""
        first, end = self.starts[rank : rank + 2]
        if self.table is None:
            return np.arange(first, end, dtype=np.int32)
        owned = (self.table >= first) & (self.table < end)
        return np.flatnonzero(owned).astype(np.int32)


@dataclass(eq=False)
class Part:
    """One rank's share of a graph: its vertices, and their lists of neighbors.

    The rank's i-th vertex is `vertices[i]`. Its neighbors are
    `neighbors[offsets[i]:offsets[i + 1]]`, numbered as in the whole graph, and
    any rank may own them: `owner` says which.
    """

    rank: int
    partition: Partition
    vertices: Array
    offsets: Array
    neighbors: Array
    colors: Array | None = None  # of this rank's vertices
    directed: bool = True  # if not, an edge stands in both its ends' lists

    def __post_init__(self) -> None:
        self.vertices = frozen(self.vertices)
        self.offsets = frozen(self.offsets)
        self.neighbors = frozen(self.neighbors)

    def __reduce__(self) -> tuple[type, tuple]:
        # A copy goes through __init__, so that it is frozen too.
        return Part, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def n(self) -> int:
        """The number of vertices in the whole graph."""
        return int(self.partition.starts[-1])

    @property
    def degrees(self) -> Array:
        return np.diff(self.offsets)

    def neighbors_of(self, i: int) -> Array:
        """The neighbors of this rank's i-th vertex."""
        if not 0 <= i < len(self.vertices):
            raise IndexError(
                f"Rank {self.rank} has {len(self.vertices)} vertices, and none "
                f"at place {i}. For a vertex u with part.owner(u) == "
                "comm.rank, use part.neighbors_of(part.local(u))."
            )
        return self.neighbors[self.offsets[i] : self.offsets[i + 1]]

    def lists_of(self, places: Array) -> tuple[Array, Array]:
        """Several own vertices' neighbors, end to end, and their degrees."""
        starts = self.offsets[places]
        degrees = self.offsets[places + 1] - starts
        return self.neighbors[runs(starts, degrees)], degrees

    def owner(self, vertices: Vertices) -> Array:
        """The rank that owns each of the vertices."""
        return self.partition.owner(vertices)

    def local(self, vertices: Vertices) -> Array:
        """Where each of these vertices stands in `self.vertices`.

        This rank must own them all.
        """
        first = self.partition.starts[self.rank]
        return self.partition.position(vertices) - first

    def __repr__(self) -> str:
        return (
            f"Part(rank {self.rank}: {len(self.vertices):,} of {self.n:,} "
            f"vertices, {len(self.neighbors):,} neighbor entries)"
        )


def whole(graph: Graph) -> Part:
    """The graph as the only part, for code that serves one rank or many."""
    partition = Partition.block(graph.n, 1)
    vertices = np.arange(graph.n, dtype=np.int32)
    return Part(0, partition, vertices, graph.offsets, graph.neighbors)


def split(graph: Graph, ranks: int, partition: str = "block") -> list[Part]:
    """Cut a graph into one part for each rank.

    >>> path = Graph.from_edges([0, 1, 2], [1, 2, 3])
    >>> [part.neighbors.tolist() for part in split(path, 2)]
    [[1, 0, 2], [1, 3, 2]]
    """
    degrees = graph.degrees
    owners = Partition.of(degrees, ranks, partition)
    parts = []
    for rank in range(ranks):
        mine = owners.vertices(rank)
        lengths = degrees[mine]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        if owners.table is None:  # its lists are consecutive: nothing to copy
            first, end = graph.offsets[owners.starts[rank : rank + 2]]
            neighbors = graph.neighbors[first:end]
        else:
            neighbors = graph.neighbors[runs(graph.offsets[mine], lengths)]
        colors = None if graph.colors is None else graph.colors[mine]
        parts.append(
            Part(rank, owners, mine, offsets, neighbors, colors, graph.directed)
        )
    return parts
