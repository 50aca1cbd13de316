"""Who owns which vertex, and the part of a graph that one rank gets.

block      consecutive vertices, equally many for each rank
balanced   consecutive vertices, with about equally many edges for each rank
cyclic     by ascending degree, then id, dealt out like cards
random     shuffled with a fixed seed, then dealt out
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from labkit.compiling import Array
from labkit.errors import require_choice, require_count
from labkit.graph.graph import Graph, frozen

PARTITIONS = ("block", "balanced", "cyclic", "random")


@dataclass(frozen=True, eq=False)
class Partition:
    """Line the vertices up, rank 0's first: rank r owns the positions starts[r]..starts[r+1]-1.

    Block and balanced partitions keep the vertices in order, so they need no table of positions.
    """

    kind: str
    starts: Array
    table: Array | None = None

    @classmethod
    def of(cls, degrees: Array, ranks: int, kind: str = "block") -> Partition:
        require_choice("partition", kind, PARTITIONS)
        ranks, n = require_count("The number of ranks", ranks), len(degrees)
        if kind == "block" or (kind == "balanced" and not degrees.any()):
            return cls.block(n, ranks)
        if kind == "balanced":
            before = (
                np.cumsum(degrees) - degrees / 2
            )  # a list goes where most of it falls
            starts = np.searchsorted(
                before, np.arange(ranks) * (degrees.sum() / ranks)
            )
            return cls(kind, np.append(starts, n))
        if kind == "cyclic":
            deck = np.argsort(degrees, kind="stable")
        else:
            deck = np.random.default_rng(0).permutation(n)
        hands = [np.sort(deck[rank::ranks]) for rank in range(ranks)]
        table = np.empty(n, np.uint32)
        table[np.concatenate(hands)] = np.arange(n)
        return cls(kind, np.cumsum([0, *map(len, hands)]), table)

    @classmethod
    def block(cls, n: int, ranks: int) -> Partition:
        return cls("block", np.arange(ranks + 1) * n // ranks)

    def position(self, vertices: Any) -> Array:
        return (
            np.asarray(vertices) if self.table is None else self.table[vertices]
        )

    def owner(self, vertices: Any) -> Array:
        """The rank that owns each of the vertices."""
        return self.starts[1:].searchsorted(
            self.position(vertices), side="right"
        )

    def in_vertex_order(self, values: Array) -> Array:
        """Rearrange one value per vertex, as lined up rank by rank, into the order 0..n-1."""
        return values if self.table is None else values[self.table]

    def vertices(self, rank: int) -> Array:
        """The vertices that a rank owns, ascending."""
        first, end = self.starts[rank : rank + 2]
        if self.table is None:
            return np.arange(first, end, dtype=np.int32)
        return np.flatnonzero(
            (self.table >= first) & (self.table < end)
        ).astype(np.int32)


@dataclass(eq=False)
class Part:
    """One rank's share of a graph: its own vertices, and their lists of neighbors.

    The rank's i-th vertex is `vertices[i]`. Its neighbors are
    `neighbors[offsets[i]:offsets[i + 1]]`, numbered as in the whole graph, and any rank may own
    them: `owner` says which.
    """

    rank: int
    partition: Partition
    vertices: Array
    offsets: Array
    neighbors: Array
    colors: Array | None = None  # of this rank's vertices
    directed: bool = (
        True  # if not, each edge also stands in the list of its other end
    )

    def __post_init__(self) -> None:
        self.vertices, self.offsets = (
            frozen(self.vertices),
            frozen(self.offsets),
        )
        self.neighbors = frozen(self.neighbors)

    def __reduce__(
        self,
    ) -> tuple[Any, ...]:  # through __init__, so that a copy is frozen too
        return Part, tuple(
            getattr(self, name) for name in self.__dataclass_fields__
        )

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
                f"Rank {self.rank} has {len(self.vertices)} vertices, and none at place {i}. For a "
                "vertex u with part.owner(u) == comm.rank, use part.neighbors_of(part.local(u))."
            )
        return self.neighbors[self.offsets[i] : self.offsets[i + 1]]

    def lists_of(self, places: Array) -> tuple[Array, Array]:
        """The neighbors of several of this rank's vertices, end to end, and how many each has."""
        return _lists(self.offsets, self.neighbors, places)

    def owner(self, vertices: Any) -> Array:
        """The rank that owns each of the vertices."""
        return self.partition.owner(vertices)

    def local(self, vertices: Any) -> Array:
        """Where each of these vertices, all owned by this rank, stands in `self.vertices`."""
        return (
            self.partition.position(vertices) - self.partition.starts[self.rank]
        )

    def __repr__(self) -> str:
        return (
            f"Part(rank {self.rank}: {len(self.vertices):,} of {self.n:,} vertices, "
            f"{len(self.neighbors):,} neighbor entries)"
        )


def _lists(
    offsets: Array, neighbors: Array, rows: Array
) -> tuple[Array, Array]:
    degrees = offsets[rows + 1] - offsets[rows]
    shifts = np.repeat(offsets[rows] - (degrees.cumsum() - degrees), degrees)
    return neighbors[shifts + np.arange(len(shifts))], degrees


def whole(graph: Graph) -> Part:
    """The graph as the only part, for code that serves one rank or many."""
    vertices = np.arange(graph.n, dtype=np.int32)
    return Part(
        0, Partition.block(graph.n, 1), vertices, graph.offsets, graph.neighbors
    )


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
        offsets = np.concatenate([[0], np.cumsum(degrees[mine])])
        if owners.table is None:
            first, end = graph.offsets[owners.starts[rank : rank + 2]]
            neighbors = graph.neighbors[first:end]
        else:
            neighbors, _ = _lists(graph.offsets, graph.neighbors, mine)
        colors = None if graph.colors is None else graph.colors[mine]
        parts.append(
            Part(rank, owners, mine, offsets, neighbors, colors, graph.directed)
        )
    return parts
